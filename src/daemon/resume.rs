//! The saved position, which says where a restart resumes and which events it must not report
//! again.

use aftermatch_core::{Event, Status, Time};
use aftermatch_engine::{Detection, Report};
use tracing::warn;

use crate::background::TRAVEL_S;

/// Without events, the position is saved when it has moved this far. An older position only makes a
/// restart begin earlier.
const SAVE_EVERY_S: f64 = 10.0;
/// How far two clocks may differ and still be taken to agree.
const CLOCK_ERROR_S: f64 = 60.0;

/// A report, and the position to save in the same transaction.
pub struct Commit {
    pub report: Report,
    pub position: Option<Time>,
}

/// What the last run left in the store.
pub struct SavedState {
    /// Every event with its origin before this has been committed.
    pub position: Time,
    /// Events that it had yet to make final.
    pub preliminary: Vec<Event>,
}

pub struct Resume {
    /// From when data is asked for.
    since: Option<Time>,
    /// The last run's position. Events before it are dropped, since the noise statistics are still
    /// incomplete when this run searches that time.
    committed: Option<Time>,
    position: Option<Time>,
    preliminary: Vec<Event>,
}

/// Whether a stream that has reached `time` cannot be the one that was asked for from `since`.
pub fn is_another_stream(time: Time, since: Time) -> bool {
    since.seconds_since(time) > CLOCK_ERROR_S
}

impl Resume {
    /// The engine needs `memory_s` of data to judge a time as if it had never stopped.
    pub fn new(saved: Option<SavedState>, memory_s: f64) -> Self {
        let position = saved.as_ref().map(|saved| saved.position);
        Self {
            since: position.map(|position| position.plus_seconds(-memory_s)),
            committed: position,
            position,
            preliminary: saved.map(|saved| saved.preliminary).unwrap_or_default(),
        }
    }

    pub fn since(&self) -> Option<Time> {
        self.since
    }

    /// Every event with its origin before this has been committed.
    pub fn position(&self) -> Option<Time> {
        self.position
    }

    /// Whether the last run had settled this origin time.
    pub fn is_committed(&self, time: Time) -> bool {
        Some(time) < self.committed
    }

    /// Call it once, when the stream's time is first known: its data starts at `first`, and has
    /// reached `network`. Preliminary events whose data will not come again become final.
    pub fn begin(&mut self, first: Time, network: Time, wall: Time) -> Commit {
        let mut orphaned = std::mem::take(&mut self.preliminary);
        let settled = self.position.unwrap_or(first);
        if self.since.is_some_and(|t| is_another_stream(network, t)) {
            warn!("the data is of {network}, before the saved position {settled}; starting afresh");
            (self.committed, self.position) = (None, None);
        } else {
            if first > settled {
                warn!("no server has the data from {settled} to {first}");
            }
            orphaned.retain(|event| event.time < first);
        }
        let made_final = |event| Detection {
            event: Event {
                status: Status::Final,
                ..event
            },
            waveforms: Vec::new(),
        };
        Commit {
            report: Report {
                finals: orphaned.into_iter().map(made_final).collect(),
                preview: None,
                settled,
                is_flushed: true,
            },
            position: match self.position {
                None => self.advance(first.plus_seconds(-TRAVEL_S), 0.0, wall),
                Some(_) => None,
            },
        }
    }

    /// Removes the events that the last run committed, and advances the position. A flushed report
    /// does not advance it.
    pub fn filter_report(&mut self, mut report: Report, wall: Time) -> Commit {
        let is_new = |event: &Event| !self.is_committed(event.time);
        report.finals.retain(|found| is_new(&found.event));
        if let Some(preview) = &mut report.preview {
            preview.retain(is_new);
        }
        let position = match (report.is_flushed, report.finals.is_empty()) {
            (true, _) => None,
            (false, true) => self.advance(report.settled, SAVE_EVERY_S, wall),
            (false, false) => self.advance(report.settled, 0.0, wall),
        };
        Commit { report, position }
    }

    /// Returns the new position if it has moved more than `least_s`. A time in the future is
    /// refused: it comes from a wrong clock, and would hide the data that follows.
    fn advance(&mut self, to: Time, least_s: f64, wall: Time) -> Option<Time> {
        let moves = (self.position).is_none_or(|old| to.seconds_since(old) > least_s);
        (moves && to.seconds_since(wall) < CLOCK_ERROR_S).then(|| *self.position.insert(to))
    }
}
