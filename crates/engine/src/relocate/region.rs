//! Confidence regions from a covariance that was itself estimated from few residuals.

use aftermatch_core::Uncertainty;
use nalgebra::Matrix3;

/// The 97.5 % points of Student's t for 1 to 4 degrees of freedom.
const STUDENT: [f64; 4] = [12.706, 4.303, 3.182, 2.776];

/// The half-width of a 95 % interval along one axis, in standard errors.
pub fn interval_factor(freedom: usize) -> f64 {
    let n = freedom.max(1) as f64;
    // Beyond the table, the series in 1 / n is good to 0.01.
    let series = 1.96 + 2.372 / n + 2.823 / (n * n) + 2.556 / n.powi(3);
    STUDENT.get(n as usize - 1).copied().unwrap_or(series)
}

/// The same for the axes of an ellipse: the root of twice the 95 % point of F(2, freedom).
fn ellipse_factor(freedom: usize) -> f64 {
    let n = freedom.max(1) as f64;
    (n * (0.05_f64.powf(-2.0 / n) - 1.0)).sqrt()
}

/// The epicentre's 95 % ellipse and the depth's 95 % interval, which is left out if it reaches
/// beyond `resolved_km`. The covariance, in km², has a part that was `measured` with so many degrees
/// of `freedom`, and a part that is `assumed` and so has no error of its own.
pub fn region(
    measured: Matrix3<f64>,
    freedom: usize,
    assumed: Matrix3<f64>,
    resolved_km: f64,
) -> Uncertainty {
    const EXACT: usize = 1_000_000;
    let scaled = |factor: fn(usize) -> f64| {
        measured * factor(freedom).powi(2) + assumed * factor(EXACT).powi(2)
    };
    let (ellipse, depth_km) = (scaled(ellipse_factor), scaled(interval_factor).m33.sqrt());
    let (east, north, both) = (ellipse.m11, ellipse.m22, ellipse.m12);
    let (mean, excess) = ((north + east) / 2.0, ((north - east) / 2.0).hypot(both));
    Uncertainty {
        semi_major_km: (mean + excess).sqrt(),
        semi_minor_km: (mean - excess).max(0.0).sqrt(),
        azimuth_deg: ((2.0 * both).atan2(north - east).to_degrees() / 2.0).rem_euclid(180.0),
        depth_km: (depth_km < resolved_km).then_some(depth_km),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aftermatch_core::Offset;

    #[test]
    fn a_region_follows_its_covariance_and_the_tables() {
        let (east, north) = 120_f64.to_radians().sin_cos();
        let along = Offset::new(east, north, 0.0);
        let covariance = along * along.transpose() * 3.0 + Matrix3::identity();
        let found = region(covariance, 10, Matrix3::zeros(), 5.0);
        // F(2, 10) has its 95 % point at 4.103, and t its 97.5 % point at 2.228.
        assert!((found.semi_minor_km - 8.206_f64.sqrt()).abs() < 1e-3);
        assert!((found.semi_major_km - 2.0 * found.semi_minor_km).abs() < 1e-9);
        assert!((found.azimuth_deg - 120.0).abs() < 1e-9);
        assert!((found.depth_km.unwrap() - 2.228).abs() < 1e-3);
        assert_eq!(region(covariance, 10, Matrix3::zeros(), 2.0).depth_km, None);
    }
}
