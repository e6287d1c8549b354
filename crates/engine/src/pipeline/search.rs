//! The search from preprocessed data to candidates. A cluster divides this work among its shards.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::Setup;
use super::inputs::Inputs;
use crate::correlate::Spectra;
use crate::detect::{
    BLOCK, BandSpectra, Candidate, ChannelSpectra, DetectorConfig, Master, Matcher, StepCandidates,
    WARM_UP,
};
use crate::measure::Samples;

/// The number of templates that are correlated with one station's data before the next station.
/// Their traces must fit in the last-level cache.
const TILE: usize = 8;
/// Samples that a new template needs for its first noise statistics.
pub const WARM_UP_SAMPLES: i64 = (WARM_UP + 2) * BLOCK as i64;
/// A frontier before all data.
pub const NO_FRONTIER: i64 = i64::MIN / 2;

/// What the templates found in some data.
#[derive(Clone, Debug)]
pub struct Step {
    /// Candidates at times for which the data is complete.
    pub settled: Vec<Candidate>,
    /// Candidates at times for which data is still arriving.
    pub early: Vec<Candidate>,
    /// Every settled candidate whose stack peaks before this grid index has been reported.
    pub frontier: i64,
}

impl Step {
    pub fn empty(frontier: i64) -> Self {
        Self {
            settled: Vec::new(),
            early: Vec::new(),
            frontier,
        }
    }
}

/// The running state of every template.
#[derive(Clone, Default)]
pub struct Matchers {
    all: Vec<Matcher>,
    /// For each matcher, the grid index from which it can hold back the frontier. A template that
    /// is added to a running engine therefore delays no event while it measures its noise.
    warm_from: Vec<i64>,
}

impl Matchers {
    /// Starts the `added` masters at grid index `start`, and drops the `removed`.
    pub fn change(
        &mut self,
        added: &[Arc<Master>],
        removed: &[Arc<Master>],
        config: &DetectorConfig,
        start: i64,
    ) {
        if !removed.is_empty() {
            let removed: HashSet<_> = removed.iter().map(Arc::as_ptr).collect();
            let all = self.all.drain(..).zip(self.warm_from.drain(..));
            let kept = all.filter(|(matcher, _)| !removed.contains(&Arc::as_ptr(matcher.master())));
            (self.all, self.warm_from) = kept.unzip();
        }
        let is_alone = self.all.is_empty();
        for master in added {
            let matcher = Matcher::new(Arc::clone(master), config, start);
            let span = matcher.span();
            let warm = start + WARM_UP_SAMPLES + span.end - span.start;
            self.warm_from.push(if is_alone { i64::MIN } else { warm });
            self.all.push(matcher);
        }
    }

    /// Goes on from grid index `start`, after a stretch without data.
    pub fn restart(&mut self, start: i64) {
        self.all.iter_mut().for_each(|it| it.restart(start));
    }

    pub fn iter(&self) -> impl Iterator<Item = &Matcher> {
        self.all.iter()
    }

    /// Correlates each station's `new` samples, and settles what its `complete` ones allow. The step
    /// has `default_frontier` if no template has warmed up yet.
    pub fn advance(
        &mut self,
        inputs: &Inputs,
        setup: &Setup,
        new: &[Range<i64>],
        complete: &[i64],
        default_frontier: i64,
    ) -> Step {
        let spectra = spectra(inputs, setup, |station| new[station].clone());
        let is_live = setup.lead_s.is_some();
        let tile = (self.all.len() / (4 * rayon::current_num_threads())).clamp(1, TILE);
        let findings = (self.all.par_chunks_mut(tile))
            .fold(StepCandidates::default, |mut findings, tile| {
                tile.iter_mut()
                    .for_each(|it| it.begin_step(new, complete, &setup.config));
                Matcher::advance(tile, &spectra, &setup.config, is_live, &mut findings);
                findings
            })
            .reduce(StepCandidates::default, StepCandidates::join);
        let floor = complete.iter().copied().min().unwrap_or(i64::MIN);
        let counted = self.all.iter().zip(&self.warm_from);
        let frontiers = counted
            .filter(|&(_, &from)| from <= floor)
            .map(|(it, _)| it.frontier());
        Step {
            settled: findings.settled.candidates,
            early: findings.early.candidates,
            frontier: frontiers.min().unwrap_or(default_frontier),
        }
    }
}

/// Transforms each station's `new` samples, with the old ones that their windows begin in.
fn spectra(
    inputs: &Inputs,
    setup: &Setup,
    new: impl Fn(usize) -> Range<i64> + Sync,
) -> ChannelSpectra {
    let Setup {
        config,
        channel_index,
        phases,
        ..
    } = setup;
    let bands = config.preprocessor.bands_hz.len();
    ChannelSpectra::new(
        channel_index.channels.len(),
        bands,
        |channel, phase, band| {
            let (new, len) = (
                new(channel_index.channels[channel].1),
                config.window_lengths.by_phase[phase as usize],
            );
            let first = new.start + 1 - len as i64 - ChannelSpectra::overlap(config);
            (phases.contains(&phase) && !new.is_empty()).then(|| BandSpectra {
                first,
                spectra: Spectra::new(&inputs.read(channel, band, first..new.end), len),
            })
        },
    )
}
