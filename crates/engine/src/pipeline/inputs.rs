//! The input state of every monitored channel: reordering, preprocessing, ring buffers and
//! counters.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use aftermatch_core::{ChannelHealth, ChannelId, ChannelState, Event, Segment, Time};
use rayon::prelude::*;

use super::Setup;
use crate::diagnosis::Diagnosis;
use crate::measure::Samples;
use crate::motion::{Channels, Timeline};
use crate::signal::{Admission, ClockWatch, Conditioner, Release, Reorder, SampleGrid};

/// Unknown channels remembered, in case one is a monitored channel under another name.
const UNKNOWN_CHANNELS_KEPT: usize = 4096;

#[derive(Clone, Default)]
pub struct Inputs {
    /// Every channel that one of `components` may read.
    channels: BTreeMap<ChannelId, Input>,
    /// In the order of the bank's channels.
    components: Vec<Timeline>,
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
    /// `capacity` samples. From here on, all samples are read through the setup's epochs.
    pub fn grow(&mut self, setup: &Setup, capacity: usize, start: i64) {
        let preprocessor = &setup.config.preprocessor;
        let components = setup.channel_index.components.iter();
        self.components = components
            .map(|it| Timeline::new(it, &setup.network, preprocessor.grid))
            .collect();
        for (id, is_integrated) in self.components.iter().flat_map(Timeline::sources) {
            let input = self.channels.entry(id.clone()).or_insert_with(|| Input {
                reorder: Reorder::default(),
                conditioner: Conditioner::new(preprocessor, capacity, start),
                raw: VecDeque::new(),
                latest: None,
                seconds: 0.0,
                records: 0,
                duplicates: 0,
                late: 0,
                rejected: 0,
                clock: ClockWatch::default(),
            });
            if is_integrated {
                input.conditioner.integrate();
            }
        }
        for (id, input) in &mut self.channels {
            input.conditioner.grow(capacity);
            input
                .conditioner
                .set_changes(Timeline::changes(&setup.network, id));
        }
        self.unknown_channels
            .retain(|id| !self.channels.contains_key(id));
    }

    /// Whether the templates can use this channel's records.
    pub fn takes(&self, channel: &ChannelId) -> bool {
        self.channels.contains_key(channel)
    }

    /// Queues a record. Returns whether its channel has already been processed beyond the record's
    /// start, or `None` if the record cannot be used.
    pub fn push(&mut self, segment: Segment, setup: &Setup) -> Option<bool> {
        let Some(input) = self.channels.get_mut(&segment.channel) else {
            if self.unknown_channels.len() < UNKNOWN_CHANNELS_KEPT {
                self.unknown_channels.insert(segment.channel);
            }
            return None;
        };

        input.records += 1;
        let in_epoch = setup
            .network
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
        self.channels.par_iter_mut().for_each(|(_, input)| {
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

    /// One past the newest grid sample of each of the bank's channels.
    pub fn ends(&self) -> impl Iterator<Item = i64> {
        self.components.iter().map(|it| it.end(self))
    }

    /// The end of the newest record that has gone into any ring.
    pub fn latest(&self) -> Option<Time> {
        self.channels
            .values()
            .filter_map(|input| input.latest)
            .max()
    }

    /// The seconds of data on the channel that has had the most.
    pub fn seconds(&self) -> f64 {
        self.channels
            .values()
            .map(|input| input.seconds)
            .fold(0.0, f64::max)
    }

    /// The start of the earliest record that is still waiting.
    pub fn next_start(&self) -> Option<Time> {
        self.channels
            .values()
            .filter_map(|input| input.reorder.next_start())
            .min()
    }

    /// The raw samples from which these channels of the bank are read during `span`.
    pub fn raw(
        &self,
        channels: impl Iterator<Item = usize>,
        span: &Range<Time>,
        grid: SampleGrid,
    ) -> Vec<Segment> {
        let range = grid.index(span.start)..grid.index(span.end);
        let used = channels.flat_map(|number| self.components[number].used(self, range.clone()));
        let cut = |id| {
            let raw = &self.channels[id].raw;
            let within = raw.range(raw.partition_point(|segment| segment.end() <= span.start)..);
            Segment::cut(within.take_while(|segment| segment.start < span.end), span)
        };
        used.collect::<BTreeSet<_>>()
            .into_iter()
            .flat_map(cut)
            .collect()
    }

    /// Gives an event's matches the names of the channels that recorded it, where the template's
    /// have been replaced.
    pub fn rename_channels(&self, event: &mut Event, setup: &Setup) {
        for pick in &mut event.picks {
            let index = setup.config.preprocessor.grid.index(pick.time);
            for matched in &mut pick.channels {
                let number = setup.channel_index.number(&matched.channel);
                let sources = number.map(|number| self.components[number].preferred(index));
                if let Some(sources) = sources.filter(|it| !it.contains(&&matched.channel)) {
                    matched.channel = sources[0].clone();
                }
            }
        }
    }

    /// The health of each channel, sorted by id. A channel whose data ends before `horizon` is
    /// silent. A channel that has been retired, or is a second choice and has sent nothing, is left
    /// out.
    pub fn health(
        &self,
        setup: &Setup,
        horizon: Time,
        diagnosis: &Diagnosis,
    ) -> Vec<ChannelHealth> {
        let now = self.latest().unwrap_or(Time::MAX).plus_seconds(-1.0);
        let index = setup.config.preprocessor.grid.index(now);
        let preferred: BTreeSet<_> = self
            .components
            .iter()
            .flat_map(|it| it.preferred(index))
            .collect();
        let is_listed = |id: &ChannelId, input: &Input| {
            preferred.contains(id) || input.records > 0 && setup.network.site(id, now).is_some()
        };
        let inputs = self
            .channels
            .iter()
            .filter(|(id, input)| is_listed(id, input));
        let mut health: Vec<_> = inputs
            .map(|(id, input)| input.health(id, horizon))
            .collect();
        // A fault of a component is put down to the channel that weighs most in it.
        let sensor_faults: BTreeMap<_, _> = diagnosis
            .sensor_faults()
            .map(|(number, fault)| (self.components[number].preferred(index)[0], fault))
            .collect();
        let clock_faults: BTreeMap<_, _> = diagnosis
            .clock_faults()
            .map(|(number, fault)| (&setup.channel_index.stations[number].0, fault))
            .collect();
        for channel in &mut health {
            let clock_fault = clock_faults.get(&channel.id.station);
            channel.fault = clock_fault.or(sensor_faults.get(&channel.id)).copied();
            if matches!(channel.state, ChannelState::Waiting | ChannelState::Silent) {
                let mut unknown = self.unknown_channels.iter();
                channel.near_miss = unknown
                    .find(|other| channel.id.may_be_renamed_to(other))
                    .cloned();
            }
        }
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
            fault: None,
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

impl Channels for Inputs {
    fn conditioner(&self, channel: &ChannelId) -> Option<&Conditioner> {
        Some(&self.channels.get(channel)?.conditioner)
    }
}

impl Samples for Inputs {
    fn read(&self, channel: usize, band: usize, range: Range<i64>) -> Vec<f32> {
        self.components[channel].read(self, band, range)
    }

    fn clipped_near(&self, channel: usize, range: Range<i64>) -> bool {
        self.components[channel].is_clipped(self, range)
    }
}
