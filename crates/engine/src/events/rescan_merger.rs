//! Merges a second search of past time into the catalogue.
//!
//! The search uses any new templates together with those that the stored events of that time
//! matched. Its resolver therefore chooses between old and new as the live one would have, and this
//! module only pairs each result with a stored event.

use std::collections::HashSet;
use std::ops::Range;

use aftermatch_core::{Action, Change, Event, Method, Status, Time};

use super::EventHistory;
use super::identity::{EventMatcher, as_revision_of, new_id};
use crate::Detection;
use crate::detect::{DetectorConfig, log_likelihood_ratio};

/// A stored event that is not found again is taken for an artefact of any event that is found
/// within this many windows of it.
const ARTEFACT_WINDOWS: f64 = 4.0;

/// Give it each batch of final events with [`Self::record`], in order, and then [`Self::finish`].
pub struct RescanMerger {
    matcher: EventMatcher,
    times: Range<Time>,
    /// Stored events that the search can find again: it has their templates and their data.
    retried: HashSet<String>,
    /// The ids of events that have been paired with a result or created from one.
    taken: HashSet<String>,
    found: Vec<Time>,
}

impl RescanMerger {
    pub fn new(config: &DetectorConfig, times: Range<Time>, retried: HashSet<String>) -> Self {
        Self {
            matcher: EventMatcher::new(config),
            times,
            retried,
            taken: HashSet::new(),
            found: Vec::new(),
        }
    }

    /// How far beyond its times the search must go, so that an event is seen on either side.
    pub fn margin_s(config: &DetectorConfig) -> f64 {
        ARTEFACT_WINDOWS * EventMatcher::new(config).window_s
    }

    /// The changes must be in `history` before the next call.
    pub fn record<P: EventHistory>(
        &mut self,
        mut finals: Vec<Detection>,
        history: &P,
    ) -> Result<Vec<Change>, P::Error> {
        let window_s = self.matcher.window_s;
        let widened =
            |[first, last]: [Time; 2]| first.plus_seconds(-window_s)..=last.plus_seconds(window_s);
        self.found.extend(finals.iter().map(|it| it.event.time));
        finals.retain(|it| widened([self.times.start, self.times.end]).contains(&it.event.time));
        let found: Vec<&Event> = finals.iter().map(|it| &it.event).collect();
        let times = || found.iter().map(|event| event.time);
        let Some((first, last)) = times().min().zip(times().max()) else {
            return Ok(Vec::new());
        };
        let mut open = history.events(widened([first, last]))?;
        open.retain(|event| !self.taken.contains(&event.id));
        let stored = self.matcher.pair(&found, &mut open, |_| true);

        let mut changes = Vec::new();
        for (
            Detection {
                mut event,
                waveforms,
            },
            stored,
        ) in finals.into_iter().zip(stored)
        {
            if let Some(old) = stored {
                let new = as_revision_of(event, &old).filter(|new| self.revises(new, &old));
                changes.extend(new.map(|new| Change::next(Action::Update, new, waveforms)));
                self.taken.insert(old.id);
            } else if self.times.contains(&event.time) {
                (event.id, event.backfilled) = (new_id(event.time, &changes, history)?, true);
                self.taken.insert(event.id.clone());
                changes.push(Change::next(Action::Create, event, waveforms));
            }
        }
        Ok(changes)
    }

    /// Deletes the stored events that the search has disproved. Unless the search had `more_data`,
    /// an event is deleted only if another is found near it. Its absence alone proves nothing,
    /// because thresholds rise as the bank grows.
    pub fn finish<P: EventHistory>(
        self,
        more_data: bool,
        history: &P,
    ) -> Result<Vec<Change>, P::Error> {
        let reach_s = ARTEFACT_WINDOWS * self.matcher.window_s;
        let mut stored = history.events(self.times.start..=self.times.end)?;
        stored.retain(|old| {
            let is_near = |time: &Time| time.seconds_since(old.time).abs() <= reach_s;
            self.retried.contains(&old.id)
                && !self.taken.contains(&old.id)
                && !old.is_vouched_for()
                && (more_data || self.found.iter().any(is_near))
        });
        let deleted = |old| Change::next(Action::Delete, old, Vec::new());
        Ok(stored.into_iter().map(deleted).collect())
    }

    fn revises(&self, new: &Event, old: &Event) -> bool {
        match old.status {
            // The live search has yet to finish with it.
            Status::Preliminary => false,
            _ if old.method == Method::Catalog => true,
            _ if self.retried.contains(&old.id) => differs(new, &old.unrefined()),
            _ => {
                log_likelihood_ratio(new.cc, new.channels)
                    > log_likelihood_ratio(old.cc, old.channels)
            }
        }
    }
}

/// Whether two solutions differ by more than the FFT's rounding errors can explain.
fn differs(a: &Event, b: &Event) -> bool {
    let sizes = a.magnitude.zip(b.magnitude);
    (&a.template, a.channels, &a.catalog_id) != (&b.template, b.channels, &b.catalog_id)
        || (a.cc - b.cc).abs() > 5e-4
        || a.time.seconds_since(b.time).abs() > 2e-3
        || a.position().offset_to(&b.position()).norm() > 0.01
        || sizes.is_some_and(|(a, b)| (a - b).abs() > 0.015)
}
