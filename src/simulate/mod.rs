//! A synthetic network whose earthquakes are known. See `docs/simulator.md`.

mod digitiser;
mod scenario;
mod sequence;
mod wavefield;

pub use scenario::{Quake, Scenario, Station};
pub use sequence::{Aftershocks, Patch, Swarm};

#[cfg(test)]
mod tests;
