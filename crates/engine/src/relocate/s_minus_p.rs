//! The offset between two events from their S-P times (Wu, Mao, Ning, Tang & Jiang). A station's
//! clock error is the same for both phases, and cancels.

use aftermatch_core::{Offset, Phase, Ray, Unbonded};

use super::fit::{Observation, Shift};
use super::network_correlation::Match;
use super::{Correlogram, Delay, Window};

/// One more than the unknowns, without which no error could be stated.
pub const LEAST_STATIONS: usize = 4;

/// The second event's S-P time less the first's, at each station where both phases reach `min_cc`.
/// Each is filed under the station's S path.
pub fn differences(correlograms: &[Correlogram], min_cc: f64) -> Vec<Delay> {
    let stations = correlograms.chunk_by(|a, b| a.path.station == b.path.station);
    stations
        .filter_map(|station| {
            let [p, s] = station else { return None };
            assert_eq!(s.path.phase, Phase::S);
            let (p, s) = (p.best()?, s.best()?);
            Some(Delay {
                path: s.path,
                seconds: s.seconds - p.seconds,
                cc: p.cc.min(s.cc),
                variance_s2: p.variance_s2 + s.variance_s2,
            })
        })
        .filter(|difference| difference.cc >= min_cc)
        .collect()
}

pub fn locate(correlograms: &[Correlogram], min_cc: f64) -> Result<Match, Unbonded> {
    let delays = differences(correlograms, min_cc);
    if delays.len() < LEAST_STATIONS {
        return Err(Unbonded::TooFewStations);
    }
    Ok(Match {
        shift: Shift::zeros(),
        delays,
        chance: 0.0,
    })
}

/// S-P time grows in proportion to the straight distance L, so the change of one gives that of
/// the other (eq. 4), with no velocity model. `window` is the first event's, `to_sensor` from it.
pub fn observation(difference: &Delay, window: &Window, to_sensor: Offset) -> Option<Observation> {
    let length_km = to_sensor.norm();
    (length_km > 0.0 && window.s_minus_p_s > 0.0).then(|| Observation {
        path: difference.path,
        ray: Ray {
            time_s: window.s_minus_p_s,
            slowness: to_sensor * window.s_minus_p_s / length_km.powi(2),
            length_km,
        },
        timed: false,
        seconds: difference.seconds,
        variance_s2: difference.variance_s2,
    })
}
