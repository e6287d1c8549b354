//! A known earthquake, filtered and ready to correlate.

use aftermatch_core::{KnownEvent, Phase, Ray, TemplateSummary, Time};

use super::{ChannelIndex, TemplateSettings};
use crate::signal::SampleGrid;

/// Window lengths in samples. They are the same for every template, so that all share the work
/// done on the data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct WindowLengths {
    /// P, then S.
    pub by_phase: [usize; 2],
    /// The longest window in use. A template keeps this much more on each side of its windows,
    /// so that an earthquake can be subtracted from under its neighbours.
    pub longest: usize,
}

impl WindowLengths {
    pub fn new(settings: &TemplateSettings, grid: SampleGrid) -> Self {
        let lengths = [Phase::P, Phase::S].map(|phase| {
            let [start, end] = settings.window_s(phase);
            grid.samples(end - start) as usize
        });
        let in_use = settings.phases.iter().map(|&phase| lengths[phase as usize]);
        Self {
            by_phase: lengths,
            longest: in_use.max().unwrap_or(0),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Template {
    /// The earthquake without its picks, which have become `stations`.
    pub event: KnownEvent,
    /// The grid sample at or before its origin time, from which its windows are counted.
    pub origin_index: i64,
    /// The virtual stations of one real station are adjacent, P first.
    pub stations: Vec<VirtualStation>,
    /// Depth of the highest sensor, or sea level: no source is sought above it.
    pub surface_km: f64,
}

/// One phase at one station. Its components share a delay, so they are summed before any search.
#[derive(Clone, Debug)]
pub struct VirtualStation {
    /// Index in the bank's stations.
    pub station: usize,
    pub phase: Phase,
    /// The window's first sample, counted from the template's `origin_index`.
    pub start: i64,
    pub len: usize,
    /// The P and S onsets, in samples from the window's first.
    pub onsets: [f64; 2],
    pub ray: Ray,
    pub windows: Vec<Window>,
}

/// One component of a virtual station.
#[derive(Clone, Debug)]
pub struct Window {
    /// Index in the bank's channels.
    pub channel: usize,
    /// The signal-to-noise ratio in its best band. It is absent if no noise was recorded before it.
    pub snr: Option<f32>,
    /// Its sensor was saturated, so it matches but is too small.
    pub is_clipped: bool,
    /// One for each band.
    pub waves: Vec<Wave>,
}

/// A filtered window with its surroundings. 16 bits halve a large bank, and change a correlation
/// by less than 1e-5.
#[derive(Clone, Debug)]
pub struct Wave {
    samples: Box<[i16]>,
    pad: u32,
    /// The digitiser counts for one unit of `samples`.
    scale: f32,
    norm: f32,
}

impl Wave {
    /// `None` if the window between the pads is masked or empty. Masked padding becomes zero.
    pub fn new(padded: &[f32], pad: usize) -> Option<Self> {
        let peak = |samples: &[f32]| {
            samples.iter().fold(
                0.0,
                |peak: f32, x| if x.abs() > peak { x.abs() } else { peak },
            )
        };
        let window = &padded[pad..padded.len() - pad];
        if window.iter().any(|sample| sample.is_nan()) || peak(window) < 1e-30 {
            return None;
        }
        // A far larger wave in the padding is clipped, so that the window keeps its resolution.
        let scale = peak(padded).min(32.0 * peak(window)) / f32::from(i16::MAX);
        let gain = scale.recip();
        let round = |sample: &f32| (sample * gain + 0.5f32.copysign(*sample)) as i16;
        let samples: Box<[i16]> = padded.iter().map(round).collect();
        let mut wave = Self {
            samples,
            pad: pad as u32,
            scale,
            norm: 0.0,
        };
        let energy: i64 = wave.window().iter().map(|&x| i64::from(x).pow(2)).sum();
        wave.norm = (energy as f32).sqrt();
        Some(wave)
    }

    pub fn window(&self) -> &[i16] {
        &self.samples[self.pad()..self.samples.len() - self.pad()]
    }

    /// The norm of [`Self::window`].
    pub fn norm(&self) -> f32 {
        self.norm
    }

    pub fn pad(&self) -> usize {
        self.pad as usize
    }

    /// The window and its padding, in counts.
    pub fn padded_counts(&self) -> Vec<f32> {
        self.samples
            .iter()
            .map(|&sample| f32::from(sample) * self.scale)
            .collect()
    }

    /// The window, in counts.
    pub fn counts(&self) -> Vec<f32> {
        self.window()
            .iter()
            .map(|&sample| f32::from(sample) * self.scale)
            .collect()
    }
}

impl Template {
    /// A checksum of all that it detects with. It does not depend on how a bank numbers its channels.
    pub fn digest(&self, channel_index: &ChannelIndex) -> u32 {
        let mut sum = crc32c::crc32c(format!("{:?} {}", self.event, self.surface_km).as_bytes());
        let mut add = |bytes: &[u8]| sum = crc32c::crc32c_append(sum, bytes);
        for station in &self.stations {
            let VirtualStation {
                phase,
                start,
                onsets,
                ray,
                ..
            } = station;
            add(format!("{phase:?} {start} {onsets:?} {ray:?}").as_bytes());
            for window in &station.windows {
                add(channel_index.channels[window.channel]
                    .0
                    .to_string()
                    .as_bytes());
                for wave in &window.waves {
                    add(&wave.scale.to_le_bytes());
                    add(&Vec::from_iter(
                        wave.samples.iter().flat_map(|it| it.to_le_bytes()),
                    ));
                }
            }
        }
        sum
    }
}

impl VirtualStation {
    /// Where the noise ends, in samples from the window's first: before the window, and before P
    /// by an eighth of a window in case the onset is late.
    pub fn quiet_until(&self) -> i64 {
        (self.onsets[0] as i64 - self.len as i64 / 8).min(0)
    }

    /// The onset of its own phase, in samples from the window's first.
    pub fn onset(&self) -> f64 {
        self.onsets[self.phase as usize]
    }
}

impl Template {
    pub fn windows(&self) -> impl Iterator<Item = &Window> {
        self.stations.iter().flat_map(|station| &station.windows)
    }

    /// The number of real stations with a virtual station whose index `counts` accepts.
    pub fn real_stations(&self, mut counts: impl FnMut(usize) -> bool) -> usize {
        let mut last = None;
        let counted = (0..self.stations.len()).filter(|&i| counts(i));
        counted
            .filter(|&i| last.replace(self.stations[i].station) != last)
            .count()
    }

    /// The origin time of a match whose `origin_index` falls at grid position `origin`.
    pub fn origin_time(&self, origin: f64, grid: SampleGrid) -> Time {
        let past_sample = self.event.time.seconds_since(grid.time(self.origin_index));
        grid.time_between(origin).plus_seconds(past_sample)
    }

    /// Reverses every window in time. The template keeps its spectrum but matches no earthquake.
    pub fn reverse(&mut self) {
        let windows = self
            .stations
            .iter_mut()
            .flat_map(|station| &mut station.windows);
        windows
            .flat_map(|window| &mut window.waves)
            .for_each(|wave| wave.samples.reverse());
    }

    pub fn summary(&self) -> TemplateSummary {
        let snrs = self
            .windows()
            .filter_map(|window| window.snr.map(f64::from));
        TemplateSummary {
            stations: self.real_stations(|_| true),
            channels: self.windows().count(),
            snr: (crate::signal::median(snrs.collect()).unwrap_or(0.0) * 10.0).round() / 10.0,
            ..TemplateSummary::uncut(&self.event)
        }
    }
}
