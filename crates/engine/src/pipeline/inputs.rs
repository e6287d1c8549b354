//! The input state of every monitored channel: reordering, preprocessing, ring buffers and
//! counters.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use aftermatch_core::{ChannelHealth, ChannelId, ChannelState, Segment, Time};
use rayon::prelude::*;

use super::Setup;
use crate::measure::Samples;
use crate::signal::{Admission, ClockWatch, Conditioner, Release, Reorder};

/// Unknown channels remembered, in case one is a monitored channel under another name.
const UNKNOWN_CHANNELS_KEPT: usize = 4096;

#[derive(Clone, Default)]
pub struct Inputs {
    /// In the order of the bank's channels.
    channels: Vec<Input>,
    unknown_channels: BTreeSet<ChannelId>,
}

#[derive(Clone)]
struct Input {
    reorder: Reorder,
    conditioner: Conditioner,
    /// The raw records behind the ring buffers, from which events' waveforms are cut.
    raw: VecDeque<Segment>,
    /// The end of the newest record that has gone into the rings.
    latest: Option<Time>,
    /// The seconds of data that have gone into the rings.
    seconds: f64,
    records: u64,
    duplicates: u64,
    late: u64,
    rejected: u64,
    clock: ClockWatch,
}

impl Inputs {
    /// Adds the setup's new channels, starting at grid index `start`, and makes every ring hold
    /// `capacity` samples.
    pub fn grow(&mut self, setup: &Setup, capacity: usize, start: i64) {
        self.channels
            .iter_mut()
            .for_each(|input| input.conditioner.grow(capacity));
        self.channels
            .resize_with(setup.channel_index.channels.len(), || Input {
                reorder: Reorder::default(),
                conditioner: Conditioner::new(&setup.config.preprocessor, capacity, start),
                raw: VecDeque::new(),
                latest: None,
                seconds: 0.0,
                records: 0,
                duplicates: 0,
                late: 0,
                rejected: 0,
                clock: ClockWatch::default(),
            });
        self.unknown_channels
            .retain(|id| setup.channel_index.number(id).is_none());
    }

    /// Queues a record. Returns whether its channel has already been processed beyond the record's
    /// start, or `None` if the record cannot be used.
    pub fn push(&mut self, segment: Segment, setup: &Setup) -> Option<bool> {
        let Some(number) = setup.channel_index.number(&segment.channel) else {
            if self.unknown_channels.len() < UNKNOWN_CHANNELS_KEPT {
                self.unknown_channels.insert(segment.channel);
            }
            return None;
        };
        let input = &mut self.channels[number];
        input.records += 1;
        let in_epoch = setup
            .network
            .inventory
            .site(&segment.channel, segment.start)
            .is_some();
        if !in_epoch
            || !setup.config.preprocessor.accepts(segment.rate_hz)
            || segment.samples.is_empty()
        {
            input.rejected += 1;
            return None;
        }
        let is_passed = input.reorder.has_passed(segment.start);
        input.clock.note(&segment, is_passed, &input.raw);
        match input.reorder.push(segment) {
            Admission::Accepted => {}
            Admission::Duplicate => input.duplicates += 1,
            Admission::Late => input.late += 1,
            Admission::Overflow(dropped) => input.rejected += dropped,
        }
        Some(is_passed)
    }

    /// Preprocesses the records that are in order before `limit`, and marks data that is missing
    /// before `horizon` as a gap. Raw samples are kept from `keep_from` on.
    pub fn condition(&mut self, horizon: Time, limit: Time, keep_from: Time) {
        self.channels.par_iter_mut().for_each(|input| {
            while let Some(release) = input.reorder.pop(horizon, limit) {
                match release {
                    Release::GapUntil(time) => input.conditioner.close_until(time),
                    Release::Samples(segment) => {
                        input.conditioner.push(&segment);
                        input.latest = Some(segment.end());
                        input.seconds += segment.samples.len() as f64 / segment.rate_hz;
                        input.raw.push_back(segment);
                    }
                }
            }
            input.raw.drain(
                ..input
                    .raw
                    .partition_point(|segment| segment.end() < keep_from),
            );
        });
    }

    /// One past each channel's newest grid sample.
    pub fn ends(&self) -> impl Iterator<Item = i64> {
        self.channels.iter().map(|input| input.conditioner.end())
    }

    /// The end of the newest record that has gone into any ring.
    pub fn latest(&self) -> Option<Time> {
        self.channels.iter().filter_map(|input| input.latest).max()
    }

    /// The seconds of data on the channel that has had the most.
    pub fn seconds(&self) -> f64 {
        self.channels
            .iter()
            .map(|input| input.seconds)
            .fold(0.0, f64::max)
    }

    /// The start of the earliest record that is still waiting.
    pub fn next_start(&self) -> Option<Time> {
        self.channels
            .iter()
            .filter_map(|input| input.reorder.next_start())
            .min()
    }

    pub fn raw(&self, channel: usize, span: &Range<Time>) -> Vec<Segment> {
        let raw = &self.channels[channel].raw;
        let within = raw.range(raw.partition_point(|segment| segment.end() <= span.start)..);
        let within = within.take_while(|segment| segment.start < span.end);
        Segment::cut(within, span)
    }

    /// The health of each channel, sorted by id. A channel whose data ends before `horizon` is
    /// silent.
    pub fn health(&self, setup: &Setup, horizon: Time) -> Vec<ChannelHealth> {
        let inputs = self.channels.iter().zip(&setup.channel_index.channels);
        let mut health: Vec<_> = inputs
            .map(|(input, (id, _))| input.health(id, horizon))
            .collect();
        for unknown in &self.unknown_channels {
            for number in setup.channel_index.near_misses(unknown) {
                if matches!(
                    health[number].state,
                    ChannelState::Waiting | ChannelState::Silent
                ) {
                    health[number]
                        .near_miss
                        .get_or_insert_with(|| unknown.clone());
                }
            }
        }
        health.sort_by(|a, b| a.id.cmp(&b.id));
        health
    }
}

impl Input {
    fn health(&self, id: &ChannelId, horizon: Time) -> ChannelHealth {
        let masked = self.conditioner.mask_counts();
        ChannelHealth {
            id: id.clone(),
            state: match self.latest {
                None => ChannelState::Waiting,
                Some(latest) if latest < horizon && !self.conditioner.is_streaming() => {
                    ChannelState::Silent
                }
                Some(_) if self.conditioner.is_stuck() => ChannelState::Masked,
                Some(_) => ChannelState::Live,
            },
            latest: self.latest,
            near_miss: None,
            records: self.records,
            duplicates: self.duplicates,
            late: self.late,
            rejected: self.rejected,
            gaps: self.conditioner.gaps(),
            clock_steps: self.clock.steps(),
            flat_samples: masked.flat,
            spike_samples: masked.spikes,
            clipped_samples: masked.clipped,
        }
    }
}

impl Samples for Inputs {
    fn read(&self, channel: usize, band: usize, range: Range<i64>) -> Vec<f32> {
        self.channels[channel].conditioner.ring(band).read(range)
    }

    fn clipped_near(&self, channel: usize, range: Range<i64>) -> bool {
        self.channels[channel].conditioner.clipped_near(&range)
    }
}
