//! Chooses and caches the transforms.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Mutex, PoisonError};

use rustfft::{Fft, FftNum, FftPlanner};

/// How a run of lags is cut into blocks. One complex transform carries two stretches of real
/// data, one in each part, so a block yields `2 * hop` lags.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Layout {
    pub lags: usize,
    pub hop: usize,
    pub transform_len: usize,
}

impl Layout {
    /// The cheapest layout for `lags` lags of a `window`-sample template.
    pub fn cheapest(window: usize, lags: usize) -> Self {
        let shortest = window.next_power_of_two().max(32);
        // Lengths of 2^n and 3 * 2^n are the fast ones. Longer than these fall out of the cache.
        let lengths = [3, 4, 6, 8, 12, 16, 32].map(|quarters| shortest * quarters / 4);
        let layouts = lengths
            .into_iter()
            .filter(|&len| len >= window)
            .map(|transform_len| {
                let blocks = lags.div_ceil(2 * (transform_len - window + 1)).max(1);
                let hop = lags.div_ceil(2 * blocks).max(1);
                let cost =
                    (blocks + 1) as f64 * transform_len as f64 * (transform_len as f64).log2();
                (
                    Self {
                        lags,
                        hop,
                        transform_len,
                    },
                    cost,
                )
            });
        let cheapest = layouts.min_by(|a, b| a.1.total_cmp(&b.1));
        cheapest.expect("the longest length holds the window").0
    }

    pub fn blocks(&self) -> usize {
        self.lags.div_ceil(2 * self.hop)
    }
}

/// A forward and an inverse transform. rustfft picks its own vector instructions at run time.
pub struct Pair<T> {
    pub forward: Arc<dyn Fft<T>>,
    pub inverse: Arc<dyn Fft<T>>,
}

pub struct Transforms {
    pub single: Pair<f32>,
    pub double: Pair<f64>,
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
            })
        };
        planned.entry(len).or_insert_with(plan).clone()
    }
}

fn pair<T: FftNum>(len: usize) -> Pair<T> {
    let mut planner = FftPlanner::new();
    Pair {
        forward: planner.plan_fft_forward(len),
        inverse: planner.plan_fft_inverse(len),
    }
}
