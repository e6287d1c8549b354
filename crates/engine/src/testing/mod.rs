//! What the tests of the engine and of the service share.

pub mod reference;
pub mod rig;

use toml::{Table, Value};

use crate::{EngineConfig, EngineMode};

/// A live engine with the service's default wait.
pub const LIVE: EngineMode = EngineMode::Live { max_wait_s: 30.0 };

/// The engine's tables of a settings `file`, with `overrides` of the form `table.key=VALUE`.
pub fn parse_config(file: &str, overrides: &[impl AsRef<str>]) -> EngineConfig {
    let mut table: Table = toml::from_str(file).unwrap();
    for assignment in overrides {
        merge(&mut table, toml::from_str(assignment.as_ref()).unwrap());
    }
    table.try_into().unwrap()
}

fn merge(into: &mut Table, new: Table) {
    for (key, value) in new {
        match (into.get_mut(&key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (_, value) => _ = into.insert(key, value),
        }
    }
}
