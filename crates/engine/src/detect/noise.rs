//! The running median and MAD of a stack.
//!
//! Each block gives its own, and the [`NoiseStats`] of a block are their mean over the blocks
//! before. Samples are scaled to one live window, so that the statistics hold when channels drop
//! out or return, and masked stretches count for nothing.

use std::collections::VecDeque;

use super::trace::{self, Trace};
use super::{BLOCK, SLOT};
use crate::signal::SIGMA_PER_MAD;

/// Blocks that the noise statistics average over: 11 minutes at 50 Hz.
pub const MEMORY: i64 = 64;
/// Blocks that a start without noise statistics waits for. Its own time is then judged by them, so
/// nothing is lost.
pub const WARM_UP: i64 = 4;
/// Neighbouring samples are nearly alike, so every fourth tells as much as all.
const STRIDE: usize = 4;
/// Samples for a MAD that is good to 6 %, and the fewest that say anything.
const ENOUGH: f64 = (3 * BLOCK / STRIDE) as f64;
const FEWEST: usize = 32;
/// The standard error of a Gaussian's MAD, times the root of the sample count.
const MAD_ERROR: f64 = 1.166;

/// Samples are kept as whole multiples of this, which is about a thousandth of a MAD.
const TICK: f32 = 1e-4;

/// The noise of a stack of one window's correlation.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct NoiseStats {
    pub median: f64,
    pub mad: f64,
    /// RMS frequency, in radians per sample.
    pub omega: f64,
    /// The relative standard error of `mad`.
    error: f64,
}

impl NoiseStats {
    /// The robust standard deviation of one window's CC.
    pub fn sigma(&self) -> f64 {
        self.mad * SIGMA_PER_MAD
    }

    pub fn mad_ratio(&self, cc: f64, windows: usize) -> f64 {
        (cc * (windows as f64).sqrt() - self.median) / self.mad
    }

    /// The same height in robust standard deviations.
    pub fn sigmas(&self, cc: f64, windows: usize) -> f64 {
        self.mad_ratio(cc, windows) / SIGMA_PER_MAD
    }

    /// What a height in measured standard deviations is worth in true ones. A MAD that came out
    /// low by chance lets in far more than a high one keeps out.
    pub(super) fn discounted(&self, sigmas: f64) -> f64 {
        sigmas / (1.0 + (sigmas * self.error).powi(2)).sqrt()
    }

    /// The inverse of [`Self::discounted`], but at most double.
    pub(super) fn undiscounted(&self, sigmas: f64) -> f64 {
        sigmas / (1.0 - (sigmas * self.error).powi(2)).max(0.25).sqrt()
    }
}

#[derive(Clone, Debug, Default)]
pub struct Noise {
    /// The open block's samples in units of [`TICK`], their energy, and
    /// the energy of their differences from the next.
    samples: Vec<i16>,
    energy: f32,
    roughness: f32,
    blocks: VecDeque<Block>,
}

#[derive(Clone, Copy, Debug)]
struct Block {
    number: i64,
    count: f32,
    median: f32,
    mad: f32,
    omega: f32,
}

impl Noise {
    /// Takes the slot that starts at `from`. One in which the live windows change is left out.
    #[inline(always)]
    pub fn add(&mut self, traces: &[Trace], from: i64, unit: f32) {
        let [mut fewest, mut most] = [0, 0];
        for trace in traces {
            let live = trace.live_within(from..from + SLOT as i64);
            (fewest, most) = (fewest + live[0], most + live[1]);
        }
        if fewest == most && most > 0 {
            let scale = 1.0 / (TICK * unit * (most as f32).sqrt());
            // Left to itself, the compiler sums only the lanes that are read, one by one.
            let stack = std::hint::black_box(trace::stack(traces, from));
            let mut samples = [0; SLOT / STRIDE];
            for (sample, stride) in samples.iter_mut().zip(stack.as_chunks::<STRIDE>().0) {
                let (now, next) = (f32::from(stride[0]) * scale, f32::from(stride[1]) * scale);
                self.roughness += (next - now) * (next - now);
                self.energy += now * now;
                *sample = now as i16;
            }
            self.samples.extend_from_slice(&samples);
        }
    }

    #[inline(always)]
    pub fn close_block(&mut self, number: i64) {
        let count = self.samples.len() as f32;
        if self.samples.len() >= FEWEST && self.energy > 0.0 {
            let median = middle(&self.samples);
            self.samples
                .iter_mut()
                .for_each(|sample| *sample = sample.saturating_sub(median).saturating_abs());
            let [median, mad] =
                [median, middle(&self.samples)].map(|ticks| f32::from(ticks) * TICK);
            let omega = 2.0
                * (0.5 * (self.roughness / self.energy).sqrt())
                    .min(1.0)
                    .asin();
            self.blocks.push_back(Block {
                number,
                count,
                median,
                mad,
                omega,
            });
        }
        self.samples.clear();
        (self.energy, self.roughness) = (0.0, 0.0);
    }

    /// Drops what no noise statistics from block `number` on need.
    pub fn forget_before(&mut self, number: i64) {
        self.blocks.drain(
            ..self
                .blocks
                .partition_point(|block| block.number < number - MEMORY),
        );
    }

    /// Whether the blocks before `number` are enough to judge it by.
    pub fn is_warm(&self, number: i64) -> bool {
        let mut count = 0.0;
        self.blocks_for(number, number).any(|block| {
            count += f64::from(block.count);
            count >= ENOUGH
        })
    }

    /// The noise statistics by which block `number` is judged. Unless it [`Self::is_warm`], the
    /// [`WARM_UP`] blocks from it on should have been closed.
    pub fn noise_stats(&self, number: i64) -> Option<NoiseStats> {
        let end = if self.is_warm(number) {
            number
        } else {
            number + WARM_UP
        };
        let [count, median, mad, omega] = self.blocks_for(number, end).fold([0.0; 4], |sums, b| {
            let terms = [1.0, b.median, b.mad, b.omega];
            std::array::from_fn(|i| sums[i] + f64::from(terms[i] * b.count))
        });
        (mad > 0.0).then(|| {
            let omega = omega / count;
            // Samples less than a third of a period apart are not independent.
            let independent = count * (omega * STRIDE as f64 / 2.0).min(1.0);
            let error = MAD_ERROR / independent.sqrt();
            NoiseStats {
                median: median / count,
                mad: mad / count,
                omega,
                error,
            }
        })
    }

    fn blocks_for(&self, number: i64, end: i64) -> impl Iterator<Item = &Block> {
        self.blocks
            .iter()
            .filter(move |block| (number - MEMORY..end).contains(&block.number))
    }
}

/// The median, found bit by bit, since counting vectorises and sorting does not.
#[inline(always)]
fn middle(values: &[i16]) -> i16 {
    let (mut upper, mut rank) = (i16::MIN, 0);
    for bit in (0..16).rev() {
        let trial = upper.wrapping_add_unsigned(1 << bit);
        let mut below = 0u16;
        for &value in values {
            below = below.wrapping_add(u16::from(value < trial));
        }
        if usize::from(below) <= values.len() / 2 {
            (upper, rank) = (trial, usize::from(below));
        }
    }
    let mut lower = i16::MIN;
    for &value in values {
        lower = lower.max(if value < upper { value } else { i16::MIN });
    }
    if 2 * rank == values.len() {
        lower.midpoint(upper)
    } else {
        upper
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(64))]

        #[test]
        fn counting_finds_the_median_that_sorting_does(mut values in prop::collection::vec(any::<i16>(), 1..129)) {
            let median = super::middle(&values);
            values.sort_unstable();
            prop_assert_eq!(median, values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]));
        }
    }
}
