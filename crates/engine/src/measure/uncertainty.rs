//! The region, relative to the template, in which a detection may lie.
//!
//! Moving the source by `x` misaligns the stations by `x' C x` squared samples on average, where
//! `C` is the covariance of their delay gradients. The region is where that stays under a limit.
//! A stack falls as `1 - omega^2 x' C x / 2`, and its region is where it keeps a share of its
//! peak (Zhang & Wen 2015, section 3.2). That of picks is their RMS ellipse at 95 %.

use aftermatch_core::{Flag, Offset, Uncertainty};
use nalgebra::Matrix3;

use super::locate::Solution;
use super::{Correlogram, rounded};
use crate::detect::Candidate;

/// The paper's share for a clear event. A noisy one gets a lower share, from its noise.
const PEAK_SHARE: f64 = 0.945;
/// Chi-square at 95 % for two degrees of freedom.
const CHI_SQUARE: f64 = 5.99;
/// Picks are not believed beyond this, in samples, however well a few of them agree.
const PICK_ERROR: f64 = 0.5;

pub fn of(
    candidate: &Candidate,
    solution: &Solution,
    traces: &[Option<Correlogram<'_>>],
    cc: f64,
    windows: usize,
) -> (Option<Uncertainty>, Vec<Flag>) {
    let geometry = candidate.master.geometry(candidate.method);
    let radius = geometry.radius_km();
    let used = (0..traces.len()).filter(|&station| traces[station].is_some());
    let gradients: Vec<Offset> = used
        .map(|station| geometry.gradient(station, solution.offset))
        .collect();
    let count = gradients.len() as f64;
    let mean = gradients.iter().sum::<Offset>() / count;
    let spread = gradients
        .iter()
        .map(|g| (g - mean) * (g - mean).transpose() / count)
        .sum::<Matrix3<f64>>();

    let limit = match solution.rms {
        Some(rms) => {
            let free = (count - 1.0 - geometry.searched_axes().count() as f64).max(1.0);
            CHI_SQUARE * (rms * rms / free).max(PICK_ERROR * PICK_ERROR / count)
        }
        None => {
            let noise_stats = &candidate.threshold.noise_stats;
            let noise = (1.0 - cc * cc) / noise_stats.sigmas(cc, windows).powi(2);
            (2.0 * (1.0 - PEAK_SHARE)).max(CHI_SQUARE * noise) / noise_stats.omega.powi(2)
        }
    };
    // No region is wider than twice the grid, and an axis that was not searched has no width.
    let bounds = Matrix3::from_diagonal(&radius.map(|radius| (2.0 * radius).max(1e-6).powi(-2)));
    let Some(region) = (spread / limit + bounds).try_inverse() else {
        return (None, Vec::new());
    };
    let height_km = region[(2, 2)].sqrt();
    let unresolved = radius.z > 0.0 && height_km > radius.z;
    let flags = [
        (geometry.is_on_edge(solution.offset), Flag::GridEdge),
        (unresolved, Flag::DepthUnresolved),
    ];

    let (east, north, both) = (region[(0, 0)], region[(1, 1)], region[(0, 1)]);
    let (middle, split) = ((east + north) / 2.0, ((north - east) / 2.0).hypot(both));
    let uncertainty = Uncertainty {
        semi_major_km: rounded((middle + split).sqrt(), 4),
        semi_minor_km: rounded((middle - split).max(0.0).sqrt(), 4),
        azimuth_deg: rounded(
            (0.5 * (2.0 * both).atan2(north - east))
                .to_degrees()
                .rem_euclid(180.0),
            0,
        ),
        depth_km: (radius.z > 0.0 && !unresolved).then(|| rounded(height_km, 4)),
    };
    let flags = flags
        .into_iter()
        .filter_map(|(raised, flag)| raised.then_some(flag));
    (
        (radius.x > 0.0 && limit.is_finite()).then_some(uncertainty),
        flags.collect(),
    )
}
