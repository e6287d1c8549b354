//! The data that all templates share in one step.

use aftermatch_core::Phase;
use rayon::prelude::*;

use super::{DetectorConfig, weak};
use crate::correlate::{Spectra, Term};
use crate::templates::Wave;

/// New data of one channel in one band, ready for windows of one length.
pub struct BandSpectra {
    /// Grid index of the first lag's first sample.
    pub first: i64,
    pub spectra: Spectra,
}

impl BandSpectra {
    pub(super) fn term<'a>(&'a self, wave: &'a Wave, unit: f32) -> Term<'a> {
        Term {
            data: &self.spectra,
            template: wave.window(),
            gain: unit / wave.norm(),
        }
    }
}

/// The data that is new in one step. A station's channels have the same lags, or none.
pub struct ChannelSpectra {
    /// For each channel, phase and band, in that order of nesting.
    spectra: Vec<Option<BandSpectra>>,
    bands: usize,
}

impl ChannelSpectra {
    /// Calls `band_spectra(channel, phase, band)` for each, in parallel.
    pub fn new(
        channels: usize,
        bands: usize,
        band_spectra: impl Fn(usize, Phase, usize) -> Option<BandSpectra> + Sync,
    ) -> Self {
        let nth = |i: usize| {
            band_spectra(
                i / bands / 2,
                [Phase::P, Phase::S][i / bands % 2],
                i % bands,
            )
        };
        Self {
            spectra: (0..channels * 2 * bands).into_par_iter().map(nth).collect(),
            bands,
        }
    }

    /// Lags at the start of each [`BandSpectra`] that must repeat the end of the one before.
    pub fn overlap(config: &DetectorConfig) -> i64 {
        2 * weak::half_width(config)
    }

    pub(super) fn get(&self, channel: usize, phase: Phase, band: usize) -> Option<&BandSpectra> {
        self.spectra[(channel * 2 + phase as usize) * self.bands + band].as_ref()
    }
}
