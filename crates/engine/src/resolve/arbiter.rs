//! Decides between the events that templates matched and those that backprojection found.
//!
//! A template match that accounts for a backprojected event's picks is the same earthquake, and its
//! solution is the finer one. A backprojected event that no match accounts for stands. Poor matches
//! whose windows hold its onsets have latched on to it, and are dropped.
//!
//! Each decision waits until nothing still to come can change it.

use aftermatch_core::{Arrival, Event, Flag, Phase, Time};

use crate::backprojection::SourceGrid;
use crate::measure::MAGNITUDE_SCATTER;
use crate::{Detection, Setup};

/// At this correlation, what is in a window is the template's waveform.
const GOOD_CC: f64 = 0.5;
/// The share of a backprojected event's picks that a good and a poor match must account for. A poor
/// match can account for half by putting its S windows on the P waves.
const GOOD_SHARE: f64 = 0.4;
const POOR_SHARE: f64 = 0.6;
/// A poor match has latched on to an earthquake whose onsets are in this share of its windows.
const LATCHED_SHARE: f64 = 0.25;
/// An onset that only the model gives may be off by this share of its travel time.
const MODEL_ERROR: f64 = 0.03;

/// P waves can be taken for the S waves of a deeper source, whose origin is then earlier by more
/// than the time from P to S.
const DEEP_SOURCE_FACTOR: f64 = 1.5;

#[derive(Clone, Default)]
pub struct Arbiter {
    /// Both hold recent events whether they have been decided or not.
    matched: Vec<Held<Detection>>,
    backprojected: Vec<Held<Event>>,
    /// A backprojector that was replaced had found the events before this.
    resumes_at: Option<Time>,
}

#[derive(Clone)]
struct Held<T> {
    item: T,
    fate: Option<Fate>,
}

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    /// It was passed on, or a good match was passed on for it.
    Done,
    /// A backprojected event that no template matches well.
    Unmatched,
}

impl Arbiter {
    /// Events whose origins are further apart than this have no bearing on each other.
    pub fn reach_s(setup: &Setup) -> f64 {
        let reach_s =
            |grid: &SourceGrid| (DEEP_SOURCE_FACTOR * grid.s_minus_p_s()).max(window_s(setup));
        setup.source_grid.as_deref().map_or(0.0, reach_s)
    }

    pub fn take_matched(&mut self, detections: Vec<Detection>) {
        self.matched.extend(detections.into_iter().map(Held::new));
    }

    pub fn take_backprojected(&mut self, mut events: Vec<Event>) {
        events.retain(|event| Some(event.time) >= self.resumes_at);
        self.backprojected.extend(events.into_iter().map(Held::new));
    }

    /// Prepares for a new backprojector, which will find the events from `time` on again.
    pub fn restart_backprojection(&mut self, time: Option<Time>) {
        self.resumes_at = time;
        let is_kept = |it: &Held<Event>| Some(it.item.time) < time;
        self.backprojected.retain(is_kept);
    }

    /// Returns the events that are now known to stand. The templates have given all their events
    /// before `matched_until`, and backprojection all before `backprojected_until`.
    pub fn decide(
        &mut self,
        matched_until: Time,
        backprojected_until: Time,
        setup: &Setup,
    ) -> Vec<Detection> {
        let reach_s = Self::reach_s(setup);
        let is_past = |event: &Event, until: Time| event.time.plus_seconds(reach_s) <= until;
        let are_near = |a: &Event, b: &Event| a.time.seconds_since(b.time).abs() < reach_s;
        let mut standing = Vec::new();

        for Held { item: found, fate } in &mut self.backprojected {
            if fate.is_some() || !is_past(found, backprojected_until) {
                continue;
            }
            let matches = self.matched.iter().map(|it| &it.item.event);
            let (good, poor): (Vec<_>, Vec<_>) = matches
                .filter(|it| are_near(it, found))
                .partition(|it| is_good(it));
            // The onsets of two earthquakes may have been taken for one.
            if share_of_arrivals(&good, found, setup) >= GOOD_SHARE {
                *fate = Some(Fate::Done);
            } else if is_past(found, matched_until) {
                *fate = Some(Fate::Unmatched);
                if !poor.iter().any(|it| accounts_for(it, found, setup)) {
                    standing.push(Detection::without_waveforms(found.clone()));
                }
            }
        }

        let mut outcomes = Vec::new();
        for (number, Held { item, fate }) in self.matched.iter().enumerate() {
            let event = &item.event;
            if fate.is_some() || !is_past(event, backprojected_until) {
                continue;
            }
            let near = self.backprojected.iter();
            let near = near.filter(|it| !is_good(event) && are_near(event, &it.item));
            let (same, others): (Vec<_>, Vec<_>) =
                near.partition(|it| accounts_for(event, &it.item, setup));
            let others = others.into_iter();
            let rivals =
                others.filter(|it| same.is_empty() && has_latched_on(event, &it.item, setup));
            let fates: Vec<_> = rivals.map(|it| it.fate).collect();
            if !fates.contains(&None) {
                outcomes.push((number, !fates.contains(&Some(Fate::Unmatched))));
            }
        }
        for (number, stands) in outcomes {
            let Held { item, fate } = &mut self.matched[number];
            *fate = Some(Fate::Done);
            let waveforms = std::mem::take(&mut item.waveforms);
            standing.extend(stands.then(|| Detection {
                event: item.event.clone(),
                waveforms,
            }));
        }
        standing
    }

    /// The backprojected earthquakes just after `event`, whose waves may reach into its own.
    pub fn following(&self, event: &Event, setup: &Setup) -> Vec<&Event> {
        let follows = |it: &&Event| {
            (0.0..Self::reach_s(setup)).contains(&it.time.seconds_since(event.time))
                && it.time != event.time
                && (event.template.is_empty() || !accounts_for(event, it, setup))
        };
        let events = self.backprojected.iter().map(|it| &it.item);
        events.filter(follows).collect()
    }

    /// Whether a backprojected `event` is within `min_separation_s` of a good match at its place
    /// that is about as large or larger.
    pub fn is_too_close(&self, event: &Event, setup: &Setup) -> bool {
        let settings = &setup.config.settings;
        let least_s = settings
            .min_separation_s
            .unwrap_or(0.0)
            .min(Self::reach_s(setup));
        let displaces = |matched: &Event| {
            let sizes = matched.magnitude.zip(event.magnitude);
            matched.time.seconds_since(event.time).abs() < least_s
                && is_good(matched)
                && matched.position().epicentral_km(&event.position())
                    <= settings.separation_radius_km
                && sizes.is_none_or(|(theirs, own)| theirs >= own - MAGNITUDE_SCATTER)
        };
        event.template.is_empty() && self.matched.iter().any(|it| displaces(&it.item.event))
    }

    pub fn earliest_undecided(&self) -> Option<Time> {
        let matched = self.matched.iter().map(|it| (it.fate, it.item.event.time));
        let backprojected = self.backprojected.iter().map(|it| (it.fate, it.item.time));
        let open = matched.chain(backprojected).filter(|it| it.0.is_none());
        open.map(|(_, time)| time).min()
    }

    /// Forgets the events that have no bearing on any from `settled` on.
    pub fn forget_before(&mut self, settled: Time, setup: &Setup) {
        let oldest = settled.plus_seconds(-Self::reach_s(setup));
        (self.matched).retain(|it| it.fate.is_none() || it.item.event.time >= oldest);
        (self.backprojected).retain(|it| it.fate.is_none() || it.item.time >= oldest);
    }

    /// A copy for a preview.
    pub fn without_waveforms(&self) -> Self {
        let bare = |it: &Held<Detection>| Held {
            item: Detection::without_waveforms(it.item.event.clone()),
            fate: it.fate,
        };
        Self {
            matched: self.matched.iter().map(bare).collect(),
            backprojected: self.backprojected.clone(),
            resumes_at: self.resumes_at,
        }
    }
}

impl<T> Held<T> {
    fn new(item: T) -> Self {
        Self { item, fate: None }
    }
}

fn window_s(setup: &Setup) -> f64 {
    let config = &setup.config;
    (config.preprocessor.grid).seconds(config.window_lengths.longest as f64)
}

fn is_good(matched: &Event) -> bool {
    matched.cc >= GOOD_CC
}

/// Whether the picks of `found` are the arrivals of `matched`. A poor match at the edge of its grid
/// gives way to a location on many picks, since the earthquake is likely to lie beyond that edge.
fn accounts_for(matched: &Event, found: &Event, setup: &Setup) -> bool {
    let share = share_of_arrivals(&[matched], found, setup);
    let gives_way =
        matched.flags.contains(&Flag::GridEdge) && 2 * found.picks.len() >= matched.picks.len();
    match is_good(matched) {
        true => share >= GOOD_SHARE,
        false => share >= POOR_SHARE && !gives_way,
    }
}

/// The share of the picks of `found` that are arrivals of one of `matches`.
fn share_of_arrivals(matches: &[&Event], found: &Event, setup: &Setup) -> f64 {
    let network = &setup.network;
    let onset_s = (setup.source_grid.as_ref()).map_or(0.0, |grid| grid.onset_s());
    let is_arrival = |pick: &Arrival, matched: &Event, phase: Phase| {
        let mut own = matched.picks.iter();
        let own = own.find(|it| it.station == pick.station && it.phase == phase);
        let predicted = || {
            let sensor = network.inventory.position(&pick.station, found.time)?;
            let ray = network.model.ray(phase, &matched.position(), &sensor);
            Some(matched.time.plus_seconds(ray.time_s))
        };
        let is_at = |time: Time| {
            let tolerance_s = onset_s + MODEL_ERROR * time.seconds_since(matched.time);
            pick.time.seconds_since(time).abs() <= tolerance_s
        };
        own.is_some_and(|own| {
            is_at(own.time) || own.cc >= GOOD_CC && is_in_window(pick, own, setup)
        }) || predicted().is_some_and(is_at)
    };
    let picks = found.picks.iter();
    let arrivals = picks.filter(|pick| {
        matches
            .iter()
            .any(|it| is_arrival(pick, it, Phase::P) || is_arrival(pick, it, Phase::S))
    });
    arrivals.count() as f64 / found.picks.len() as f64
}

/// Whether the windows of `matched` hold the onsets of `found`. For a very poor or a clipped match,
/// it is enough that they begin in the strong shaking just after those.
fn has_latched_on(matched: &Event, found: &Event, setup: &Setup) -> bool {
    let is_doubtful = matched.cc < GOOD_CC / 2.0 || matched.flags.contains(&Flag::Clipped);
    let lead_s = if is_doubtful { window_s(setup) } else { 0.0 };
    let holds_onset = |own: &&Arrival| {
        let [start, end] = setup.windows_s[own.phase as usize];
        let mut picks = found
            .picks
            .iter()
            .filter(|pick| pick.station == own.station);
        picks.any(|pick| (start - lead_s..end).contains(&pick.time.seconds_since(own.time)))
    };
    let windows = matched.picks.iter().filter(holds_onset).count();
    windows as f64 >= LATCHED_SHARE * matched.picks.len() as f64
}

/// Whether `pick` lies in the template's window that gave the arrival `own`.
fn is_in_window(pick: &Arrival, own: &Arrival, setup: &Setup) -> bool {
    let [start, end] = setup.windows_s[own.phase as usize];
    (start..end).contains(&pick.time.seconds_since(own.time))
}
