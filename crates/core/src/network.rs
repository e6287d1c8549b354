//! The seismic network as the settings describe it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{ChannelId, Inventory, ParseIdError, Site, StationId, Time, VelocityModel};

#[derive(Clone, Debug, Default)]
pub struct Network {
    pub inventory: Inventory,
    pub model: VelocityModel,
    pub aliases: Aliases,
}

impl Network {
    /// The epoch that covers a channel at `time`, under any of its names. If several names have
    /// one, the latest to begin is taken.
    pub fn site(&self, channel: &ChannelId, time: Time) -> Option<&Site> {
        let names = self.aliases.names_of(channel).into_iter().rev();
        names
            .filter_map(|name| self.inventory.site(&name, time))
            .max_by_key(|site| site.epoch.start)
    }

    /// Every epoch of a station and its channels, with those listed under their other names.
    pub fn sites(&self, station: &StationId) -> impl Iterator<Item = &Site> {
        let Aliases { stations, channels } = &self.aliases;
        let channels = channels
            .iter()
            .map(|(from, to)| (&from.station, &to.station));
        let others = stations
            .iter()
            .chain(channels)
            .filter(|(_, to)| *to == station);
        let names: BTreeSet<_> = others.map(|(from, _)| from).chain([station]).collect();
        let sites: Vec<_> = names
            .into_iter()
            .map(|name| self.inventory.sites(name))
            .collect();
        sites.into_iter().flatten()
    }
}

/// Other names under which stations and channels arrive, such as after a change of network code
/// or sensor. Each maps to the name in the stations file.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(
    try_from = "BTreeMap<String, String>",
    into = "BTreeMap<String, String>"
)]
pub struct Aliases {
    stations: BTreeMap<StationId, StationId>,
    channels: BTreeMap<ChannelId, ChannelId>,
}

impl Aliases {
    /// The name that the monitor uses for `channel`.
    pub fn resolve(&self, mut channel: ChannelId) -> ChannelId {
        if let Some(known) = self.channels.get(&channel) {
            return known.clone();
        }
        if let Some(known) = self.stations.get(&channel.station) {
            channel.station = known.clone();
        }
        channel
    }

    /// Every name under which `known` may arrive, its own first.
    pub fn names_of(&self, known: &ChannelId) -> Vec<ChannelId> {
        let channels = self.channels.iter().filter(|(_, to)| *to == known);
        let stations = self.stations.iter().filter(|(_, to)| **to == known.station);
        std::iter::once(known.clone())
            .chain(channels.map(|(from, _)| from.clone()))
            .chain(stations.map(|(from, _)| ChannelId {
                station: from.clone(),
                ..known.clone()
            }))
            .collect()
    }
}

impl TryFrom<BTreeMap<String, String>> for Aliases {
    type Error = ParseIdError;

    fn try_from(pairs: BTreeMap<String, String>) -> Result<Self, ParseIdError> {
        let mut aliases = Self::default();
        for (from, to) in pairs {
            match from.parse() {
                Ok(station) => _ = aliases.stations.insert(station, to.parse()?),
                Err(_) => _ = aliases.channels.insert(from.parse()?, to.parse()?),
            }
        }
        Ok(aliases)
    }
}

impl From<Aliases> for BTreeMap<String, String> {
    fn from(Aliases { stations, channels }: Aliases) -> Self {
        let stations = stations
            .into_iter()
            .map(|(from, to)| (from.into(), to.into()));
        stations
            .chain(
                channels
                    .into_iter()
                    .map(|(from, to)| (from.into(), to.into())),
            )
            .collect()
    }
}
