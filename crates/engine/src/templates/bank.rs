//! The templates in use, with one numbering of their stations and channels.

use std::collections::HashMap;
use std::fmt;

use aftermatch_core::{ChannelId, Position, StationId};

use super::{Prepared, Template};

#[derive(Clone, Debug, Default)]
pub struct Bank {
    pub templates: Vec<Template>,
    pub channel_index: ChannelIndex,
}

/// The stations and channels that templates refer to by index.
#[derive(Clone, Debug, Default)]
pub struct ChannelIndex {
    pub stations: Vec<(StationId, Position)>,
    /// Each with its station's index.
    pub channels: Vec<(ChannelId, usize)>,
    numbers: HashMap<ChannelId, usize>,
}

impl Bank {
    pub fn push(
        &mut self,
        Prepared {
            mut template,
            channels,
        }: Prepared,
    ) {
        let numbers: Vec<usize> = channels
            .into_iter()
            .map(|(id, at)| self.channel_index.register(id, at))
            .collect();
        for station in &mut template.stations {
            station.station = self.channel_index.channels[numbers[station.station]].1;
            station
                .windows
                .iter_mut()
                .for_each(|window| window.channel = numbers[window.channel]);
        }
        self.templates.push(template);
    }
}

impl fmt::Display for Bank {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (channels, stations) = (
            self.channel_index.channels.len(),
            self.channel_index.stations.len(),
        );
        write!(
            f,
            "{} templates on {channels} channels of {stations} stations",
            self.templates.len()
        )
    }
}

impl ChannelIndex {
    pub fn number(&self, channel: &ChannelId) -> Option<usize> {
        self.numbers.get(channel).copied()
    }

    /// The monitored channels that `unknown` may be under a new name. They have the same station
    /// code and component, with another network, location or sensor.
    pub fn near_misses(&self, unknown: &ChannelId) -> impl Iterator<Item = usize> {
        (0..self.channels.len()).filter(|&i| {
            let known = &self.channels[i].0;
            known.station.code == unknown.station.code
                && known.code.chars().last() == unknown.code.chars().last()
        })
    }

    fn register(&mut self, channel: ChannelId, position: Position) -> usize {
        if let Some(number) = self.number(&channel) {
            return number;
        }
        let known = self
            .stations
            .iter()
            .position(|(id, _)| *id == channel.station);
        let station = known.unwrap_or_else(|| {
            self.stations.push((channel.station.clone(), position));
            self.stations.len() - 1
        });
        self.numbers.insert(channel.clone(), self.channels.len());
        self.channels.push((channel, station));
        self.channels.len() - 1
    }
}
