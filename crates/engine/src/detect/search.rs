//! Finds the highest stack over all nodes and times of a slot, without visiting most nodes.
//!
//! No node of a cell can stack higher than the sum of each station's maximum over the delays that
//! the cell spans. Cells whose bound does not beat the best so far are skipped, and the rest are
//! quartered, the most promising part first. The result is that of an exhaustive search.
//!
//! The maximum over any span is the greater of two entries in a table of maxima over spans of
//! 1, 2, 4... samples, and a slot's 32 times are bounded at once, in one vector.

use std::ops::Range;

use super::geometry::{Cell, GROUP, Geometry, Node};
use super::{BLOCK, SLOT};
use crate::range_max::{self, greater};
use crate::signal::vectorized;

/// Table positions remembered for the cells met so far. Past this they are worked out afresh.
const MAX_READS: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peak {
    pub sum: i16,
    pub index: i64,
    pub node: Node,
}

/// Working memory. Call [`Self::begin`] for a grid, then [`Self::load`] for up to a block of time,
/// then [`Self::best`] for its slots.
#[derive(Default)]
pub struct Searcher {
    /// For each station and each `k`, the maximum over `2^k` samples from every position.
    table: Vec<i16>,
    rows: Vec<Row>,
    /// The same, by groups of stations.
    groups: Vec<Rows>,
    /// The address of the grid that the rest is for.
    grid: Option<usize>,
    /// Trace index of the loaded time's start.
    first: i64,
    /// The template's own node, the whole grid, and then the parts of each cell side by side.
    branches: Vec<Branch>,
    /// For each branch and station, the two table positions that cover its delays. A branch has
    /// whole groups.
    reads: Vec<[u32; 2]>,
    pending: Vec<(i16, usize)>,
}

#[derive(Clone, Copy)]
struct Row {
    start: usize,
    /// The least and greatest delay.
    reach: [i32; 2],
}

#[derive(Clone, Copy, Default)]
struct Rows {
    start: [u32; GROUP],
    stride: [u32; GROUP],
    least: [i32; GROUP],
    most: [i32; GROUP],
}

impl Row {
    fn width(&self) -> usize {
        (self.reach[1] - self.reach[0]) as usize
    }

    /// Whole vectors are written, so each level has a slot to spare.
    fn stride(&self) -> usize {
        (BLOCK + self.width()).next_multiple_of(SLOT) + SLOT
    }

    fn size(&self) -> usize {
        self.stride() * self.levels()
    }

    fn levels(&self) -> usize {
        range_max::levels(self.width() + 1)
    }
}

#[derive(Clone)]
struct Branch {
    cell: Cell,
    /// Where its parts are. Empty until they have been needed.
    parts: Range<usize>,
}

const CENTRE: usize = 0;
const ROOT: usize = 1;

impl Searcher {
    /// Must be called before it is used for another template, whose grid may be at an old address.
    pub fn forget(&mut self) {
        self.grid = None;
    }

    /// The cells already worked out are kept if the grid is the last one.
    pub fn begin(&mut self, geometry: &Geometry) {
        let grid = std::ptr::from_ref(geometry).addr();
        if self.grid.replace(grid) != Some(grid) {
            self.start_afresh(geometry);
        }
    }

    fn start_afresh(&mut self, geometry: &Geometry) {
        self.rows.clear();
        let sizes = geometry
            .reach
            .iter()
            .map(|&reach| Row { start: 0, reach }.size());
        self.table
            .resize(self.table.len().max(sizes.sum::<usize>() + 2 * SLOT), 0);
        // Rows start on a cache line, since a vector stored across two costs two.
        let mut start = (self.table.as_ptr().addr() / size_of::<i16>()).wrapping_neg() % SLOT;
        for &reach in &geometry.reach {
            let row = Row { start, reach };
            start += row.size();
            self.rows.push(row);
        }
        self.groups.clear();
        self.groups
            .resize(self.rows.len().div_ceil(GROUP), Rows::default());
        for (station, row) in self.rows.iter().enumerate() {
            let (rows, i) = (&mut self.groups[station / GROUP], station % GROUP);
            (rows.start[i], rows.stride[i]) = (row.start as u32, row.stride() as u32);
            [rows.least[i], rows.most[i]] = row.reach;
        }
        self.branches.clear();
        self.reads.clear();
        vectorized(
            #[inline(always)]
            || {
                self.add_branch(geometry, Cell::of([0; 3]));
                self.add_branch(geometry, geometry.whole);
            },
        );
    }

    /// Loads `len` samples of time from `first`. `fill(station, from, out)` gives a station's
    /// values from trace index `from` on.
    #[inline(always)]
    pub fn load(&mut self, first: i64, len: usize, mut fill: impl FnMut(usize, i64, &mut [i16])) {
        self.first = first;
        for (station, row) in self.rows.iter().enumerate() {
            let len = len + row.width();
            let levels = &mut self.table[row.start..][..row.size()];
            fill(station, first + i64::from(row.reach[0]), &mut levels[..len]);
            range_max::build::<i16, SLOT>(levels, row.levels(), row.stride(), len);
        }
    }

    /// The highest stack in the slot that starts at `from`, if it exceeds `floor`. Of equal peaks
    /// the template's own node wins.
    #[inline(always)]
    pub fn best(&mut self, geometry: &Geometry, from: i64, floor: i16) -> Option<Peak> {
        let at = (from - self.first) as usize;
        let whole = highest(&self.bound(ROOT, at));
        if whole <= floor {
            return None;
        }
        if self.reads.len() > MAX_READS {
            self.start_afresh(geometry);
        }
        let (mut to_beat, mut best) = (floor, None);
        self.pending.clear();
        self.pending.push((whole, ROOT));
        while let Some((bound, branch)) = self.pending.pop() {
            if bound <= to_beat {
                continue;
            }
            let parts = self.parts(geometry, branch);
            if parts.is_empty() {
                (to_beat, best) = (bound, Some(branch));
            }
            let siblings = self.pending.len();
            for part in parts {
                let bound = self.bound(part, at);
                if any_above(&bound, to_beat) {
                    self.pending.push((highest(&bound), part));
                }
            }
            if self.pending.len() > siblings + 1 {
                self.pending[siblings..].sort_unstable();
            }
        }
        let leaf = best?;
        let leaf = if highest(&self.bound(CENTRE, at)) == to_beat {
            CENTRE
        } else {
            leaf
        };
        let lag = self
            .bound(leaf, at)
            .iter()
            .position(|&sum| sum == to_beat)?;
        Some(Peak {
            sum: to_beat,
            index: from + lag as i64,
            node: self.branches[leaf].cell.low,
        })
    }

    #[inline(always)]
    fn bound(&self, branch: usize, at: usize) -> [i16; SLOT] {
        let table = &self.table[at..];
        let mut sums = [0i16; SLOT];
        for read in &self.reads[branch * self.groups.len() * GROUP..][..self.rows.len()] {
            let vector = |position: u32| {
                let values = table.get(position as usize..position as usize + SLOT);
                values
                    .and_then(<[i16]>::first_chunk)
                    .expect("rows end with a spare slot")
            };
            let maxima = greater::<i16, SLOT>(vector(read[0]), vector(read[1]));
            for lane in 0..SLOT {
                sums[lane] = sums[lane].wrapping_add(maxima[lane]);
            }
        }
        sums
    }

    /// None for a single node. A cell is halved twice, since a bound on the halves seldom pays.
    #[inline(always)]
    fn parts(&mut self, geometry: &Geometry, branch: usize) -> Range<usize> {
        let Branch { cell, parts } = self.branches[branch].clone();
        if !parts.is_empty() {
            return parts;
        }
        let Some(halves) = geometry.split(cell) else {
            return parts;
        };
        let first = self.branches.len();
        for half in halves {
            let (quarters, count) = geometry
                .split(half)
                .map_or(([half; 2], 1), |quarters| (quarters, 2));
            for &quarter in &quarters[..count] {
                self.add_branch(geometry, quarter);
            }
        }
        self.branches[branch].parts = first..self.branches.len();
        first..self.branches.len()
    }

    #[inline(always)]
    fn add_branch(&mut self, geometry: &Geometry, cell: Cell) {
        self.branches.push(Branch { cell, parts: 0..0 });
        for (group, rows) in self.groups.iter().enumerate() {
            let [least, most] = geometry.group_ranges(group, cell);
            let mut reads = [[0; 2]; GROUP];
            for i in 0..GROUP {
                let position = |delay: i32| {
                    delay
                        .max(rows.least[i])
                        .min(rows.most[i])
                        .wrapping_sub(rows.least[i]) as u32
                };
                let (first, last) = (position(least[i]), position(most[i]));
                reads[i] = range_max::covering(rows.start[i], rows.stride[i], first, last);
            }
            self.reads.extend_from_slice(&reads);
        }
    }
}

#[inline(always)]
fn any_above(values: &[i16; SLOT], floor: i16) -> bool {
    let mut above = false;
    for &value in values {
        above |= value > floor;
    }
    above
}

#[inline(always)]
pub fn highest(values: &[i16]) -> i16 {
    let mut highest = i16::MIN;
    for &value in values {
        highest = highest.max(value);
    }
    highest
}

#[cfg(test)]
mod tests;
