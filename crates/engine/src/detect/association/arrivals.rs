//! Each virtual station's own detector: SNRcc, the STA/LTA ratio of its correlation trace.

use std::collections::VecDeque;

use super::Spans;
use crate::detect::noise::WARM_UP;
use crate::detect::trace::Trace;
use crate::detect::{BLOCK, SLOT};

/// The standard deviation of a Gaussian, in mean absolute values.
const SIGMA_PER_MEAN: f32 = 1.2533;

#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// Trace index of the peak of `|CC|`: the origin time at the template's place (eq. 4).
    pub index: i64,
    pub band: usize,
    /// The peak's height in standard deviations of its trace.
    pub sigmas: f32,
    snr_cc: f32,
}

/// One template's arrivals, and the long-term averages by which they are found.
#[derive(Clone, Debug)]
pub struct Arrivals {
    pub(super) spans: Spans,
    /// For each virtual station, in order.
    pub(super) found: Vec<VecDeque<Arrival>>,
    /// For each block, the open one last: the sum of `|CC|`, scaled to one component, and the
    /// slots in it, for every band and station.
    levels: VecDeque<(i64, Vec<[f32; 2]>)>,
}

impl Arrivals {
    pub fn new(spans: Spans, stations: usize) -> Self {
        Self {
            spans,
            found: vec![VecDeque::new(); stations],
            levels: VecDeque::new(),
        }
    }

    pub fn margin(&self) -> i64 {
        self.spans.margin()
    }

    /// How far past a station's greatest delay an arrival can still join a hypothesis.
    pub fn lead(&self) -> i64 {
        self.spans.tolerance
    }

    /// Adds the slot at `from` to the long-term averages. `traces` runs over bands, then stations.
    #[inline(always)]
    pub fn measure(&mut self, traces: &[Trace], from: i64) {
        let block = from.div_euclid(BLOCK as i64);
        if self
            .levels
            .back()
            .is_none_or(|(number, _)| *number != block)
        {
            self.levels.push_back((block, vec![[0.0; 2]; traces.len()]));
        }
        let Some((_, levels)) = self.levels.back_mut() else {
            return;
        };
        for (level, trace) in levels.iter_mut().zip(traces) {
            let [fewest, most] = trace.live_within(from..from + SLOT as i64);
            if fewest == most && most > 0 {
                let sum = magnitude(&trace.slot(from)) / (most as f32).sqrt();
                *level = [level[0] + sum, level[1] + 1.0];
            }
        }
    }

    /// Each trace's long-term average for the slots of `block`: over the blocks before it and,
    /// while the noise statistics are not `warm`, those that it waited for. NaN where there is
    /// none.
    pub fn long_term(&self, block: i64, warm: bool, traces: usize) -> Vec<f32> {
        let blocks = block - self.memory()..if warm { block } else { block + WARM_UP };
        let mut sums = vec![[0.0; 2]; traces];
        for (_, levels) in self
            .levels
            .iter()
            .filter(|(number, _)| blocks.contains(number))
        {
            for (sum, level) in sums.iter_mut().zip(levels) {
                *sum = [sum[0] + level[0], sum[1] + level[1]];
            }
        }
        sums.into_iter()
            .map(|[sum, slots]| sum / (slots * SLOT as f32))
            .collect()
    }

    /// Looks for a station's arrival in the slot at `from`: a peak of `|CC|` that is the highest within the
    /// separation, with SNRcc over the threshold. Of the bands, the best SNRcc counts.
    #[inline(always)]
    pub fn scan(
        &mut self,
        traces: &[Trace],
        long_term: &[f32],
        station: usize,
        from: i64,
        min_snr_cc: f32,
    ) {
        let Spans {
            sta, separation, ..
        } = self.spans;
        let stations = self.found.len();
        for band in 0..traces.len() / stations {
            let (trace, lta) = (
                &traces[band * stations + station],
                long_term[band * stations + station],
            );
            let slot = trace.slot(from);
            let peak = largest_absolute(&slot);
            // The short-term average cannot exceed the peak, so most slots end here.
            if f32::from(peak) <= min_snr_cc * lta {
                continue;
            }
            let index = from + first_equal(&slot, peak);
            let lta = lta * (trace.live_at(index) as f32).sqrt();
            // The best of the short-term windows that end, centre and start on the peak.
            let short = |from: i64| magnitude(trace.held(from..from + sta));
            let snr_cc = short(index + 1 - sta)
                .max(short(index - sta / 2))
                .max(short(index))
                / sta as f32
                / lta;
            let passes = snr_cc.is_finite() && snr_cc >= min_snr_cc;
            if passes
                && largest_absolute(trace.held(index - separation..index + separation + 1)) == peak
            {
                let sigmas = f32::from(peak) / (lta * SIGMA_PER_MEAN);
                self.declare(
                    station,
                    Arrival {
                        index,
                        band,
                        sigmas,
                        snr_cc,
                    },
                );
            }
        }
    }

    fn declare(&mut self, station: usize, arrival: Arrival) {
        let found = &mut self.found[station];
        match found
            .back_mut()
            .filter(|last| (arrival.index - last.index).abs() <= self.spans.separation)
        {
            Some(last) if last.snr_cc < arrival.snr_cc => *last = arrival,
            Some(_) => {}
            None => found.push_back(arrival),
        }
    }

    /// Drops what no slot from `index` on needs, given the grid's `reach`.
    pub fn forget_before(&mut self, index: i64, reach: &[[i32; 2]]) {
        let (oldest, margin) = (
            index.div_euclid(BLOCK as i64) - self.memory(),
            self.margin(),
        );
        self.levels.retain(|(number, _)| *number >= oldest);
        for (found, reach) in self.found.iter_mut().zip(reach) {
            found.retain(|arrival| arrival.index >= index + i64::from(reach[0]) - margin);
        }
    }

    /// Blocks in the long-term average.
    fn memory(&self) -> i64 {
        (self.spans.lta + BLOCK as i64 - 1) / BLOCK as i64
    }
}

#[inline(always)]
fn magnitude(values: &[i16]) -> f32 {
    let mut sum = 0i32;
    for &value in values {
        sum = sum.wrapping_add(i32::from(value).abs());
    }
    sum as f32
}

#[inline(always)]
fn largest_absolute(values: &[i16]) -> i16 {
    let mut largest = 0;
    for &value in values {
        largest = largest.max(value.wrapping_abs());
    }
    largest
}

/// The first position with this absolute value. It has no branch, so that it vectorises.
#[inline(always)]
fn first_equal(slot: &[i16; SLOT], value: i16) -> i64 {
    let mut first = SLOT as u16;
    for (lane, &held) in (0u16..).zip(slot) {
        first = first.min(if held.wrapping_abs() == value {
            lane
        } else {
            SLOT as u16
        });
    }
    first.into()
}
