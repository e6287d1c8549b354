//! The data that all templates share in one step.

use rayon::prelude::*;

use super::{Rules, weak};
use crate::correlate::{Spectra, Term};
use crate::domain::Phase;
use crate::templates::Wave;

/// New data of one channel in one band, ready for windows of one length.
pub struct Lane {
    /// Grid index of the first lag's first sample.
    pub first: i64,
    pub spectra: Spectra,
}

impl Lane {
    pub(super) fn term<'a>(&'a self, wave: &'a Wave, unit: f32) -> Term<'a> {
        Term {
            data: &self.spectra,
            template: wave.window(),
            gain: unit / wave.norm(),
        }
    }
}

/// The data that is new in one step. A station's channels have the same lags, or none.
pub struct Lanes {
    /// For each channel, phase and band, in that order of nesting.
    lanes: Vec<Option<Lane>>,
    bands: usize,
}

impl Lanes {
    /// Calls `lane(channel, phase, band)` for each, in parallel.
    pub fn new(
        channels: usize,
        bands: usize,
        lane: impl Fn(usize, Phase, usize) -> Option<Lane> + Sync,
    ) -> Self {
        let nth = |i: usize| {
            lane(
                i / bands / 2,
                [Phase::P, Phase::S][i / bands % 2],
                i % bands,
            )
        };
        Self {
            lanes: (0..channels * 2 * bands).into_par_iter().map(nth).collect(),
            bands,
        }
    }

    /// Lags at the start of each lane that must repeat the end of the one before.
    pub fn overlap(rules: &Rules) -> i64 {
        2 * weak::half_width(rules)
    }

    pub(super) fn get(&self, channel: usize, phase: Phase, band: usize) -> Option<&Lane> {
        self.lanes[(channel * 2 + phase as usize) * self.bands + band].as_ref()
    }
}
