//! The `[data_center]` and `[agency]` tables.

use aftermatch_core::{SettingError, within};
use serde::{Deserialize, Serialize};

use super::client::base_url;

/// The data centre to ask for waveforms that are in neither the local files nor the archive.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DataCenterSettings {
    /// What comes before `/fdsnws/`.
    pub url: Option<String>,
    pub timeout_s: f64,
    /// How long to wait for SeedLink to fill a gap before asking the data centre. It is also the
    /// first wait between attempts.
    pub fill_after_s: f64,
}

impl Default for DataCenterSettings {
    fn default() -> Self {
        Self {
            url: None,
            timeout_s: 120.0,
            fill_after_s: 60.0,
        }
    }
}

/// The event service whose earthquakes become templates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgencySettings {
    /// What comes before `/fdsnws/`.
    pub url: Option<String>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    pub radius_km: Option<f64>,
    pub min_magnitude: Option<f64>,
    pub max_magnitude: Option<f64>,
    pub poll_s: f64,
    /// How far back its events are taken, and followed for revisions.
    pub days: f64,
}

impl Default for AgencySettings {
    fn default() -> Self {
        Self {
            url: None,
            latitude: None,
            longitude: None,
            radius_km: None,
            min_magnitude: None,
            max_magnitude: None,
            poll_s: 60.0,
            days: 7.0,
        }
    }
}

impl DataCenterSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        check_url("data_center", self.url.as_deref())?;
        within("data_center.timeout_s", self.timeout_s, 0.1..=3600.0)?;
        within(
            "data_center.fill_after_s",
            self.fill_after_s,
            0.1..=86_400.0,
        )
    }
}

impl AgencySettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        check_url("agency", self.url.as_deref())?;
        within("agency.latitude", self.latitude, -90.0..=90.0)?;
        within("agency.longitude", self.longitude, -180.0..=180.0)?;
        within("agency.radius_km", self.radius_km, 0.001..=20_100.0)?;
        let region = [self.latitude, self.longitude, self.radius_km];
        if region.contains(&None) && region != [None; 3] {
            return Err(SettingError::invalid(
                "agency.latitude, longitude and radius_km",
                "go together; give all three, or none for a circle around the stations",
            ));
        }
        within("agency.min_magnitude", self.min_magnitude, -9.0..=10.0)?;
        let least = self.min_magnitude.unwrap_or(-9.0);
        within("agency.max_magnitude", self.max_magnitude, least..=10.0)?;
        within("agency.poll_s", self.poll_s, 0.1..=86_400.0)?;
        within("agency.days", self.days, 0.0001..=36_525.0)
    }
}

fn check_url(table: &str, url: Option<&str>) -> Result<(), SettingError> {
    let checked = url.map(base_url).transpose();
    checked
        .map(drop)
        .map_err(|problem| SettingError::invalid(format!("{table}.url"), problem))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_out_of_range_is_refused_by_key() {
        assert_eq!(AgencySettings::default().validate(), Ok(()));
        assert_eq!(DataCenterSettings::default().validate(), Ok(()));
        for text in [
            "url = 'agency.example.org'",
            "url = 'https://me:hunter2@agency.example.org'",
            "latitude = 37.8",
            "longitude = 181",
            "max_magnitude = 2\nmin_magnitude = 3",
            "poll_s = 0",
            "days = nan",
        ] {
            let error = toml::from_str::<AgencySettings>(text)
                .unwrap()
                .validate()
                .unwrap_err()
                .to_string();
            let key = text.split(' ').next().unwrap();
            assert!(error.starts_with(&format!("agency.{key}")), "{error}");
            assert!(!error.contains("hunter2"), "{error}");
        }
    }
}
