//! Cuts the raw samples around a catalogue earthquake's arrivals.

use std::collections::BTreeMap;
use std::ops::Range;

use super::onsets::Onsets;
use super::{Reason, Skip, TemplateSettings};
use crate::domain::{ChannelId, KnownEvent, Network, Recording, Segment, StationId, Time};
use crate::signal::Chain;

pub struct Cutter<'a> {
    settings: &'a TemplateSettings,
    network: &'a Network,
    margins: Margins,
    /// The waveforms' channels at known stations: as the monitor names them, and as stored.
    stations: BTreeMap<StationId, Vec<(ChannelId, ChannelId)>>,
}

/// How much raw data around the onsets a template needs.
#[derive(Clone, Copy, Debug)]
pub struct Margins {
    before_p_s: f64,
    after_s_s: f64,
}

impl Margins {
    /// Room for the windows, a window's length of noise before and of coda after, and the filter.
    pub fn new(settings: &TemplateSettings, chain: &Chain) -> Self {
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
            before_p_s: windows().map(|w| -w[0]).fold(0.0, f64::max) + longest + chain.settling_s(),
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
        chain: &Chain,
        network: &'a Network,
        available: &[ChannelId],
    ) -> Self {
        let mut stations: BTreeMap<StationId, Vec<_>> = BTreeMap::new();
        for stored in available {
            let known = network.aliases.resolve(stored.clone());
            if !network.inventory.sites(&known.station).is_empty() {
                stations
                    .entry(known.station.clone())
                    .or_default()
                    .push((known, stored.clone()));
            }
        }
        Self {
            settings,
            network,
            margins: Margins::new(settings, chain),
            stations,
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
        segments.sort_by(|a, b| (&a.channel, a.start).cmp(&(&b.channel, b.start)));
        Ok(Recording {
            event: event.clone(),
            segments,
        })
    }

    /// Changes whenever cutting `event` again could give another result.
    pub fn recipe(&self, event: &KnownEvent) -> String {
        let Margins {
            before_p_s,
            after_s_s,
        } = self.margins;
        let described = serde_json::to_vec(event).unwrap_or_default();
        let channels = self.stations.values().flatten().map(|(known, _)| known);
        let codes = channels.flat_map(|id| {
            [
                &id.station.network,
                &id.station.code,
                &id.location,
                &id.code,
            ]
        });
        let digest = codes.fold(crc32c::crc32c(&described), |digest, code| {
            crc32c::crc32c_append(digest, code.as_bytes())
        });
        format!(
            "{before_p_s:.2} {after_s_s:.2} {} {digest:08x}",
            self.settings.max_stations
        )
    }
}
