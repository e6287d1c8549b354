//! The `[magnitude]` table.

use aftermatch_core::{SettingError, within};
use serde::{Deserialize, Serialize};

/// `ML = log10(A) + spreading log10(R) + attenuation_per_km R + constant`, where `A` is the
/// Wood-Anderson amplitude in nanometres at a gain of 1, and `R` the hypocentral distance in km.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MagnitudeSettings {
    pub spreading: f64,
    pub attenuation_per_km: f64,
    pub constant: f64,
}

/// The IASPEI standard, which is Hutton & Boore's (1987) relation for southern California.
impl Default for MagnitudeSettings {
    fn default() -> Self {
        Self {
            spreading: 1.11,
            attenuation_per_km: 0.00189,
            constant: -2.09,
        }
    }
}

impl MagnitudeSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        within("magnitude.spreading", self.spreading, 0.0..=4.0)?;
        let attenuation = self.attenuation_per_km;
        within("magnitude.attenuation_per_km", attenuation, -1.0..=10.0)?;
        within("magnitude.constant", self.constant, -10.0..=10.0)
    }

    /// What is added to the logarithm of an amplitude at this distance.
    pub(super) fn distance_term(&self, km: f64) -> f64 {
        self.spreading * km.max(0.001).log10() + self.attenuation_per_km * km + self.constant
    }
}
