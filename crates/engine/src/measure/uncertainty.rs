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

/// Two stations give two distances, which fit a whole curve of places, and each of them can be out
/// by a cycle without the other showing it.
const STATIONS_TO_LOCATE: usize = 3;

pub struct Placement {
    pub solution: Solution,
    pub uncertainty: Option<Uncertainty>,
    pub flags: Vec<Flag>,
}

/// Works out the region around `solution`. In any direction in which the region is wider than the
/// grid, the solution is put back at the template's place.
pub fn place(
    candidate: &Candidate,
    mut solution: Solution,
    traces: &[Option<Correlogram<'_>>],
    cc: f64,
    windows: usize,
) -> Placement {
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
    let stations = candidate
        .master
        .template
        .real_stations(|number| traces[number].is_some());
    let information = match stations >= STATIONS_TO_LOCATE && limit.is_finite() {
        true => spread / limit,
        false => Matrix3::zeros(),
    };
    let Some(region) = (information + bounds).try_inverse() else {
        return Placement {
            solution,
            uncertainty: None,
            flags: Vec::new(),
        };
    };
    let mut is_epicentre_unresolved = false;
    for direction in unresolved_directions(&information, &radius) {
        let scaled_offset = solution
            .offset
            .component_div(&radius.map(|it| it.max(1e-6)));
        solution.offset -= direction.component_mul(&radius) * direction.dot(&scaled_offset);
        is_epicentre_unresolved |= direction.xy().norm() > direction.z.abs();
    }
    solution.offset = geometry.clamp(solution.offset);
    let height_km = region[(2, 2)].sqrt();
    let unresolved = radius.z > 0.0 && height_km > radius.z;
    let flags = [
        (geometry.is_on_edge(solution.offset), Flag::GridEdge),
        (unresolved, Flag::DepthUnresolved),
        (is_epicentre_unresolved, Flag::EpicentreUnresolved),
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
    Placement {
        solution,
        uncertainty: (radius.x > 0.0 && limit.is_finite()).then_some(uncertainty),
        flags: flags.collect(),
    }
}

/// The searched directions along which the region reaches past the grid. They are unit vectors in
/// a frame where each half-width of the grid is 1.
fn unresolved_directions(information: &Matrix3<f64>, radius: &Offset) -> Vec<Offset> {
    let scale = Matrix3::from_diagonal(radius);
    let not_searched = radius.map(|radius| if radius > 0.0 { 0.0 } else { 2.0 });
    let scaled = scale * information * scale + Matrix3::from_diagonal(&not_searched);
    let eigen = scaled.symmetric_eigen();
    let unresolved = (0..3).filter(|&axis| eigen.eigenvalues[axis] < 1.0);
    unresolved
        .map(|axis| eigen.eigenvectors.column(axis).into_owned())
        .collect()
}
