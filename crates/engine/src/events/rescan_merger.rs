//! Merges a second search of past time into the catalogue.
//!
//! The search uses any new templates together with those that the stored events of that time
//! matched. Its resolver therefore chooses between old and new as the live one would have, and this
//! module only pairs each result with a stored event.

use std::collections::HashSet;
use std::ops::Range;

use aftermatch_core::{Action, Change, Event, Method, Status, Time};

use super::EventHistory;
use super::identity::{EventMatcher, as_revision_of, evidence, new_id};
use crate::Detection;
use crate::detect::DetectorConfig;
use crate::measure::MAGNITUDE_SCATTER;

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
    found: Vec<Strength>,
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
        self.found
            .extend(finals.iter().map(|it| Strength::of(&it.event)));
        finals.retain(|it| widened([self.times.start, self.times.end]).contains(&it.event.time));
        let found: Vec<&Event> = finals.iter().map(|it| &it.event).collect();
        let times = || found.iter().map(|event| event.time);
        let Some((first, last)) = times().min().zip(times().max()) else {
            return Ok(Vec::new());
        };
        let mut open = history.events(widened([first, last]))?;
        open.retain(|event| !self.taken.contains(&event.id));
        let stored = self.matcher.pair(&found, &mut open, |old, new| {
            // Backprojection has no CC to compare, and its magnitude may be of another type.
            [old.method, new.method].contains(&Method::Backprojection)
                || Strength::of(new).may_displace(old)
        });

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

    /// Deletes the stored events that the search has disproved, by finding an event near them that
    /// may displace them. Absence alone proves nothing, because thresholds rise as the bank grows,
    /// unless the search had `more_data` and found nothing there at all. Only more data can disprove a
    /// backprojected event.
    pub fn finish<P: EventHistory>(
        self,
        more_data: bool,
        history: &P,
    ) -> Result<Vec<Change>, P::Error> {
        let reach_s = ARTEFACT_WINDOWS * self.matcher.window_s;
        let mut stored = history.events(self.times.start..=self.times.end)?;
        stored.retain(|old| {
            let is_near = |new: &&Strength| new.time.seconds_since(old.time).abs() <= reach_s;
            let near = || self.found.iter().filter(is_near);
            self.retried.contains(&old.id)
                && !self.taken.contains(&old.id)
                && !old.is_vouched_for()
                && (more_data || old.method != Method::Backprojection)
                && (near().any(|new| new.may_displace(old)) || more_data && near().next().is_none())
        });
        let deleted = |old| Change::next(Action::Delete, old, Vec::new());
        Ok(stored.into_iter().map(deleted).collect())
    }

    fn revises(&self, new: &Event, old: &Event) -> bool {
        match old.status {
            // The live search has yet to finish with it.
            Status::Preliminary => false,
            _ if old.method == Method::Catalog => true,
            // The search has weighed the old solution against the new one.
            _ if self.retried.contains(&old.id) => {
                let is_comparable = new.template == old.template
                    || evidence(new) > COMPARABLE_EVIDENCE * evidence(old);
                is_comparable && differs(new, &old.unrefined())
            }
            _ => evidence(new) > evidence(old),
        }
    }
}

/// Subtracting its neighbours with other templates can lower the evidence for an event, but not to
/// this share of what it was.
const COMPARABLE_EVIDENCE: f64 = 0.5;

/// What is kept of an event that the search has found.
struct Strength {
    time: Time,
    evidence: f64,
    magnitude: Option<f64>,
}

impl Strength {
    fn of(event: &Event) -> Self {
        Self {
            time: event.time,
            evidence: evidence(event),
            magnitude: event.magnitude,
        }
    }

    /// Whether `old` can be a side lobe or a poor solution of this event. A weaker or smaller
    /// event never displaces a stronger one.
    fn may_displace(&self, old: &Event) -> bool {
        let sizes = self.magnitude.zip(old.magnitude);
        self.evidence >= evidence(old)
            && sizes.is_none_or(|(new, old)| new >= old - MAGNITUDE_SCATTER)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::EngineConfig;
    use crate::testing::rig::{Log, at};

    fn event(id: &str, seconds: f64, magnitude: f64, cc: f64) -> Event {
        Event {
            magnitude: Some(magnitude),
            cc,
            picks: Vec::new(),
            ..Event::example(id, at(seconds))
        }
    }

    /// The magnitudes in the catalogue after a search that finds `found` and not `stored`.
    fn after_rescan(stored: Event, found: Event, more_data: bool) -> Vec<f64> {
        let retried = HashSet::from([stored.id.clone()]);
        let config = EngineConfig::default().detector_config();
        let mut merger = RescanMerger::new(&config, at(0.0)..at(100.0), retried);
        let mut log = Log(vec![Change::next(Action::Create, stored, Vec::new())]);
        let found = Detection {
            event: Event {
                template: "new".into(),
                ..found
            },
            waveforms: Vec::new(),
        };
        let Ok(changes) = merger.record(vec![found], &log);
        log.0.extend(changes);
        let Ok(changes) = merger.finish(more_data, &log);
        log.0.extend(changes);
        log.current().iter().filter_map(|it| it.magnitude).collect()
    }

    #[test]
    fn only_a_stronger_event_that_is_no_smaller_displaces_a_stored_one() {
        for (seconds, more_data) in [(48.0, false), (44.0, false), (44.0, true)] {
            let after = |magnitude, cc| {
                after_rescan(
                    event("old", 50.0, 3.8, 0.6),
                    event("", seconds, magnitude, cc),
                    more_data,
                )
            };
            assert_eq!(after(3.1, 1.0), [3.1, 3.8]);
            assert_eq!(after(3.9, 0.3), [3.9, 3.8]);
            assert_eq!(after(3.9, 0.8), [3.9]);
        }
    }
}
