//! Values between samples.

use std::f64::consts::PI;
use std::sync::LazyLock;

use super::dot;

/// Zero crossings on each side of the windowed sinc. With this window it passes up to 0.41 of the
/// rate and rejects from 0.59 by about 70 dB.
pub(super) const HALF_WIDTH: usize = 12;
/// Table entries between two zero crossings.
const STEPS: usize = 512;

static KERNEL: LazyLock<Vec<f64>> = LazyLock::new(|| {
    let point = |i: usize| {
        let x = PI * i as f64 / STEPS as f64;
        let edge = x / HALF_WIDTH as f64;
        let blackman = 0.42 + 0.5 * edge.cos() + 0.08 * (2.0 * edge).cos();
        if i == 0 { 1.0 } else { blackman * x.sin() / x }
    };
    (0..=HALF_WIDTH * STEPS).map(point).collect()
});

/// Weights for the `2 * half` samples around a point that lies `fraction` past the `half`th,
/// with the cut-off at `bandwidth` times the Nyquist frequency. They sum to 1.
pub(super) fn fill_taps(taps: &mut Vec<f64>, half: usize, fraction: f64, bandwidth: f64) {
    let kernel = KERNEL.as_slice();
    taps.clear();
    taps.extend((0..2 * half).map(|i| {
        let at = (i as f64 + 1.0 - half as f64 - fraction).abs() * bandwidth * STEPS as f64;
        let below = at as usize;
        match kernel.get(below..below + 2) {
            Some(pair) => pair[0] + (pair[1] - pair[0]) * (at - below as f64),
            None => 0.0,
        }
    }));
    let sum: f64 = taps.iter().sum();
    taps.iter_mut().for_each(|tap| *tap /= sum);
}

/// The series read `by` samples later, `out[i] = samples[i + by]`, taking it as zero outside.
pub fn shifted(samples: &[f32], by: f64) -> Vec<f32> {
    let mut taps = Vec::new();
    fill_taps(&mut taps, HALF_WIDTH, by - by.floor(), 1.0);
    let taps: Vec<f32> = taps.iter().map(|&tap| tap as f32).collect();
    let first = by.floor() as i64 + 1 - HALF_WIDTH as i64;
    (first..first + samples.len() as i64)
        .map(|from| {
            let taps = taps.get((-from).max(0) as usize..).unwrap_or_default();
            dot(
                taps,
                samples.get(from.max(0) as usize..).unwrap_or_default(),
            )
        })
        .collect()
}

/// The value at a fractional index, on the polynomial through the six nearest samples. It is
/// good to 0.1 % up to a sixth of the rate. The ends repeat outward.
pub fn value_at(samples: &[f32], at: f64) -> f64 {
    const DENOMINATORS: [f64; 6] = [-120.0, 24.0, -12.0, 12.0, -24.0, 120.0];
    let last = samples.len() as i64 - 1;
    let at = at.clamp(0.0, last as f64);
    let below = at as i64;
    let gaps: [f64; 6] = std::array::from_fn(|k| at - (below + k as i64 - 2) as f64);
    (0..6)
        .map(|k| {
            let weight: f64 = (0..6)
                .filter(|&other| other != k)
                .map(|other| gaps[other])
                .product();
            let sample = samples[(below + k as i64 - 2).clamp(0, last) as usize];
            f64::from(sample) * weight / DENOMINATORS[k]
        })
        .sum()
}

/// How far the vertex of the parabola through three neighbours lies from the middle one, within
/// one step. Zero if they do not bend down.
pub fn parabolic_peak([before, at, after]: [f64; 3]) -> f64 {
    let bend = 2.0 * at - before - after;
    if bend > 0.0 {
        (0.5 * (after - before) / bend).clamp(-1.0, 1.0)
    } else {
        0.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sine_is_recovered_between_its_samples() {
        let sine = |at: f64| (at * 0.9).sin();
        let samples: Vec<f32> = (0..80).map(|i| sine(i.into()) as f32).collect();
        assert!((value_at(&samples, 40.3) - sine(40.3)).abs() < 3e-3);
        assert!((f64::from(shifted(&samples, -2.6)[40]) - sine(37.4)).abs() < 1e-3);
        assert!((parabolic_peak([-1.69, -0.09, -0.49]) - 0.3).abs() < 1e-9);
    }
}
