//! The engine on a live stream. It owns no socket, file or clock.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::{Event, Segment, Time};
use aftermatch_engine::detect::Candidate;
use aftermatch_engine::shaking::{Shaking, ShakingWatch};
use aftermatch_engine::{Engine, Progress, Setup, Step};

use super::latency::ReceiveTimes;
use super::resume::{Commit, Resume, SavedState, is_another_stream};
use crate::background::MonitorState;
use crate::config::Settings;

/// A restart searches from its position. Backfill overlaps that by this much.
const OVERLAP_S: f64 = 60.0;
/// Strong shaking is reported for this long, in data time.
const SHAKING_KEPT_S: f64 = 6.0 * 3600.0;

/// Work in turns: give it what has arrived with [`Self::handle_record`] until it
/// [`Self::is_full`], call [`Self::handle_progress`], and then [`Self::poll`] until that returns
/// `None`. Take a turn now and then when nothing arrives.
pub struct Monitor {
    engine: Engine,
    resume: Resume,
    shaking: ShakingWatch,
    receive_times: ReceiveTimes,
    /// The start of the earliest record.
    first: Time,
    data_time: Option<Time>,
    has_begun: bool,
    /// Seconds of data taken in this turn, summed over the channels.
    intake_s: f64,
    stream: Stream,
}

enum Stream {
    Flowing,
    /// The data has stopped. In a cluster, this holds the shards' remaining candidates.
    Stalled(Vec<Candidate>),
    /// The data has stopped, and the pending events have been reported.
    Flushed,
}

impl Monitor {
    pub fn new(engine: Engine, settings: &Settings, saved: Option<SavedState>) -> Self {
        Self {
            resume: Resume::new(saved, engine.memory_s()),
            receive_times: ReceiveTimes::new(&settings.templates),
            engine,
            shaking: ShakingWatch::default(),
            first: Time::MAX,
            data_time: None,
            has_begun: false,
            intake_s: 0.0,
            stream: Stream::Flowing,
        }
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The time from which to request data, or `None` for live data only.
    pub fn since(&self) -> Option<Time> {
        self.resume.since()
    }

    /// Whether an earlier run has already committed the events of this origin time.
    pub fn is_committed(&self, time: Time) -> bool {
        self.resume.is_committed(time)
    }

    pub fn state(&self) -> MonitorState {
        let is_stalled = matches!(self.stream, Stream::Flushed);
        MonitorState {
            setup: Arc::clone(self.engine.setup()),
            memory_s: self.engine.memory_s(),
            data_time: self.data_time,
            settled: self
                .resume
                .position()
                .max(self.data_time.filter(|_| is_stalled)),
            is_stalled,
        }
    }

    /// The recent strong shaking for which every event that may explain it has been reported.
    pub fn settled_shaking(&self) -> Vec<Shaking> {
        let MonitorState {
            settled,
            is_stalled,
            ..
        } = self.state();
        let found = self.shaking.found().iter();
        let is_settled = |it: &&Shaking| is_stalled || Some(it.origin_times().end) <= settled;
        found.filter(is_settled).cloned().collect()
    }

    /// The origin times between the settled time and the start of the live search of a template
    /// added now. Returns `None` if there has never been data.
    pub fn times_missed_by_new_templates(&self) -> Option<Range<Time>> {
        let settled = self.resume.position().or(self.data_time)?;
        let resumed = settled.plus_seconds(OVERLAP_S);
        Some(
            settled
                ..self
                    .engine
                    .covered_from()
                    .map_or(resumed, |time| time.max(resumed)),
        )
    }

    pub fn handle_setup(&mut self, setup: Arc<Setup>) {
        self.engine.handle_setup(setup);
    }

    /// Takes a record before its aliases are resolved. `arrived` is measured from any fixed
    /// instant. Returns whether the record came too late for the origin times whose windows it
    /// overlaps.
    pub fn handle_record(&mut self, mut segment: Segment, arrived: Duration) -> bool {
        let (setup, start) = (self.engine.setup(), segment.start);
        segment.channel = setup.network.aliases.resolve(segment.channel);
        self.first = self.first.min(start);
        self.shaking.handle_record(&segment, &setup.network);

        let is_taken = self.engine.takes(&segment.channel);
        if is_taken {
            self.intake_s += segment.end().seconds_since(start);

            self.receive_times
                .note(segment.channel.clone(), start..segment.end(), arrived);
        }
        self.engine.handle_record(segment) || is_taken && self.is_committed(start)
    }

    /// Whether this turn has a full step's worth of data. More is better left in the queue.
    pub fn is_full(&self) -> bool {
        let channels = self.engine.setup().channel_index.channels.len().max(1);
        self.intake_s >= self.engine.step_s() * channels as f64
    }

    /// See [`Engine::handle_step`].
    pub fn handle_step(&mut self, step: Step) {
        self.engine.handle_step(step);
    }

    /// Whether the network's time has gone back to `progress`. An engine cannot follow that, so this
    /// monitor must then be replaced by [`Self::afresh`].
    pub fn has_passed(&self, progress: Progress) -> bool {
        self.data_time
            .is_some_and(|time| is_another_stream(progress.network, time))
    }

    /// A monitor with the same templates that has seen no data.
    pub fn afresh(&self, settings: &Settings) -> Self {
        Self::new(Engine::new(Arc::clone(self.engine.setup())), settings, None)
    }

    /// Ends a turn. `stall` is present while the data has stopped, with what [`Engine::flush`] takes.
    pub fn handle_progress(&mut self, progress: Progress, stall: Option<Vec<Candidate>>) {
        self.intake_s = 0.0;
        self.engine.handle_progress(progress);
        self.data_time = Some(progress.network);
        // A large earthquake may be the very reason why the data has stopped.
        self.shaking.advance(if stall.is_some() {
            progress.network
        } else {
            progress.horizon.min(progress.network)
        });
        self.shaking
            .forget_before(progress.network.plus_seconds(-SHAKING_KEPT_S));
        match (stall, &self.stream) {
            (None, _) => self.stream = Stream::Flowing,
            (Some(last), Stream::Flowing) => self.stream = Stream::Stalled(last),
            (Some(_), _) => {}
        }
    }

    /// The next thing to commit. `wall` is the calendar time.
    pub fn poll(&mut self, wall: Time) -> Option<Commit> {
        let network = self.data_time?;
        if !std::mem::replace(&mut self.has_begun, true) {
            return Some(self.resume.begin(self.first.min(network), network, wall));
        }
        let report = self.engine.poll().or_else(|| {
            let Stream::Stalled(last) = &mut self.stream else {
                return None;
            };
            let report = self.engine.flush(std::mem::take(last));
            self.stream = Stream::Flushed;
            Some(report)
        })?;
        Some(self.resume.filter_report(report, wall))
    }

    /// The time since the packet that completed the event's windows arrived.
    pub fn latency(&self, event: &Event, now: Duration) -> Option<Duration> {
        let completed = self.receive_times.completed(event);
        now.checked_sub(completed?)
    }
}
