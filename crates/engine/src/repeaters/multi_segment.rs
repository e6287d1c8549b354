//! Multi-segment cross-correlation (Gao & Kao, text S2). Each segment is normalised on its own, so
//! the weak coda, which is what changes when a source moves, counts as much as the S wave.

use aftermatch_core::{Phase, Recording};

use crate::correlate::add_correlation;
use crate::relocate::{Excerpt, Excerpter, Plan};
use crate::signal::{parabolic_peak, value_at};

const MIN_SEGMENTS: usize = 4;
const SLACK_S: f64 = 0.5;

/// Cuts one window for each station. It starts at P, and lasts `window_s` or else three times the
/// S-P time.
pub fn excerpt(excerpter: &Excerpter<'_>, recording: &Recording, window_s: Option<f64>) -> Excerpt {
    excerpter.cut(recording, |[p, s]| {
        let span_s = [p, p + window_s.unwrap_or(3.0 * (s - p))];
        vec![Plan {
            phase: Phase::P,
            span_s,
            core_s: span_s,
            slack_s: SLACK_S,
            prefer_vertical: false,
        }]
    })
}

/// The CC at each station where the events have a channel in common.
pub fn similarities(excerpter: &Excerpter<'_>, first: &Excerpt, second: &Excerpt) -> Vec<f64> {
    let periods_per_sample = excerpter.band_hz()[0] / excerpter.grid().rate_hz();
    let stations = first.common(second).filter_map(|[first, second]| {
        let (len, slack) = (first.core.len().min(second.core.len()), first.slack);
        let segments = MIN_SEGMENTS.max((len as f64 * periods_per_sample) as usize);
        let (mut sums, mut terms) = (vec![0.0; 2 * slack + 1], 0.0);
        for [pattern, samples] in first.common(second) {
            for segment in 0..segments {
                let [from, to] = [segment, segment + 1].map(|edge| slack + edge * len / segments);
                // Masked samples are zero, so a segment that is mostly masked is left out.
                let live =
                    |part: &[f32]| 2 * part.iter().filter(|&&x| x != 0.0).count() > part.len();
                if live(&pattern[from..to]) && live(&samples[from..to]) {
                    add_correlation(&pattern[from..to], &samples[from - slack..], &mut sums);
                    terms += 1.0;
                }
            }
        }
        (terms > 0.0).then(|| (peak(&sums) / terms).min(1.0))
    });
    stations.collect()
}

/// The greatest value, between samples too: a true repeat may lie half a sample off.
fn peak(values: &[f32]) -> f64 {
    let highest = (0..values.len()).max_by(|&a, &b| values[a].total_cmp(&values[b]));
    let at = highest.unwrap_or_default() as f64;
    let around = [-1.0, 0.0, 1.0].map(|by| value_at(values, at + by));
    value_at(values, at + parabolic_peak(around))
}
