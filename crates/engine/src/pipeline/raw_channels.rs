//! The raw records of every channel of the network, whether a template uses it or not.
//! Backprojection and magnitudes read them.
//!
//! A stations file need not list channels, so each is added when its first record comes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use aftermatch_core::{ChannelHealth, ChannelId, ChannelState, Segment, StationId, Time};

use super::setup::LONG_RECORD_S;
use super::{Progress, Setup};
use crate::magnitude::RawSamples;
use crate::signal::{Admission, Release, Reorder};

/// The channels that are taken from one station, which bounds the memory.
const CHANNELS_PER_STATION: usize = 24;

#[derive(Clone)]
pub struct RawChannels {
    channels: BTreeMap<ChannelId, Channel>,
    /// Every sample before this has been released.
    complete: Time,
    /// From the start of the first record that was released to the end of the newest.
    released: Option<Range<Time>>,
}

#[derive(Clone)]
struct Channel {
    reorder: Reorder,
    /// Released records, in order.
    held: VecDeque<Segment>,
    /// The end of the last released record or gap.
    until: Time,
    /// Only the counts of records and the newest time are kept up to date.
    health: ChannelHealth,
}

impl Default for RawChannels {
    fn default() -> Self {
        Self {
            channels: BTreeMap::new(),
            complete: Time::MIN,
            released: None,
        }
    }
}

impl RawChannels {
    /// Queues a record, if it is of any use. Returns whether its time has been passed already.
    pub fn push(&mut self, segment: &Segment, setup: &Setup) -> bool {
        let id = &segment.channel;
        let is_useful = setup.network.site(id, segment.start).is_some_and(|site| {
            setup.source_grid.is_some() || site.instrument.sensitivity.is_some()
        });
        let is_taken = is_useful
            && id.is_seismic()
            && setup.config.preprocessor.accepts(segment.rate_hz)
            && !segment.samples.is_empty()
            && (self.channels.contains_key(id)
                || self.of_station(&id.station).count() < CHANNELS_PER_STATION);
        if !is_taken {
            return false;
        }
        let channel = self.channels.entry(id.clone()).or_insert_with(|| Channel {
            reorder: Reorder::default(),
            held: VecDeque::new(),
            until: self.complete,
            health: ChannelHealth::waiting(id.clone()),
        });
        let is_passed = segment.start < self.complete || channel.reorder.has_passed(segment.start);
        channel.health.records += 1;
        match channel.reorder.push(segment.clone()) {
            Admission::Accepted => {}
            Admission::Duplicate => channel.health.duplicates += 1,
            Admission::Late => channel.health.late += 1,
            Admission::Overflow(dropped) => channel.health.rejected += dropped,
        }
        is_passed
    }

    pub fn complete(&self) -> Time {
        self.complete
    }

    /// Whether all released data ended more than `seconds` before [`Self::complete`].
    pub fn is_idle_for(&self, seconds: f64) -> bool {
        (self.released.as_ref()).is_none_or(|it| it.end.plus_seconds(seconds) < self.complete)
    }

    /// The start of the earliest record that is still waiting.
    pub fn next_start(&self) -> Option<Time> {
        let channels = self.channels.values();
        channels.filter_map(|it| it.reorder.next_start()).min()
    }

    /// Passes the records that are in order before `limit` to `take`. Returns whether anything
    /// has changed.
    pub fn release(
        &mut self,
        Progress { network, horizon }: Progress,
        limit: Time,
        setup: &Setup,
        mut take: impl FnMut(&Segment),
    ) -> bool {
        let limit = limit.min(network.plus_seconds(LONG_RECORD_S));
        let mut has_released = false;
        for channel in self.channels.values_mut() {
            while let Some(release) = channel.reorder.pop(horizon, limit) {
                let segment = match release {
                    Release::Samples(segment) => segment,
                    Release::GapUntil(time) => {
                        channel.until = channel.until.max(time);
                        continue;
                    }
                };
                take(&segment);
                let end = segment.end();
                let released = self.released.get_or_insert(segment.start..end);
                released.end = released.end.max(end);
                channel.until = channel.until.max(end);
                channel.health.latest = Some(end);
                channel.held.push_back(segment);
                has_released = true;
            }
        }
        let mut complete = horizon;
        if setup.lead_s.is_some() && !self.may_lack_stations(horizon, setup) {
            let slowest = self.channels.values().map(|it| it.until).min();
            complete = complete.max(slowest.unwrap_or(horizon));
        }
        let before = self.complete;
        self.complete = before.max(complete.min(limit));
        has_released || self.complete > before
    }

    pub fn forget_before(&mut self, time: Time) {
        for Channel { held, .. } in self.channels.values_mut() {
            held.drain(..held.partition_point(|segment| segment.end() < time));
        }
    }

    /// Every record that is held, each channel's in order.
    pub fn held(&self) -> impl Iterator<Item = &Segment> {
        self.channels.values().flat_map(|channel| &channel.held)
    }

    /// The health of each channel, sorted by id. A channel whose data ends before `horizon` is
    /// silent.
    pub fn health(&self, horizon: Time) -> Vec<ChannelHealth> {
        let of_channel = |channel: &Channel| ChannelHealth {
            state: match channel.health.latest {
                None => ChannelState::Waiting,
                Some(latest) if latest < horizon => ChannelState::Silent,
                Some(_) => ChannelState::Live,
            },
            ..channel.health.clone()
        };
        self.channels.values().map(of_channel).collect()
    }

    /// Whether the stream has only just begun, and a listed station may yet send its first record.
    fn may_lack_stations(&self, horizon: Time, setup: &Setup) -> bool {
        let is_young = |released: &Range<Time>| horizon < released.start;
        self.released.as_ref().is_none_or(is_young) && {
            let heard: BTreeSet<_> = self.channels.keys().map(|id| &id.station).collect();
            setup.source_grid.is_some() && heard.len() < setup.network.inventory.stations().count()
        }
    }

    fn of_station(&self, station: &StationId) -> impl Iterator<Item = (&ChannelId, &Channel)> {
        let first = ChannelId::new(&station.network, &station.code, "", "");
        let from_first = self.channels.range(first..);
        from_first.take_while(move |(id, _)| id.station == *station)
    }
}

impl RawSamples for RawChannels {
    fn read(&self, station: &StationId, span: &Range<Time>) -> Vec<Segment> {
        let cut = |(_, Channel { held, .. }): (_, &Channel)| {
            let within = held.range(held.partition_point(|it| it.end() <= span.start)..);
            Segment::cut(within.take_while(|it| it.start < span.end), span)
        };
        self.of_station(station).flat_map(cut).collect()
    }
}
