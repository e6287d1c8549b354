//! The `[relocation]` table.

use serde::{Deserialize, Serialize};

use crate::domain::RelocationMethod;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RelocationSettings {
    pub method: RelocationMethod,
    /// Each event is paired with this many of the nearest.
    pub neighbours: usize,
    /// Half-width of the cube in which one event of a pair is sought around the other.
    pub radius_km: f64,
    /// How far a window slides from its pick, or from the time predicted in place of one.
    pub max_lag_s: f64,
    /// A bond's network correlation is this many standard deviations high.
    pub min_sigma: f64,
    /// For a differential time that stands alone: in exports, and in S-P differences.
    pub min_cc: f64,
    /// Whether `run` relocates events as they become final. It is off by default, so that a final
    /// event stays where `scan` would put it.
    pub live: bool,
}

impl Default for RelocationSettings {
    fn default() -> Self {
        Self {
            method: RelocationMethod::NetworkCorrelation,
            neighbours: 20,
            radius_km: 5.0,
            max_lag_s: 2.0,
            min_sigma: 7.0,
            min_cc: 0.6,
            live: false,
        }
    }
}

impl RelocationSettings {
    pub fn validate(&self) -> Result<(), String> {
        let limits = [
            ("neighbours", self.neighbours as f64, 1.0, 1000.0),
            ("radius_km", self.radius_km, 0.001, 100.0),
            ("max_lag_s", self.max_lag_s, 0.001, 30.0),
            ("min_sigma", self.min_sigma, 1.0, 100.0),
            ("min_cc", self.min_cc, 0.1, 1.0),
        ];
        for (key, value, least, most) in limits {
            if !(least..=most).contains(&value) {
                return Err(format!(
                    "relocation.{key} is {value}; use {least} to {most}"
                ));
            }
        }
        Ok(())
    }
}
