//! Steps every template through the data.

use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::{Arrival, ChannelHealth, ChannelId, Event, Network, Phase, Segment, Time};
use rayon::prelude::*;

use super::finisher::Finisher;
use super::inputs::Inputs;
use super::positions::Positions;
use super::search::{Matchers, NO_FRONTIER, WARM_UP_SAMPLES};
use super::{Detection, Progress, Report, Setup, Step};
use crate::correlate::efficient_lags;
use crate::detect::{BLOCK, Candidate, ChannelSpectra, DetectionSettings, Matcher, NOISE_MEMORY};
use crate::diagnosis;
use crate::resolve::{Context, Resolver};
use crate::signal::{SampleGrid, median};
use crate::templates::Bank;
use crate::{EngineConfig, EngineMode};

/// The minimum number of samples in a full step. Longer steps overflow the cache and are no faster.
const STEP: usize = 8192;
/// After time without data, the engine resumes this long before the first record, since other
/// stations' records may start earlier and still be on their way.
const RESUME_MARGIN_S: f64 = 60.0;

/// Give it records with [`Self::handle_record`] and say how far the data has come with
/// [`Self::handle_progress`]. Then call [`Self::poll`] until it returns `None`. When the data
/// ends, call [`Self::finish`].
///
/// In a cluster, each shard's engine is made by [`Self::searching`] and polled with [`Self::search`],
/// and one made by [`Self::resolving`] takes their steps with [`Self::handle_step`].
#[derive(Clone)]
pub struct Engine {
    setup: Arc<Setup>,
    inputs: Inputs,
    search: Search,
    resolver: Resolver,
    /// `None` in a shard.
    finisher: Option<Finisher>,
    /// The data that any template needs for an origin time, in samples from it.
    span: Range<i64>,
    progress: Option<Progress>,
    /// Samples from the newest data back to the oldest that any stage may still read. It never
    /// decreases, because a removed template may have candidates left.
    history: i64,
    positions: Positions,
    /// For each station, whether a template has it.
    is_in_use: Vec<bool>,
    /// The frontier of the last step. It never decreases.
    frontier: i64,
}

#[derive(Clone)]
enum Search {
    Local(Matchers),
    /// Candidates from other engines that the resolver has not taken yet.
    Remote(Step),
}

impl Engine {
    pub fn new(setup: Arc<Setup>) -> Self {
        Self::with(
            setup,
            Search::Local(Matchers::default()),
            Some(Finisher::default()),
        )
    }

    /// An engine that only searches with its templates, for another to resolve.
    pub fn searching(setup: Arc<Setup>) -> Self {
        Self::with(setup, Search::Local(Matchers::default()), None)
    }

    pub fn with_bank(
        config: &EngineConfig,
        network: &Network,
        bank: Bank,
        mode: EngineMode,
    ) -> Self {
        Self::new(Arc::new(Setup::new(config, network, bank, mode)))
    }

    /// An engine that resolves the candidates of other engines, and correlates nothing itself.
    pub fn resolving(setup: Arc<Setup>) -> Self {
        Self::with(
            setup,
            Search::Remote(Step::empty(NO_FRONTIER)),
            Some(Finisher::default()),
        )
    }

    fn with(setup: Arc<Setup>, search: Search, finisher: Option<Finisher>) -> Self {
        let mut engine = Self {
            setup: Arc::new(setup.part(|_| false)),
            inputs: Inputs::default(),
            search,
            resolver: Resolver::default(),
            finisher,
            span: 0..0,
            progress: None,
            history: 0,
            positions: Positions::default(),
            is_in_use: Vec::new(),
            frontier: NO_FRONTIER,
        };
        engine.handle_setup(setup);
        engine
    }

    pub fn setup(&self) -> &Arc<Setup> {
        &self.setup
    }

    /// Switches to a changed bank. Templates that stay keep their state, and new ones detect
    /// everything from [`Self::covered_from`] on.
    pub fn handle_setup(&mut self, setup: Arc<Setup>) {
        let config = &setup.config;
        let mut added = setup.masters_not_in(&self.setup);
        let mut removed = self.setup.masters_not_in(&setup);
        // With backprojection as the only method, templates serve only for magnitudes.
        if config.settings.methods.is_empty() {
            added.clear();
            removed.clear();
        }
        let start = (self.complete_until()).unwrap_or_else(|| self.grid().index(self.horizon()));
        // The waits are worked out afresh when a template has gone that may have set them.
        let mut uncounted = &added;
        if !removed.is_empty() {
            self.span = 0..0;
            self.is_in_use.clear();
            self.resolver.forget_reach();
            uncounted = &setup.masters;
        }
        self.is_in_use
            .resize(setup.channel_index.stations.len(), false);
        for master in uncounted {
            let span = Matcher::new(Arc::clone(master), config, start).span();
            self.span = self.span.start.min(span.start)..self.span.end.max(span.end);
            for station in &master.template.stations {
                self.is_in_use[station.station] = true;
            }
        }
        self.resolver.allow_for(uncounted, config);
        if let Search::Local(matchers) = &mut self.search {
            matchers.change(&added, &removed, config, start);
        }
        self.history = self.history.max(self.history_needed());
        let capacity = 2 * self.longest_step() + self.history + diagnosis::memory(config);
        self.inputs.grow(&setup, capacity as usize, start);
        self.positions.grow(&setup, start);
        if let Some(finisher) = &mut self.finisher {
            finisher.handle_setup(&setup);
        }
        self.setup = setup;
    }

    /// The origin time from which a template that is added now has its data and its noise
    /// statistics.
    pub fn covered_from(&self) -> Option<Time> {
        let newest = self
            .positions
            .correlated
            .iter()
            .copied()
            .max()
            .unwrap_or(i64::MIN);
        let newest = newest.max(self.grid().index(self.progress?.network));
        let warm = newest + WARM_UP_SAMPLES + self.span.end - self.span.start;
        Some(self.grid().time(warm).plus_seconds(RESUME_MARGIN_S))
    }

    /// Takes a record, under the name that the monitor uses for its channel, in any order. Returns
    /// whether it is of a monitored channel and begins in time that has been searched already.
    pub fn handle_record(&mut self, segment: Segment) -> bool {
        let is_behind = self.grid().index(segment.start) < self.frontier;
        let is_late =
            (self.finisher.as_mut()).is_some_and(|it| it.handle_record(&segment, &self.setup));
        let is_passed = self.inputs.push(segment, &self.setup);
        is_late || is_passed.is_some_and(|is_passed| is_passed || is_behind)
    }

    /// Whether the templates can use this channel's records.
    pub fn takes(&self, channel: &ChannelId) -> bool {
        self.inputs.takes(channel)
    }

    pub fn handle_progress(&mut self, progress: Progress) {
        let horizon = self.horizon().max(progress.horizon);
        self.progress = Some(Progress {
            horizon,
            ..progress
        });
    }

    /// Takes candidates that other engines found for this engine's masters, and the frontier that
    /// all of those engines have reached.
    pub fn handle_step(&mut self, step: Step) {
        if let Search::Remote(held) = &mut self.search {
            held.settled.extend(step.settled);
            held.early.extend(step.early);
            held.frontier = step.frontier;
        }
    }

    /// Candidates before this grid index come too late.
    pub fn frontier(&self) -> i64 {
        self.frontier
    }

    /// Whether this engine's data is so far ahead of the remote search that more records would only
    /// be buffered.
    pub fn awaits_search(&self) -> bool {
        let Search::Remote(held) = &self.search else {
            return false;
        };
        let wanted = held
            .frontier
            .saturating_add(self.span.end + 2 * self.longest_step());
        self.progress.is_some() && self.grid().index(self.horizon()) > wanted
    }

    /// How much data makes a full step, which is the cheapest for each sample.
    pub fn step_s(&self) -> f64 {
        self.grid().seconds(self.longest_step() as f64)
    }

    /// The data that the search of an origin time reads, in seconds from it.
    pub fn span_s(&self) -> Range<f64> {
        let [start, end] = [self.span.start, self.span.end].map(|i| self.grid().seconds(i as f64));
        start..end.max(self.finisher_span_s().end)
    }

    fn finisher_span_s(&self) -> Range<f64> {
        (self.finisher.as_ref()).map_or(0.0..0.0, |it| it.span_s(&self.setup))
    }

    /// How much earlier a new engine must start to give the same results as one that never stopped.
    pub fn memory_s(&self) -> f64 {
        let samples = NOISE_MEMORY * BLOCK as i64 + self.history;
        let Range { start, end } = self.finisher_span_s();
        self.grid().seconds(samples as f64).max(end - start)
            + self.setup.config.preprocessor.settling_s()
    }

    /// Whether a full step of data is complete and waiting.
    pub fn has_full_step(&self) -> bool {
        let finished = (self.finisher.as_ref()).map(|it| self.grid().index(it.complete()));
        let horizon = self.grid().index(self.horizon());
        let mut floors = self.complete_until().into_iter().chain(finished);
        floors.any(|floor| horizon >= floor + self.longest_step())
    }

    /// Processes up to one step of data. Returns `None` if there is nothing to do.
    pub fn poll(&mut self) -> Option<Report> {
        let step = self.search();
        let (progress, step_s) = (self.progress?, self.step_s());
        let has_moved = self
            .finisher
            .as_mut()?
            .advance(progress, step_s, &self.setup);
        let step = step.or_else(|| has_moved.then(|| Step::empty(self.frontier)))?;
        let mut matched = self.resolve(step);
        matched.settled = matched.settled.max(self.quiet_until());
        Some(
            self.finisher
                .as_mut()?
                .report(matched, progress.network, &self.setup),
        )
    }

    /// While the templates' channels have no data, they can match nothing before this time.
    fn quiet_until(&self) -> Time {
        if self.setup.channel_index.channels.is_empty() {
            return Time::MAX;
        }
        match (
            self.is_drained(),
            self.inputs
                .next_start()
                .unwrap_or(Time::MAX)
                .min(self.horizon()),
        ) {
            (false, _) => Time::MIN,
            (true, Time::MAX) => Time::MAX,
            (true, next) => next.plus_seconds(-self.grid().seconds(self.history as f64)),
        }
    }

    /// Makes events of the templates' candidates.
    fn resolve(&mut self, step: Step) -> Report {
        let Step {
            settled,
            early,
            frontier,
        } = step;
        let Self {
            setup,
            inputs,
            resolver,
            span,
            ..
        } = self;
        let context = Context {
            data: &*inputs,
            config: &setup.config,
            channel_index: &setup.channel_index,
            model: &setup.network.model,
        };
        resolver.take(settled, early);
        let finals = resolver.advance(frontier, span.end - span.start, &context);
        let finals = finals.into_par_iter();
        let mut preview = setup.lead_s.is_some().then(|| resolver.preview(&context));
        for event in preview.iter_mut().flatten() {
            inputs.rename_channels(event, setup);
        }
        Report {
            preview,
            finals: finals.map(|it| Detection::new(it, inputs, setup)).collect(),
            settled: setup.config.preprocessor.grid.time(resolver.settled()),
            is_flushed: false,
        }
    }

    /// Like [`Self::poll`], but returns the candidates without resolving them into events.
    pub fn search(&mut self) -> Option<Step> {
        let mut step = match self.is_drained() && self.skip_ahead().is_none() {
            true => self.idle()?,
            false => self.advance()?,
        };
        // Only a template that is new, or that has data again, can be behind.
        let before = self.frontier;
        step.settled.retain(|it| it.peak >= before as f64);
        self.frontier = before.max(step.frontier);
        Some(Step {
            frontier: self.frontier,
            ..step
        })
    }

    /// Ends the data, and works through what is left.
    pub fn finish(&mut self) -> impl Iterator<Item = Report> {
        self.handle_progress(Progress::sorted(Time::MAX));
        std::iter::from_fn(move || self.poll())
    }

    /// Reports as final the events whose windows are complete, for a stream that has stalled. The
    /// others stay preliminary until the stream goes on. The engine
    /// itself goes on as if nothing had happened, should the data come after all. `elsewhere` is
    /// what [`Self::flush_search`] gave the other engines, if there are any.
    pub fn flush(&self, elsewhere: Vec<Candidate>) -> Report {
        let mut ending = self.clone();
        ending.handle_step(Step {
            settled: elsewhere,
            ..Step::empty(i64::MAX / 2)
        });
        let found = ending.finish().flat_map(|report| report.finals);
        let network = self.progress.map_or(Time::MIN, |it| it.network);
        Report {
            finals: found.filter(|it| self.has_all_windows(&it.event)).collect(),
            preview: None,
            settled: network.plus_seconds(-self.span_s().end),
            is_flushed: true,
        }
    }

    /// Whether every window of an event has arrived, apart from those of stations that had already
    /// fallen silent before its origin time.
    fn has_all_windows(&self, event: &Event) -> bool {
        let origin = self.grid().index(event.time);
        let mut masters = self.setup.masters.iter();
        let Some(master) = masters.find(|it| it.id() == event.template) else {
            return self.has_all_onsets(event);
        };
        let silent_before = origin.min(self.grid().index(self.horizon()));
        master.template.stations.iter().all(|station| {
            let id = &self.setup.channel_index.stations[station.station].0;
            let mut picks = event.picks.iter();
            let is_picked = picks.any(|pick| pick.station == *id && pick.phase == station.phase);
            let end = self.positions.complete[station.station];
            is_picked || end <= silent_before || end >= origin + station.start + station.len as i64
        })
    }

    /// Whether the network's time has passed the S waves of every station that picked an event.
    fn has_all_onsets(&self, event: &Event) -> bool {
        let network = &self.setup.network;
        let s_wave = |pick: &Arrival| {
            let sensor = network.inventory.position(&pick.station, event.time)?;
            let ray = network.model.ray(Phase::S, &event.position(), &sensor);
            Some(event.time.plus_seconds(ray.time_s))
        };
        let last = event.picks.iter().filter_map(s_wave).max();
        last <= self.progress.map(|it| it.network)
    }

    /// The candidates still to come if the data ended here.
    pub fn flush_search(&self) -> Vec<Candidate> {
        let mut ending = self.clone();
        ending.handle_progress(Progress::sorted(Time::MAX));
        let steps = std::iter::from_fn(|| ending.search());
        steps.flat_map(|step| step.settled).collect()
    }

    /// The templates' channels, or those that backprojection reads while there is no template.
    pub fn health(&self) -> Vec<ChannelHealth> {
        match &self.finisher {
            Some(finisher) if self.setup.channel_index.channels.is_empty() => {
                finisher.health(self.horizon())
            }
            _ => self
                .inputs
                .health(&self.setup, self.horizon(), self.resolver.diagnosis()),
        }
    }

    /// The seconds of data processed so far, not counting gaps.
    pub fn data_s(&self) -> f64 {
        self.inputs.seconds()
    }

    /// The median `min_mad` and `min_cc` that would now give this false-alarm rate.
    pub fn typical_thresholds(
        &self,
        false_alarms_per_day: f64,
        tail_scale: f64,
    ) -> Option<(f64, f64)> {
        let Search::Local(matchers) = &self.search else {
            return None;
        };
        let mut config = self.setup.config.clone();
        config.settings = DetectionSettings {
            false_alarms_per_day,
            tail_scale,
            ..config.settings
        };
        let (mads, ccs) = matchers
            .iter()
            .filter_map(|it| it.thresholds(&config))
            .unzip();
        Some((median(mads)?, median(ccs)?))
    }

    #[cfg(test)]
    pub fn resolver_load(&self) -> usize {
        self.resolver.load()
    }

    /// Preprocesses a step of data, and searches what is new at each station.
    fn advance(&mut self) -> Option<Step> {
        let (grid, horizon, base) = (self.grid(), self.progress?.horizon, self.ring_position()?);
        let [keep_from, limit] = [-self.history, self.longest_step()].map(|i| grid.time(base + i));
        self.inputs.condition(horizon, limit, keep_from);

        let before = self.positions.complete.clone();
        let new = self.positions.advance(&self.inputs, &self.setup);
        let has_moved = before != self.positions.complete || new.iter().any(|it| !it.is_empty());
        let stations = self.positions.complete.iter().zip(&self.is_in_use);
        let in_use = stations.filter_map(|(&end, &is_in_use)| is_in_use.then_some(end));
        let complete = in_use.min().or(self.complete_until())? - self.span.end;
        match &mut self.search {
            Search::Local(matchers) => has_moved.then(|| {
                matchers.advance(
                    &self.inputs,
                    &self.setup,
                    &new,
                    &self.positions.complete,
                    complete,
                )
            }),
            Search::Remote(held) => {
                let mut step = std::mem::replace(held, Step::empty(held.frontier));
                step.frontier = step.frontier.min(complete);
                let has_candidates = step.settled.len() + step.early.len() > 0;
                (has_moved || has_candidates || step.frontier > self.frontier).then_some(step)
            }
        }
    }

    /// Advances a live engine's frontier while none of the templates' channels has data.
    fn idle(&self) -> Option<Step> {
        let is_live = self.setup.lead_s.is_some() && self.horizon() < Time::MAX;
        let mut frontier = self.grid().index(self.progress?.horizon) - self.span.end;
        if let Search::Remote(held) = &self.search {
            frontier = frontier.min(held.frontier);
        }
        (is_live && frontier > self.frontier).then(|| Step::empty(frontier))
    }

    /// Jumps over time without data, which between two files may be years. `None` if no data
    /// follows, or none that the network's time has reached.
    fn skip_ahead(&mut self) -> Option<()> {
        let (grid, half_step) = (self.grid(), self.longest_step() / 2);
        let progress = self.progress.as_mut()?;
        let next = self
            .inputs
            .next_start()
            .filter(|&next| next <= progress.network)?;
        let resume = next.plus_seconds(-RESUME_MARGIN_S);
        let start = grid.index(resume);
        if self
            .positions
            .correlated
            .iter()
            .all(|&end| end + half_step < start)
        {
            progress.horizon = progress.horizon.max(resume);
            self.inputs.condition(resume, resume, resume);
            self.positions.restart(start);
            if let Search::Local(matchers) = &mut self.search {
                matchers.restart(start);
            }
        }
        Some(())
    }

    /// Whether the last data has passed through every stage.
    fn is_drained(&self) -> bool {
        let kept = self.history + diagnosis::memory(&self.setup.config);
        let drained = |latest| Some(self.grid().index(latest) + kept) < self.ring_position();
        self.inputs.latest().is_none_or(drained)
    }

    /// The end of the data that is complete at every station.
    fn complete_until(&self) -> Option<i64> {
        self.positions.complete.iter().copied().min()
    }

    /// The grid index that the ring buffers follow: [`Self::complete_until`], or the position of
    /// the slowest remote search if that is earlier.
    fn ring_position(&self) -> Option<i64> {
        let floor = self.complete_until()?;
        let earliest = self.grid().index(Time::MIN);
        Some(match &self.search {
            Search::Local(_) => floor,
            Search::Remote(held) => floor.min((held.frontier + self.span.end).max(earliest)),
        })
    }

    fn horizon(&self) -> Time {
        self.progress.map_or(Time::MIN, |progress| progress.horizon)
    }

    fn grid(&self) -> SampleGrid {
        self.setup.config.preprocessor.grid
    }

    fn longest_step(&self) -> i64 {
        let config = &self.setup.config;
        efficient_lags(config.window_lengths.longest, STEP) as i64 - ChannelSpectra::overlap(config)
    }

    /// The history that the present templates need.
    fn history_needed(&self) -> i64 {
        let (span, window) = (
            self.span.end - self.span.start,
            self.setup.config.window_lengths.longest,
        );
        2 * span + WARM_UP_SAMPLES + self.resolver.look_back() + 3 * window as i64
    }
}
