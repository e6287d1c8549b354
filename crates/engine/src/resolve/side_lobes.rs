//! Tells a second earthquake from the side lobes and leftovers of a first.

use super::residual::Residual;
use crate::correlate::cosine;
use crate::detect::{Candidate, Hit};
use crate::measure::{Correlogram, Samples};
use crate::templates::VirtualStation;

/// If the subtracted waveforms alone give this share of the threshold, the candidate is their side
/// lobe. For a separate earthquake they give only noise, which is about a seventh.
const SIDE_LOBE_SHARE: f64 = 0.5;

/// Whether a candidate among other events is an earthquake of its own. On its `unclaimed` arrivals
/// it must still clear its threshold in the residual, and what was subtracted must not match it.
pub fn is_independent_event<S: Samples>(
    candidate: &Candidate,
    unclaimed: &[(&VirtualStation, Hit)],
    residual: &Residual<'_, S>,
) -> bool {
    let mut cc_sum = 0.0;
    let mut subtracted_cc_sum = 0.0;
    let mut windows = 0;
    for &(station, hit) in unclaimed {
        let Some(trace) = Correlogram::of(candidate, station, hit, 0, residual) else {
            continue;
        };
        cc_sum += trace.sum_at_hit();
        windows += trace.windows();
        for window in trace.live() {
            let span = hit.start..hit.start + station.len as i64;
            let removed = residual.removed(window.channel, hit.band, span);
            subtracted_cc_sum +=
                trace.polarity() * cosine(&window.waves[hit.band].counts(), &removed);
        }
    }
    let needed = candidate.threshold.cc(windows) * windows as f64;
    windows > 0 && cc_sum >= needed && subtracted_cc_sum <= SIDE_LOBE_SHARE * needed
}
