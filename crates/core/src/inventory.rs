//! Where each sensor stood, and when.

use std::collections::{BTreeMap, BTreeSet};

use super::channel::SEISMIC_INSTRUMENTS;
use super::{ChannelId, Instrument, Position, StationId, Time};

/// One epoch of a station, or of one of its channels.
#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    pub station: StationId,
    /// `None` describes the whole station.
    pub channel: Option<ChannelId>,
    /// The sensor's position, including its depth of burial.
    pub position: Position,
    /// `Time::MIN` and `Time::MAX` leave the epoch open.
    pub epoch: std::ops::Range<Time>,
    pub instrument: Instrument,
}

/// The network's stations.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inventory {
    sites: BTreeMap<StationId, Vec<Site>>,
}

impl FromIterator<Site> for Inventory {
    fn from_iter<I: IntoIterator<Item = Site>>(sites: I) -> Self {
        let mut inventory = Self::default();
        for site in sites {
            inventory
                .sites
                .entry(site.station.clone())
                .or_default()
                .push(site);
        }
        inventory
    }
}

impl Inventory {
    pub fn stations(&self) -> impl Iterator<Item = &StationId> + Clone {
        self.sites.keys()
    }

    /// Every epoch of a station and its channels; empty for an unknown station.
    pub fn sites(&self, station: &StationId) -> &[Site] {
        self.sites.get(station).map_or(&[], Vec::as_slice)
    }

    /// The epoch that covers a channel at `time`. If a station lists channels, only those are
    /// accepted. If it lists none, every channel is.
    pub fn site(&self, channel: &ChannelId, time: Time) -> Option<&Site> {
        let sites = self.sites(&channel.station);
        let lists_channels = sites.iter().any(|site| site.channel.is_some());
        let wanted = lists_channels.then_some(channel);
        sites
            .iter()
            .find(|site| site.channel.as_ref() == wanted && site.epoch.contains(&time))
    }

    /// A station's channels that record ground motion, in any epoch. If it lists no channels, the
    /// result is wildcard patterns that match such channels.
    pub fn seismic_channels(&self, station: &StationId) -> BTreeSet<ChannelId> {
        let listed = self
            .sites(station)
            .iter()
            .filter_map(|it| it.channel.clone());
        let mut listed: BTreeSet<_> = listed.collect();
        if listed.is_empty() {
            let pattern =
                |kind| ChannelId::new(&station.network, &station.code, "*", &format!("?{kind}?"));
            return SEISMIC_INSTRUMENTS.chars().map(pattern).collect();
        }
        listed.retain(ChannelId::is_seismic);
        listed
    }

    /// The position of a station at `time`, from the first of its epochs that covers that time.
    pub fn position(&self, station: &StationId, time: Time) -> Option<Position> {
        let site = self
            .sites(station)
            .iter()
            .find(|site| site.epoch.contains(&time))?;
        Some(site.position)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_channel_exists_only_within_its_epochs() {
        let channel = ChannelId::new("XX", "A", "", "EHZ");
        let at = Time::from_nanos;
        let site = |channel: Option<&ChannelId>, depth_km, epoch| Site {
            station: StationId::new("XX", "A"),
            channel: channel.cloned(),
            position: Position {
                latitude: 0.0,
                longitude: 0.0,
                depth_km,
            },
            epoch,
            instrument: Instrument::default(),
        };
        let inventory: Inventory = [
            site(None, 0.0, Time::MIN..Time::MAX),
            site(Some(&channel), 1.0, at(0)..at(10)),
            site(Some(&channel), 2.0, at(20)..at(30)),
        ]
        .into_iter()
        .collect();
        let depth = |t| inventory.site(&channel, at(t)).map(|s| s.position.depth_km);
        assert_eq!(
            [depth(5), depth(15), depth(25)],
            [Some(1.0), None, Some(2.0)]
        );
    }
}
