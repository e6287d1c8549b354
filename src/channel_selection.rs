//! Which data a monitor asks its sources for.

use std::collections::BTreeSet;

use aftermatch_core::{Aliases, ChannelId, Network, StationId, Time};
use aftermatch_engine::templates::ChannelIndex;
use aftermatch_seedlink::Subscription;
use serde::{Deserialize, Serialize};

use crate::config::Settings;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ChannelSelection {
    /// The templates' channels.
    monitored: BTreeSet<ChannelId>,
    /// Channels that are only archived, for future templates. Their codes may be patterns.
    others: BTreeSet<ChannelId>,
    pub aliases: Aliases,
    pub min_stations: usize,
}

impl ChannelSelection {
    /// A monitor that has no template, or follows an agency, cannot know which stations its next
    /// template will have. So it asks for them all.
    pub fn new(settings: &Settings, network: &Network, channel_index: &ChannelIndex) -> Self {
        let inventory = &network.inventory;
        let wants_all = channel_index.channels.is_empty() || settings.agency.url.is_some();
        let stations = inventory.stations().filter(|_| wants_all);
        let mut selection = Self {
            monitored: BTreeSet::new(),
            others: stations
                .flat_map(|id| inventory.seismic_channels(id))
                .collect(),
            aliases: network.aliases.clone(),
            min_stations: settings.templates.min_stations,
        };
        selection.extend(channel_index);
        selection
    }

    pub fn extend(&mut self, channel_index: &ChannelIndex) {
        self.monitored
            .extend(channel_index.channels.iter().map(|(id, _)| id.clone()));
    }

    /// Asks for every channel under each of its names.
    pub fn subscription(&self, since: Option<Time>) -> Subscription {
        let channels = self.monitored.iter().chain(&self.others);
        Subscription {
            channels: channels.flat_map(|id| self.aliases.names_of(id)).collect(),
            since,
        }
    }

    /// Whether a subscription made for `old` already delivers all these channels. Subscriptions
    /// select by station and instrument code.
    pub fn is_covered_by(&self, old: &Self) -> bool {
        let sensors = |selection: &Self| -> BTreeSet<_> {
            let channels = selection.subscription(None).channels.into_iter();
            channels
                .map(|id| (id.code.chars().nth(1), id.station))
                .collect()
        };
        sensors(self).is_subset(&sensors(old))
    }

    pub fn stations(&self) -> impl Iterator<Item = &StationId> {
        self.monitored
            .iter()
            .chain(&self.others)
            .map(|id| &id.station)
    }

    /// Whether this channel's records advance the network's time. Aliases must be resolved first.
    pub fn sets_network_time(&self, channel: &ChannelId) -> bool {
        !self.others.is_empty() || self.monitored.contains(channel)
    }
}
