//! Measures the false-alarm rate on the user's own data.
//!
//! A template played backwards has the spectrum and moveout of the real one but matches no
//! earthquake, so all that it finds is false. The thresholds are lowered until there are enough
//! detections to count. The Gaussian model of the noise is then widened until it fits their tail,
//! and extends that tail to rates far too low to count.

use aftermatch_core::{DAY_S, Event, Method};

use crate::EngineConfig;
use crate::signal::median;

/// False alarms that the lowered thresholds aim for, but no more than one in this many seconds,
/// so that few hide one another.
const ALARMS_WANTED: f64 = 300.0;
const SECONDS_PER_ALARM: f64 = 30.0;
/// The ranks, from the strongest, to which the model is fitted. The very first scatter too much.
const FITTED_RANKS: std::ops::RangeInclusive<usize> = 3..=20;
/// The range of the result. A tail that seems narrower than a Gaussian's is not extrapolated.
const TAIL_SCALES: [f64; 2] = [1.0, 4.0];

/// `config` with `method` alone and lowered thresholds, for about `seconds` of data.
pub fn lowered(config: &EngineConfig, method: Method, seconds: f64) -> EngineConfig {
    let mut lowered = config.clone();
    let phases = config.templates.phases.iter();
    let windows_s = phases.map(|&phase| config.templates.window_s(phase));
    let detection = &mut lowered.detection;
    detection.methods = vec![method];
    detection.false_alarms_per_day = DAY_S / (seconds / ALARMS_WANTED).max(SECONDS_PER_ALARM);
    detection.tail_scale = 1.0;
    detection.two_tier.enabled = false;
    detection.min_separation_s = windows_s.map(|[start, end]| end - start).reduce(f64::max);
    // The weak method's thresholds do not follow a rate, so it is measured as it is set.
    if method != Method::Weak {
        detection.min_cc = None;
        detection.min_mad = None;
    }
    lowered
}

/// A false alarm as the Gaussian model sees it.
#[derive(Clone, Copy, Debug)]
pub struct Alarm {
    /// How often the model expects one as strong.
    pub per_day: f64,
    /// The height of a stack that is as rare, in standard deviations.
    pub sigmas: f64,
}

impl Alarm {
    /// `sigmas_for` gives the threshold for a rate.
    pub fn new(event: &Event, sigmas_for: impl Fn(f64) -> Option<f64>) -> Option<Self> {
        let per_day = event.false_alarms_per_day;
        Some(Self {
            per_day,
            sigmas: sigmas_for(per_day)?,
        })
    }

    /// Its rate if the tail is `tail_scale` times wider.
    pub fn rescaled(&self, tail_scale: f64) -> f64 {
        self.per_day * (self.sigmas.powi(2) / 2.0 * (1.0 - tail_scale.powi(-2))).exp()
    }
}

/// The `detection.tail_scale` with which the model expects as many strong false alarms as were
/// seen in `days`. It is 1 if there are too few to fit, since that is fewer than the model expects.
pub fn tail_scale(alarms: &[Alarm], days: f64) -> f64 {
    let mut alarms = alarms.to_vec();
    alarms.sort_by(|a, b| a.per_day.total_cmp(&b.per_day));
    let ranked = (1..)
        .zip(alarms)
        .filter(|(rank, _)| FITTED_RANKS.contains(rank));
    // The rate goes as exp(-z^2 / 2 s^2). So for it to be `excess` times higher at the same z:
    let scales = ranked.map(|(rank, alarm)| {
        let excess = rank as f64 / (alarm.per_day * days);
        (1.0 - 2.0 * excess.ln() / alarm.sigmas.powi(2))
            .max(f64::MIN_POSITIVE)
            .sqrt()
            .recip()
    });
    let scale = median(scales.collect()).unwrap_or(1.0);
    (scale.clamp(TAIL_SCALES[0], TAIL_SCALES[1]) * 100.0).round() / 100.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tail_wider_than_the_model_is_measured_as_that_much_wider() {
        const TRIALS: f64 = 1e9;
        for scale in [1.0, 1.08, 1.3] {
            let alarm = |rank: i32| {
                let sigmas = scale * (2.0 * (TRIALS / f64::from(rank)).ln()).sqrt();
                Alarm {
                    sigmas,
                    per_day: TRIALS * (-sigmas * sigmas / 2.0).exp() / 2.0,
                }
            };
            let alarms: Vec<_> = (1..100).rev().map(alarm).collect();
            assert_eq!(tail_scale(&alarms, 2.0), scale);
            assert!((alarm(10).rescaled(scale) * 2.0 - 10.0).abs() < 1e-6);
            assert_eq!(tail_scale(&alarms[..2], 2.0), 1.0);
        }
    }
}
