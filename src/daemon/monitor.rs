//! The engine on a live stream. It owns no socket, file or clock.

use std::time::Duration;

use tracing::warn;

use super::latency::Receipts;
use super::resume::{Commit, Resume, Saved};
use crate::config::Settings;
use crate::domain::{Event, Segment, Time};
use crate::engine::{Engine, NetworkClock};

/// Work in turns: give it what has arrived with [`Self::handle_record`] until it
/// [`Self::is_full`], call [`Self::handle_time`], and then [`Self::poll`] until that returns
/// `None`. Take a turn now and then when nothing arrives. `now` is the time since any fixed instant.
pub struct Monitor {
    engine: Engine,
    clock: NetworkClock,
    resume: Resume,
    receipts: Receipts,
    /// The start of the earliest record.
    first: Time,
    data_time: Option<Time>,
    has_begun: bool,
    /// Seconds of data taken in this turn, summed over the channels.
    intake_s: f64,
    stream: Stream,
}

#[derive(Clone, Copy, PartialEq)]
enum Stream {
    Flowing,
    Stalled,
    /// Stalled, and what it held has been reported.
    Flushed,
}

impl Monitor {
    pub fn new(engine: Engine, settings: &Settings, saved: Option<Saved>) -> Self {
        let roster = &engine.setup().roster;
        let max_wait = Duration::from_secs_f64(settings.source.max_wait_s);
        Self {
            clock: NetworkClock::new(roster, settings.templates.min_stations, max_wait),
            resume: Resume::new(saved, engine.memory_s()),
            receipts: Receipts::new(roster, &settings.templates),
            engine,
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

    /// From when data is wanted; `None` for live data alone.
    pub fn since(&self) -> Option<Time> {
        self.resume.since()
    }

    /// How far the network's data has come.
    pub fn data_time(&self) -> Option<Time> {
        self.data_time
    }

    /// Takes a record under the name by which it `arrived`. The wait for other stations is counted
    /// from `now`, so that time spent in the queue is held against none of them.
    pub fn handle_record(&mut self, mut segment: Segment, arrived: Duration, now: Duration) {
        let setup = self.engine.setup();
        segment.channel = setup.network.aliases.resolve(segment.channel);
        if let Some(channel) = setup.roster.number(&segment.channel) {
            let span = segment.start..segment.end();
            self.first = self.first.min(span.start);
            self.intake_s += span.end.seconds_since(span.start);
            self.stream = Stream::Flowing;
            self.receipts.note(channel, span, arrived);
            self.clock.handle_record(&segment, now);
        }
        self.engine.handle_record(segment);
    }

    /// Whether this turn has a full step's worth of data. More is better left in the queue.
    pub fn is_full(&self) -> bool {
        let channels = self.engine.setup().roster.channels.len();
        self.intake_s >= self.engine.step_s() * channels as f64
    }

    pub fn handle_time(&mut self, now: Duration) {
        self.intake_s = 0.0;
        let Some(progress) = self.clock.poll_progress(now) else {
            return;
        };
        self.engine.handle_progress(progress);
        self.data_time = Some(progress.network);
        if self.stream == Stream::Flowing && self.clock.has_stalled(now) {
            warn!("the data has stopped at {}", progress.network);
            self.stream = Stream::Stalled;
        }
    }

    /// The next thing to commit. `wall` is the calendar time.
    pub fn poll(&mut self, wall: Time) -> Option<Commit> {
        let network = self.data_time?;
        if !std::mem::replace(&mut self.has_begun, true) {
            return Some(self.resume.begin(self.first, network, wall));
        }
        let report = self.engine.poll().or_else(|| {
            (self.stream == Stream::Stalled).then(|| {
                self.stream = Stream::Flushed;
                self.engine.force()
            })
        })?;
        Some(self.resume.admit(report, wall))
    }

    /// The time since the packet that completed the event's windows arrived.
    pub fn latency(&self, event: &Event, now: Duration) -> Option<Duration> {
        let completed = self.receipts.completed(event, &self.engine.setup().roster);
        now.checked_sub(completed?)
    }
}
