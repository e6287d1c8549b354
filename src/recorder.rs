//! Commits an engine's reports to the store.

use std::ops::RangeInclusive;

use aftermatch_core::{Event, Time};
use aftermatch_engine::{Engine, EventHistory, EventTracker, Report};

use crate::store::{Error, Numbered, Store, WriterLock};

/// Holds the data folder's writer lock, so that no other process stores detections in it.
pub struct Recorder {
    tracker: EventTracker,
    _lock: WriterLock,
}

pub struct Recorded {
    /// Committed, and ready to be published.
    pub changes: Vec<Numbered>,
    /// The ids of the report's final events, those that were already stored included.
    pub finals: Vec<String>,
}

impl Recorder {
    pub fn new(lock: WriterLock, engine: &Engine) -> Self {
        Self {
            tracker: EventTracker::new(&engine.setup().config),
            _lock: lock,
        }
    }

    /// Goes on with an engine that has started afresh.
    pub fn restart(&mut self, engine: &Engine) {
        self.tracker = EventTracker::new(&engine.setup().config);
    }

    /// Saves `position`, if given, in the same transaction as the changes.
    pub fn record(
        &mut self,
        store: &mut Store,
        report: Report,
        position: Option<Time>,
    ) -> Result<Recorded, Error> {
        let has_events =
            !report.finals.is_empty() || report.preview.as_ref().is_some_and(|it| !it.is_empty());
        let record = |store: &mut Store| {
            let (changes, finals) = self.tracker.record(report, store)?;
            let changes = match changes.is_empty() {
                true => Vec::new(),
                false => store.commit(&changes, position)?,
            };
            Ok(Recorded { changes, finals })
        };
        // Backfill, an agency or an operator may be revising the same events.
        let recorded = if has_events {
            store.atomically(record)
        } else {
            record(store)
        }?;
        if recorded.changes.is_empty() && position.is_some() {
            store.commit(&[], position)?;
        }
        Ok(recorded)
    }
}

impl EventHistory for Store {
    type Error = Error;

    fn events(&self, times: RangeInclusive<Time>) -> Result<Vec<Event>, Error> {
        self.between(*times.start(), times.end().plus_seconds(1e-9))
    }

    fn was_used(&self, id: &str) -> Result<bool, Error> {
        Store::was_used(self, id)
    }
}
