//! Measures the false-alarm rate on the user's own data.
//!
//! A template played backwards has the spectrum and moveout of the real one but matches no
//! earthquake, so all that it finds is false. The thresholds are lowered until there are enough
//! detections to count. The Gaussian model of the noise is then widened until it fits their tail,
//! and extends that tail to rates far too low to count.

use aftermatch_core::{Event, Method};

use crate::EngineConfig;
use crate::signal::{SIGMA_PER_MAD, median};

/// False alarms that the lowered thresholds aim for, but no more than one in this many seconds,
/// so that few hide one another.
const ALARMS_WANTED: f64 = 300.0;
const SECONDS_PER_ALARM: f64 = 30.0;
/// The ranks, from the strongest, to which the model is fitted. The very first scatter too much.
const FITTED_RANKS: std::ops::RangeInclusive<usize> = 3..=20;
/// The range of the result. A tail that seems narrower than a Gaussian's is not extrapolated.
const TAIL_SCALES: [f64; 2] = [1.0, 4.0];

/// A copy of `settings` with one stacking method and lowered thresholds, suited to about `seconds`
/// of data.
pub fn lowered(settings: &EngineConfig, seconds: f64) -> EngineConfig {
    let mut lowered = settings.clone();
    let windows_s = settings
        .templates
        .phases
        .iter()
        .map(|&phase| settings.templates.window_s(phase));
    let detection = &mut lowered.detection;
    let gridless = detection.methods == [Method::MatchedFilter];
    detection.methods = vec![if gridless {
        Method::MatchedFilter
    } else {
        Method::MatchLocate
    }];
    detection.false_alarms_per_day = 86_400.0 / (seconds / ALARMS_WANTED).max(SECONDS_PER_ALARM);
    (detection.min_cc, detection.min_mad, detection.tail_scale) = (None, None, 1.0);
    detection.two_tier.enabled = false;
    detection.min_separation_s = windows_s.map(|[start, end]| end - start).reduce(f64::max);
    lowered
}

/// The `detection.tail_scale` with which the model expects as many strong false alarms as were
/// seen in `days`. `None` if there are too few to tell.
pub fn tail_scale(alarms: &[Event], days: f64) -> Option<f64> {
    let mut alarms: Vec<&Event> = alarms.iter().collect();
    alarms.sort_by(|a, b| a.false_alarms_per_day.total_cmp(&b.false_alarms_per_day));
    let ranked = (1..)
        .zip(alarms)
        .filter(|(rank, _)| FITTED_RANKS.contains(rank));
    // The rate goes as exp(-z^2 / 2 s^2). So for it to be `excess` times higher at the same z:
    let scales = ranked.map(|(rank, alarm)| {
        let excess = rank as f64 / (alarm.false_alarms_per_day * days);
        let z = alarm.mad_ratio / SIGMA_PER_MAD;
        (1.0 - 2.0 * excess.ln() / (z * z))
            .max(f64::MIN_POSITIVE)
            .sqrt()
            .recip()
    });
    let scale = median(scales.collect())?.clamp(TAIL_SCALES[0], TAIL_SCALES[1]);
    Some((scale * 100.0).round() / 100.0)
}

/// An alarm's `false_alarms_per_day` if the tail is `tail_scale` times wider.
pub fn rescaled(alarm: &Event, tail_scale: f64) -> f64 {
    let z = alarm.mad_ratio / SIGMA_PER_MAD;
    alarm.false_alarms_per_day * (z * z / 2.0 * (1.0 - tail_scale.powi(-2))).exp()
}

#[cfg(test)]
mod tests {
    use super::*;
    use aftermatch_core::Time;

    #[test]
    fn a_tail_wider_than_the_model_is_measured_as_that_much_wider() {
        const TRIALS: f64 = 1e9;
        for scale in [1.0, 1.08, 1.3] {
            let alarm = |rank: i32| {
                let z = scale * (2.0 * (TRIALS / f64::from(rank)).ln()).sqrt();
                Event {
                    mad_ratio: z * SIGMA_PER_MAD,
                    false_alarms_per_day: TRIALS * (-z * z / 2.0).exp() / 2.0,
                    ..Event::example("", Time::MIN)
                }
            };
            let alarms: Vec<_> = (1..100).rev().map(alarm).collect();
            assert_eq!(tail_scale(&alarms, 2.0), Some(scale));
            assert!((rescaled(&alarm(10), scale) * 2.0 - 10.0).abs() < 1e-6);
            assert_eq!(tail_scale(&alarms[..2], 2.0), None);
        }
    }
}
