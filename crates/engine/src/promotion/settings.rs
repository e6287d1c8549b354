//! The `[promotion]` table.

use aftermatch_core::{SettingError, within};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PromotionSettings {
    /// An event is promoted to a template only if the CC of its best match is below this.
    pub max_cc: f64,
    /// That match must also be at least this many times its detection threshold.
    pub min_margin: f64,
    pub min_snr: f64,
    pub max_generation: u32,
    pub max_uncertainty_km: f64,
    pub max_templates: usize,
    /// A promoted template that has detected nothing this many days after its event is retired.
    pub retire_days: f64,
}

impl Default for PromotionSettings {
    fn default() -> Self {
        Self {
            // Below it, the template explains less than half of the event's energy.
            max_cc: 0.7,
            min_margin: 1.25,
            min_snr: 3.0,
            max_generation: 3,
            max_uncertainty_km: 2.0,
            max_templates: 1000,
            retire_days: 30.0,
        }
    }
}

impl PromotionSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        within("promotion.max_cc", self.max_cc, 0.0..=1.0)?;
        within("promotion.min_margin", self.min_margin, 1.0..=100.0)?;
        within("promotion.min_snr", self.min_snr, 1.0..=1e6)?;
        within(
            "promotion.max_generation",
            f64::from(self.max_generation),
            1.0..=100.0,
        )?;
        within(
            "promotion.max_uncertainty_km",
            self.max_uncertainty_km,
            0.001..=1000.0,
        )?;
        within(
            "promotion.max_templates",
            self.max_templates as f64,
            1.0..=1e6,
        )?;
        within("promotion.retire_days", self.retire_days, 1e-6..=36_500.0)
    }
}
