//! Compares each channel's record of one earthquake with what the other stations predict.
//!
//! A size here is the logarithm of an amplitude over the template's, as in a relative magnitude.

use std::collections::BTreeMap;

use aftermatch_core::ChannelFault;

use super::history::Sign;
use crate::correlate::{correlation, cosine};
use crate::detect::{Candidate, DetectorConfig};
use crate::measure::{Measured, Samples};
use crate::signal::{median, rms};
use crate::templates::{VirtualStation, Window};

/// A channel shows an earthquake clearly from this CC on.
pub const MATCHING_CC: f64 = 0.6;
/// A lower CC serves for a clock, since chance does not repeat one offset out of two minutes.
pub const TIMING_CC: f64 = 0.35;
/// In a narrow band, noise reaches that CC, so a match must also be this many of its standard
/// deviations high.
const MATCHING_SIGMAS: f64 = 3.5;
/// A reversed channel's trough is this much deeper than its peaks, which are only side lobes.
const REVERSED_MARGIN: f64 = 0.1;
/// A gain has changed if the size is this far out, which is a little under a factor of 2.
const CHANGED_GAIN: f64 = 0.26;
/// A gain is right again if the size is within this.
const RIGHT_GAIN: f64 = 0.15;
/// A silent window's size is at least this far below the earthquake's, which is a factor of 3.
const SILENT_DEFICIT: f64 = 0.5;
/// To count as a sign of a dead sensor it must be this far below, which is a factor of 5.
const DEAD_DEFICIT: f64 = 0.7;
/// A silent window has at most this share of the noise that came before its template.
const SILENT_NOISE_SHARE: f64 = 0.5;
/// A window that is this many times louder than the noise before P has recorded something.
const RISEN_SNR: f64 = 2.0;

/// A match within this many samples of its predicted time, which is one period, is in place.
pub fn in_place_lags(config: &DetectorConfig, band: usize) -> usize {
    (2.0 * config.half_period(band)).ceil() as usize
}

/// An earthquake that enough stations show clearly to judge the others by.
pub struct Comparison {
    pub stations: Vec<StationRecord>,
    /// The median size at the clear stations.
    pub size: f64,
    /// Whether most of at least three clear stations agree on the size, so that it can judge gains.
    is_size_agreed: bool,
}

pub struct StationRecord {
    /// Index in the bank's stations.
    pub number: usize,
    channels: Vec<ChannelRecord>,
}

/// The means over one channel's windows.
struct ChannelRecord {
    number: usize,
    shape: Shape,
    size: f64,
    /// The highest CC that is in place.
    cc: f64,
    is_quiet: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Shape {
    Matching,
    Reversed,
    Unlike,
}

struct WindowRecord {
    size: f64,
    /// The highest CC that is in place, and the depth of the lowest.
    peak: f64,
    trough: f64,
    /// The largest absolute CC just outside. If it is larger, the others are its side lobes.
    beside: f64,
    is_quiet: bool,
}

impl Comparison {
    /// `None` unless two stations, and half of those that are not known to be faulty, are clear.
    /// A channel matches from `least_cc` on. `is_faulty` takes the bank's numbers of a station and a channel.
    pub fn of(
        winner: &Candidate,
        measured: &Measured,
        data: &impl Samples,
        config: &DetectorConfig,
        least_cc: f64,
        is_faulty: impl Fn(usize, usize) -> bool,
    ) -> Option<Self> {
        // Most events are too weak, and this spares them the work.
        let matches = measured.event.picks.iter().flat_map(|pick| &pick.channels);
        matches.filter(|it| it.cc >= least_cc).nth(1)?;

        let stations = station_records(winner, measured, data, config, least_cc);
        let mut sound_stations = 0;
        let mut sizes = Vec::new();
        for station in &stations {
            let channels = station.channels.iter();
            let sound: Vec<_> = channels
                .filter(|it| !is_faulty(station.number, it.number))
                .collect();
            sound_stations += usize::from(!sound.is_empty());
            if station.is_clear() {
                let matching = sound.iter().filter(|it| it.shape == Shape::Matching);
                sizes.extend(median(matching.map(|it| it.size).collect()));
            }
        }
        if sizes.len() < sound_stations.div_ceil(2).max(2) {
            return None;
        }
        let size = median(sizes.clone())?;
        let agreeing = sizes.iter().filter(|it| (*it - size).abs() <= RIGHT_GAIN);
        Some(Self {
            is_size_agreed: sizes.len() >= 3 && 2 * agreeing.count() > sizes.len(),
            stations,
            size,
        })
    }

    /// What the earthquake says about a station's channels, by the bank's channel number.
    pub fn signs(&self, station: &StationRecord) -> impl Iterator<Item = (usize, Sign)> {
        let channels = station.channels.iter();
        channels.filter_map(|channel| Some((channel.number, self.sign(channel)?)))
    }

    fn sign(&self, channel: &ChannelRecord) -> Option<Sign> {
        let excess = channel.size - self.size;
        let ratio = 10f64.powf(excess);
        match channel.shape {
            Shape::Reversed => Some(Sign::Faulty(ChannelFault::Reversed)),
            Shape::Unlike => (channel.is_quiet && excess <= -DEAD_DEFICIT)
                .then_some(Sign::Faulty(ChannelFault::Dead { ratio })),
            Shape::Matching if !self.is_size_agreed => Some(Sign::Doubtful),
            Shape::Matching if excess.abs() <= RIGHT_GAIN => Some(Sign::Well),
            // Noise makes a window too large, so an excess counts only the part that matches.
            Shape::Matching
                if excess <= -CHANGED_GAIN || excess + channel.cc.log10() >= CHANGED_GAIN =>
            {
                Some(Sign::Faulty(ChannelFault::Gain { ratio }))
            }
            Shape::Matching => Some(Sign::Doubtful),
        }
    }
}

impl StationRecord {
    /// Whether half of its channels match in place.
    pub fn is_clear(&self) -> bool {
        let matching = self
            .channels
            .iter()
            .filter(|it| it.shape == Shape::Matching);
        2 * matching.count() >= self.channels.len()
    }

    pub fn lacks_earthquake(&self) -> bool {
        self.channels.iter().all(|it| it.shape == Shape::Unlike)
    }
}

fn station_records(
    winner: &Candidate,
    measured: &Measured,
    data: &impl Samples,
    config: &DetectorConfig,
    least_cc: f64,
) -> Vec<StationRecord> {
    let near = in_place_lags(config, winner.band);
    let mut stations = BTreeMap::<usize, BTreeMap<usize, Vec<WindowRecord>>>::new();
    for place in places(winner, measured) {
        if let Some(record) = place.record(near, data) {
            let channels = stations.entry(place.station.station).or_default();
            let windows = channels.entry(place.window.channel).or_default();
            windows.push(record);
        }
    }
    let sigma = winner.threshold.noise_stats.sigma();
    let record = |(number, channels): (usize, BTreeMap<usize, Vec<WindowRecord>>)| StationRecord {
        number,
        channels: (channels.iter())
            .map(|(&channel, windows)| ChannelRecord::new(channel, windows, least_cc, sigma))
            .collect(),
    };
    stations.into_iter().map(record).collect()
}

impl ChannelRecord {
    /// `sigma` is the standard deviation of one window's CC in noise.
    fn new(number: usize, windows: &[WindowRecord], least_cc: f64, sigma: f64) -> Self {
        let count = windows.len() as f64;
        let mean = |of: fn(&WindowRecord) -> f64| windows.iter().map(of).sum::<f64>() / count;
        let peak = mean(|it| it.peak);
        let trough = mean(|it| it.trough);
        let least = least_cc
            .max(MATCHING_SIGMAS * sigma / count.sqrt())
            .max(mean(|it| it.beside));
        let shape = if peak >= least.max(trough) {
            Shape::Matching
        } else if trough >= least.max(peak + REVERSED_MARGIN) {
            Shape::Reversed
        } else {
            Shape::Unlike
        };
        Self {
            number,
            shape,
            size: mean(|it| it.size),
            cc: peak,
            is_quiet: windows.iter().all(|it| it.is_quiet),
        }
    }
}

/// The channels that are silent in this one event, whatever their history: they have less than
/// their usual noise, where the stations that match predict far more.
pub fn silent_channels(winner: &Candidate, measured: &Measured, data: &impl Samples) -> Vec<usize> {
    let mut matched_sizes = Vec::new();
    let mut quiet = Vec::new();
    let mut heard = Vec::new();
    for place in places(winner, measured) {
        let Some(samples) = place.read(0, data) else {
            continue;
        };
        let Some(size) = place.size(&samples) else {
            continue;
        };
        let cc = cosine(&place.template(), &samples);
        if cc.abs() < MATCHING_CC && place.is_quiet(&samples, data) {
            quiet.push((place.window.channel, size));
        } else {
            heard.push(place.window.channel);
            // The size of the part that matches, which noise does not make larger.
            matched_sizes.push(size + cc.max(f64::MIN_POSITIVE).log10());
        }
    }
    let Some(expected) = median(matched_sizes) else {
        return Vec::new();
    };
    quiet.retain(|(channel, size)| *size <= expected - SILENT_DEFICIT && !heard.contains(channel));
    quiet.into_iter().map(|(channel, _)| channel).collect()
}

/// A template's window, where an event predicts it.
struct Place<'a> {
    station: &'a VirtualStation,
    window: &'a Window,
    band: usize,
    start: i64,
}

fn places<'a>(winner: &'a Candidate, measured: &'a Measured) -> impl Iterator<Item = Place<'a>> {
    let stations = winner.master.template.stations.iter();
    stations
        .zip(&measured.predicted)
        .flat_map(|(station, start)| {
            station.windows.iter().map(|window| Place {
                station,
                window,
                band: winner.band,
                start: start.round() as i64,
            })
        })
}

impl Place<'_> {
    fn template(&self) -> Vec<f32> {
        self.window.waves[self.band].counts()
    }

    /// The window with `margin` samples on each side. `None` if any is masked.
    fn read(&self, margin: usize, data: &impl Samples) -> Option<Vec<f32>> {
        let range = self.start - margin as i64..self.start + (self.station.len + margin) as i64;
        let samples = data.read(self.window.channel, self.band, range);
        samples.iter().all(|it| !it.is_nan()).then_some(samples)
    }

    fn size(&self, samples: &[f32]) -> Option<f64> {
        Some((rms(samples)? / rms(&self.template())?).log10()).filter(|size| size.is_finite())
    }

    /// Whether the window has less than the template's noise, and little more than its own.
    fn is_quiet(&self, samples: &[f32], data: &impl Samples) -> bool {
        let is_under_template_noise = (self.window.snr.zip(self.size(samples)))
            .is_some_and(|(snr, size)| size < (SILENT_NOISE_SHARE / f64::from(snr)).log10());
        is_under_template_noise && {
            let end = self.start + self.station.quiet_until();
            let before = end - self.station.len as i64..end;
            let noise = rms(&data.read(self.window.channel, self.band, before));
            noise.is_none_or(|noise| rms(samples) < Some(RISEN_SNR * noise))
        }
    }

    /// `None` if it is masked or clipped. Lags of up to `near` samples are in place.
    fn record(&self, near: usize, data: &impl Samples) -> Option<WindowRecord> {
        let range = self.start..self.start + self.station.len as i64;
        if self.window.is_clipped || data.clipped_near(self.window.channel, range) {
            return None;
        }
        let reach = 3 * near;
        let samples = self.read(reach, data)?;
        let window = &samples[reach..reach + self.station.len];
        let mut record = WindowRecord {
            size: self.size(window)?,
            peak: 0.0,
            trough: 0.0,
            beside: 0.0,
            is_quiet: self.is_quiet(window, data),
        };
        for (lag, cc) in correlation(&self.template(), &samples).iter().enumerate() {
            let cc = f64::from(*cc);
            if lag.abs_diff(reach) <= near {
                record.peak = record.peak.max(cc);
                record.trough = record.trough.max(-cc);
            } else {
                record.beside = record.beside.max(cc.abs());
            }
        }
        Some(record)
    }
}
