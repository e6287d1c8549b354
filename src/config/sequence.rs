//! The `[archive]` and `[backfill]` tables.

use aftermatch_core::{SettingError, within};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ArchiveSettings {
    /// How long records are kept. With 0, there is no archive.
    pub days: f64,
    pub max_gb: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BackfillSettings {
    /// How far back a new template searches.
    pub hours: f64,
    pub threads: usize,
}

impl Default for ArchiveSettings {
    fn default() -> Self {
        // A week of a hundred 100 Hz channels is about 8 GB.
        Self {
            days: 7.0,
            max_gb: 10.0,
        }
    }
}

impl Default for BackfillSettings {
    fn default() -> Self {
        Self {
            hours: 24.0,
            threads: 1,
        }
    }
}

impl ArchiveSettings {
    pub fn is_kept(&self) -> bool {
        self.days > 0.0
    }

    pub fn validate(&self) -> Result<(), SettingError> {
        within("archive.days", self.days, 0.0..=36_500.0)?;
        within("archive.max_gb", self.max_gb, 0.001..=1e6)
    }
}

impl BackfillSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        within("backfill.hours", self.hours, 0.0..=876_000.0)?;
        within("backfill.threads", self.threads as f64, 1.0..=1024.0)
    }
}
