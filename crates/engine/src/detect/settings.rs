//! The `[detection]` table.

use aftermatch_core::{Method, SettingError, within};
use serde::{Deserialize, Serialize};

use super::association::AssociationSettings;
use super::two_tier::TwoTierSettings;
use super::weak::WeakSettings;
use crate::backprojection::BackprojectionSettings;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DetectionSettings {
    pub methods: Vec<Method>,
    /// For the whole bank. It sets the thresholds, unless `min_mad` does.
    pub false_alarms_per_day: f64,
    /// How much wider the tail of this network's noise is than a Gaussian's, from `calibrate`.
    pub tail_scale: f64,
    pub min_cc: Option<f64>,
    pub min_mad: Option<f64>,
    /// When absent, earthquakes that overlap are told apart by subtraction.
    pub min_separation_s: Option<f64>,
    /// Epicentres this close are one place, for `min_separation_s`.
    pub separation_radius_km: f64,
    pub two_tier: TwoTierSettings,
    pub weak: WeakSettings,
    pub association: AssociationSettings,
    pub backprojection: BackprojectionSettings,
}

impl Default for DetectionSettings {
    fn default() -> Self {
        Self {
            methods: vec![
                Method::MatchLocate,
                Method::Association,
                Method::Backprojection,
            ],
            false_alarms_per_day: 1.0,
            tail_scale: 1.0,
            min_cc: None,
            min_mad: None,
            min_separation_s: None,
            separation_radius_km: 20.0,
            two_tier: TwoTierSettings::default(),
            weak: WeakSettings::default(),
            association: AssociationSettings::default(),
            backprojection: BackprojectionSettings::default(),
        }
    }
}

impl DetectionSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        if self.methods.is_empty() {
            return Err(SettingError::invalid(
                "detection.methods",
                r#"is empty; try ["match-locate", "association", "backprojection"]"#,
            ));
        }
        if self.methods.contains(&Method::Catalog) {
            return Err(SettingError::invalid(
                "detection.methods",
                r#"has "catalog", which detects nothing; remove it"#,
            ));
        }
        within(
            "detection.false_alarms_per_day",
            self.false_alarms_per_day,
            1e-9..=1e9,
        )?;
        within("detection.tail_scale", self.tail_scale, 0.5..=4.0)?;
        within("detection.min_cc", self.min_cc, 0.0..=1.0)?;
        within("detection.min_mad", self.min_mad, 0.0..=1000.0)?;
        within(
            "detection.min_separation_s",
            self.min_separation_s,
            0.0..=600.0,
        )?;
        within(
            "detection.separation_radius_km",
            self.separation_radius_km,
            0.0..=20_000.0,
        )?;
        self.two_tier.validate()?;
        self.weak.validate()?;
        self.backprojection.validate()?;
        self.association.validate()
    }
}
