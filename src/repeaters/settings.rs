//! The `[repeaters]` table.

use serde::{Deserialize, Serialize};

use super::rupture::Rule;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RepeaterSettings {
    pub rule: Rule,
    pub stress_drop_mpa: f64,
    pub max_magnitude_difference: f64,
    /// The screen: this multi-segment CC at `min_stations` stations.
    pub min_cc: f64,
    pub min_stations: usize,
    /// Holds the mean over all common stations to `min_cc` instead.
    pub average_cc: bool,
    /// From the P onset. Three times the S-P time when absent.
    pub window_s: Option<f64>,
    /// Leaves out bursts.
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
    pub fn validate(&self) -> Result<(), String> {
        let difference = self.max_magnitude_difference;
        let limits = [
            ("stress_drop_mpa", self.stress_drop_mpa, 0.001..=1000.0),
            ("max_magnitude_difference", difference, 0.0..=10.0),
            ("min_cc", self.min_cc, 0.0..=1.0),
            ("min_stations", self.min_stations as f64, 1.0..=128.0),
            ("window_s", self.window_s.unwrap_or(1.0), 0.01..=600.0),
            ("min_interval_days", self.min_interval_days, 0.0..=36500.0),
        ];
        match limits.iter().find(|(_, value, ok)| !ok.contains(value)) {
            Some((key, value, ok)) => Err(format!(
                "repeaters.{key} is {value}; use {} to {}",
                ok.start(),
                ok.end()
            )),
            None => Ok(()),
        }
    }
}
