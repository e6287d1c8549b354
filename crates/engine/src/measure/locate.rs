//! Origin time and place, below the sample and the grid step.

use aftermatch_core::Offset;
use nalgebra::{Matrix4, Vector4};

use super::Correlogram;
use crate::detect::Candidate;

/// Samples beyond the furthest lag that interpolation reads.
const INTERPOLATION_REACH: i64 = 4;
/// The refinement's steps start at half a sample of delay and are halved this many times.
const HALVINGS: usize = 5;
/// Moves at each size of step. A hill's top is rarely more than three away.
const MOVES: usize = 12;

#[derive(Clone, Copy, Debug)]
pub struct Solution {
    /// As [`Candidate::peak`].
    peak: f64,
    pub offset: Offset,
    /// Of the picks about this solution, in samples; absent for a stack.
    pub rms: Option<f64>,
}

/// Lags on each side of a hit that the refinement of `candidate` may visit.
pub fn reach(candidate: &Candidate) -> i64 {
    let geometry = candidate.master.geometry(candidate.method);
    let change = |station| {
        geometry
            .gradient(station, candidate.offset)
            .abs()
            .dot(&geometry.step_km)
    };
    let widest = (0..candidate.hits.len()).map(change).fold(0.0, f64::max);
    INTERPOLATION_REACH + widest.min(64.0) as i64 + 1
}

impl Solution {
    /// The top of the stack's hill, within one step of the candidate's node.
    pub fn of_stack(candidate: &Candidate, traces: &[Option<Correlogram<'_>>]) -> Self {
        let geometry = candidate.master.geometry(candidate.method);
        let height = |at: &Self| -> f64 {
            let live = traces
                .iter()
                .enumerate()
                .filter_map(|(i, trace)| Some((i, trace.as_ref()?)));
            live.map(|(i, trace)| trace.sum_at(at.start(candidate, i)))
                .sum()
        };
        let mut steps = vec![(0.5, Offset::zeros())];
        steps.extend(geometry.searched_axes().map(|axis| {
            let km = geometry.step_km[axis] * 0.5 / geometry.step_delay(axis).max(1.0);
            (0.0, Offset::ith(axis, km))
        }));
        let (low, high) = (
            candidate.offset - geometry.step_km,
            candidate.offset + geometry.step_km,
        );
        let mut best = Self {
            peak: candidate.peak,
            offset: candidate.offset,
            rms: None,
        };
        let mut to_beat = height(&best);
        for size in (0..=HALVINGS).map(|halvings| 0.5f64.powi(halvings as i32)) {
            for _ in 0..MOVES {
                let before = to_beat;
                for (&(time, place), sign) in
                    steps.iter().flat_map(|step| [(step, 1.0), (step, -1.0)])
                {
                    let offset = geometry
                        .clamp(best.offset + place * sign * size)
                        .sup(&low)
                        .inf(&high);
                    let trial = Self {
                        peak: best.peak + time * sign * size,
                        offset,
                        rms: None,
                    };
                    let reached = height(&trial);
                    // A gain within rounding must not walk a source along what nothing resolves.
                    if reached > to_beat + 1e-4 {
                        (best, to_beat) = (trial, reached);
                    }
                }
                if to_beat == before {
                    break;
                }
            }
        }
        best
    }

    /// The least-squares fit to picked window starts, within the grid. Where the picks leave the
    /// place open, it stays by the template.
    pub fn of_picks(candidate: &Candidate, picks: &[Option<f64>]) -> Self {
        let geometry = candidate.master.geometry(candidate.method);
        let picked = || {
            picks
                .iter()
                .enumerate()
                .filter_map(|(i, pick)| Some((i, (*pick)?)))
        };
        let count = picked().count().max(1) as f64;
        let mut fit = Self {
            peak: candidate.peak,
            offset: candidate.offset,
            rms: None,
        };
        for _ in 0..6 {
            let (mut normal, mut right) = (Matrix4::zeros(), Vector4::zeros());
            for (station, pick) in picked() {
                let row = geometry.gradient(station, fit.offset).push(1.0);
                normal += row * row.transpose();
                right += row * (pick - fit.start(candidate, station));
            }
            // Reaching the grid's edge costs as much as a residual of one sample.
            for (axis, radius) in geometry.radius_km().iter().enumerate() {
                let stiffness = radius.max(1e-6).powi(-2);
                normal[(axis, axis)] += stiffness;
                right[axis] -= stiffness * fit.offset[axis];
            }
            let Some(step) = normal.lu().solve(&right) else {
                break;
            };
            fit.offset = geometry.clamp(fit.offset + step.xyz());
            fit.peak += picked()
                .map(|(i, pick)| pick - fit.start(candidate, i))
                .sum::<f64>()
                / count;
        }
        let squares = picked().map(|(i, pick)| (pick - fit.start(candidate, i)).powi(2));
        Self {
            rms: Some((squares.sum::<f64>() / count).sqrt()),
            ..fit
        }
    }

    /// The grid position at which this solution starts a virtual station's window.
    pub fn start(&self, candidate: &Candidate, station: usize) -> f64 {
        let delay = candidate
            .master
            .geometry(candidate.method)
            .delay(station, self.offset);
        self.peak + candidate.master.template.stations[station].start as f64 + delay
    }

    /// The grid position of the origin time.
    pub fn origin(&self, candidate: &Candidate) -> f64 {
        self.peak
            - candidate
                .master
                .geometry(candidate.method)
                .common_delay(self.offset)
    }
}
