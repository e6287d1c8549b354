//! A synthetic network whose earthquakes are known. See `docs/simulator.md`.

mod bank;
mod data_set;
mod digitiser;
mod scenario;
mod sequence;
mod wavefield;

pub use data_set::DataSet;
pub use scenario::{Quake, Scenario, Station};
pub use sequence::{Aftershocks, Patch, Swarm};

#[cfg(test)]
mod tests;
