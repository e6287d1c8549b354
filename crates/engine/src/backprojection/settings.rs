//! The `[detection.backprojection]` table.

use aftermatch_core::{SettingError, within};
use serde::{Deserialize, Serialize};

/// Whatever is absent follows from the stations.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BackprojectionSettings {
    /// South, then north.
    pub latitude_deg: Option<[f64; 2]>,
    /// West, then east. A region across the antimeridian has the greater number first.
    pub longitude_deg: Option<[f64; 2]>,
    /// Top, then bottom, below sea level.
    pub depth_km: Option<[f64; 2]>,
    pub step_km: Option<f64>,
    pub band_hz: Option<[f64; 2]>,
}

impl BackprojectionSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        const LATITUDE: &str = "detection.backprojection.latitude_deg";
        const LONGITUDE: &str = "detection.backprojection.longitude_deg";
        const DEPTH: &str = "detection.backprojection.depth_km";
        const BAND: &str = "detection.backprojection.band_hz";
        for (key, pair, limits) in [
            (LATITUDE, self.latitude_deg, -90.0..=90.0),
            (LONGITUDE, self.longitude_deg, -180.0..=360.0),
            (DEPTH, self.depth_km, -9.0..=700.0),
            (BAND, self.band_hz, 0.01..=100_000.0),
        ] {
            for value in pair.into_iter().flatten() {
                within(key, value, limits.clone())?;
            }
        }
        let step = "detection.backprojection.step_km";
        within(step, self.step_km, 0.001..=100.0)?;
        let misordered = |key, [first, second]: [f64; 2], order: &str| {
            let problem = format!("is [{first}, {second}]; write it as {order}");
            Err(SettingError::invalid(key, problem))
        };
        if let Some(pair) = self.latitude_deg.filter(|[south, north]| south >= north) {
            return misordered(LATITUDE, pair, "[south, north]");
        }
        let is_too_wide = |[west, east]: &[f64; 2]| {
            let width = (east - west).rem_euclid(360.0);
            width == 0.0 || width > 180.0
        };
        if let Some(pair) = self.longitude_deg.filter(is_too_wide) {
            return misordered(LONGITUDE, pair, "[west, east], at most 180 degrees apart");
        }
        if let Some(pair) = self.depth_km.filter(|[top, bottom]| top > bottom) {
            return misordered(DEPTH, pair, "[top, bottom]");
        }
        if let Some(pair) = self.band_hz.filter(|[low, high]| low * 1.5 > *high) {
            return misordered(BAND, pair, "[low, high], with high at least 1.5 times low");
        }
        match (self.latitude_deg, self.longitude_deg) {
            (Some(_), None) => Err(SettingError::invalid(LATITUDE, "needs longitude_deg too")),
            (None, Some(_)) => Err(SettingError::invalid(LONGITUDE, "needs latitude_deg too")),
            _ => Ok(()),
        }
    }
}
