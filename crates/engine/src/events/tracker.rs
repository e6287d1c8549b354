//! Gives events their ids and revisions, by matching each report against what is stored.

use aftermatch_core::{Action, Change, Event, Status, Time};

use super::EventHistory;
use super::identity::{EventMatcher, as_revision_of, new_id};
use crate::detect::{DetectorConfig, log_likelihood_ratio};
use crate::{Detection, Report};

/// A preliminary event is revised when the evidence for it has grown by this factor.
const REVISION_FACTOR: f64 = 1.3;

/// Matches reports against the stored catalogue, so a second scan of the same data, or a restart,
/// reuses the events that were made before.
pub struct EventTracker {
    matcher: EventMatcher,
    /// Recent events that this run has made final, which nothing else may revise.
    closed: Vec<(Time, String)>,
    /// Preliminary events before this have been dealt with.
    checked_until: Option<Time>,
}

impl EventTracker {
    pub fn new(config: &DetectorConfig) -> Self {
        Self {
            matcher: EventMatcher::new(config),
            closed: Vec::new(),
            checked_until: None,
        }
    }

    /// Returns the changes that `report` calls for, and the ids of its final events. The changes
    /// must be in `history` before the next call.
    pub fn record<P: EventHistory>(
        &mut self,
        report: Report,
        history: &P,
    ) -> Result<(Vec<Change>, Vec<String>), P::Error> {
        let Report {
            finals,
            preview,
            settled,
            is_flushed,
        } = report;
        let previews = preview.into_iter().flatten().map(|event| Detection {
            event,
            waveforms: vec![],
        });
        let detections: Vec<Detection> = finals.into_iter().chain(previews).collect();
        let found: Vec<&Event> = detections.iter().map(|it| &it.event).collect();

        let window_s = self.matcher.window_s;
        let since = self
            .checked_until
            .unwrap_or(settled)
            .max(settled.plus_seconds(-3600.0));
        let times = found.iter().map(|event| event.time).chain([since, settled]);
        let (first, last) = times.fold((Time::MAX, Time::MIN), |(a, b), time| {
            (a.min(time), b.max(time))
        });
        let mut open =
            history.events(first.plus_seconds(-window_s)..=last.plus_seconds(window_s))?;
        open.retain(|event| self.closed.iter().all(|(_, id)| *id != event.id));
        // An event that was published too early may have been a side lobe of the real one.
        let is_preliminary = |event: &Event| event.status == Status::Preliminary;
        let stored = self.matcher.pair(&found, &mut open, is_preliminary);

        let (mut changes, mut finals) = (Vec::new(), Vec::new());
        for (
            Detection {
                mut event,
                waveforms,
            },
            stored,
        ) in detections.into_iter().zip(stored)
        {
            let id = match &stored {
                Some(old) => old.id.clone(),
                None => new_id(event.time, &changes, history)?,
            };
            if event.status == Status::Final && !is_flushed {
                finals.push(id.clone());
                self.closed.push((event.time, id.clone()));
            }
            event.id = id;
            changes.extend(match stored {
                Some(old) => as_revision_of(event, &old)
                    .filter(|new| needs_revision(new, &old))
                    .map(|new| Change::next(Action::Update, new, waveforms)),
                None => Some(Change::next(
                    Action::Create,
                    Event {
                        revision: 0,
                        ..event
                    },
                    waveforms,
                )),
            });
        }
        let disproved = open
            .into_iter()
            .filter(|old| is_preliminary(old) && old.time < settled);
        changes.extend(disproved.map(|old| match old.is_vouched_for() {
            true => Change::next(
                Action::Update,
                Event {
                    status: Status::Final,
                    ..old
                },
                Vec::new(),
            ),
            false => Change::next(Action::Delete, old, Vec::new()),
        }));
        if !is_flushed {
            self.checked_until = Some(settled);
            self.closed
                .retain(|(time, _)| time.plus_seconds(2.0 * window_s) >= settled);
        }
        Ok((changes, finals))
    }
}

fn needs_revision(new: &Event, old: &Event) -> bool {
    let evidence = |event: &Event| log_likelihood_ratio(event.cc, event.channels);
    match (old.status, new.status) {
        (_, Status::Final) => old.unrefined() != *new,
        (Status::Preliminary, _) => evidence(new) > REVISION_FACTOR * evidence(old),
        (Status::Final, _) => false,
    }
}
