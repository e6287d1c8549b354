//! Summaries of samples.

/// The standard deviation of a Gaussian, in MADs.
pub const SIGMA_PER_MAD: f64 = 1.4826;

/// The probability that a Gaussian variable is more than `z` standard deviations above its mean.
pub fn gaussian_tail(z: f64) -> f64 {
    0.5 * libm::erfc(z / std::f64::consts::SQRT_2)
}

pub fn median(mut values: Vec<f64>) -> Option<f64> {
    values.sort_by(f64::total_cmp);
    let upper = *values.get(values.len() / 2)?;
    Some((values[(values.len() - 1) / 2] + upper) / 2.0)
}

/// The RMS of the samples that are not masked, if they are an eighth of all or more.
pub fn rms(samples: &[f32]) -> Option<f64> {
    let live = samples.iter().filter(|sample| !sample.is_nan());
    let (count, energy) = live.fold((0, 0.0), |(n, sum), &x| (n + 1, sum + f64::from(x).powi(2)));
    (count > 0 && count * 8 >= samples.len()).then(|| (energy / count as f64).sqrt())
}
