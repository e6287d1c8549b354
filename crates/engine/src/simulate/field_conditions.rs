//! What real recordings have and the plain wavefield lacks: attenuation, long codas, and noise that
//! is coloured and comes in bursts.
//!
//! Codas and noise are random pulses. Each is drawn from a seed that depends only on its station
//! and its time, so the data does not depend on how it is cut up.

use std::f64::consts::PI;
use std::ops::Range;

use fastrand::Rng;

use super::digitiser::split_mix;
use super::wavefield::{Motion, PULSE_PERIODS};

/// A coda starts at this share of the height of the first S reverberations.
const CODA_HEIGHT: f64 = 0.15;
/// A coda ends after this many decay times, when it has fallen by a factor of 20,000.
pub const CODA_DECAYS: f64 = 10.0;
/// The coloured noise is strongest at this share of the earthquakes' dominant frequency.
const NOISE_FREQUENCY: f64 = 0.3;
/// The height of its pulses, in multiples of the white noise's RMS.
const NOISE_HEIGHT: f64 = 2.0;
/// Noise is drawn in stretches of this length, each of which may have a burst.
const STRETCH_S: f64 = 30.0;
/// One stretch in ten has a burst, which is one in five minutes at each station.
const BURST_CHANCE: f64 = 0.1;
const BURST_S: Range<f64> = 0.5..6.0;
/// In multiples of the white noise's RMS.
const BURST_HEIGHT: Range<f64> = 3.0..300.0;

/// The default has none of them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FieldConditions {
    /// The quality factor Q. Waves get weaker and lower in frequency the further they travel.
    pub quality_factor: Option<f64>,
    /// The time in which the coda after S falls by a factor of e. No template predicts this coda.
    pub coda_decay_s: Option<f64>,
    /// Adds low-frequency noise, and bursts at single stations.
    pub has_field_noise: bool,
}

/// One cycle of ground motion.
pub struct Pulse {
    /// Seconds after a time that its maker states.
    pub onset_s: f64,
    pub length_s: f64,
    pub motion: Motion,
}

impl FieldConditions {
    /// The share of its height that a wave keeps after `travel_s`, and the seconds by which its
    /// pulses have lengthened.
    pub(super) fn attenuation(&self, travel_s: f64, dominant_hz: f64) -> (f64, f64) {
        let t_star_s = self.quality_factor.map_or(0.0, |q| travel_s / q);
        ((-PI * dominant_hz * t_star_s).exp(), t_star_s)
    }

    /// The coda of one earthquake at one station, counted from S, for an S wave of height 1.
    pub(super) fn coda(&self, seed: u64, pulse_s: f64) -> impl Iterator<Item = Pulse> {
        let decay_s = self.coda_decay_s.unwrap_or(0.0);
        let envelope = move |age_s: f64| CODA_HEIGHT * (-age_s / decay_s).exp();
        random_pulses(
            Rng::with_seed(seed),
            0.0..CODA_DECAYS * decay_s,
            pulse_s,
            envelope,
        )
    }
}

/// The field noise that reaches into `span_s`, for white noise with an RMS of 1. Times are seconds
/// from any fixed instant.
pub fn field_noise(seed: u64, span_s: Range<f64>, pulse_s: f64) -> Vec<Pulse> {
    let stretch_of = |seconds: f64| (seconds / STRETCH_S).floor() as i64;
    let mut pulses = Vec::new();
    for stretch in stretch_of(span_s.start) - 1..=stretch_of(span_s.end) {
        let mut rng = Rng::with_seed(split_mix(seed, stretch.cast_unsigned()));
        let start_s = stretch as f64 * STRETCH_S;
        let steady = start_s..start_s + STRETCH_S;
        pulses.extend(random_pulses(
            rng.fork(),
            steady,
            pulse_s / NOISE_FREQUENCY,
            |_| NOISE_HEIGHT,
        ));
        if rng.f64() < BURST_CHANCE {
            let onset_s = start_s + rng.f64() * STRETCH_S;
            let length_s = log_uniform(&mut rng, BURST_S);
            let height = log_uniform(&mut rng, BURST_HEIGHT);
            let burst_pulse_s = pulse_s * log_uniform(&mut rng, 1.0..3.0);
            let envelope = move |age_s: f64| height * (1.0 - age_s / length_s).powi(2);
            pulses.extend(random_pulses(
                rng,
                onset_s..onset_s + length_s,
                burst_pulse_s,
                envelope,
            ));
        }
    }
    pulses
}

/// Two pulses to a period through `span_s`, with heights up to `envelope(seconds into the span)`.
fn random_pulses(
    mut rng: Rng,
    span_s: Range<f64>,
    length_s: f64,
    envelope: impl Fn(f64) -> f64,
) -> impl Iterator<Item = Pulse> {
    let spacing_s = length_s / PULSE_PERIODS / 2.0;
    let count = ((span_s.end - span_s.start) / spacing_s) as usize;
    (0..count).map(move |number| {
        let age_s = (number as f64 + rng.f64()) * spacing_s;
        Pulse {
            onset_s: span_s.start + age_s,
            length_s,
            motion: Motion::from_fn(|_, _| 2.0 * rng.f64() - 1.0) * envelope(age_s),
        }
    })
}

fn log_uniform(rng: &mut Rng, range: Range<f64>) -> f64 {
    range.start * (range.end / range.start).powf(rng.f64())
}
