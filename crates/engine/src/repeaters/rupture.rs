//! How large a rupture is, and how near two must be to count as one patch (Gao & Kao, table S1).

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rule {
    /// The smaller event's centre is inside the larger rupture.
    WithinRadius,
    /// The smaller event's centre is within half the larger rupture's radius.
    HalfRadius,
    /// Half of the smaller rupture's area is inside the larger.
    HalfArea,
    /// The whole of the smaller rupture is inside the larger.
    Contained,
    /// The ruptures overlap at all.
    Touching,
    /// Waveforms alone decide.
    Similarity,
}

/// The radius of a circular crack, whose stress drop is 7 M0 / 16 r³. The magnitude is taken as Mw.
pub fn radius_km(magnitude: f64, stress_drop_mpa: f64) -> f64 {
    let moment_nm = 10_f64.powf(1.5 * magnitude + 9.1);
    (7.0 * moment_nm / (16.0 * stress_drop_mpa * 1e6)).cbrt() / 1000.0
}

impl Rule {
    /// The greatest separation of repeaters with these radii; `None` if any will do.
    pub fn limit_km(self, [a, b]: [f64; 2]) -> Option<f64> {
        let (small, large) = (a.min(b), a.max(b));
        match self {
            Self::WithinRadius => Some(large),
            Self::HalfRadius => Some(large / 2.0),
            Self::HalfArea => Some(half_covered(small, large)),
            Self::Contained => Some(large - small),
            Self::Touching => Some(large + small),
            Self::Similarity => None,
        }
    }
}

/// The distance between the centres of two circles at which half of the small one is covered.
fn half_covered(small: f64, large: f64) -> f64 {
    let mut bracket = [large - small, large + small];
    for _ in 0..40 {
        let distance = (bracket[0] + bracket[1]) / 2.0;
        // The common chord cuts a cap from each.
        let cap = |own: f64, other: f64| {
            let cos = (distance.powi(2) + own.powi(2) - other.powi(2)) / (2.0 * distance * own);
            let angle = 2.0 * cos.clamp(-1.0, 1.0).acos();
            own.powi(2) * (angle - angle.sin()) / 2.0
        };
        let covered = cap(small, large) + cap(large, small);
        bracket[usize::from(covered < PI * small.powi(2) / 2.0)] = distance;
    }
    bracket[0]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_magnitude_two_at_three_megapascals_has_a_radius_of_57_metres() {
        assert!((radius_km(2.0, 3.0) - 0.05684).abs() < 1e-5);
    }

    #[test]
    fn equal_ruptures_are_half_covered_at_four_fifths_of_a_radius() {
        assert!((Rule::HalfArea.limit_km([1.0, 1.0]).unwrap() - 0.807_946).abs() < 1e-5);
        assert!((Rule::HalfArea.limit_km([0.01, 1.0]).unwrap() - 1.0).abs() < 1e-4);
    }
}
