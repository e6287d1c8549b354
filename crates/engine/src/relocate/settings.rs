//! The `[relocation]` table.

use aftermatch_core::{RelocationMethod, SettingError, within};
use serde::{Deserialize, Serialize};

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
    /// A pair becomes a bond only if its network correlation is this many standard deviations high.
    pub min_sigma: f64,
    /// The minimum CC of a differential time that is used on its own: in exports, and in S-P
    /// differences.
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
    pub fn validate(&self) -> Result<(), SettingError> {
        within(
            "relocation.neighbours",
            self.neighbours as f64,
            1.0..=1000.0,
        )?;
        within("relocation.radius_km", self.radius_km, 0.001..=100.0)?;
        within("relocation.max_lag_s", self.max_lag_s, 0.001..=30.0)?;
        within("relocation.min_sigma", self.min_sigma, 1.0..=100.0)?;
        within("relocation.min_cc", self.min_cc, 0.1..=1.0)
    }
}
