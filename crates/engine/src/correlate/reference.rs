//! The definition of the correlation, summed directly in f64: the oracle for the fast path.

/// The correlation at every lag; NaN where the window touches a masked sample.
pub fn correlate(template: &[i16], data: &[f32]) -> Vec<f64> {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let template: Vec<f64> = template.iter().map(|&value| value.into()).collect();
    let data: Vec<f64> = data.iter().map(|&value| value.into()).collect();
    data.windows(template.len())
        .map(|window| {
            dot(&template, window) / (dot(&template, &template) * dot(window, window)).sqrt()
        })
        .collect()
}
