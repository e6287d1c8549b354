//! Decides whether two reports describe the same earthquake, and makes ids for new events.

use std::ops::RangeInclusive;

use aftermatch_core::{Change, Event, Flag, Method, Time};

use crate::detect::{DetectorConfig, log_likelihood_ratio};

/// Two reports further apart than this are not one earthquake, whatever their picks.
const SAME_PLACE_KM: f64 = 30.0;
/// How far an agency's origin time and magnitude may lie from ours.
const AGENCY_TIME_S: f64 = 3.0;
const AGENCY_MAGNITUDE: f64 = 1.0;

/// The catalogue so far, with every change that has been returned.
pub trait EventHistory {
    type Error;

    /// Events with their origin in `times`.
    fn events(&self, times: RangeInclusive<Time>) -> Result<Vec<Event>, Self::Error>;
    /// Whether any event, even a deleted one, has had this id.
    fn was_used(&self, id: &str) -> Result<bool, Self::Error>;
}

#[derive(Clone, Copy)]
pub struct EventMatcher {
    /// Picks or origins this close are the same.
    resolution_s: f64,
    /// A poor solution may lie this far in time from a good one.
    pub window_s: f64,
}

impl EventMatcher {
    pub fn new(config: &DetectorConfig) -> Self {
        let grid = config.preprocessor.grid;
        let resolutions =
            (0..config.preprocessor.bands_hz.len()).map(|band| config.resolution(band));
        Self {
            resolution_s: grid.seconds(resolutions.fold(0.0, f64::max)),
            window_s: grid
                .seconds(config.window_lengths.longest as f64)
                .max(AGENCY_TIME_S),
        }
    }

    /// Pairs each event of `found` with the same earthquake in `stored`, and removes that from
    /// `stored`. Failing that, it takes a nearby one for which `may_replace(stored, found)` holds.
    pub(super) fn pair(
        &self,
        found: &[&Event],
        stored: &mut Vec<Event>,
        may_replace: impl Fn(&Event, &Event) -> bool,
    ) -> Vec<Option<Event>> {
        let same = |new: &&Event| take_nearest(stored, new, |old| self.is_same(old, new));
        let mut pairs: Vec<_> = found.iter().map(same).collect();
        for (pair, new) in pairs.iter_mut().zip(found).filter(|it| it.0.is_none()) {
            *pair = take_nearest(stored, new, |old| match old.method {
                Method::Catalog => is_counterpart(old, new),
                _ => may_replace(old, new) && self.is_near(old, new),
            });
        }
        pairs
    }

    /// Whether two events share their catalogue id, their origin time, or most of their picks.
    pub(super) fn is_same(&self, a: &Event, b: &Event) -> bool {
        let shares_picks = || {
            let pairs = a.picks.iter().filter_map(|pick| {
                let mut same = b.picks.iter();
                let same = same.find(|p| p.phase == pick.phase && p.station == pick.station)?;
                Some(pick.time.seconds_since(same.time).abs() <= self.resolution_s)
            });
            pairs.map(|agree| if agree { 1 } else { -1 }).sum::<i32>() > 0
        };
        let apart_s = a.time.seconds_since(b.time).abs();
        a.name() == b.name()
            || self.is_near(a, b) && (apart_s <= self.resolution_s || shares_picks())
    }

    pub(super) fn is_near(&self, a: &Event, b: &Event) -> bool {
        a.time.seconds_since(b.time).abs() <= self.window_s && same_place(a, b)
    }
}

/// How strongly the data shows an event.
pub(super) fn evidence(event: &Event) -> f64 {
    log_likelihood_ratio(event.cc, event.channels)
}

/// Removes from `detected`, and returns, the detection of the earthquake that an agency has
/// `listed`.
pub fn take_counterpart(listed: &Event, detected: &mut Vec<Event>) -> Option<Event> {
    take_nearest(detected, listed, |ours| {
        ours.catalog_id.is_none() && is_counterpart(listed, ours)
    })
}

/// The origin times that [`take_counterpart`] looks at.
pub fn counterpart_times(listed: &Event) -> RangeInclusive<Time> {
    listed.time.plus_seconds(-AGENCY_TIME_S)..=listed.time.plus_seconds(AGENCY_TIME_S)
}

fn is_counterpart(listed: &Event, ours: &Event) -> bool {
    let sizes = listed.magnitude.zip(ours.magnitude);
    let is_as_large = sizes.is_none_or(|(a, b)| (a - b).abs() <= AGENCY_MAGNITUDE);
    counterpart_times(listed).contains(&ours.time)
        && same_place(listed, ours)
        && (is_as_large || ours.flags.contains(&Flag::Clipped))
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

/// The `new` solution with the fields that the stored event keeps through every revision. Returns
/// `None` if the template made from that event has only detected itself, which adds no evidence.
pub(super) fn as_revision_of(new: Event, old: &Event) -> Option<Event> {
    (new.template != old.id).then(|| Event {
        id: old.id.clone(),
        revision: old.revision,
        catalog_id: new.catalog_id.clone().or(old.catalog_id.clone()),
        backfilled: old.backfilled,
        verdict: old.verdict,
        ..new
    })
}

/// Makes an id from `am` and the origin time to the millisecond. If that id is taken, the next free
/// millisecond is used.
pub fn new_id<P: EventHistory>(
    mut time: Time,
    pending: &[Change],
    history: &P,
) -> Result<String, P::Error> {
    loop {
        let id = time.civil().strftime("am%Y%m%d%H%M%S%3f").to_string();
        if pending.iter().all(|change| change.event.id != id) && !history.was_used(&id)? {
            return Ok(id);
        }
        time = time.plus_seconds(0.001);
    }
}
