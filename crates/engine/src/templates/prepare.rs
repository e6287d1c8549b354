//! Chooses a recording's windows, and filters them exactly as the live data will be.

use std::cmp::Reverse;

use aftermatch_core::{
    ChannelId, KnownEvent, Network, Phase, Position, Recording, Segment, Site, Time,
};

use super::onsets::Onsets;
use super::{
    Reason, Skip, Template, TemplateSettings, VirtualStation, Wave, Window, WindowLengths,
};
use crate::motion::{Component, Recorded, SensorKind};
use crate::signal::{Preprocessor, rms};

/// An epoch that ends after 2100 is open. Data centres write such dates for "no end".
const NO_END: Time = Time::from_nanos(4_102_444_800_000_000_000);

/// A template whose station and channel indices still refer to its own lists.
pub struct Prepared {
    pub template: Template,
    /// Each with its sensor's position. A virtual station's index is that of one of its channels.
    pub(super) channels: Vec<(Component, Position)>,
}

pub struct Preparer<'a> {
    settings: &'a TemplateSettings,
    preprocessor: &'a Preprocessor,
    network: &'a Network,
    window_lengths: WindowLengths,
}

/// One channel's raw samples, and its epoch.
type Channel<'a> = (&'a [Segment], &'a Site);

impl<'a> Preparer<'a> {
    pub fn new(
        settings: &'a TemplateSettings,
        preprocessor: &'a Preprocessor,
        network: &'a Network,
    ) -> Self {
        Self {
            settings,
            preprocessor,
            network,
            window_lengths: WindowLengths::new(settings, preprocessor.grid),
        }
    }

    /// Returns `None` if too little is usable. The reason for everything left out is added to
    /// `skipped`.
    pub fn prepare(&self, recording: &Recording, skipped: &mut Vec<Skip>) -> Option<Prepared> {
        let event = &recording.event;
        let mut prepared = Prepared {
            template: Template {
                event: KnownEvent {
                    picks: Vec::new(),
                    ..event.clone()
                },
                origin_index: self.preprocessor.grid.index(event.time),
                stations: Vec::new(),
                surface_km: event.position.depth_km.min(0.0),
            },
            channels: Vec::new(),
        };
        for station in recording
            .segments
            .chunk_by(|a, b| a.channel.station == b.channel.station)
        {
            let before = prepared.template.stations.len();
            let recorded = Recorded::new(self.preprocessor, self.network, station, event.time);
            for sensor in self.sensors(event, station, skipped) {
                if prepared.template.stations.len() == before {
                    self.add_sensor(event, &sensor, &recorded, &mut prepared, skipped);
                } else {
                    let channels = sensor.iter().map(|(segments, _)| &segments[0].channel);
                    skipped
                        .extend(channels.map(|id| Skip::part(&event.id, id, Reason::OtherSensor)));
                }
            }
        }
        let found = prepared.template.real_stations(|_| true);
        let needed = self
            .network
            .inventory
            .stations()
            .take(self.settings.min_stations)
            .count();
        if found >= needed.max(1) {
            return Some(prepared);
        }
        let reason = match recording.segments.is_empty() {
            true => Reason::NoData,
            false => Reason::TooFewStations { found, needed },
        };
        skipped.push(Skip::whole(&event.id, reason));
        None
    }

    /// A station's usable channels by sensor, the best first. Only one is used, since sensors side
    /// by side record the same noise. The order ignores the earthquake, so that a bank needs few
    /// channels: seismometers before accelerometers and others, then the one that runs longest, then
    /// the most components.
    fn sensors<'r>(
        &'r self,
        event: &KnownEvent,
        station: &'r [Segment],
        skipped: &mut Vec<Skip>,
    ) -> Vec<Vec<Channel<'r>>> {
        let mut components = Vec::new();
        for segments in station.chunk_by(|a, b| a.channel == b.channel) {
            let Segment {
                channel, rate_hz, ..
            } = &segments[0];
            let mut skip = |reason| skipped.push(Skip::part(&event.id, channel, reason));
            let is_vertical =
                || Component::new(self.network, channel, event.time).is_vertical(self.network);
            match self.network.site(channel, event.time) {
                _ if self.settings.vertical_only && !is_vertical() => {}
                _ if !self.preprocessor.accepts(*rate_hz) => skip(Reason::Rate(*rate_hz)),
                None => skip(Reason::NoEpoch),
                Some(site) => components.push((segments, site)),
            }
        }
        let sensors =
            components.chunk_by(|a, b| a.0[0].channel.sensor() == b.0[0].channel.sensor());
        let mut sensors: Vec<Vec<_>> = sensors.map(<[_]>::to_vec).collect();
        sensors.sort_by_cached_key(|sensor| {
            let (segments, site) = sensor[0];
            let id = &segments[0].channel;
            let kind = SensorKind::of(id, &site.instrument);
            let too_slow = self
                .preprocessor
                .bands_hz
                .iter()
                .any(|band| band[1] > 0.4 * segments[0].rate_hz);
            let is_geophone = id.instrument_code() == Some('P');
            (
                kind,
                too_slow,
                Reverse(self.runs_until(id)),
                is_geophone,
                Reverse(sensor.len()),
            )
        });
        sensors
    }

    /// The end of the last epoch of the sensor that `channel` belongs to.
    fn runs_until(&self, channel: &ChannelId) -> Option<Time> {
        let is_of_sensor =
            |id: &ChannelId| self.network.aliases.resolve(id.clone()).sensor() == channel.sensor();
        let sites = self.network.sites(&channel.station);
        let own = sites.filter(|site| site.channel.as_ref().is_some_and(is_of_sensor));
        own.map(|site| site.epoch.end.min(NO_END)).max()
    }

    fn add_sensor(
        &self,
        event: &KnownEvent,
        sensor: &[Channel<'_>],
        recorded: &Recorded<'_>,
        Prepared { template, channels }: &mut Prepared,
        skipped: &mut Vec<Skip>,
    ) {
        let (grid, site) = (self.preprocessor.grid, sensor[0].1);
        let onsets = Onsets::new(event, &site.station, &site.position, &self.network.model);
        let start_of = |phase: Phase| {
            let onset_s = onsets.times_s[phase as usize];
            grid.index(
                event
                    .time
                    .plus_seconds(onset_s + self.settings.window_s(phase)[0]),
            )
        };
        let mut stations: Vec<VirtualStation> = Vec::new();
        for phase in [Phase::P, Phase::S]
            .into_iter()
            .filter(|p| self.settings.phases.contains(p))
        {
            let [p_s, s_s] = onsets.times_s;
            let reaches_s = p_s + self.settings.p_window_s[1] > s_s;
            if phase == Phase::P && reaches_s && self.settings.phases.contains(&Phase::S) {
                skipped.push(Skip::part(&event.id, &site.station, Reason::PReachesS));
                continue;
            }
            let origin_s = event.time.seconds_since(grid.time(start_of(phase)));
            stations.push(VirtualStation {
                station: channels.len(),
                phase,
                start: start_of(phase) - template.origin_index,
                len: self.window_lengths.by_phase[phase as usize],
                onsets: onsets
                    .times_s
                    .map(|onset_s| (origin_s + onset_s) * grid.rate_hz()),
                ray: onsets.rays[phase as usize],
                windows: Vec::new(),
            });
        }

        let pad = self.window_lengths.longest;
        let noise_end = stations
            .iter()
            .map(|s| template.origin_index + s.start + s.quiet_until());
        let noise_end = noise_end.min().unwrap_or(template.origin_index);
        let first = noise_end - pad as i64;
        let last_start = stations.iter().map(|s| s.start).max().unwrap_or(0);
        let span = first..template.origin_index + last_start + 2 * pad as i64;
        for &(segments, site) in sensor {
            let id = &segments[0].channel;
            let mut component = Component::new(self.network, id, event.time);
            let bands = 0..self.preprocessor.bands_hz.len();
            let bands: Vec<_> = bands
                .map(|band| recorded.read(&component, band, span.clone()))
                .collect();
            let channel = channels.len();
            for station in &mut stations {
                let start = template.origin_index + station.start;
                let is_clipped = recorded.is_clipped(&component, start..start + station.len as i64);
                let from = (start - first) as usize;
                let least_snr = self
                    .settings
                    .least_snr(event.pick(&site.station, station.phase).is_some());
                match self.window(&bands, from, station.phase, channel, least_snr) {
                    Ok(window) => station.windows.push(Window {
                        is_clipped,
                        ..window
                    }),
                    Err(reason) => skipped.push(Skip::part(&event.id, id, reason)),
                }
            }
            if stations
                .iter()
                .any(|s| s.windows.last().is_some_and(|w| w.channel == channel))
            {
                recorded.find_stand_ins(&mut component, &span);
                channels.push((component, site.position));
                template.surface_km = template.surface_km.min(site.position.depth_km);
            }
        }
        template
            .stations
            .extend(stations.into_iter().filter(|s| !s.windows.is_empty()));
    }

    /// The window that starts at `from`. Each band's first `WindowLengths::longest` samples are
    /// noise.
    fn window(
        &self,
        bands: &[Vec<f32>],
        from: usize,
        phase: Phase,
        channel: usize,
        least_snr: f64,
    ) -> Result<Window, Reason> {
        let (pad, len) = (
            self.window_lengths.longest,
            self.window_lengths.by_phase[phase as usize],
        );
        let waves = bands
            .iter()
            .map(|band| Wave::new(&band[from - pad..from + len + pad], pad));
        let waves = waves.collect::<Option<_>>().ok_or(Reason::Masked(phase))?;
        let snrs = bands
            .iter()
            .filter_map(|band| Some(rms(&band[from..from + len])? / rms(&band[..pad])?));
        match snrs.reduce(f64::max) {
            Some(snr) if snr < least_snr => Err(Reason::LowSnr { phase, snr }),
            snr => Ok(Window {
                channel,
                snr: snr.map(|snr| snr.min(1e9) as f32),
                is_clipped: false,
                waves,
            }),
        }
    }
}
