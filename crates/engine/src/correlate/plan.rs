//! Chooses and caches the transforms.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use rustfft::{Fft, FftNum, FftPlanner};

use super::wide;
use crate::signal::vector_lanes;

/// A vector of transforms in [`wide`] costs about as much as this many of rustfft's.
const WIDE_COST: f64 = 4.0;
/// The most lanes that a vector has.
const WIDEST: usize = 16;

/// How a run of lags is cut into blocks. One complex transform carries two stretches of real
/// data, one in each part, so a block yields `2 * hop` lags.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub lags: usize,
    /// Even, and at least two vectors long.
    pub hop: usize,
    pub transform_len: usize,
    /// Blocks in a batch: one, or one for each lane of a vector.
    pub width: usize,
}

impl Layout {
    /// The cheapest layout for `lags` lags of a `window`-sample template.
    pub fn cheapest(window: usize, lags: usize) -> Self {
        let shortest = window.next_power_of_two().max(32);
        // Lengths of 2^n and 3 * 2^n are the fast ones. Longer than these fall out of the cache.
        let lengths = [3, 4, 6, 8, 12, 16].map(|quarters| shortest * quarters / 4);
        let wide = lengths
            .into_iter()
            .filter(|&len| wide::supports(len))
            .map(|len| (len, vector_lanes(), WIDE_COST));
        let choices = lengths
            .into_iter()
            .map(|len| (len, 1, 1.0))
            .chain(wide.filter(|c| c.1 >= 4));
        let layouts = choices
            .filter(|choice| choice.0 >= window + 2 * choice.1)
            .map(|(len, width, each)| {
                let batches = lags.div_ceil(2 * width * longest_hop(len, window)).max(1);
                let hop = lags
                    .div_ceil(2 * width * batches)
                    .max(2 * width)
                    .next_multiple_of(2);
                let cost = (1.0 + each * batches as f64) * len as f64 * (len as f64).log2();
                (
                    Self {
                        lags,
                        hop,
                        transform_len: len,
                        width,
                    },
                    cost,
                )
            });
        let cheapest = layouts.min_by(|a, b| a.1.total_cmp(&b.1));
        cheapest.expect("the longest length holds the window").0
    }

    pub fn batch_lags(&self) -> usize {
        2 * self.width * self.hop
    }

    pub fn batches(&self) -> usize {
        self.lags.div_ceil(self.batch_lags())
    }

    /// Where a block's lags start among those of all batches. From there its real and imaginary
    /// parts alternate, `width` apart.
    pub fn place(&self, block: usize) -> usize {
        block / self.width * self.batch_lags() + block % self.width
    }
}

/// The number of lags, `at_least` or somewhat more, that wastes no lane of any vector.
pub fn efficient_lags(window: usize, at_least: usize) -> usize {
    let batch = 2 * WIDEST * longest_hop(2 * window.next_power_of_two(), window);
    at_least.next_multiple_of(batch)
}

fn longest_hop(transform_len: usize, window: usize) -> usize {
    (transform_len - window).next_multiple_of(2)
}

/// A forward and an inverse transform. rustfft picks its own vector instructions at run time.
pub struct Pair<T> {
    pub forward: Arc<dyn Fft<T>>,
    pub inverse: Arc<dyn Fft<T>>,
    pub len: usize,
    /// What either needs, out of place.
    pub scratch_len: usize,
}

pub struct Transforms {
    pub single: Pair<f32>,
    pub double: Pair<f64>,
    pub wide: Option<wide::Plan>,
}

impl Transforms {
    pub fn of_len(len: usize) -> Arc<Self> {
        static PLANNED: LazyLock<Mutex<HashMap<usize, Arc<Transforms>>>> =
            LazyLock::new(Mutex::default);
        let mut planned = PLANNED.lock().unwrap_or_else(PoisonError::into_inner);
        let plan = || {
            Arc::new(Self {
                single: pair(len),
                double: pair(len),
                wide: wide::supports(len).then(|| wide::Plan::new(len)),
            })
        };
        planned.entry(len).or_insert_with(plan).clone()
    }
}

fn pair<T: FftNum>(len: usize) -> Pair<T> {
    let mut planner = FftPlanner::new();
    let (forward, inverse) = (planner.plan_fft_forward(len), planner.plan_fft_inverse(len));
    let scratch_len = forward
        .get_outofplace_scratch_len()
        .max(inverse.get_outofplace_scratch_len());
    Pair {
        forward,
        inverse,
        len,
        scratch_len,
    }
}
