//! The `[repeaters]` table.

use aftermatch_core::{SettingError, within};
use serde::{Deserialize, Serialize};

use super::rupture::Rule;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RepeaterSettings {
    pub rule: Rule,
    pub stress_drop_mpa: f64,
    pub max_magnitude_difference: f64,
    /// A pair is a candidate if its multi-segment CC reaches this at `min_stations` stations.
    pub min_cc: f64,
    pub min_stations: usize,
    /// Requires instead that the mean CC over all common stations reaches `min_cc`.
    pub average_cc: bool,
    /// The length of the compared window, from the P onset. By default it is three times the S-P
    /// time.
    pub window_s: Option<f64>,
    /// Events closer in time than this are not repeaters, which leaves out bursts.
    pub min_interval_days: f64,
    /// Whether `run` looks for each event's repeats when it becomes final.
    pub live: bool,
}

impl Default for RepeaterSettings {
    fn default() -> Self {
        Self {
            rule: Rule::WithinRadius,
            stress_drop_mpa: 3.0,
            max_magnitude_difference: 0.5,
            min_cc: 0.7,
            min_stations: 3,
            average_cc: false,
            window_s: None,
            min_interval_days: 0.0,
            live: true,
        }
    }
}

impl RepeaterSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        within(
            "repeaters.stress_drop_mpa",
            self.stress_drop_mpa,
            0.001..=1000.0,
        )?;
        within(
            "repeaters.max_magnitude_difference",
            self.max_magnitude_difference,
            0.0..=10.0,
        )?;
        within("repeaters.min_cc", self.min_cc, 0.0..=1.0)?;
        within(
            "repeaters.min_stations",
            self.min_stations as f64,
            1.0..=128.0,
        )?;
        within("repeaters.window_s", self.window_s, 0.01..=600.0)?;
        within(
            "repeaters.min_interval_days",
            self.min_interval_days,
            0.0..=36500.0,
        )
    }
}
