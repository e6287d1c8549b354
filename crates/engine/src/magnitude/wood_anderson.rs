//! What a Wood-Anderson seismometer with a gain of 1 would have written.
//!
//! Its response to displacement is `s^2 / (s^2 + 2 h w s + w^2)`. The sensor's own response is
//! taken to be flat, which holds for broadband seismometers and accelerometers.

use std::f64::consts::{PI, TAU};

use aftermatch_core::Quantity;

const PERIOD_S: f64 = 0.8;
const DAMPING: f64 = 0.7;

/// The trace for `samples` of velocity or acceleration, in their unit of length.
pub fn simulate(samples: &[f64], rate_hz: f64, quantity: Quantity) -> Vec<f64> {
    let [k, w] = bilinear(1.0 / PERIOD_S, rate_hz);
    let numerator = match quantity {
        Quantity::Velocity => [k, 0.0, -k],
        Quantity::Acceleration => [1.0, 2.0, 1.0],
    };
    oscillator(samples, numerator, [k, w])
}

/// A two-pole high-pass.
pub fn high_pass(samples: &[f64], rate_hz: f64, corner_hz: f64) -> Vec<f64> {
    let [k, w] = bilinear(corner_hz.min(rate_hz / 4.0), rate_hz);
    oscillator(samples, [k * k, -2.0 * k * k, k * k], [k, w])
}

/// `k` of the substitution `s = k (z - 1) / (z + 1)` that is exact at `corner_hz`, and `w`.
fn bilinear(corner_hz: f64, rate_hz: f64) -> [f64; 2] {
    let w = TAU * corner_hz;
    [w / (PI * (corner_hz / rate_hz).min(0.4)).tan(), w]
}

fn oscillator(samples: &[f64], numerator: [f64; 3], [k, w]: [f64; 2]) -> Vec<f64> {
    let friction = 2.0 * DAMPING * w * k;
    let scale = k * k + friction + w * w;
    let b = numerator.map(|it| it / scale);
    let a = [2.0 * (w * w - k * k), k * k - friction + w * w].map(|it| it / scale);
    let mut state = [0.0; 2];
    let step = |&x: &f64| {
        let y = b[0] * x + state[0];
        state = [b[1] * x - a[0] * y + state[1], b[2] * x - a[1] * y];
        y
    };
    samples.iter().map(step).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tone_has_the_instruments_amplitude_from_either_kind_of_sensor() {
        for hz in [0.5, 1.25, 5.0] {
            let ratio = hz * PERIOD_S;
            let expected = ratio * ratio / (1.0 - ratio * ratio).hypot(2.0 * DAMPING * ratio);
            for (quantity, power) in [(Quantity::Velocity, 1), (Quantity::Acceleration, 2)] {
                let w = TAU * hz;
                let tone = |i: i32| w.powi(power) * (w * f64::from(i) / 200.0).sin();
                let trace = simulate(&(0..4000).map(tone).collect::<Vec<_>>(), 200.0, quantity);
                let peak = trace[2000..].iter().copied().fold(0.0, f64::max);
                assert!((peak / expected - 1.0).abs() < 0.01, "{hz} Hz {quantity:?}");
            }
        }
    }
}
