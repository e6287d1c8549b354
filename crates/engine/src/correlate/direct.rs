//! Normalised cross-correlation summed directly in the time domain. For the few lags around one
//! match this is cheaper than a transform.

use crate::signal::{dot, vectorized};

/// The CC of `template` with `data[lag..]`, at every lag at which it fits. The samples may have any
/// scale, but none may be NaN.
pub fn correlation(template: &[f32], data: &[f32]) -> Vec<f32> {
    let (template, data) = (normalised(template), normalised(data));
    let mut trace = vec![0.0; data.len() + 1 - template.len()];
    add_lags(
        &template,
        &data,
        &mut trace,
        // Each energy is summed afresh. A running sum would stay wrong after a large earthquake.
        #[inline(always)]
        |window| dot(window, window),
    );
    trace
}

/// Adds the CC of `template` with `data[lag..]` to `sums[lag]`. The samples must be whole numbers
/// of at most 16 bits, which makes this about half the work of [`correlation`].
pub fn add_correlation(template: &[f32], data: &[f32], sums: &mut [f32]) {
    // Squares of 16-bit samples add up exactly in an f64, so the running sum cannot drift.
    let square = |&sample: &f32| f64::from(sample) * f64::from(sample);
    let template_energy: f64 = template.iter().map(square).sum();
    let mut energy: f64 = data.iter().take(template.len() - 1).map(square).sum();
    add_lags(
        template,
        data,
        sums,
        #[inline(always)]
        move |window| {
            energy += square(&window[window.len() - 1]);
            let product = template_energy * energy;
            energy -= square(&window[0]);
            product as f32
        },
    );
}

/// The CC of two windows at zero lag. It is zero if either has no energy.
pub fn cosine(a: &[f32], b: &[f32]) -> f64 {
    dot(&normalised(a), &normalised(b)).into()
}

/// Adds the CC at each lag to `sums`. `energy_product` is called with each window of `data` in
/// order, and returns the window's energy times the template's.
#[inline(always)]
fn add_lags(
    template: &[f32],
    data: &[f32],
    sums: &mut [f32],
    mut energy_product: impl FnMut(&[f32]) -> f32,
) {
    vectorized(
        #[inline(always)]
        move || {
            for (sum, window) in sums.iter_mut().zip(data.windows(template.len())) {
                let norm = energy_product(window).sqrt().max(f32::MIN_POSITIVE);
                *sum += dot(template, window) / norm;
            }
        },
    );
}

/// The samples scaled to unit energy, or zeros if they have none.
fn normalised(samples: &[f32]) -> Vec<f32> {
    let energy: f64 = samples
        .iter()
        .map(|&sample| f64::from(sample).powi(2))
        .sum();
    let gain = if energy > 1e-70 {
        energy.sqrt().recip() as f32
    } else {
        0.0
    };
    samples.iter().map(|sample| sample * gain).collect()
}
