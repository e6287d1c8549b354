//! Cuts the raw samples around a catalogue earthquake's arrivals.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use aftermatch_core::{ChannelId, KnownEvent, Network, Recording, Segment, StationId, Time};

use super::onsets::Onsets;
use super::{Reason, Skip, TemplateSettings};
use crate::signal::Preprocessor;

pub struct Cutter<'a> {
    settings: &'a TemplateSettings,
    network: &'a Network,
    margins: Margins,
    /// The waveforms' channels at known stations: as the monitor names them, and as stored.
    stations: BTreeMap<StationId, Vec<(ChannelId, ChannelId)>>,
    unknown: BTreeSet<StationId>,
}

/// How much raw data around the onsets a template needs.
#[derive(Clone, Copy, Debug)]
pub struct Margins {
    before_p_s: f64,
    after_s_s: f64,
}

impl Margins {
    /// Room for the windows, a window's length of noise before and of coda after, and the filter.
    pub fn new(settings: &TemplateSettings, preprocessor: &Preprocessor) -> Self {
        let windows = || {
            settings
                .phases
                .iter()
                .map(|&phase| settings.window_s(phase))
        };
        let longest = windows()
            .map(|[start, end]| end - start)
            .fold(0.0, f64::max);
        Self {
            before_p_s: windows().map(|w| -w[0]).fold(0.0, f64::max)
                + longest
                + preprocessor.settling_s(),
            after_s_s: windows().map(|w| w[1]).fold(0.0, f64::max) + longest,
        }
    }

    /// The span for onsets `[p, s]` seconds after `origin`. It lasts at least three times S-P
    /// from P, which is the window in which repeating earthquakes are compared.
    pub fn around(&self, origin: Time, [p, s]: [f64; 2]) -> Range<Time> {
        let end = s + self.after_s_s.max(2.0 * (s - p) + 1.0);
        origin.plus_seconds(p.min(s) - self.before_p_s)..origin.plus_seconds(end)
    }
}

impl<'a> Cutter<'a> {
    /// `available` lists the channels that the waveforms hold.
    pub fn new(
        settings: &'a TemplateSettings,
        preprocessor: &Preprocessor,
        network: &'a Network,
        available: &[ChannelId],
    ) -> Self {
        let mut stations: BTreeMap<StationId, Vec<_>> = BTreeMap::new();
        let mut unknown = BTreeSet::new();
        for stored in available {
            let known = network.aliases.resolve(stored.clone());
            if network.inventory.sites(&known.station).is_empty() {
                unknown.insert(known.station);
            } else {
                stations
                    .entry(known.station.clone())
                    .or_default()
                    .push((known, stored.clone()));
            }
        }
        Self {
            settings,
            network,
            margins: Margins::new(settings, preprocessor),
            stations,
            unknown,
        }
    }

    /// `read` gives a stored channel's samples between two times.
    pub fn cut<E>(
        &self,
        event: &KnownEvent,
        read: impl Fn(&ChannelId, Range<Time>) -> Result<Vec<Segment>, E>,
        skipped: &mut Vec<Skip>,
    ) -> Result<Recording, E> {
        let Network {
            inventory, model, ..
        } = self.network;
        let mut by_distance = Vec::new();
        for (station, channels) in &self.stations {
            match inventory.position(station, event.time) {
                Some(at) => {
                    by_distance.push((event.position.epicentral_km(&at), station, at, channels))
                }
                None => skipped.push(Skip::part(&event.id, station, Reason::NoEpoch)),
            }
        }
        by_distance.sort_by(|a, b| a.0.total_cmp(&b.0));

        let (mut segments, mut stations_cut) = (Vec::new(), 0);
        for (_, station, position, channels) in by_distance {
            let onsets = Onsets::new(event, station, &position, model);
            let span = self.margins.around(event.time, onsets.times_s);
            let before = segments.len();
            for (known, stored) in channels {
                let found = read(stored, span.clone())?.into_iter();
                segments.extend(found.map(|part| Segment {
                    channel: known.clone(),
                    ..part
                }));
            }
            if segments.len() == before {
                skipped.push(Skip::part(&event.id, station, Reason::NoData));
                continue;
            }
            stations_cut += 1;
            if stations_cut == self.settings.max_stations {
                break;
            }
        }
        Segment::sort(&mut segments);
        Ok(Recording {
            event: event.clone(),
            segments,
        })
    }

    /// The data that `event` needs of its nearest stations, whether the waveforms have them or not.
    pub fn spans(&self, event: &KnownEvent) -> Vec<(&'a StationId, Range<Time>)> {
        let Network {
            inventory, model, ..
        } = self.network;
        let placed = |id| Some((id, inventory.position(id, event.time)?));
        let by_distance = inventory.stations().filter_map(placed);
        let mut by_distance: Vec<_> = by_distance
            .map(|(id, at)| (event.position.epicentral_km(&at), id, at))
            .collect();
        by_distance.sort_by(|a, b| a.0.total_cmp(&b.0));
        by_distance.truncate(self.settings.max_stations);
        let span = |(_, id, at)| {
            (
                id,
                self.margins
                    .around(event.time, Onsets::new(event, id, &at, model).times_s),
            )
        };
        by_distance.into_iter().map(span).collect()
    }

    /// Stations in the waveforms that the stations file does not list.
    pub fn unknown_stations(&self) -> &BTreeSet<StationId> {
        &self.unknown
    }
}

/// Describes how an event is cut, so that a stored template can be told to be out of date.
pub struct Recipe {
    /// A checksum of the settings and the network. It does not cover the event.
    digest: u32,
}

impl Recipe {
    pub fn new(
        settings: &TemplateSettings,
        preprocessor: &Preprocessor,
        network: &Network,
    ) -> Self {
        let Margins {
            before_p_s,
            after_s_s,
        } = Margins::new(settings, preprocessor);
        let Network {
            inventory,
            model,
            aliases,
        } = network;
        let sites = inventory
            .stations()
            .map(|id| (id, inventory.sites(id).last().map(|s| s.position)));
        let layers = model
            .layers()
            .iter()
            .map(|layer| [layer.top_km, layer.vp_km_s, layer.vs_km_s]);
        let margins = format!("{before_p_s:.2} {after_s_s:.2}");
        let (sites, layers): (Vec<_>, Vec<_>) = (sites.collect(), layers.collect());
        Self {
            digest: digest(&(margins, settings.max_stations, sites, layers, aliases)),
        }
    }

    pub fn of(&self, event: &KnownEvent) -> String {
        format!("{:08x}-{:08x}", self.digest, digest(event))
    }
}

fn digest(value: &impl serde::Serialize) -> u32 {
    crc32c::crc32c(&serde_json::to_vec(value).unwrap_or_default())
}
