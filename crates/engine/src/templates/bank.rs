//! The templates in use, with one numbering of their stations and channels.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use aftermatch_core::{ChannelId, Network, Position, StationId};

use super::{Prepared, Template};
use crate::motion::Component;

#[derive(Clone, Debug, Default)]
pub struct Bank {
    pub templates: Vec<Template>,
    pub channel_index: ChannelIndex,
}

/// The stations and channels that templates refer to by index.
#[derive(Clone, Debug, Default)]
pub struct ChannelIndex {
    pub stations: Vec<(StationId, Position)>,
    /// Each with its station's index. A channel is here once for each gain and orientation with
    /// which it recorded templates.
    pub channels: Vec<(ChannelId, usize)>,
    /// The ground motion that each of `channels` stands for.
    pub components: Vec<Component>,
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
            .map(|(component, at)| self.channel_index.register(component, at))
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

    /// Every channel whose records the templates can use at some time.
    pub fn sources(&self, network: &Network) -> BTreeSet<ChannelId> {
        self.components
            .iter()
            .flat_map(|it| it.sources(network))
            .collect()
    }

    fn register(&mut self, component: Component, position: Position) -> usize {
        if let Some(number) = self.components.iter().position(|it| it.is_same(&component)) {
            self.components[number].merge(component);
            return number;
        }
        let channel = component.channel.clone();
        self.components.push(component);
        let known = self
            .stations
            .iter()
            .position(|(id, _)| *id == channel.station);
        let station = known.unwrap_or_else(|| {
            self.stations.push((channel.station.clone(), position));
            self.stations.len() - 1
        });
        self.numbers
            .entry(channel.clone())
            .or_insert(self.channels.len());
        self.channels.push((channel, station));
        self.channels.len() - 1
    }
}
