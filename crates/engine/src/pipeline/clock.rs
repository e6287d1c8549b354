//! The network's own time, and how long the monitor waits for the stations behind it.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use aftermatch_core::{StationId, Time};

/// A station that is this far behind the network in data time is no longer waited for. This bounds
/// the records of other stations that are buffered while a backlog arrives quickly.
const MAX_LEAD_S: f64 = 1800.0;
/// A station that is this far before the horizon has no say in the network's time. One that is less
/// late has, so that a majority takes the time back from a minority whose clocks are a little fast.
const MAX_VOTER_DELAY_S: f64 = 120.0;
/// The least silence that counts as the stream having stopped.
const MIN_SILENCE: Duration = Duration::from_secs(5);

/// How far the data has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Progress {
    /// The newest time that most stations have reached.
    pub network: Time,
    /// Data that has not arrived by now and starts before this is taken as missing.
    pub horizon: Time,
}

impl Progress {
    /// For records that come in order of their start, of which the last started at `time`.
    pub fn sorted(time: Time) -> Self {
        Self {
            network: time,
            horizon: time,
        }
    }
}

/// Works out [`Progress`] for live data. `now` is the time since any fixed instant.
///
/// The network is at the time that more than half of the stations now sending have reached. It
/// never goes back. The caller must keep records that are dated far ahead from the clock, because
/// they look like a backlog that arrives unevenly.
///
/// The wait is measured on the wall clock. A replay or a backlog at any speed therefore loses no
/// data when its stations drift apart in data time.
pub struct NetworkClock {
    max_wait: Duration,
    /// When each station reached which time, back to the last entry older than the wait. Both
    /// increase, and no list is empty.
    stations: HashMap<StationId, VecDeque<(Duration, Time)>>,
    /// The fewest stations that can move the network's time, however many are silent.
    quorum: usize,
    progress: Option<Progress>,
    last_arrival: Option<Duration>,
    /// The longest recent pause between two records. It decays with each record.
    usual_pause: Duration,
}

impl NetworkClock {
    pub fn new(quorum: usize, max_wait: Duration) -> Self {
        Self {
            max_wait,
            stations: HashMap::new(),
            quorum,
            progress: None,
            last_arrival: None,
            usual_pause: Duration::ZERO,
        }
    }

    pub fn set_quorum(&mut self, quorum: usize) {
        self.quorum = quorum;
    }

    /// Takes a record of `station` that ends at `end`.
    pub fn handle_record(&mut self, station: &StationId, end: Time, now: Duration) {
        let history = self.stations.entry(station.clone()).or_default();
        if history.back().is_none_or(|&(_, reached)| end > reached) {
            history.push_back((now, end));
            let expired = history.partition_point(|&(when, _)| when + self.max_wait <= now);
            history.drain(..expired.saturating_sub(1));
        }
        let pause = self
            .last_arrival
            .replace(now)
            .map_or(Duration::ZERO, |last| now.saturating_sub(last));
        self.usual_pause = self.usual_pause.mul_f64(0.99).max(pause.min(self.max_wait));
    }

    /// `None` until enough stations have sent data.
    pub fn poll_progress(&mut self, now: Duration) -> Option<Progress> {
        let quorum = self.quorum.max(1);
        let newest = self.reached_by(quorum, now)?;
        let old = self.progress.unwrap_or(Progress::sorted(Time::MIN));
        let too_late =
            (old.horizon.plus_seconds(-MAX_VOTER_DELAY_S)).max(newest.plus_seconds(-MAX_LEAD_S));
        let latest = || self.stations.values().filter_map(VecDeque::back);
        let last_advance = latest().map(|&(when, _)| when).max()?;
        let voters = latest()
            .filter(|&&(when, reached)| when + self.max_wait > last_advance && reached >= too_late);
        let majority = quorum.max(voters.count() / 2 + 1);

        let network = self.reached_by(majority, now)?.max(old.network);
        // Today's majority is also used for the past, so that a station that has stopped is waited
        // for only once.
        let waited_for = (now.checked_sub(self.max_wait))
            .and_then(|then| self.reached_by(majority, then))
            .unwrap_or(Time::MIN);
        let horizon = (old.horizon.max(waited_for)).max(network.plus_seconds(-MAX_LEAD_S));
        Some(*self.progress.insert(Progress { network, horizon }))
    }

    /// The newest time that `count` stations had reached at `then`.
    fn reached_by(&self, count: usize, then: Duration) -> Option<Time> {
        let reached = |history: &VecDeque<(Duration, Time)>| {
            let later = history.partition_point(|&(when, _)| when <= then);
            Some(history[later.checked_sub(1)?].1)
        };
        let mut times: Vec<Time> = self.stations.values().filter_map(reached).collect();
        times.sort_by(|a, b| b.cmp(a));
        times.get(count - 1).copied()
    }

    /// Whether every station has been silent for far longer than usual.
    pub fn has_stalled(&self, now: Duration) -> bool {
        let limit = (3 * self.usual_pause).max(MIN_SILENCE).min(self.max_wait);
        self.last_arrival.is_some_and(|last| now >= last + limit)
    }
}
