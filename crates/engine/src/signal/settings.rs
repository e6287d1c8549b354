//! The `[processing]` table.

use aftermatch_core::{SettingError, within};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ProcessingSettings {
    pub sample_rate_hz: f64,
    pub bands_hz: Vec<[f64; 2]>,
    /// The number of worker threads. Every core is used when it is absent.
    pub threads: Option<usize>,
}

impl Default for ProcessingSettings {
    fn default() -> Self {
        Self {
            sample_rate_hz: 50.0,
            bands_hz: vec![[2.0, 8.0]],
            threads: None,
        }
    }
}

impl ProcessingSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        let rate = self.sample_rate_hz;
        within("processing.sample_rate_hz", rate, 0.1..=100_000.0)?;
        if !(1..=16).contains(&self.bands_hz.len()) {
            return Err(SettingError::invalid(
                "processing.bands_hz",
                "needs 1 to 16 bands, such as [[2.0, 8.0]]",
            ));
        }
        for &[low, high] in &self.bands_hz {
            if !(low >= rate / 2000.0 && high >= low * 1.05 && high < rate / 2.0) {
                return Err(SettingError::invalid(
                    "processing.bands_hz",
                    format!(
                        "has [{low}, {high}]; at {rate} Hz a band is [low, high] \
                     with low at least {}, and high 5 % above it and under {}",
                        rate / 2000.0,
                        rate / 2.0
                    ),
                ));
            }
        }
        match self.threads {
            Some(n) if !(1..=1024).contains(&n) => Err(SettingError::invalid(
                "processing.threads",
                format!("is {n}; use 1 to 1024, or leave it out"),
            )),
            _ => Ok(()),
        }
    }
}
