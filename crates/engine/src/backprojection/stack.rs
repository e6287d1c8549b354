//! Delays and sums the onset functions, for every node and a block of origin times.

use super::grid::{Node, SourceGrid};
use super::onsets::OnsetView;
use crate::signal::vectorized;

/// The origin times that are stacked at once, in ticks.
pub const BLOCK: usize = 32;

/// The highest point of a block's stack.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peak {
    pub sum: i16,
    /// The origin time.
    pub tick: i64,
    pub node: Node,
}

/// Searches the block that starts at tick `first`, on every `stride`th node each way.
pub fn highest(grid: &SourceGrid, onsets: OnsetView<'_>, first: i64, stride: i32) -> Option<Peak> {
    let len = grid.longest as usize + BLOCK;
    let mut weights = vec![0; 2 * grid.stations.len() * len];
    for (number, trace) in weights.chunks_mut(len).enumerate() {
        onsets.add_weights(number / 2, number % 2, first, trace);
    }
    if weights.iter().all(|&weight| weight <= 0) {
        return None;
    }
    vectorized(
        #[inline(always)]
        || {
            let mut best: Option<Peak> = None;
            let mut to_beat = 0;
            for (number, column) in grid.columns.iter().enumerate() {
                if stride > 1 && column.cell.iter().any(|step| step % stride != 0) {
                    continue;
                }
                let levels = column.delays.chunks(column.stations.len());
                for (level, delays) in levels.enumerate().step_by(stride as usize) {
                    let mut sums = [0; BLOCK];
                    for (station, &[p, s]) in column.stations.iter().zip(delays) {
                        let start = 2 * station * len;
                        add(&mut sums, &weights, start + usize::from(p));
                        add(&mut sums, &weights, start + len + usize::from(s));
                    }
                    if let Some((lane, sum)) = highest_above(&sums, to_beat) {
                        to_beat = sum;
                        best = Some(Peak {
                            sum,
                            tick: first + lane as i64,
                            node: Node {
                                column: number,
                                level,
                            },
                        });
                    }
                }
            }
            best
        },
    )
}

/// Adds a block of `weights`, from `start` on, to `sums`.
#[inline(always)]
pub fn add(sums: &mut [i16; BLOCK], weights: &[i16], start: usize) {
    let weights = &weights[start..][..BLOCK];
    for lane in 0..BLOCK {
        sums[lane] = sums[lane].wrapping_add(weights[lane]);
    }
}

/// The position and the value of the greatest sum, if it is above `to_beat`.
#[inline(always)]
pub fn highest_above(sums: &[i16; BLOCK], to_beat: i16) -> Option<(usize, i16)> {
    let highest = sums.iter().fold(i16::MIN, |highest, &sum| highest.max(sum));
    if highest <= to_beat {
        return None;
    }
    Some((sums.iter().position(|&sum| sum == highest)?, highest))
}
