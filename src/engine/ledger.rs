//! Gives events their ids and revisions, by matching each report against what is stored.

use std::ops::RangeInclusive;

use super::{Detection, Report};
use crate::domain::{Action, Change, Event, Segment, Status, Time};

/// A preliminary event is revised when the evidence for it has grown by this factor.
const WORTH_TELLING: f64 = 1.3;
/// Two reports further apart than this are not one earthquake, whatever their picks.
const SAME_PLACE_KM: f64 = 30.0;

/// The catalogue so far, with every change that the ledger has returned.
pub trait Past {
    type Error;

    /// Events with their origin in `times`.
    fn events(&self, times: RangeInclusive<Time>) -> Result<Vec<Event>, Self::Error>;
    /// Whether any event, even a deleted one, has had this id.
    fn was_used(&self, id: &str) -> Result<bool, Self::Error>;
}

/// Since the stored catalogue is its memory, a second scan of the same data, or a restart, finds
/// the events that it made before.
pub struct Ledger {
    /// Picks or origins this close are the same.
    resolution_s: f64,
    /// A preliminary event may turn out to be one this far away in time.
    window_s: f64,
    /// Recent events that this run has made final, which nothing else may revise.
    closed: Vec<(Time, String)>,
    /// Preliminary events before this have been dealt with.
    swept: Option<Time>,
}

impl Ledger {
    pub fn new(rules: &crate::detect::Rules) -> Self {
        let grid = rules.chain.grid;
        let resolutions = (0..rules.chain.bands_hz.len()).map(|band| rules.resolution(band));
        Self {
            resolution_s: grid.seconds(resolutions.fold(0.0, f64::max)),
            window_s: grid.seconds(rules.shape.longest as f64),
            closed: Vec::new(),
            swept: None,
        }
    }

    /// The changes that `report` calls for, which must be in `past` before the next call, and the
    /// ids of its final events.
    pub fn record<P: Past>(
        &mut self,
        report: Report,
        past: &P,
    ) -> Result<(Vec<Change>, Vec<String>), P::Error> {
        let Report {
            finals,
            preview,
            settled,
            is_forced,
        } = report;
        let previews = preview.into_iter().flatten().map(|event| Detection {
            event,
            waveforms: vec![],
        });
        let detections: Vec<Detection> = finals.into_iter().chain(previews).collect();

        let since = self
            .swept
            .unwrap_or(settled)
            .max(settled.plus_seconds(-3600.0));
        let times = detections
            .iter()
            .map(|detection| detection.event.time)
            .chain([since, settled]);
        let (first, last) = times.fold((Time::MAX, Time::MIN), |(a, b), time| {
            (a.min(time), b.max(time))
        });
        let first = first.plus_seconds(-self.window_s);
        let mut open = past.events(first..=last.plus_seconds(self.window_s))?;
        open.retain(|event| self.closed.iter().all(|(_, id)| *id != event.id));

        // An event that was published too early may have been a side lobe of the real one, so
        // what no detection is the same as may still be taken over by one near it.
        let mut stored: Vec<_> = (detections.iter())
            .map(|new| take_nearest(&mut open, &new.event, |old| self.is_same(old, &new.event)))
            .collect();
        for (stored, new) in stored
            .iter_mut()
            .zip(&detections)
            .filter(|(stored, _)| stored.is_none())
        {
            *stored = take_nearest(&mut open, &new.event, |old| {
                self.is_draft_of(old, &new.event)
            });
        }

        let (mut changes, mut finals) = (Vec::new(), Vec::new());
        for (
            Detection {
                mut event,
                waveforms,
            },
            stored,
        ) in detections.into_iter().zip(stored)
        {
            event.id = match &stored {
                Some(old) => old.id.clone(),
                None => new_id(event.time, &changes, past)?,
            };
            if event.status == Status::Final && !is_forced {
                finals.push(event.id.clone());
                self.closed.push((event.time, event.id.clone()));
            }
            changes.extend(change(event, stored, waveforms));
        }
        let disproved = open
            .into_iter()
            .filter(|old| old.status == Status::Preliminary && old.time < settled);
        changes.extend(disproved.map(|old| Change {
            action: Action::Delete,
            event: Event {
                revision: old.revision + 1,
                ..old
            },
            waveforms: Vec::new(),
        }));
        if !is_forced {
            self.swept = Some(settled);
            self.closed
                .retain(|(time, _)| time.plus_seconds(2.0 * self.window_s) >= settled);
        }
        Ok((changes, finals))
    }

    /// Whether two events share their origin time, or most of their picks.
    fn is_same(&self, a: &Event, b: &Event) -> bool {
        let apart_s = a.time.seconds_since(b.time).abs();
        let shares_picks = || {
            let pairs = a.picks.iter().filter_map(|pick| {
                let same = b
                    .picks
                    .iter()
                    .find(|p| p.phase == pick.phase && p.station == pick.station)?;
                Some(pick.time.seconds_since(same.time).abs() <= self.resolution_s)
            });
            pairs.map(|agree| if agree { 1 } else { -1 }).sum::<i32>() > 0
        };
        apart_s <= self.window_s
            && (apart_s <= self.resolution_s || shares_picks())
            && same_place(a, b)
    }

    fn is_draft_of(&self, old: &Event, new: &Event) -> bool {
        old.status == Status::Preliminary
            && old.time.seconds_since(new.time).abs() <= self.window_s
            && same_place(old, new)
    }
}

fn same_place(a: &Event, b: &Event) -> bool {
    a.position().epicentral_km(&b.position()) <= SAME_PLACE_KM
}

fn take_nearest(
    events: &mut Vec<Event>,
    to: &Event,
    fits: impl Fn(&Event) -> bool,
) -> Option<Event> {
    let fitting = (0..events.len()).filter(|&i| fits(&events[i]));
    let nearest = fitting.min_by_key(|&i| events[i].time.nanos().abs_diff(to.time.nanos()))?;
    Some(events.remove(nearest))
}

/// `None` if the event says nothing that `stored` does not.
fn change(mut event: Event, stored: Option<Event>, waveforms: Vec<Segment>) -> Option<Change> {
    let evidence = |event: &Event| crate::detect::gain(event.cc, event.channels);
    event.revision = stored.as_ref().map_or(0, |old| old.revision);
    let action = match (&stored, event.status) {
        (None, _) => Action::Create,
        (Some(old), Status::Final) if old.unrefined() != event => Action::Update,
        (Some(old), Status::Preliminary)
            if old.status == Status::Preliminary
                && evidence(&event) > WORTH_TELLING * evidence(old) =>
        {
            Action::Update
        }
        _ => return None,
    };
    event.revision += 1;
    Some(Change {
        action,
        event,
        waveforms,
    })
}

/// `am` and the first origin time to the millisecond, or the next millisecond that is free.
fn new_id<P: Past>(mut time: Time, pending: &[Change], past: &P) -> Result<String, P::Error> {
    loop {
        let id = time.civil().strftime("am%Y%m%d%H%M%S%3f").to_string();
        if pending.iter().all(|change| change.event.id != id) && !past.was_used(&id)? {
            return Ok(id);
        }
        time = time.plus_seconds(0.001);
    }
}
