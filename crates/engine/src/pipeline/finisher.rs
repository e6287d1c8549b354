//! The stage after the templates' resolver. It runs backprojection, settles which events stand,
//! and gives them their magnitudes. It needs the whole network's data, so in a cluster it runs in
//! the catalog role.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::{
    Arrival, ChannelHealth, Event, Method, Phase, Segment, StationId, Status, Time,
};

use super::raw_channels::RawChannels;
use super::{Detection, Progress, Report, Setup};
use crate::backprojection::Backprojector;
use crate::magnitude::{self, LONGEST_LEAD_S, RawSamples, Size};
use crate::resolve::Arbiter;

/// A preliminary event's amplitudes are measured again when the data has come this much further.
const REMEASURE_S: f64 = 1.0;

#[derive(Clone)]
pub struct Finisher {
    raw: RawChannels,
    backprojector: Option<Backprojector>,
    arbiter: Arbiter,
    /// Events that stand, and wait for the data that gives their magnitudes.
    unmeasured: Vec<Detection>,
    /// The sizes in the last preview. Measuring takes far longer than a step of live data.
    previewed: Vec<Previewed>,
    settled: Time,
}

#[derive(Clone)]
struct Previewed {
    origin: Time,
    /// The network's time when it was measured.
    measured_at: Time,
    /// All of its data had come.
    is_complete: bool,
    size: Size,
}

impl Default for Finisher {
    fn default() -> Self {
        Self {
            raw: RawChannels::default(),
            backprojector: None,
            arbiter: Arbiter::default(),
            unmeasured: Vec::new(),
            previewed: Vec::new(),
            settled: Time::MIN,
        }
    }
}

impl Finisher {
    /// If the stations have changed, backprojection starts again on the records that are held.
    pub fn handle_setup(&mut self, setup: &Setup) {
        let running = self.backprojector.as_ref().map(Backprojector::grid);
        if running.map(Arc::as_ptr) == setup.source_grid.as_ref().map(Arc::as_ptr) {
            return;
        }
        let config = &setup.config;
        let resumes_at = self.backprojector.as_ref().map(Backprojector::settled);
        self.backprojector = setup.source_grid.clone().map(|grid| {
            let rate = config.settings.false_alarms_per_day;
            let mut backprojector = Backprojector::new(grid, rate, config.min_stations);
            for segment in self.raw.held() {
                push(&mut backprojector, segment, setup);
            }
            backprojector
        });
        self.arbiter.restart_backprojection(resumes_at);
    }

    /// Returns whether the record is of use, and begins in time that has been searched already.
    pub fn handle_record(&mut self, segment: &Segment, setup: &Setup) -> bool {
        self.raw.push(segment, setup)
    }

    /// Every sample before this time has been searched.
    pub fn complete(&self) -> Time {
        self.raw.complete()
    }

    /// The data that decides an origin time, in seconds from it.
    pub fn span_s(&self, setup: &Setup) -> Range<f64> {
        let searched = (self.backprojector.as_ref()).map_or(0.0..0.0, Backprojector::span_s);
        searched.start.min(-LONGEST_LEAD_S)..searched.end + Arbiter::reach_s(setup)
    }

    pub fn health(&self, horizon: Time) -> Vec<ChannelHealth> {
        self.raw.health(horizon)
    }

    /// Searches up to `step_s` of new data. Returns whether there was any.
    pub fn advance(&mut self, progress: Progress, step_s: f64, setup: &Setup) -> bool {
        let mut from = self.raw.complete();
        // Time without data, which between two files may be years, is passed in one step.
        if self.raw.is_idle_for(self.span_s(setup).end) {
            let next = self.raw.next_start().filter(|&it| it <= progress.network);
            from = from.max(next.unwrap_or(progress.horizon));
        }
        let backprojector = &mut self.backprojector;
        let has_moved = (self.raw).release(progress, from.plus_seconds(step_s), setup, |segment| {
            if let Some(backprojector) = backprojector {
                push(backprojector, segment, setup);
            }
        });
        if let Some(backprojector) = backprojector.as_mut().filter(|_| has_moved) {
            (self.arbiter).take_backprojected(backprojector.advance(self.raw.complete()));
        }
        has_moved
    }

    /// Turns the report of the templates' resolver into that of the engine.
    pub fn report(&mut self, matched: Report, network: Time, setup: &Setup) -> Report {
        let backprojected = self.backprojector.as_ref();
        let searched = backprojected.map_or(Time::MAX, Backprojector::settled);
        self.arbiter.take_matched(matched.finals);
        let standing = self.arbiter.decide(matched.settled, searched, setup);
        self.unmeasured.extend(standing);

        let mut finals = Vec::new();
        for mut detection in std::mem::take(&mut self.unmeasured) {
            let later = self.arbiter.following(&detection.event, setup);
            let size = magnitude::measure(&detection.event, &later, &self.raw, setup);
            let spans = waveform_spans(&detection.event, setup).into_values();
            if spans.map(|span| span.end).fold(size.needs_until, Time::max) > self.raw.complete() {
                self.unmeasured.push(detection);
                continue;
            }
            size.apply(&mut detection.event, setup);
            if !self.arbiter.is_too_close(&detection.event, setup) {
                finals.push(self.with_waveforms(detection, setup));
            }
        }

        let waiting = self.unmeasured.iter().map(|it| it.event.time);
        let open = waiting.chain(self.arbiter.earliest_undecided());
        let settled = open.fold(matched.settled.min(searched), Time::min);
        self.settled = self.settled.max(settled);
        let preview = matched.preview.map(|it| self.preview(it, network, setup));
        self.arbiter.forget_before(self.settled, setup);
        let kept_from = setup.margins.around(self.settled, [0.0; 2]).start;
        self.raw
            .forget_before(kept_from.plus_seconds(-LONGEST_LEAD_S));
        Report {
            finals,
            preview,
            settled: self.settled,
            is_flushed: false,
        }
    }

    /// The events that would stand if nothing more came.
    fn preview(&mut self, matched: Vec<Event>, network: Time, setup: &Setup) -> Vec<Event> {
        let mut draft = self.arbiter.without_waveforms();
        draft.take_matched(
            matched
                .into_iter()
                .map(Detection::without_waveforms)
                .collect(),
        );
        if let Some(backprojector) = &mut self.backprojector {
            draft.take_backprojected(backprojector.preview());
        }
        let standing = draft.decide(Time::MAX, Time::MAX, setup);
        let events = self.unmeasured.iter().chain(&standing);
        let mut events: Vec<_> = events.map(|it| it.event.clone()).collect();
        let earlier = std::mem::take(&mut self.previewed);
        for event in &mut events {
            let is_current = |it: &&Previewed| {
                it.origin == event.time
                    && (it.is_complete || network.seconds_since(it.measured_at) < REMEASURE_S)
            };
            let previewed = earlier.iter().find(is_current).cloned().unwrap_or_else(|| {
                let later = draft.following(event, setup);
                let size = magnitude::measure(event, &later, &self.raw, setup);
                Previewed {
                    origin: event.time,
                    measured_at: network,
                    is_complete: size.needs_until <= self.raw.complete(),
                    size,
                }
            });
            previewed.size.apply(event, setup);
            event.status = Status::Preliminary;
            self.previewed.push(previewed);
        }
        events.retain(|event| !draft.is_too_close(event, setup));
        events
    }

    /// Makes an event final. One that no template matched gets the raw samples of the stations
    /// that picked it.
    fn with_waveforms(&self, mut detection: Detection, setup: &Setup) -> Detection {
        for (station, span) in waveform_spans(&detection.event, setup) {
            detection.waveforms.extend(self.raw.read(station, &span));
        }
        Segment::sort(&mut detection.waveforms);
        detection.event.status = Status::Final;
        detection
    }
}

/// The times to keep of each station that picked a backprojected event.
fn waveform_spans<'a>(event: &'a Event, setup: &Setup) -> BTreeMap<&'a StationId, Range<Time>> {
    let network = &setup.network;
    let picks = event.picks.iter();
    let picks = picks.filter(|_| event.method == Method::Backprojection);
    let span = |pick: &'a Arrival| {
        let sensor = network.inventory.position(&pick.station, event.time)?;
        let onset_s = |phase| network.model.ray(phase, &event.position(), &sensor).time_s;
        let onsets_s = [Phase::P, Phase::S].map(onset_s);
        Some((&pick.station, setup.margins.around(event.time, onsets_s)))
    };
    picks.filter_map(span).collect()
}

fn push(backprojector: &mut Backprojector, segment: &Segment, setup: &Setup) {
    let id = &segment.channel;
    if let Some(site) = setup.network.site(id, segment.start) {
        backprojector.push(segment, site.instrument.is_vertical(id));
    }
}
