//! A synthetic network whose earthquakes are known. See `docs/simulator.md`.

mod bank;
mod data_set;
mod digitiser;
mod field_conditions;
mod scenario;
mod sequence;
mod wavefield;

pub use data_set::DataSet;
pub use field_conditions::FieldConditions;
pub use scenario::{Quake, Scenario, Station};
pub use sequence::{Aftershocks, Patch, Swarm};

#[cfg(test)]
mod tests;
