//! Works out from the records received how far the data has come. It owns no socket or clock.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::time::Duration;

use aftermatch_core::{ChannelId, Segment, StationId, Time};
use aftermatch_engine::{NetworkClock, Progress};

use super::misdated::DateFilter;
use super::status::LogLine;
use crate::channel_selection::ChannelSelection;
use crate::cluster::Misdated;

/// How far the data has come, and whether it has stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StreamState {
    pub progress: Progress,
    /// Every station has been silent for far longer than usual.
    pub is_stalled: bool,
}

/// Tracks the network's time, and passes on the records `T` whose dates fit it. In its methods,
/// `now` is the time since any fixed instant.
pub struct ProgressTracker<T> {
    clock: NetworkClock,
    filter: DateFilter<T>,
    selection: ChannelSelection,
    max_wait: Duration,
    last: Option<StreamState>,
    /// The stations that the log has named as far from the network's time, with when they last were.
    far_stations: BTreeMap<StationId, Duration>,
    log: Vec<LogLine>,
}

impl<T: Borrow<Segment>> ProgressTracker<T> {
    /// `since` is the time from which the servers are asked for data.
    pub fn new(selection: ChannelSelection, max_wait_s: f64, since: Option<Time>) -> Self {
        let max_wait = Duration::from_secs_f64(max_wait_s);
        Self {
            clock: NetworkClock::new(selection.quorum(), max_wait),
            filter: DateFilter::new(max_wait, since),
            selection,
            max_wait,
            last: None,
            far_stations: BTreeMap::new(),
            log: Vec::new(),
        }
    }

    pub fn selection(&self) -> &ChannelSelection {
        &self.selection
    }

    pub fn last(&self) -> Option<StreamState> {
        self.last
    }

    pub fn misdated(&self) -> BTreeMap<ChannelId, Misdated> {
        self.filter.misdated()
    }

    pub fn handle_selection(&mut self, selection: ChannelSelection) {
        self.clock.set_quorum(selection.quorum());
        self.selection = selection;
    }

    /// Takes a record before its aliases are resolved, and returns the records to use. The wait for
    /// other stations is counted from `now`, so that time spent in our queue does not mark them late.
    pub fn handle_record(&mut self, record: T, now: Duration) -> Vec<T> {
        let segment = record.borrow();
        let channel = self.selection.aliases.resolve(segment.channel.clone());
        if !self.selection.has_station(&channel.station) {
            return vec![record];
        }
        let times = segment.start..segment.end();
        let passed = self.filter.push(channel, times, record, now);
        self.advance_clock(&passed, now);
        passed
    }

    /// Ends a turn. Returns records that were held and are now to be used, and then the state, which
    /// is `None` until enough stations have sent data.
    pub fn poll(&mut self, now: Duration) -> (Vec<T>, Option<StreamState>) {
        if self.filter.has_majority_gone_back() {
            let line = "most stations have gone back in time, and the network's time follows them";
            self.log.push(LogLine::Warning(line.to_owned()));
            self.filter.restart();
            self.clock = NetworkClock::new(self.selection.quorum(), self.max_wait);
            self.last = None;
        }
        let network = self.clock.poll_progress(now).map(|it| it.network);
        let released = (self.filter).poll(network, self.selection.stations().len(), now);
        self.advance_clock(&released, now);
        for (station, offset_s) in self.filter.take_offsets(now) {
            self.note_far(station, offset_s, now);
        }
        let is_stalled = self.clock.has_stalled(now);
        let state = (self.clock.poll_progress(now)).map(|progress| StreamState {
            progress,
            is_stalled,
        });
        if let Some(state) = state.filter(|_| is_stalled)
            && self.last.is_none_or(|last| !last.is_stalled)
        {
            let line = format!("the data has stopped at {}", state.progress.network);
            self.log.push(LogLine::Warning(line));
        }
        self.last = state.or(self.last);
        (released, state)
    }

    /// What is to be logged since the last call.
    pub fn take_log(&mut self) -> Vec<LogLine> {
        std::mem::take(&mut self.log)
    }

    fn advance_clock(&mut self, records: &[T], now: Duration) {
        for segment in records.iter().map(T::borrow) {
            let station = self
                .selection
                .aliases
                .resolve(segment.channel.clone())
                .station;
            let end = segment.end();
            self.clock.handle_record(&station, end, now);
            let Some(StreamState { progress, .. }) = self.last else {
                continue;
            };
            if progress.horizon.seconds_since(end) > self.filter.far_s() {
                self.note_far(station, end.seconds_since(progress.network), now);
            } else if (self.far_stations.get(&station))
                .is_some_and(|&last| last + self.max_wait <= now)
            {
                self.far_stations.remove(&station);
                let line = format!("{station} is back at the network's time");
                self.log.push(LogLine::Info(line));
            }
        }
    }

    fn note_far(&mut self, station: StationId, offset_s: f64, now: Duration) {
        if self.far_stations.insert(station.clone(), now).is_none() {
            let (side, advice) = match offset_s > 0.0 {
                true => ("ahead of", "check its clock"),
                false => ("behind", "its data is late, or its clock is wrong"),
            };
            let size_s = offset_s.abs();
            let line = format!("{station} is {size_s:.0} s {side} the network's time; {advice}");
            self.log.push(LogLine::Warning(line));
        }
    }
}
