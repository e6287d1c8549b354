//! The separation of two events from double differences of their S-P times (Gao & Kao, text S3).

use aftermatch_core::Offset;
use nalgebra::{Matrix3, Vector3};

use crate::relocate::{LEAST_STATIONS, interval_factor};
use crate::signal::{SIGMA_PER_MAD, median};

/// The paper's coarse grid is a cube of 1 km at 10 m, and its fine one of 20 m at 1 m.
const HALF_WIDTH_KM: f64 = 0.5;
const COARSE_STEPS: i32 = 50;
const FINE_STEPS: i32 = 10;
/// An L1 fit of Gaussian errors scatters this much more than least squares: the root of π / 2.
const L1_SCATTER: f64 = 1.2533;

pub struct Station {
    /// How the S-P time grows as the source moves.
    pub gradient_s_km: Offset,
    /// The second event's S-P time less the first's.
    pub difference_s: f64,
    pub variance_s2: f64,
}

pub struct Separation {
    pub offset: Offset,
    /// The 95 % interval in the worst direction.
    pub uncertainty_km: f64,
}

/// `None` if the stations are too few, or so placed that some direction is not resolved at all.
/// The grids grow if need be to reach well beyond `limit_km`, so that an offset on their edge is
/// known to exceed it.
pub fn separation(stations: &[Station], limit_km: f64) -> Option<Separation> {
    if stations.len() < LEAST_STATIONS {
        return None;
    }
    let coarse_km = HALF_WIDTH_KM.max(3.0 * limit_km) / f64::from(COARSE_STEPS);
    let fine_km = coarse_km / f64::from(FINE_STEPS);
    let rough = least_node(stations, Offset::zeros(), coarse_km, COARSE_STEPS);
    let offset = least_node(stations, rough, fine_km, FINE_STEPS);

    let outer = |s: &Station| s.gradient_s_km * s.gradient_s_km.transpose();
    let normal: Matrix3<f64> = stations.iter().map(outer).sum();
    let weakest = normal.symmetric_eigenvalues().min();
    let inverse = normal.try_inverse().filter(|_| weakest > 1e-12)?;
    // If the best node is on the grid's edge, its residuals reflect the edge and not the data. The
    // scatter is then measured around the least-squares solution.
    let pull: Offset = (stations.iter().map(|s| s.gradient_s_km * s.difference_s)).sum();
    let on_edge = rough.amax() > coarse_km * (f64::from(COARSE_STEPS) - 0.5);
    let fitted = if on_edge { inverse * pull } else { offset };
    let mut residuals: Vec<f64> = stations.iter().map(|s| s.residual(fitted).abs()).collect();
    residuals.sort_by(f64::total_cmp);
    // An L1 fit makes three residuals zero, so those are left out.
    let scatter_s = SIGMA_PER_MAD * median(residuals.split_off(3))?;
    let expected_s = median(stations.iter().map(|s| s.variance_s2).collect())?.sqrt();
    let sigma_km = L1_SCATTER * scatter_s.max(expected_s) / weakest.sqrt();
    Some(Separation {
        offset,
        uncertainty_km: interval_factor(stations.len() - 3) * sigma_km + fine_km,
    })
}

impl Station {
    fn residual(&self, offset: Offset) -> f64 {
        self.difference_s - self.gradient_s_km.dot(&offset)
    }
}

/// The node within `steps` of `centre` that has the least sum of absolute residuals (eq. 3). Boxes
/// of nodes that cannot beat the best so far are skipped, which gives the same result faster.
fn least_node(stations: &[Station], centre: Offset, step_km: f64, steps: i32) -> Offset {
    type Corners = [Vector3<i32>; 2];
    let middle = |[low, high]: &Corners| centre + (low + high).cast() * (step_km / 2.0);
    let bounded = |corners: Corners| {
        let (middle, half) = (
            middle(&corners),
            (corners[1] - corners[0]).cast() * (step_km / 2.0),
        );
        // The sum is convex, so it lies above its tangent plane.
        let (mut sum, mut slope) = (0.0, Offset::zeros());
        for station in stations {
            let residual = station.residual(middle);
            sum += residual.abs();
            slope += station.gradient_s_km * residual.signum();
        }
        (sum - slope.abs().dot(&half), sum, corners)
    };
    let mut boxes = vec![bounded([-steps, steps].map(Vector3::repeat))];
    let mut best = (f64::INFINITY, centre);
    while let Some((bound, _, corners @ [low, high])) = boxes.pop() {
        if bound >= best.0 {
            continue;
        }
        if low == high {
            best = (bound, middle(&corners));
            continue;
        }
        let axis = (high - low).imax();
        let (mut lower, mut upper) = (corners, corners);
        lower[1][axis] = (low[axis] + high[axis]).div_euclid(2);
        upper[0][axis] = lower[1][axis] + 1;
        let mut halves = [lower, upper].map(bounded);
        halves.sort_by(|a, b| b.1.total_cmp(&a.1));
        boxes.extend(halves);
    }
    best.1
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Twelve stations above a source, whose times are good to `noise_s`.
    fn stations(seed: u64, truth: Offset, noise_s: f64) -> Vec<Station> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut signed = || 2.0 * rng.f64() - 1.0;
        let station = |_| {
            let gradient_s_km = Offset::new(signed(), signed(), 0.5).normalize() * 0.125;
            Station {
                gradient_s_km,
                difference_s: gradient_s_km.dot(&truth) + noise_s * signed(),
                variance_s2: noise_s.powi(2) / 3.0,
            }
        };
        (0..12).map(station).collect()
    }

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(16))]

        #[test]
        fn passing_over_boxes_finds_the_node_that_visiting_all_finds(seed: u64) {
            let stations = stations(seed, Offset::new(0.03, -0.09, 0.01), 0.005);
            let sum = |at: Offset| stations.iter().map(|s| s.residual(at).abs()).sum::<f64>();
            let node = |n: i32| Vector3::new(n % 15, n / 15 % 15, n / 225).add_scalar(-7).cast();
            let least = (0..3375).map(|n| sum(node(n) * 0.01)).fold(f64::MAX, f64::min);
            prop_assert!(sum(least_node(&stations, Offset::zeros(), 0.01, 7)) < least + 1e-12);
        }
    }

    #[test]
    fn a_skipped_cycle_at_one_station_does_not_move_the_offset() {
        let truth = Offset::new(0.123, -0.047, 0.208);
        let mut stations = stations(1, truth, 1e-4);
        stations[5].difference_s += 0.15;
        let found = separation(&stations, 0.05).unwrap();
        assert!((found.offset - truth).norm() < 0.003);
        assert!(found.uncertainty_km < 0.005);
        assert!(separation(&stations[..3], 0.05).is_none());
    }
}
