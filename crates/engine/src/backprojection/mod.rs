//! Finds earthquakes without templates, by backprojection: each station's P and S onset functions
//! are delayed by the travel times from a grid of trial sources, and summed.
//!
//! The stages are, in order: `energy`, `onsets`, `stack`, `significance`, `distant` and `locate`.
//! `search` drives the last four. Time is counted in ticks, whose length follows the
//! grid's step, so that the same constants serve networks of every size.

mod distant;
mod energy;
mod grid;
mod locate;
mod onsets;
mod region;
mod search;
mod settings;
mod significance;
mod stack;

use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::{
    Arrival, ChannelId, ChannelMatch, Event, Flag, Method, Segment, Status, Time, rounded,
};

pub use grid::SourceGrid;
use grid::{PHASES, two_digits};
use locate::OnsetPick;
use onsets::{BEFORE, Channels, LOOK_AHEAD};
use region::MIN_STATIONS;
use search::{Criteria, Found, HISTORY, Search, log_trials_per_day};
pub use settings::BackprojectionSettings;

/// A location may put the origin time this many ticks before that of its peak.
const ORIGIN_SHIFT: i64 = 16;
/// A preview is made again once the data has come this much further.
const PREVIEW_EVERY_S: f64 = 1.0;
/// A preliminary event needs this many times the significance of a final one, since the stations
/// that could disprove it may have no data yet.
const PREVIEW_FACTOR: f64 = 1.5;
/// It also needs P picks at this share of its stations. The first few P waves of an earthquake fit
/// the S times of an earlier one just as well.
const PREVIEW_P_SHARE: f64 = 0.7;
/// A preview is made often, so it searches only every second node each way.
const PREVIEW_STRIDE: i32 = 2;

/// Give it each channel's records in order with [`Self::push`], and then call [`Self::advance`].
/// Its events have no magnitude.
#[derive(Clone)]
pub(crate) struct Backprojector {
    grid: Arc<SourceGrid>,
    criteria: Criteria,
    /// In the order of the grid's stations.
    stations: Vec<Channels>,
    /// `None` while there is no data to search.
    search: Option<Search>,
    /// The tick before which all energy is known.
    complete: i64,
    /// The last preview, and the newest tick that it had.
    preview: Option<(i64, Vec<Event>)>,
}

impl Backprojector {
    pub fn new(grid: Arc<SourceGrid>, false_alarms_per_day: f64, min_stations: usize) -> Self {
        Self {
            criteria: Criteria {
                nepers: (log_trials_per_day(&grid) - false_alarms_per_day.ln()).max(1.0),
                stations: min_stations.max(MIN_STATIONS),
                stride: 1,
                p_share: 0.0,
            },
            stations: vec![Channels::new(); grid.stations.len()],
            grid,
            search: None,
            complete: i64::MIN / 2,
            preview: None,
        }
    }

    pub fn grid(&self) -> &Arc<SourceGrid> {
        &self.grid
    }

    /// Takes a channel's next samples. Those of a station that the grid lacks are ignored.
    pub fn push(&mut self, segment: &Segment, is_vertical: bool) {
        let grid = &self.grid;
        if let Ok(station) = grid.stations.binary_search(&segment.channel.station) {
            let energy = self.stations[station].entry(segment.channel.clone());
            let energy = energy.or_default();
            energy.is_vertical = is_vertical;
            energy.push(segment, grid.ticks, grid.band_hz);
        }
    }

    /// Returns the events that are now final, given that every sample before `complete` has been
    /// pushed.
    pub fn advance(&mut self, complete: Time) -> Vec<Event> {
        let grid = Arc::clone(&self.grid);
        let energies = self.stations.iter().flat_map(Channels::values);
        let open = energies.map(|energy| energy.open_from(complete, grid.ticks));
        let open = open.min().unwrap_or(grid.ticks.index(complete));
        self.complete = self.complete.max(open);
        let known = self.complete - LOOK_AHEAD;

        let mut found = Vec::new();
        if let Some(held) = self.held() {
            // The search starts afresh after a long time without data.
            let is_over = |search: &mut Search| search.onsets.span().end + HISTORY < held.start;
            if let Some(mut search) = self.search.take_if(is_over) {
                let end = search.onsets.span().end;
                found = search.run(&grid, self.criteria, end, i64::MAX);
            }
            if held.start < known {
                let search = (self.search).get_or_insert_with(|| Search::new(&grid, held.start));
                search.onsets.extend(&self.stations, known.min(held.end));
            }
        }
        if let Some(search) = &mut self.search {
            let end = search.onsets.span().end;
            found.extend(search.run(&grid, self.criteria, end, known));
        }
        let events: Vec<_> = found.iter().map(|it| self.event(it)).collect();
        let needed_from = self.frontier().min(known - BEFORE - 1);
        let energies = self.stations.iter_mut().flat_map(Channels::values_mut);
        energies.for_each(|energy| energy.forget_before(needed_from));
        self.preview.take_if(|_| !events.is_empty());
        events
    }

    /// Every event with its origin before this time has been returned by [`Self::advance`].
    pub fn settled(&self) -> Time {
        self.grid.ticks.time(self.frontier() - ORIGIN_SHIFT)
    }

    /// Every peak before this tick has been decided.
    fn frontier(&self) -> i64 {
        let to_come = self.complete - Search::look_ahead(&self.grid) - LOOK_AHEAD;
        let open = (self.search.as_ref()).filter(|it| it.frontier() < it.onsets.span().end);
        open.map_or(to_come, Search::frontier)
    }

    /// The clear events in the data that is not settled yet.
    pub fn preview(&mut self) -> Vec<Event> {
        let Some(held) = self.held() else {
            return Vec::new();
        };
        let grid = &self.grid;
        let due = held.end - grid.ticks.samples(PREVIEW_EVERY_S);
        if let Some((_, events)) = self.preview.as_ref().filter(|(made, _)| *made > due) {
            return events.clone();
        }
        let mut search = (self.search.clone()).unwrap_or_else(|| Search::new(grid, held.start));
        search.onsets.extend(&self.stations, held.end);
        let criteria = Criteria {
            nepers: PREVIEW_FACTOR * self.criteria.nepers,
            stride: PREVIEW_STRIDE,
            p_share: PREVIEW_P_SHARE,
            ..self.criteria
        };
        let found = search.run(grid, criteria, held.end, i64::MAX);
        let events: Vec<_> = found.iter().map(|it| self.event(it)).collect();
        self.preview = Some((held.end, events.clone()));
        events
    }

    /// The data that decides an origin time, in seconds from it.
    pub fn span_s(&self) -> Range<f64> {
        let seconds = |ticks: i64| self.grid.ticks.seconds(ticks as f64);
        let lag = Search::longest_lag(&self.grid) + LOOK_AHEAD + ORIGIN_SHIFT;
        -seconds(HISTORY + BEFORE)..seconds(lag)
    }

    /// The ticks for which any channel holds energy.
    fn held(&self) -> Option<Range<i64>> {
        let energies = self.stations.iter().flat_map(Channels::values);
        (energies.filter_map(|energy| energy.span()))
            .reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
    }

    fn event(&self, found: &Found) -> Event {
        let Found {
            location,
            significance,
        } = found;
        let grid = &*self.grid;
        let time = |tick: i64, fraction: f64| {
            let time = grid.ticks.time(tick);
            time.plus_seconds(grid.ticks.seconds(fraction))
                .round_to_micros()
        };
        let arrival = |pick: &OnsetPick| Arrival {
            station: grid.stations[pick.station].clone(),
            phase: PHASES[pick.phase],
            time: time(pick.tick, 0.5),
            cc: 0.0,
            residual_s: rounded(grid.ticks.seconds(location.residual(grid, pick)), 5),
            channels: self.picked_channels(pick),
        };
        let mut picks: Vec<_> = location.picks.iter().map(arrival).collect();
        picks.sort_by_key(|pick| pick.time);
        let position = grid.region.centre.moved(location.place).rounded();
        let uncertainty = location.uncertainty(grid);
        let flags = [
            (!grid.region.contains(location.place)).then_some(Flag::GridEdge),
            (uncertainty.depth_km.is_none()).then_some(Flag::DepthUnresolved),
        ];
        let false_alarms_per_day = (log_trials_per_day(grid) - significance.nepers).exp();
        Event {
            id: String::new(),
            revision: 0,
            status: Status::Preliminary,
            time: time(location.base, location.origin.max(-ORIGIN_SHIFT as f64)),
            latitude: position.latitude,
            longitude: position.longitude,
            depth_km: position.depth_km,
            magnitude: None,
            magnitude_type: None,
            magnitude_local: None,
            cc: 0.0,
            mad_ratio: rounded(significance.mad_ratio, 1),
            threshold_cc: None,
            method: Method::Backprojection,
            template: String::new(),
            stations: significance.stations.max(location.stations()),
            supporting_stations: Some(location.stations()),
            channels: significance.terms,
            magnitude_rms: None,
            event_type: None,
            catalog_id: None,
            band_hz: grid.band_hz,
            false_alarms_per_day: two_digits(false_alarms_per_day.max(1e-12)),
            uncertainty: Some(uncertainty),
            flags: flags.into_iter().flatten().collect(),
            picks,
            origins: Vec::new(),
            relocation: None,
            repeater: None,
            backfilled: false,
            verdict: None,
            merged_into: None,
        }
    }

    /// The channels that gave a pick: the components of its phase that have data there, or else
    /// the others.
    fn picked_channels(&self, pick: &OnsetPick) -> Vec<ChannelMatch> {
        let channels = self.stations[pick.station].iter();
        let live = channels.filter(|(_, energy)| energy.has_data_at(pick.tick));
        let (own, others): (Vec<_>, Vec<_>) =
            live.partition(|(_, energy)| energy.is_vertical == (pick.phase == 0));
        let unmatched = |(id, _): (&ChannelId, _)| ChannelMatch {
            channel: id.clone(),
            cc: 0.0,
        };
        let used = if own.is_empty() { others } else { own };
        used.into_iter().map(unmatched).collect()
    }
}
