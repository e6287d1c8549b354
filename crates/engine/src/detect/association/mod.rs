//! Local association, as in the study of the 2016 Sakhalin aftershocks. Each virtual station
//! declares its own arrivals, and those that agree on an origin time somewhere on the grid make a
//! hypothesis. The magnitude test and conflicts between templates are the resolver's work.

mod arrivals;
mod hypothesis;

use serde::{Deserialize, Serialize};

pub use arrivals::Arrivals;
pub use hypothesis::associate;

use super::{DetectorConfig, Master, SLOT};
use aftermatch_core::{SettingError, within};

/// Origin times may scatter by this much for each km to the stations, since the error of a
/// predicted delay grows with the path: 0.1 s at 25 km, and 0.6 s at the study's 150.
const TOLERANCE_S_PER_KM: f64 = 0.004;

/// The `[detection.association]` table. What is absent follows the band and each template's
/// distance from its stations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AssociationSettings {
    /// The least ratio of the short-term to the long-term mean of `|CC|`.
    pub min_snr_cc: f64,
    pub sta_s: Option<f64>,
    pub lta_s: Option<f64>,
    /// Between arrivals at one virtual station.
    pub arrival_separation_s: Option<f64>,
    /// The largest origin-time residual.
    pub tolerance_s: Option<f64>,
    /// Virtual stations in a hypothesis.
    pub min_phases: usize,
    /// How far a station's relative magnitude may lie from the network's.
    pub magnitude_tolerance: f64,
    /// A hypothesis that loses more arrivals than this to better ones is rejected.
    pub max_lost_phases: usize,
}

impl Default for AssociationSettings {
    fn default() -> Self {
        Self {
            min_snr_cc: 2.25,
            sta_s: None,
            lta_s: None,
            arrival_separation_s: None,
            tolerance_s: None,
            min_phases: 4,
            magnitude_tolerance: 0.5,
            max_lost_phases: 0,
        }
    }
}

impl AssociationSettings {
    pub(super) fn validate(&self) -> Result<(), SettingError> {
        let key = |name: &str| format!("detection.association.{name}");
        within(&key("min_snr_cc"), self.min_snr_cc, 1.0..=100.0)?;
        within(&key("sta_s"), self.sta_s, 0.0..=60.0)?;
        within(&key("lta_s"), self.lta_s, 0.0..=3600.0)?;
        within(
            &key("arrival_separation_s"),
            self.arrival_separation_s,
            0.0..=60.0,
        )?;
        within(&key("tolerance_s"), self.tolerance_s, 0.0..=60.0)?;
        within(&key("min_phases"), self.min_phases as f64, 1.0..=256.0)?;
        within(
            &key("magnitude_tolerance"),
            self.magnitude_tolerance,
            0.0..=100.0,
        )
    }
}

/// The settings' times for one template, in samples.
#[derive(Clone, Copy, Debug)]
pub struct Spans {
    sta: i64,
    lta: i64,
    separation: i64,
    tolerance: i64,
}

impl Spans {
    pub fn new(master: &Master, config: &DetectorConfig) -> Self {
        let (settings, grid) = (&config.settings.association, config.preprocessor.grid);
        let [low_hz, high_hz] = config.preprocessor.bands_hz[0];
        // Two periods and 240: the study's 0.5 s and 60 s, at 4 Hz.
        let period_s = 1.0 / (low_hz * high_hz).sqrt();
        let paths = master
            .template
            .stations
            .iter()
            .map(|station| station.ray.length_km)
            .collect();
        let path_km = crate::signal::median(paths).unwrap_or(0.0);
        let samples =
            |set: Option<f64>, default_s: f64| grid.samples(set.unwrap_or(default_s)).max(1);
        let half_window_s = grid.seconds(config.window_lengths.longest as f64 / 2.0);
        // A source between two nodes is out by up to half a step at both.
        let geometry = master.widest();
        let rounding = geometry
            .searched_axes()
            .map(|axis| geometry.step_delay(axis) / 2.0);
        let tolerance_s =
            TOLERANCE_S_PER_KM * path_km + grid.seconds(rounding.fold(0.0, f64::hypot));
        Self {
            sta: samples(settings.sta_s, 2.0 * period_s),
            lta: samples(settings.lta_s, 240.0 * period_s),
            separation: samples(settings.arrival_separation_s, half_window_s).max(SLOT as i64),
            tolerance: samples(settings.tolerance_s, tolerance_s),
        }
    }

    /// How far beyond its delays a trace must be known, or kept, for a slot to be searched.
    pub fn margin(&self) -> i64 {
        self.tolerance + self.separation.max(self.sta)
    }
}
