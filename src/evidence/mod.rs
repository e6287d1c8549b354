//! Shows how a stored event matches its template.
//!
//! The detector's intermediate results are not stored, so they are computed again from the raw
//! samples, with the same filter, windows, correlation and travel times.

mod onsets;
mod stack;
#[cfg(test)]
mod tests;

use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::{Event, Method, Network, Recording, Segment, Time};
use aftermatch_engine::detect::Hit;
use aftermatch_engine::measure::{Correlogram, Samples};
use aftermatch_engine::motion::Recorded;
use aftermatch_engine::signal::{Preprocessor, rms};
use aftermatch_engine::templates::{Bank, ChannelIndex, Preparer, TemplateSettings, WindowLengths};

use super::inputs;
use crate::api::Service;
use crate::api::views::evidence::{Channel, Evidence, Examiner, Match, Trace};
use crate::config::Settings;
use stack::PickedStation;

/// Lags on each side of the match. It bounds the work for long windows.
const MAX_LAGS: usize = 500;

/// Lets `service` show the stations, and the evidence for an event.
pub fn attach(settings: &Settings, service: &Service) {
    match inputs::network(settings) {
        Ok(network) => attach_network(settings, network, service),
        Err(error) => tracing::warn!("the dashboard will show no stations or waveforms: {error:#}"),
    }
}

/// As [`attach`], where the stations have been read already.
pub fn attach_network(settings: &Settings, network: Network, service: &Service) {
    let inventory = network.inventory.clone();
    service.show_network(&inventory, Arc::new(Inspector::new(settings, network)));
}

struct Inspector {
    settings: TemplateSettings,
    preprocessor: Preprocessor,
    network: Network,
}

impl Inspector {
    fn new(settings: &Settings, network: Network) -> Self {
        Self {
            settings: settings.templates.clone(),
            preprocessor: Preprocessor::new(&settings.processing),
            network,
        }
    }

    fn position(&self, time: Time) -> f64 {
        let grid = self.preprocessor.grid;
        let index = grid.index(time);
        index as f64 + time.seconds_since(grid.time(index)) * grid.rate_hz()
    }
}

impl Examiner for Inspector {
    fn examine(
        &self,
        event: &Event,
        samples: &[Segment],
        template: &Recording,
    ) -> Result<Evidence, &'static str> {
        let mut bands = self.preprocessor.bands_hz.iter();
        let band = (bands.position(|band| *band == event.band_hz))
            .ok_or("This event was found in a band that processing.bands_hz no longer has.")?;
        let preparer = Preparer::new(&self.settings, &self.preprocessor, &self.network);
        let prepared = (preparer.prepare(template, &mut Vec::new()))
            .ok_or("The template that found this event is of no use with today's settings.")?;
        let mut bank = Bank::default();
        bank.push(prepared);
        let (template, channel_index) = (&bank.templates[0], &bank.channel_index);
        let data = StoredSamples {
            preprocessor: &self.preprocessor,
            channel_index,
            recorded: Recorded::new(&self.preprocessor, &self.network, samples, event.time),
        };

        let (origin, grid) = (event.first_origin(), self.preprocessor.grid);
        let offset = template.event.position.offset_to(&origin.position);
        let past_sample = self.position(template.event.time) - template.origin_index as f64;
        let origin_at = self.position(origin.time);
        let longest = WindowLengths::new(&self.settings, grid).longest;
        let reach = longest.min(MAX_LAGS) as i64;
        let members = template.stations.iter().filter_map(|station| {
            let id = &channel_index.stations[station.station].0;
            let mut picks = event.picks.iter();
            let pick = picks.find(|pick| pick.station == *id && pick.phase == station.phase)?;
            let picked = self.position(pick.time) - station.onset();
            let delay = station.ray.delay_s(offset) * grid.rate_hz();
            let start = picked.round() as i64;
            Some(PickedStation {
                trace: Correlogram::new(station, Hit { start, band }, reach, &data)?,
                picked,
                predicted: origin_at - past_sample + station.start as f64 + delay,
            })
        });
        let members: Vec<_> = members.collect();
        if members.is_empty() {
            return Err("None of this event's stored channels is in its template any longer.");
        }

        let mut channels = Vec::new();
        for (number, (id, station)) in channel_index.channels.iter().enumerate() {
            let overlay = data.overlay(number, &members, origin_at, longest as i64);
            channels.extend(overlay.map(|(data, windows)| {
                Channel {
                    id: id.to_string(),
                    distance_km: origin
                        .position
                        .epicentral_km(&channel_index.stations[*station].1),
                    data,
                    windows,
                }
            }));
        }
        channels.sort_by(|a, b| a.distance_km.total_cmp(&b.distance_km));
        let is_picked = matches!(event.method, Method::Association | Method::Weak);
        let (rate_hz, uncertainty) = (grid.rate_hz(), origin.uncertainty);
        Ok(Evidence {
            rate_hz,
            channels,
            stack: Some(stack::in_time(&members, is_picked, reach, rate_hz)),
            surface: Some(stack::in_space(
                &members,
                offset,
                uncertainty,
                event.band_hz,
                rate_hz,
            )),
        })
    }

    fn show_onsets(&self, event: &Event, samples: &[Segment]) -> Result<Evidence, &'static str> {
        onsets::evidence(event, samples, &self.network)
            .ok_or("None of this event's picks has stored waveforms.")
    }
}

/// An event's raw samples, filtered as they are read.
struct StoredSamples<'a> {
    preprocessor: &'a Preprocessor,
    channel_index: &'a ChannelIndex,
    recorded: Recorded<'a>,
}

impl Samples for StoredSamples<'_> {
    fn read(&self, channel: usize, band: usize, range: Range<i64>) -> Vec<f32> {
        self.recorded
            .read(&self.channel_index.components[channel], band, range)
    }

    fn clipped_near(&self, channel: usize, range: Range<i64>) -> bool {
        self.recorded
            .is_clipped(&self.channel_index.components[channel], range)
    }
}

impl StoredSamples<'_> {
    /// A channel's data, with `margin` samples around its windows, and the template over it.
    /// `None` if no window is live. `origin` is the grid position from which times count.
    fn overlay(
        &self,
        channel: usize,
        members: &[PickedStation<'_>],
        origin: f64,
        margin: i64,
    ) -> Option<(Trace, Vec<Match>)> {
        let live = members.iter().filter_map(|member| {
            let matches = member.trace.channels_at(member.picked);
            let mut components = member.trace.live().zip(matches);
            let (window, (_, cc)) = components.find(|(window, _)| window.channel == channel)?;
            Some((member, window.waves[member.trace.hit.band].counts(), cc))
        });
        let live: Vec<_> = live.collect();
        let starts = || live.iter().map(|(member, ..)| member.trace.hit.start);
        let first = starts().min()? - margin;
        let band = live[0].0.trace.hit.band;
        let data = self.read(channel, band, first..starts().max()? + 2 * margin);

        let under = |member: &PickedStation<'_>| {
            &data[(member.trace.hit.start - first) as usize..][..member.trace.station.len]
        };
        let peak = (live.iter().flat_map(|(member, ..)| under(member)))
            .fold(f32::MIN_POSITIVE, |peak, sample| sample.abs().max(peak));
        let seconds = |position: f64| self.preprocessor.grid.seconds(position - origin);
        let trace = |start: f64, samples: &[f32], gain: f32| Trace {
            start_s: seconds(start),
            samples: samples.iter().map(|x| three_decimals(x * gain)).collect(),
        };
        let windows = live.iter().map(|(member, wave, cc)| {
            let sizes = rms(under(member)).zip(rms(wave));
            let gain = sizes.map_or(0.0, |(data, template)| data / template);
            Match {
                phase: member.trace.station.phase,
                pick_s: seconds(member.picked + member.trace.station.onset()),
                cc: cc.min(1.0),
                template: trace(member.picked, wave, gain as f32 / peak),
            }
        });
        Some((trace(first as f64, &data, peak.recip()), windows.collect()))
    }
}

/// Finer than a screen shows, and a third of the JSON.
fn three_decimals(value: f32) -> f32 {
    (value * 1e3).round() / 1e3
}
