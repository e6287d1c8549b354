//! The network's own time, and how long the monitor waits for the stations behind it.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use aftermatch_core::{StationId, Time};

/// A station that is this far behind the network in data time is no longer waited for. This bounds
/// the records of other stations that are buffered while a backlog arrives quickly.
const MAX_LEAD_S: f64 = 1800.0;
/// The least silence that counts as the stream having stopped.
const MIN_SILENCE: Duration = Duration::from_secs(5);

/// How far the data has come.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Progress {
    /// The newest time that enough stations agree on.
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
/// The wait is measured on the wall clock. A replay or a backlog at any speed therefore loses no
/// data when its stations drift apart in data time.
pub struct NetworkClock {
    max_wait: Duration,
    /// The end times of each station's last two records. The earlier one is used, so that a single
    /// misdated record has no effect.
    stations: HashMap<StationId, [Time; 2]>,
    /// The network is at the time that this many stations have reached, so that one station with
    /// a wrong clock cannot move it. A smaller network needs all of its own.
    quorum: usize,
    /// When the network reached which time, back to the last entry older than the wait.
    history: VecDeque<(Duration, Time)>,
    last_arrival: Option<Duration>,
    /// The longest recent pause between two records. It decays with each record.
    usual_pause: Duration,
}

impl NetworkClock {
    pub fn new(min_stations: usize, max_wait: Duration) -> Self {
        Self {
            max_wait,
            stations: HashMap::new(),
            quorum: min_stations.max(2),
            history: VecDeque::new(),
            last_arrival: None,
            usual_pause: Duration::ZERO,
        }
    }

    /// Adds a station to those whose records advance the clock.
    pub fn watch(&mut self, station: &StationId) {
        self.stations
            .entry(station.clone())
            .or_insert([Time::MIN; 2]);
    }

    /// Takes a record of `station` that ends at `end`.
    pub fn handle_record(&mut self, station: &StationId, end: Time, now: Duration) {
        let Some(ends) = self.stations.get_mut(station) else {
            return;
        };
        *ends = [ends[1], end];
        let pause = self
            .last_arrival
            .replace(now)
            .map_or(Duration::ZERO, |last| now.saturating_sub(last));
        self.usual_pause = self.usual_pause.mul_f64(0.99).max(pause.min(self.max_wait));
    }

    /// `None` until enough stations have sent data.
    pub fn poll_progress(&mut self, now: Duration) -> Option<Progress> {
        let mut reached: Vec<Time> = self
            .stations
            .values()
            .map(|ends| ends[0].min(ends[1]))
            .collect();
        reached.sort_by(|a, b| b.cmp(a));
        let agreed = *reached.get(self.quorum.min(reached.len()).checked_sub(1)?)?;
        if agreed > self.history.back().map_or(Time::MIN, |&(_, time)| time) {
            self.history.push_back((now, agreed));
        }
        let expired = |&(when, _): &(Duration, Time)| when + self.max_wait <= now;
        self.history
            .drain(..self.history.partition_point(expired).saturating_sub(1));
        let network = self.history.back()?.1;
        let waited_for = self
            .history
            .front()
            .filter(|entry| expired(entry))
            .map(|&(_, time)| time);
        let horizon = waited_for
            .unwrap_or(Time::MIN)
            .max(network.plus_seconds(-MAX_LEAD_S));
        Some(Progress { network, horizon })
    }

    /// Whether every station has been silent for far longer than usual.
    pub fn has_stalled(&self, now: Duration) -> bool {
        let limit = (3 * self.usual_pause).max(MIN_SILENCE).min(self.max_wait);
        self.last_arrival.is_some_and(|last| now >= last + limit)
    }
}
