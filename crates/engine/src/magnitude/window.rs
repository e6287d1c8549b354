//! The part of a station's record in which an earthquake's amplitude is measured.

use std::ops::Range;

use aftermatch_core::{Event, Phase, Position, Segment, StationId, Time, VelocityModel};

use super::RawSamples;
use crate::signal::{MaskCounts, Masker, Saturation};

/// The noise is measured this long before P, and the filters start this long before that.
const NOISE_S: f64 = 3.0;
const SETTLING_S: f64 = 5.0;
/// No window reads data from longer than this before the origin time.
pub const LONGEST_LEAD_S: f64 = NOISE_S + SETTLING_S;
/// An onset may be early by this share of its travel time.
const EARLY_SHARE: f64 = 0.1;
/// The largest S wave comes within this share of the S travel time after it.
const TAIL_SHARE: f64 = 0.3;
/// The next earthquake ends a window if it raises the amplitude by this factor.
const NEXT_FACTOR: f64 = 2.0;

pub struct Window<'a> {
    pub station: &'a StationId,
    /// Hypocentral.
    pub distance_km: f64,
    start: Time,
    s_wave: Time,
    pub end: Time,
    /// The first P wave of the earthquakes that follow.
    next: Option<Time>,
}

/// One channel's samples around a window, less their offset.
pub struct Trace {
    pub raw: Segment,
    clipped: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Amplitude {
    pub peak: f64,
    /// The peak before the P wave.
    pub noise: f64,
    pub is_clipped: bool,
    /// It includes the S wave.
    pub is_whole: bool,
}

impl<'a> Window<'a> {
    /// `duration_s` is that of the rupture.
    pub fn new(
        (station, sensor): (&'a StationId, Position),
        event: &Event,
        following: &[&Event],
        duration_s: f64,
        model: &VelocityModel,
    ) -> Self {
        let ray = |event: &Event, phase| model.ray(phase, &event.position(), &sensor);
        let start = |event: &Event| {
            (event.time).plus_seconds((1.0 - EARLY_SHARE) * ray(event, Phase::P).time_s)
        };
        let s_ray = ray(event, Phase::S);
        let s_wave = event.time.plus_seconds(s_ray.time_s);
        Self {
            station,
            distance_km: s_ray.length_km,
            start: start(event),
            s_wave,
            end: s_wave.plus_seconds(TAIL_SHARE * s_ray.time_s + duration_s),
            next: following.iter().map(|it| start(it)).min(),
        }
    }

    /// The channels that have unbroken data from before the P wave.
    pub fn traces(&self, data: &impl RawSamples) -> Vec<Trace> {
        let span = self.start.plus_seconds(-LONGEST_LEAD_S)..self.end;
        let mut segments = Segment::join(data.read(self.station, &span), 0.5);
        let latest_start = self.start.plus_seconds(-NOISE_S - 1.0);
        segments.retain(|it| it.start <= latest_start && it.end() > self.start);
        segments.into_iter().filter_map(Trace::new).collect()
    }

    /// Measures `filtered`, which was made from the samples of `trace`.
    pub fn amplitude(&self, trace: &Trace, filtered: &[f64]) -> Option<Amplitude> {
        let raw = &trace.raw;
        let index = |time: Time| {
            let position = time.seconds_since(raw.start) * raw.rate_hz + 0.01;
            (position as usize).min(filtered.len())
        };
        let peak = |range: Range<usize>| filtered[range].iter().fold(0.0, |a, b| b.abs().max(a));
        let start = index(self.start);
        let mut end = filtered.len();
        if let Some(next) = self.next.map(|next| index(next).max(start))
            && peak(next..end) > NEXT_FACTOR * peak(start..next)
        {
            end = next;
        }
        let amplitude = Amplitude {
            peak: peak(start..end),
            noise: peak(index(self.start.plus_seconds(-NOISE_S))..start),
            is_clipped: trace.clipped.iter().any(|it| (start..end).contains(it)),
            is_whole: end
                > index(
                    self.s_wave
                        .plus_seconds(self.end.seconds_since(self.s_wave) / 3.0),
                ),
        };
        (amplitude.peak > 0.0).then_some(amplitude)
    }
}

impl Trace {
    /// `None` for a channel that is dead or holds garbage.
    fn new(mut raw: Segment) -> Option<Self> {
        let (mut masked, mut counts) = (Vec::new(), MaskCounts::default());
        let at_limit = Masker::new(raw.rate_hz).apply(&raw.samples, &mut masked, &mut counts);
        let mut clipped: Vec<_> = at_limit.into_iter().flatten().collect();
        // Clipping keeps its samples, which bound the motion. A spike is replaced.
        for (i, sample) in masked.iter().enumerate().skip(1) {
            if sample.is_nan() && clipped.binary_search(&i).is_err() {
                raw.samples[i] = raw.samples[i - 1];
            }
        }
        clipped.extend(Saturation::new(raw.rate_hz).find(&masked));
        let quiet = &raw.samples[..raw.samples.len().min((NOISE_S * raw.rate_hz) as usize + 1)];
        let offset = quiet.iter().sum::<f64>() / quiet.len() as f64;
        raw.samples.iter_mut().for_each(|sample| *sample -= offset);
        let is_sound = counts.flat == 0 && !masked.is_empty();
        (is_sound && raw.samples.iter().all(|it| it.is_finite())).then_some(Self { raw, clipped })
    }
}
