//! A simulated sequence with its templates, as the `simulate` command makes it.

use aftermatch_core::Offset;
use fastrand::Rng;

use super::digitiser::named_seed;
use super::{Aftershocks, FieldConditions, Patch, Quake, Scenario, Swarm};

/// Twice what keeps templates clear of each other at [`DataSet::MAX_RADIUS_KM`].
const TEMPLATE_SPACING_S: f64 = 120.0;
/// From the last template to the continuous data.
const PAUSE_S: f64 = 86_400.0;

/// From the start of the continuous data to a mainshock.
const QUIET_S: f64 = 300.0;
/// From a mainshock down to its least aftershock.
const MAGNITUDE_RANGE: f64 = 4.5;

const FAULT_STRIKE_DEG: f64 = 45.0;
/// A fault zone reaches from 4 to 12 km deep.
const FAULT_WIDTH_KM: f64 = 8.0;

pub struct DataSet {
    pub seed: u64,
    pub stations: usize,
    pub templates: usize,
    pub duration_s: f64,
    pub events_per_hour: f64,
    pub sample_rate_hz: f64,
    /// The radius of the horizontal disc that holds every earthquake.
    pub radius_km: f64,
    /// The magnitude of a mainshock, whose aftershocks take the place of a swarm.
    pub mainshock: Option<f64>,
    /// The length of a vertical fault zone, which takes the place of the disc.
    pub fault_length_km: Option<f64>,
    pub conditions: FieldConditions,
}

impl Default for DataSet {
    fn default() -> Self {
        Self {
            seed: 1,
            stations: 10,
            templates: 10,
            duration_s: 3600.0,
            events_per_hour: 60.0,
            sample_rate_hz: 50.0,
            radius_km: 2.0,
            mainshock: None,
            fault_length_km: None,
            conditions: FieldConditions::default(),
        }
    }
}

impl DataSet {
    pub const MAX_RADIUS_KM: f64 = 100.0;

    /// The network, with the earthquakes of the continuous data.
    pub fn scenario(&self) -> Scenario {
        let swarm = Swarm {
            duration_s: self.duration_s,
            events_per_hour: self.events_per_hour,
            patch: self.patch(),
            ..Swarm::default()
        };
        let quakes = match self.mainshock {
            Some(magnitude) => self.sequence(magnitude),
            None => swarm.quakes(self.seed),
        };
        let range_km = Scenario::LOCAL_RANGE_KM;
        Scenario {
            quakes,
            conditions: self.conditions,
            ..Scenario::ring(self.seed, self.stations, range_km, self.sample_rate_hz)
        }
    }

    fn patch(&self) -> Patch {
        self.fault_length_km
            .map_or(Patch::disc(self.radius_km), |length_km| Patch {
                strike_deg: FAULT_STRIKE_DEG,
                dip_deg: 90.0,
                length_km,
                width_km: length_km.min(FAULT_WIDTH_KM),
            })
    }

    fn sequence(&self, magnitude: f64) -> Vec<Quake> {
        let quiet_s = QUIET_S.min(self.duration_s / 2.0);
        let mainshock = Quake::at(quiet_s, Offset::zeros(), magnitude);
        let aftershocks = Aftershocks {
            count: (self.events_per_hour * self.duration_s / 3600.0) as usize,
            duration_s: self.duration_s - quiet_s,
            omori_c_s: 600.0,
            least_magnitude: magnitude - MAGNITUDE_RANGE,
            patch: self.patch(),
            ..Aftershocks::of(mainshock)
        };
        [vec![mainshock], aftershocks.quakes(self.seed)].concat()
    }

    /// The earthquakes of the catalogue, a day before the continuous data.
    pub fn template_quakes(&self) -> Vec<Quake> {
        let mut rng = Rng::with_seed(named_seed(self.seed, "templates"));
        let patch = self.patch();
        let quake = |slot: usize| {
            let seconds = rng.f64() - PAUSE_S - slot as f64 * TEMPLATE_SPACING_S;
            Quake::at(seconds, patch.draw(&mut rng), 2.0 + 0.5 * rng.f64())
        };
        (1..=self.templates).rev().map(quake).collect()
    }
}
