//! How unlikely a stack is if the stations have nothing to do with each other.
//!
//! Each onset function's own recent levels, earthquakes and glitches included, say what it would
//! add at a random delay. With `M` the moment-generating function of those levels, Chernoff's bound
//! on the chance that independent traces reach the sum `s` is
//!
//! ```text
//! ln P <= min over t > 0 of (sum of ln M(t) over the traces) - t s
//! ```
//!
//! This is the test of scrambled data, made for each peak. It follows the noise, the rate of
//! earthquakes and the number of live stations, and needs no calibration.

use std::ops::Range;

use super::onsets::{OnsetView, TOP_LEVEL};
use crate::signal::SIGMA_PER_MAD;

const LEVELS: usize = TOP_LEVEL as usize + 1;
/// The values of `t` that are tried are this factor apart, and start from the second number.
const TILTS: (usize, f64, f64) = (16, 1.35, 0.02);

/// One phase at one station, at the time that a source predicts.
#[derive(Clone, Copy)]
pub struct Term {
    pub station: usize,
    pub phase: usize,
    pub tick: i64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Significance {
    /// Minus the logarithm of the chance, without the station that adds the most.
    pub nepers: f64,
    /// The height of the whole stack above its mean, in MADs.
    pub mad_ratio: f64,
    /// The terms that have data and are not claimed, and their stations.
    pub terms: usize,
    pub stations: usize,
}

/// Judges `terms`, which are grouped by station, against the levels in the ticks `around` each.
pub fn significance(terms: &[Term], onsets: OnsetView<'_>, around: Range<i64>) -> Significance {
    let (count, factor, least) = TILTS;
    let tilts: Vec<f64> = (0..count).map(|i| least * factor.powi(i as i32)).collect();
    let powers = |tilt: &f64| std::array::from_fn(|level| (tilt * level as f64).exp());
    let powers: Vec<[f64; LEVELS]> = tilts.iter().map(powers).collect();

    let mut result = Significance::default();
    let (mut excess, mut variance) = (0.0, 0.0);
    // For each tilt, the sum of the stations' exponents and the greatest of them.
    let mut exponents = vec![(0.0, 0.0_f64); count];
    for station in terms.chunk_by(|a, b| a.station == b.station) {
        let mut own = vec![0.0; count];
        let before = result.terms;
        for term in station {
            let Some(level) = onsets.level(term.station, term.phase, term.tick) else {
                continue;
            };
            let ticks = term.tick + around.start..term.tick + around.end;
            let shares = shares(onsets.levels(term.station, term.phase, ticks));
            let mean_of = |values: &[f64; LEVELS]| -> f64 {
                shares.iter().zip(values).map(|(a, b)| a * b).sum()
            };
            for ((own, tilt), powers) in own.iter_mut().zip(&tilts).zip(&powers) {
                *own += tilt * f64::from(level) - mean_of(powers).ln();
            }
            let mean = mean_of(&std::array::from_fn(|level| level as f64));
            excess += f64::from(level) - mean;
            variance += mean_of(&std::array::from_fn(|level| (level as f64 - mean).powi(2)));
            result.terms += 1;
        }
        result.stations += usize::from(result.terms > before);
        for ((sum, greatest), own) in exponents.iter_mut().zip(own) {
            (*sum, *greatest) = (*sum + own, greatest.max(own));
        }
    }
    let without_best = exponents.iter().map(|(sum, greatest)| sum - greatest);
    result.nepers = without_best.fold(0.0, f64::max);
    result.mad_ratio = SIGMA_PER_MAD * excess / variance.max(1.0).sqrt();
    result
}

/// The share of `levels` that has each value.
fn shares(levels: impl Iterator<Item = u8>) -> [f64; LEVELS] {
    let mut counts = [0_u32; LEVELS];
    levels.for_each(|level| counts[usize::from(level)] += 1);
    let total = f64::from(counts.iter().sum::<u32>());
    counts.map(|count| f64::from(count) / total)
}
