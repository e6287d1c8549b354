//! Reads a component through all the epochs of its station.

use std::ops::Range;

use aftermatch_core::{ChannelId, Network, Time};

use super::axis::{Axis, epoch_bounds};
use super::mix::{self, Mix, Reading};
use super::{Channels, Component};
use crate::signal::SampleGrid;

#[derive(Clone, Debug)]
pub struct Timeline {
    channel: ChannelId,
    /// In order, from `i64::MIN` to `i64::MAX` without a hole.
    stretches: Vec<Stretch>,
}

/// Grid indices over which the station's channels do not change.
#[derive(Clone, Debug)]
struct Stretch {
    range: Range<i64>,
    mixes: Vec<Mix>,
}

impl Timeline {
    pub fn new(component: &Component, network: &Network, grid: SampleGrid) -> Self {
        let mut stretches: Vec<Stretch> = Vec::new();
        for time in epoch_bounds(network, &component.channel.station) {
            let mixes = component.mixes(network, time);
            let start = match stretches.last_mut() {
                Some(last) if last.mixes == mixes => continue,
                Some(last) => {
                    last.range.end = grid.index(time);
                    last.range.end
                }
                None => i64::MIN,
            };
            stretches.push(Stretch {
                range: start..i64::MAX,
                mixes,
            });
        }
        Self {
            channel: component.channel.clone(),
            stretches,
        }
    }

    /// The times at which a channel's gain, quantity or direction changes. Samples from both sides
    /// must not meet in a filter.
    pub fn changes(network: &Network, channel: &ChannelId) -> Vec<Time> {
        let mut before = None;
        let bounds = epoch_bounds(network, &channel.station).into_iter();
        bounds
            .filter(|&time| {
                let axis = Axis::at(network, channel, time);
                let now = axis.map(|it| (it.sensitivity, it.quantity, it.direction));
                std::mem::replace(&mut before, now) != now
            })
            .collect()
    }

    /// Every channel that it may read, and whether it reads that channel's integral.
    pub fn sources(&self) -> impl Iterator<Item = (&ChannelId, bool)> {
        let mixes = self.stretches.iter().flat_map(|it| &it.mixes);
        let terms = mixes.flat_map(|mix| &mix.terms);
        terms
            .map(|term| (&term.channel, term.is_integrated))
            .chain([(&self.channel, false)])
    }

    /// The channels that it prefers at a grid index, the one that weighs most first. If none is
    /// running, this is the component's own channel.
    pub fn preferred(&self, index: i64) -> Vec<&ChannelId> {
        let stretch = self.stretches.iter().rfind(|it| it.range.start <= index);
        let Some(mix) = stretch.and_then(|it| it.mixes.first()) else {
            return vec![&self.channel];
        };
        let mut terms: Vec<_> = mix.terms.iter().collect();
        terms.sort_by(|a, b| b.weight.abs().total_cmp(&a.weight.abs()));
        terms.into_iter().map(|term| &term.channel).collect()
    }

    /// Masked samples are NaN.
    pub fn read(&self, channels: &impl Channels, band: usize, range: Range<i64>) -> Vec<f32> {
        let parts = self.readings(channels, band, range).map(|it| it.samples);
        let whole = parts.reduce(|mut whole, part| {
            whole.extend(part);
            whole
        });
        whole.unwrap_or_default()
    }

    /// Whether `range` has clipping that no other sensor replaces.
    pub fn is_clipped(&self, channels: &impl Channels, range: Range<i64>) -> bool {
        self.readings(channels, 0, range).any(|it| it.is_clipped)
    }

    /// The channels from which `range` is read.
    pub fn used<'a>(&'a self, channels: &impl Channels, range: Range<i64>) -> Vec<&'a ChannelId> {
        let mixes = self.readings(channels, 0, range).flat_map(|it| it.used);
        mixes
            .flat_map(|mix| &mix.terms)
            .map(|term| &term.channel)
            .collect()
    }

    /// One past the newest sample that is final.
    pub fn end(&self, channels: &impl Channels) -> i64 {
        let own = || channels.conditioner(&self.channel).map(|it| it.end());
        let unfinished = self.stretches.iter().find_map(|Stretch { range, mixes }| {
            let end = mix::end(mixes, channels).or_else(own)?;
            (end < range.end).then_some(end.max(range.start))
        });
        unfinished.unwrap_or(i64::MAX)
    }

    fn readings<'a>(
        &'a self,
        channels: &impl Channels,
        band: usize,
        range: Range<i64>,
    ) -> impl Iterator<Item = Reading<'a>> {
        self.stretches.iter().filter_map(move |stretch| {
            let part = range.start.max(stretch.range.start)..range.end.min(stretch.range.end);
            (!part.is_empty()).then(|| mix::read(&stretch.mixes, channels, band, &part))
        })
    }
}
