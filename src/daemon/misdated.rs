//! Keeps records with a wrong date from the archive, the engine and the network's clock.
//!
//! Such a record would otherwise wait for its date, and then displace the true record of that time.
//!
//! A record that leaps far ahead of both its channel and the network is held, since it may also be
//! the first after a gap. What follows decides:
//!
//! | what follows | the held records are |
//! |---|---|
//! | the network catches up, or most stations leap too and stay there | passed on |
//! | the channel steps back, or stays as far ahead while the network goes on | dropped |

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use aftermatch_core::{ChannelId, StationId, Time};

use crate::cluster::Misdated;

/// Stations with right clocks differ by less than this, unless the wait for them is set longer.
const FAR_S: f64 = 60.0;
/// The most records held for a channel, which is about two hours at 100 Hz.
const MAX_HELD: usize = 2048;
/// A record that is held for less than this may only be the first to arrive after a gap.
const BRIEF_HOLD: Duration = Duration::from_secs(5);

/// Repeats and backlogs are also dated behind the network, but do not come alone for this long.
const LASTING_STEP_BACK: Duration = Duration::from_secs(60);

/// Give it each record with [`Self::push`], and call [`Self::poll`] after each turn. In its methods,
/// `now` is the time since any fixed instant.
pub struct DateFilter<T> {
    max_wait: Duration,
    far_s: f64,
    /// The time from which the servers were asked for data.
    since: Option<Time>,
    channels: BTreeMap<ChannelId, Channel<T>>,
    /// Where most stations' data began. Every record is held until this is known.
    began: Option<Time>,
    /// The newest time that is known to be right, and when it became so.
    reached: (Time, Duration),
}

struct Channel<T> {
    /// The end of the newest record passed on.
    passed: Option<Time>,
    held: VecDeque<Held<T>>,
    /// The start of the record with which it leapt, and when that came.
    leap: (Time, Duration),
    /// How far ahead of the network a record was dated that has been dropped since the last poll.
    dropped_offset_s: Option<f64>,
    behind: Option<Behind>,
    /// Whether it has ever sent a record at the network's time.
    was_in_step: bool,
    /// Whether a record has been dropped since one was last passed on.
    is_dropping: bool,
    misdated: Misdated,
}

/// A run of records that are far behind the network, and are not a backlog.
struct Behind {
    /// The end of the first.
    end: Time,
    /// When the first and the last came.
    arrivals: Range<Duration>,
}

struct Held<T> {
    record: T,
    times: Range<Time>,
    /// The network's time when it came.
    network: Time,
}

impl<T> DateFilter<T> {
    pub fn new(max_wait: Duration, since: Option<Time>) -> Self {
        Self {
            max_wait,
            far_s: FAR_S.max(max_wait.as_secs_f64()),
            since,
            channels: BTreeMap::new(),
            began: None,
            reached: (Time::MIN, Duration::ZERO),
        }
    }

    pub fn far_s(&self) -> f64 {
        self.far_s
    }

    /// Returns the records to pass on: this one with any held before it, or none.
    pub fn push(&mut self, id: ChannelId, times: Range<Time>, record: T, now: Duration) -> Vec<T> {
        let (network, reached_at) = self.reached;
        let far_s = self.far_s;
        let channel = self.channels.entry(id).or_insert_with(Channel::new);
        let steps_back = |last: &Held<T>| last.times.start.seconds_since(times.end) > far_s;
        if self.began.is_some() && channel.held.back().is_some_and(steps_back) {
            channel.drop_oldest(channel.held.len());
        }
        // After an outage, the data rightly goes on as much later as the outage lasted.
        let expected = network.plus_seconds(now.saturating_sub(reached_at).as_secs_f64());
        let expected = expected.max(channel.passed.unwrap_or(Time::MIN));
        let is_ahead = times.start.seconds_since(expected) > far_s;
        // Old data may be a station's backlog, unless none was asked for or the channel has already
        // sent newer.
        let first = self
            .began
            .map(|began| began.min(self.since.unwrap_or(began)));
        let is_before_all = first.is_some_and(|first| {
            first.seconds_since(times.end) > far_s
                && (self.since.is_none() || channel.passed > Some(first))
        });
        let lag_s = network.seconds_since(times.end);
        let next = channel.passed.max(first).unwrap_or(Time::MIN);
        let has_stepped_back = next.seconds_since(times.end) > far_s;
        channel.was_in_step |= lag_s.abs() <= far_s;
        // A backlog goes on from where the channel was in step, or comes faster than real time.
        let is_behind = lag_s > far_s && (has_stepped_back || !channel.was_in_step);
        let is_steady = |run: &Behind| {
            let gain_s = times.end.seconds_since(run.end)
                - now.saturating_sub(run.arrivals.start).as_secs_f64();
            has_stepped_back || gain_s < FAR_S / 2.0
        };
        let run = channel.behind.take().filter(is_steady);
        let (end, from) = run.map_or((times.end, now), |run| (run.end, run.arrivals.start));
        channel.behind = is_behind.then_some(Behind {
            end,
            arrivals: from..now,
        });
        let held = Held {
            record,
            times,
            network,
        };
        if is_before_all {
            channel.count_dropped(&held);
            return Vec::new();
        }
        if channel.held.is_empty() {
            channel.leap = (held.times.start, now);
        }
        channel.held.push_back(held);
        if self.began.is_some() && !is_ahead {
            return channel.release();
        }
        channel.drop_oldest(channel.held.len().saturating_sub(MAX_HELD));
        Vec::new()
    }

    /// Returns the held records that have proved right. `network` is the time that the records
    /// passed on so far have reached, and `listed` is the number of stations asked for.
    pub fn poll(&mut self, network: Option<Time>, listed: usize, now: Duration) -> Vec<T> {
        if self.began.is_none() {
            self.began = self.beginning(listed, now);
        }
        let Some(began) = self.began else {
            return Vec::new();
        };
        let reached = began.max(network.max(self.majority_time()).unwrap_or(began));
        if reached > self.reached.0 {
            self.reached = (reached, now);
        }
        let (reached, _) = self.reached;
        let mut released = Vec::new();
        for channel in self.channels.values_mut() {
            let Some((first, last)) = channel.held.front().zip(channel.held.back()) else {
                continue;
            };
            if first.times.start.seconds_since(reached) <= self.far_s {
                released.append(&mut channel.release());
                continue;
            }
            let newest = last.times.end;
            for held in &mut channel.held {
                held.network = held.network.max(began);
            }
            // A network that is working through a backlog gains on a channel that is right.
            let has_kept_ahead = |held: &&Held<T>| {
                let advance_s = reached.seconds_since(held.network);
                advance_s > self.far_s && newest.seconds_since(held.times.end) > advance_s / 2.0
            };
            channel.drop_oldest(channel.held.iter().take_while(has_kept_ahead).count());
        }
        released
    }

    /// The stations that have had a record dropped since the last call, or held for long, each with
    /// how far it is ahead of the network in seconds.
    pub fn take_offsets(&mut self, now: Duration) -> Vec<(StationId, f64)> {
        let has_begun = self.began.is_some();
        let offset = |(id, channel): (&ChannelId, &mut Channel<T>)| {
            let is_long = has_begun && channel.leap.1 + BRIEF_HOLD <= now;
            let held = channel.held.back().filter(|_| is_long).map(Held::offset_s);
            Some((
                id.station.clone(),
                channel.dropped_offset_s.take().or(held)?,
            ))
        };
        self.channels.iter_mut().filter_map(offset).collect()
    }

    /// Whether most stations have gone back in time and stayed there, so that the network's time was
    /// wrong or the stream has started again.
    pub fn has_majority_gone_back(&self) -> bool {
        let has_gone_back = |channel: &Channel<T>| {
            (channel.behind.as_ref())
                .is_some_and(|it| it.arrivals.start + LASTING_STEP_BACK <= it.arrivals.end)
        };
        if !self.channels.values().any(has_gone_back) {
            return false;
        }
        let stations = self.by_station(|channel| Some(has_gone_back(channel)));
        stations[stations.len() / 2]
    }

    /// Forgets every time, and keeps the counts.
    pub fn restart(&mut self) {
        let channels = std::mem::take(&mut self.channels).into_iter();
        let counted = channels.map(|(id, old)| {
            (
                id,
                Channel {
                    misdated: old.misdated,
                    ..Channel::new()
                },
            )
        });
        *self = Self {
            channels: counted.collect(),
            ..Self::new(self.max_wait, None)
        };
    }

    pub fn misdated(&self) -> BTreeMap<ChannelId, Misdated> {
        let channels = self
            .channels
            .iter()
            .filter(|(_, it)| it.misdated.records > 0);
        channels.map(|(id, it)| (id.clone(), it.misdated)).collect()
    }

    /// Where the data begins, once most of the `listed` stations agree or the rest have been waited
    /// for.  Of two equal groups the earlier is taken.
    fn beginning(&self, listed: usize, now: Duration) -> Option<Time> {
        let starts = self.by_station(|channel| Some(channel.held.back()?.times.start));
        let middle = *starts.get(starts.len() / 2)?;
        let is_near = |start: &&Time| start.seconds_since(middle).abs() <= self.far_s;
        let is_agreed = 2 * starts.iter().filter(is_near).count() > listed;
        let firsts = self.by_station(|channel| Some(channel.held.front()?.times.start));
        let first = *firsts.get(firsts.len() / 2)?;
        let heard = self.channels.values().filter(|it| !it.held.is_empty());
        let first_arrival = heard.map(|it| it.leap.1).min()?;
        let has_waited = first_arrival + self.max_wait <= now
            || middle.seconds_since(first) >= self.max_wait.as_secs_f64();
        (is_agreed || has_waited).then_some(first)
    }

    /// While records are held: the time that more than half of all stations ever heard have reached.
    /// A leap counts once the channel has sent data for a while at its new time.
    fn majority_time(&self) -> Option<Time> {
        if self.channels.values().all(|it| it.held.is_empty()) {
            return None;
        }
        let times = self.by_station(|channel| {
            let newest = channel.held.back().map(|held| held.times.end);
            let lasting = newest.filter(|end| end.seconds_since(channel.leap.0) > self.far_s);
            Some(lasting.or(channel.passed).unwrap_or(Time::MIN))
        });
        times.get(times.len() / 2).copied()
    }

    /// The greatest `value` of each station's channels, in descending order.
    fn by_station<V: Copy + Ord>(&self, value: impl Fn(&Channel<T>) -> Option<V>) -> Vec<V> {
        let mut greatest = BTreeMap::new();
        for (id, channel) in &self.channels {
            let station = greatest.entry(&id.station).or_default();
            *station = value(channel).max(*station);
        }
        let mut values: Vec<V> = greatest.into_values().flatten().collect();
        values.sort_by(|a, b| b.cmp(a));
        values
    }
}

impl<T> Channel<T> {
    fn new() -> Self {
        Self {
            passed: None,
            held: VecDeque::new(),
            leap: (Time::MIN, Duration::ZERO),
            dropped_offset_s: None,
            behind: None,
            was_in_step: false,
            is_dropping: false,
            misdated: Misdated::default(),
        }
    }

    fn release(&mut self) -> Vec<T> {
        self.is_dropping = false;
        self.passed = self.passed.max(self.held.back().map(|held| held.times.end));
        self.held.drain(..).map(|held| held.record).collect()
    }

    fn drop_oldest(&mut self, count: usize) {
        for _ in 0..count {
            if let Some(held) = self.held.pop_front() {
                self.count_dropped(&held);
            }
        }
    }

    fn count_dropped(&mut self, held: &Held<T>) {
        self.misdated.records += 1;
        self.misdated.steps += u64::from(!std::mem::replace(&mut self.is_dropping, true));
        self.dropped_offset_s = Some(held.offset_s());
    }
}

impl<T> Held<T> {
    fn offset_s(&self) -> f64 {
        self.times.end.seconds_since(self.network)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After a restart, three stations are at `lead_s` and alone for 40 s. Then seven more send the
    /// data asked for, at `speed` times real time.
    fn goes_back(lead_s: f64, speed: f64) -> bool {
        let at = |seconds| Time::from_nanos(0).plus_seconds(seconds);
        let mut filter = DateFilter::new(Duration::from_secs(30), Some(at(0.0)));
        (0..200).map(f64::from).any(|second| {
            let now = Duration::from_secs_f64(second);
            for station in 0..if second < 40.0 { 3 } else { 10 } {
                let id = ChannelId::new("XX", &format!("S{station}"), "", "HHZ");
                let start_s = if station < 3 {
                    lead_s + second
                } else {
                    speed * (second - 40.0)
                };
                filter.push(id, at(start_s)..at(start_s + 1.0), (), now);
            }
            filter.poll(Some(at(lead_s + second)), 10, now);
            filter.has_majority_gone_back()
        })
    }

    #[test]
    fn a_majority_that_stays_behind_takes_the_time_back_and_one_with_a_backlog_does_not() {
        assert!(goes_back(3600.0, 1.0));
        assert!(!goes_back(3600.0, 3.0));
    }
}
