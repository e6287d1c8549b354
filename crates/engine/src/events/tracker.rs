//! Gives events their ids and revisions, by matching each report against what is stored.

use aftermatch_core::{Action, Change, Event, Flag, Method, Status, Time};

use super::EventHistory;
use super::identity::{EventMatcher, as_revision_of, evidence, new_id};
use crate::detect::DetectorConfig;
use crate::{Detection, Report};

/// A preliminary event is revised when the evidence for it has grown by this factor, or its
/// magnitude or origin time has changed by this much.
const REVISION_FACTOR: f64 = 1.3;
const REVISION_MAGNITUDE: f64 = 0.2;
const REVISION_TIME_S: f64 = 0.5;
/// The stations that must show an event before it is published as preliminary.
const SUPPORTING_STATIONS: usize = 3;
/// Preliminary events are sought at most this long before the settled time.
const LOOK_BACK_S: f64 = 3600.0;

/// Matches reports against the stored catalogue, so a second scan of the same data, or a restart,
/// reuses the events that were made before.
pub struct EventTracker {
    matcher: EventMatcher,
    /// Recent events that the engine has reported as final. It will not report them again.
    closed: Vec<(Time, String)>,
    /// Recent events that were made final while the stream paused. The engine reports them again
    /// when the stream goes on, and they stay as they are.
    flushed: Vec<(Time, String)>,
    /// The preliminary events of this run, in the order in which they were published.
    drafts: Vec<Draft>,
    /// Preliminary events before this have been dealt with.
    checked_until: Option<Time>,
}

struct Draft {
    id: String,
    time: Time,
    /// The settled time of the last report that had it.
    last_seen: Time,
}

impl EventTracker {
    pub fn new(config: &DetectorConfig) -> Self {
        Self {
            matcher: EventMatcher::new(config),
            closed: Vec::new(),
            flushed: Vec::new(),
            drafts: Vec::new(),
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
        let has_preview = preview.is_some();
        let previews = preview.into_iter().flatten().map(|event| Detection {
            event,
            waveforms: vec![],
        });
        let detections: Vec<Detection> = finals.into_iter().chain(previews).collect();
        let found: Vec<&Event> = detections.iter().map(|it| &it.event).collect();

        let mut open = self.open_events(&found, settled, history)?;
        // An event that was published too early may have been a side lobe of the real one.
        let mut stored = self
            .matcher
            .pair(&found, &mut open, |old, _| is_preliminary(old));
        open.retain(is_preliminary);
        let mut changes = Vec::new();
        for old in open {
            let is_gone = old.time < settled || has_preview && self.is_abandoned(&old, settled);
            let twin = is_gone
                .then(|| self.twin_of(&old, &found, &stored))
                .flatten();
            match twin.and_then(|number| stored[number].as_mut()) {
                Some(kept) if !old.is_vouched_for() => changes.push(self.merge(old, kept)),
                _ if old.time < settled => changes.push(disproved(old)),
                _ => {}
            }
        }

        let is_withheld: Vec<bool> = (0..found.len())
            .map(|number| self.is_withheld(number, &found, &stored))
            .collect();
        let mut finals = Vec::new();
        let pairs = detections.into_iter().zip(stored).zip(is_withheld);
        for (
            Detection {
                mut event,
                waveforms,
            },
            stored,
        ) in pairs.filter_map(|(pair, is_withheld)| (!is_withheld).then_some(pair))
        {
            // A restart makes stored drafts final when their data seems lost. It may come after all.
            let is_from_engine = event.id.is_empty();
            event.id = match &stored {
                Some(old) => old.id.clone(),
                None => new_id(event.time, &changes, history)?,
            };
            let is_frozen = self.flushed.iter().any(|(_, id)| *id == event.id);
            match event.status {
                Status::Preliminary => self.note_draft(&event, settled),
                Status::Final if is_flushed => self
                    .flushed
                    .extend(is_from_engine.then(|| (event.time, event.id.clone()))),
                Status::Final => {
                    finals.push(event.id.clone());
                    self.closed.push((event.time, event.id.clone()));
                }
            }
            changes.extend(match stored {
                Some(old) => as_revision_of(event, &old)
                    .filter(|new| !is_frozen && needs_revision(new, &old))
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
        if !is_flushed {
            self.forget_before(settled);
        }
        Ok((changes, finals))
    }

    /// The stored events that a report may revise or disprove.
    fn open_events<P: EventHistory>(
        &self,
        found: &[&Event],
        settled: Time,
        history: &P,
    ) -> Result<Vec<Event>, P::Error> {
        let since = self.checked_until.unwrap_or(settled);
        let since = since.max(settled.plus_seconds(-LOOK_BACK_S));
        let times = found.iter().map(|event| event.time).chain([since, settled]);
        let (first, last) = times.fold((Time::MAX, Time::MIN), |(first, last), time| {
            (first.min(time), last.max(time))
        });
        let window_s = self.matcher.window_s;
        let mut open =
            history.events(first.plus_seconds(-window_s)..=last.plus_seconds(window_s))?;
        open.retain(|event| self.closed.iter().all(|(_, id)| *id != event.id));
        Ok(open)
    }

    /// Whether a new preliminary event is too likely to be deleted to be published yet. That is so
    /// for a faint one under a stronger one, one that few of its stations show, and a second
    /// solution of an event that is already published.
    fn is_withheld(&self, number: usize, found: &[&Event], stored: &[Option<Event>]) -> bool {
        let event = found[number];
        if stored[number].is_some() || !is_preliminary(event) {
            return false;
        }
        let has = |flag| event.flags.contains(&flag);
        let needed = event.stations.min(SUPPORTING_STATIONS);
        let mut published = stored.iter().flatten();
        has(Flag::Overlapping) && has(Flag::NoiseLimited)
            || event
                .supporting_stations
                .is_some_and(|count| count < needed)
            || published.any(|other| self.matcher.is_same(event, other))
    }

    /// Whether the previews have lacked a preliminary event for a window's length. A real one can
    /// be missing for a moment, while another earthquake's waves arrive.
    fn is_abandoned(&self, old: &Event, settled: Time) -> bool {
        let draft = self.drafts.iter().find(|draft| draft.id == old.id);
        draft.is_some_and(|draft| settled.seconds_since(draft.last_seen) >= self.matcher.window_s)
    }

    /// The number of the nearest `found` event that is published, and that `old` may be a poor
    /// solution of.
    fn twin_of(&self, old: &Event, found: &[&Event], stored: &[Option<Event>]) -> Option<usize> {
        let near = (0..found.len())
            .filter(|&i| stored[i].is_some() && self.matcher.is_near(old, found[i]));
        near.min_by_key(|&i| found[i].time.nanos().abs_diff(old.time.nanos()))
    }

    /// Deletes one of two events for the same earthquake, and leaves the other in `kept`. The id
    /// that was published first stays, unless the other event is final or vouched for.
    fn merge(&self, mut dropped: Event, kept: &mut Event) -> Change {
        // A preliminary event that is not listed comes from before a restart, and sorts first.
        let order = |event: &Event| self.drafts.iter().position(|draft| draft.id == event.id);
        if is_preliminary(kept) && !kept.is_vouched_for() && order(&dropped) < order(kept) {
            std::mem::swap(&mut dropped, kept);
        }
        dropped.merged_into = Some(kept.id.clone());
        Change::next(Action::Delete, dropped, Vec::new())
    }

    fn note_draft(&mut self, event: &Event, settled: Time) {
        let draft = Draft {
            id: event.id.clone(),
            time: event.time,
            last_seen: settled,
        };
        match self.drafts.iter_mut().find(|known| known.id == event.id) {
            Some(known) => *known = draft,
            None => self.drafts.push(draft),
        }
    }

    fn forget_before(&mut self, settled: Time) {
        self.checked_until = Some(settled);
        let oldest = settled.plus_seconds(-2.0 * self.matcher.window_s);
        self.closed.retain(|(time, _)| *time >= oldest);
        self.flushed.retain(|(time, _)| *time >= oldest);
        self.drafts.retain(|draft| draft.time >= oldest);
    }
}

fn is_preliminary(event: &Event) -> bool {
    event.status == Status::Preliminary
}

/// Deletes a preliminary event that the complete data does not show, unless somebody vouches for it.
fn disproved(old: Event) -> Change {
    match old.is_vouched_for() {
        true => Change::next(
            Action::Update,
            Event {
                status: Status::Final,
                ..old
            },
            Vec::new(),
        ),
        false => Change::next(Action::Delete, old, Vec::new()),
    }
}

fn needs_revision(new: &Event, old: &Event) -> bool {
    match (old.status, new.status) {
        (_, Status::Final) => old.unrefined() != *new,
        (Status::Preliminary, _) => {
            let has_moved = new.time.seconds_since(old.time).abs() > REVISION_TIME_S;
            let sizes = new.magnitude.zip(old.magnitude);
            has_moved
                || evidence(new) > REVISION_FACTOR * evidence(old)
                || new.method == Method::Backprojection
                    && new.mad_ratio > REVISION_FACTOR * old.mad_ratio
                || sizes.is_some_and(|(new, old)| (new - old).abs() >= REVISION_MAGNITUDE)
        }
        (Status::Final, _) => false,
    }
}
