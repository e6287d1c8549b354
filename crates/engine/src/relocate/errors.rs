//! The errors of a joint relocation.
//!
//! An event's noise affects all its bonds alike, and an error in the velocity model affects all
//! times on a path, so the inversion's formal errors would be several times too small. The errors
//! of different paths are independent, so a jackknife measures how each event moves when each path
//! is left out. Added to that is how it would move if its group's centroid, which only the
//! catalogue gives, were off by its standard error.

use std::collections::BTreeSet;

use aftermatch_core::Offset;
use nalgebra::Matrix3;
use rayon::prelude::*;

use super::Path;
use super::fit::{Influences, Shift};
use super::inversion::Inversion;

/// The jackknife leaves out one path at a time, or this many sets of them in a larger network.
const SETS: usize = 48;
/// An error needs only two digits.
const TOLERANCE: f64 = 1e-2;

/// The covariance of each event's position, in km². `influences` has one entry for each of the
/// inversion's links, and `shifts` are the inversion's result.
pub fn covariances(
    inversion: &Inversion,
    influences: &[Influences],
    shifts: &[Shift],
) -> Vec<Matrix3<f64>> {
    let paths = influences.iter().flat_map(|bond| &bond.without);
    let paths: BTreeSet<Path> = paths.map(|&(path, _)| path).collect();
    let jackknife = (0..SETS.min(paths.len())).into_par_iter().map(|set| {
        let left_out: Vec<&Path> = paths.iter().skip(set).step_by(SETS).collect();
        let changes = influences.iter().enumerate().flat_map(|(link, bond)| {
            let changes = (bond.without.iter()).filter(|(path, _)| left_out.contains(&path));
            changes.map(move |(_, change)| (link, change.cast()))
        });
        inversion.solve(changes, TOLERANCE)
    });
    let centroid_errors_km = centroid_errors_km(inversion.groups(), shifts);
    let displaced = (0..3).into_par_iter().map(|axis| {
        let changes = influences.iter().map(|b| b.per_km.column(axis).into());
        let mut moves = inversion.solve(changes.enumerate(), TOLERANCE);
        for (by, &group) in moves.iter_mut().zip(inversion.groups()) {
            *by *= centroid_errors_km[group][axis];
        }
        moves
    });
    let trials: Vec<Vec<Shift>> = jackknife.chain(displaced).collect();
    let moves = |event: usize| trials.iter().map(move |moves| moves[event].xyz());
    (0..shifts.len())
        .map(|event| moves(event).map(|by| by * by.transpose()).sum())
        .collect()
}

/// The standard error of each group's centroid, estimated from how far its events moved from their
/// catalogue positions.
fn centroid_errors_km(groups: &[usize], shifts: &[Shift]) -> Vec<Offset> {
    let mut sums = vec![(Offset::zeros(), 0.0_f64); groups.len()];
    for (&group, shift) in groups.iter().zip(shifts) {
        let (squares, count) = &mut sums[group];
        *squares += shift.xyz().map(|km| km * km);
        *count += 1.0;
    }
    let error = |&(squares, n): &(Offset, f64)| (squares / (n * (n - 1.0)).max(1.0)).map(f64::sqrt);
    sums.iter().map(error).collect()
}
