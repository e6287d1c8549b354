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
    /// The channels of every listed station, which are archived for future templates. Their codes
    /// may be patterns.
    others: BTreeSet<ChannelId>,
    pub aliases: Aliases,
    min_stations: usize,
}

impl ChannelSelection {
    pub fn new(settings: &Settings, network: &Network, channel_index: &ChannelIndex) -> Self {
        let inventory = &network.inventory;
        let monitored = channel_index.channels.iter().map(|(id, _)| id.clone());
        Self {
            monitored: monitored.collect(),
            others: inventory
                .stations()
                .flat_map(|id| inventory.seismic_channels(id))
                .collect(),
            aliases: network.aliases.clone(),
            min_stations: settings.templates.min_stations,
        }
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

    pub fn stations(&self) -> BTreeSet<&StationId> {
        let channels = self.monitored.iter().chain(&self.others);
        channels.map(|id| &id.station).collect()
    }

    /// Aliases must be resolved first.
    pub fn has_station(&self, station: &StationId) -> bool {
        let first = ChannelId::new(&station.network, &station.code, "", "");
        let has = |channels: &BTreeSet<ChannelId>| {
            channels
                .range(&first..)
                .next()
                .is_some_and(|id| id.station == *station)
        };
        has(&self.others) || has(&self.monitored)
    }

    /// The fewest stations that can move the network's time. It is never one alone, unless the
    /// templates or the network have no more.
    pub fn quorum(&self) -> usize {
        let monitored: BTreeSet<_> = self.monitored.iter().map(|id| &id.station).collect();
        let available = match monitored.len() {
            0 => self.stations().len(),
            count => count,
        };
        self.min_stations.max(2).min(available)
    }
}
