//! Tells a second earthquake from the side lobes and leftovers of a first.

use super::residual::Residual;
use crate::detect::{Candidate, DetectorConfig, Hit};
use crate::measure::{Correlogram, Samples, cosine};
use crate::templates::VirtualStation;

/// If the subtracted waveforms alone give this share of the threshold, the candidate is their
/// echo. For an earthquake of its own they give only noise, which is about a seventh.
const ECHO_SHARE: f64 = 0.5;

/// Whether a candidate among other events holds up on the stations that it has not `lost`:
///
/// 1. it still clears its threshold in the residual;
/// 2. what was subtracted does not match it, as it would a side lobe;
/// 3. it clears the threshold again when the noise is measured right there. What an imperfect template
///    leaves of an earthquake has the templates' own spectrum and envelope, and so correlates
///    better by chance than the background does.
pub fn is_independent_event<S: Samples>(
    candidate: &Candidate,
    lost: &[bool],
    residual: &Residual<'_, S>,
    config: &DetectorConfig,
) -> bool {
    let stations = candidate
        .master
        .template
        .stations
        .iter()
        .zip(&candidate.hits)
        .zip(lost);
    let kept: Vec<(&VirtualStation, Hit)> = stations
        .filter_map(|((station, hit), lost)| Some((station, hit.filter(|_| !lost)?)))
        .collect();
    let traces = |reach: i64| {
        kept.iter()
            .filter_map(move |&(s, hit)| Correlogram::new(s, hit, reach, residual))
    };

    let (mut sum, mut echo, mut windows) = (0.0, 0.0, 0);
    for trace in traces(0) {
        let (Hit { start, band }, len) = (trace.hit, trace.station.len as i64);
        (sum, windows) = (sum + f64::from(trace.sums()[0]), windows + trace.windows());
        for window in trace.live() {
            let removed = residual.removed(window.channel, band, start..start + len);
            echo += cosine(&window.waves[band].counts(), &removed);
        }
    }
    let needed = candidate.threshold.cc(windows) * windows as f64;
    if windows == 0 || sum < needed || echo > ECHO_SHARE * needed {
        return false;
    }

    // The stations' noise is independent, so its variances add. The peak itself is left out.
    let own = config.resolution(candidate.band) as usize;
    let reach = own + config.window_lengths.longest / 4;
    let variance = |trace: Correlogram<'_>| {
        let sides = trace.sums()[..reach - own]
            .iter()
            .chain(&trace.sums()[reach + own + 1..]);
        sides.map(|&cc| f64::from(cc).powi(2)).sum::<f64>() / (2 * (reach - own)) as f64
    };
    let local_sigma = traces(reach as i64).map(variance).sum::<f64>().sqrt();
    sum >= candidate.threshold.sigmas() * local_sigma
}
