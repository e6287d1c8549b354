//! Each station's P and S onset functions: the ratio of the energy just after a tick to that
//! before it, on the vertical for P and on the horizontals for S.

use std::collections::BTreeMap;
use std::ops::Range;

use aftermatch_core::ChannelId;

use super::energy::Energy;

/// The ticks after an onset whose energy is averaged, for P and for S.
const AFTER: [usize; 2] = [3, 4];
/// The ticks before it.
pub const BEFORE: i64 = 15;
/// An onset function at a tick is known once the energy is, this many ticks later.
pub const LOOK_AHEAD: i64 = AFTER[1] as i64 + 1;
/// A level is the logarithm of a ratio in these units.
const LEVELS_PER_NEPER: f32 = 10.0;
/// The level of a ratio of 30. No higher one counts for more, so that an event needs many stations
/// and not one strong one.
pub const TOP_LEVEL: u8 = 34;
/// Twice the usual level of noise. It is odd, so that no tick with data has a weight of zero.
const NOISE_WEIGHT: i16 = 7;

/// The channels of one station.
pub type Channels = BTreeMap<ChannelId, Energy>;

/// One phase at one station. Its vectors are equally long.
#[derive(Clone, Default)]
struct Trace {
    /// NaN where there is no data.
    ratios: Vec<f32>,
    /// What is stacked: twice the height above noise of the level of the greatest ratio within a
    /// tick each way. It is zero where there is no data, or an event has claimed the onset.
    weights: Vec<i16>,
}

#[derive(Clone)]
pub struct Onsets {
    span: Range<i64>,
    stations: Vec<[Trace; 2]>,
    /// Claims that reach beyond the span, by station.
    pending: Vec<(usize, Range<i64>)>,
}

impl Onsets {
    pub fn new(stations: usize, start: i64) -> Self {
        Self {
            span: start..start,
            stations: vec![Default::default(); stations],
            pending: Vec::new(),
        }
    }

    pub fn span(&self) -> Range<i64> {
        self.span.clone()
    }

    /// Computes the onset functions up to tick `end`.
    pub fn extend(&mut self, stations: &[Channels], end: i64) {
        if end <= self.span.end {
            return;
        }
        for (traces, channels) in self.stations.iter_mut().zip(stations) {
            for (phase, trace) in traces.iter_mut().enumerate() {
                let ratios = station_ratios(channels, phase, self.span.end - 1..end + 1);
                for near in ratios.windows(3) {
                    let widened = near[0].max(near[1]).max(near[2]);
                    let level = (widened.ln() * LEVELS_PER_NEPER + 0.5) as u8;
                    let weight = 2 * i16::from(level.min(TOP_LEVEL)) - NOISE_WEIGHT;
                    trace.ratios.push(near[1]);
                    trace
                        .weights
                        .push(if near[1].is_nan() { 0 } else { weight });
                }
            }
        }
        self.span.end = end;
        for (station, ticks) in std::mem::take(&mut self.pending) {
            self.claim(station, ticks);
        }
    }

    pub fn forget_before(&mut self, tick: i64) {
        let count = self.indices(self.span.start..tick).end;
        for trace in self.stations.iter_mut().flatten() {
            trace.ratios.drain(..count);

            trace.weights.drain(..count);
        }
        self.span.start += count as i64;
    }

    /// Takes a station's onsets of both phases out of every later stack.
    pub fn claim(&mut self, station: usize, ticks: Range<i64>) {
        let indices = self.indices(ticks.clone());
        for trace in &mut self.stations[station] {
            trace.weights[indices.clone()].fill(0);
        }
        if ticks.end > self.span.end {
            self.pending.push((station, ticks));
        }
    }

    /// The onsets before tick `end`. A decision that reads no others does not depend on how much
    /// later data had come when it was made.
    pub fn before(&self, end: i64) -> OnsetView<'_> {
        OnsetView { onsets: self, end }
    }

    fn indices(&self, ticks: Range<i64>) -> Range<usize> {
        let index =
            |tick: i64| (tick.clamp(self.span.start, self.span.end) - self.span.start) as usize;
        index(ticks.start)..index(ticks.end.max(ticks.start))
    }
}

#[derive(Clone, Copy)]
pub struct OnsetView<'a> {
    onsets: &'a Onsets,
    end: i64,
}

impl<'a> OnsetView<'a> {
    /// `None` if the tick has no data or is claimed.
    pub fn level(self, station: usize, phase: usize, tick: i64) -> Option<u8> {
        let (trace, index) = self.open(station, phase, tick)?;
        level_of(trace.weights[index])
    }

    /// `None` if the tick has no data or is claimed.
    pub fn ratio(self, station: usize, phase: usize, tick: i64) -> Option<f32> {
        let (trace, index) = self.open(station, phase, tick)?;
        Some(trace.ratios[index])
    }

    /// The levels of those of `ticks` that have data and are not claimed.
    pub fn levels(
        self,
        station: usize,
        phase: usize,
        ticks: Range<i64>,
    ) -> impl Iterator<Item = u8> + 'a {
        let weights = &self.onsets.stations[station][phase].weights;
        weights[self.indices(ticks)]
            .iter()
            .copied()
            .filter_map(level_of)
    }

    /// Adds the weights from tick `first` on to `sums`.
    pub fn add_weights(self, station: usize, phase: usize, first: i64, sums: &mut [i16]) {
        let indices = self.indices(first..first + sums.len() as i64);
        let weights = &self.onsets.stations[station][phase].weights[indices];
        let skipped = (self.onsets.span.start - first).max(0) as usize;
        for (sum, weight) in sums.iter_mut().skip(skipped).zip(weights) {
            *sum += weight;
        }
    }

    fn open(self, station: usize, phase: usize, tick: i64) -> Option<(&'a Trace, usize)> {
        let trace = &self.onsets.stations[station][phase];
        let index = self.indices(tick..tick + 1).next()?;
        (trace.weights[index] != 0).then_some((trace, index))
    }

    fn indices(self, ticks: Range<i64>) -> Range<usize> {
        self.onsets.indices(ticks.start..ticks.end.min(self.end))
    }
}

fn level_of(weight: i16) -> Option<u8> {
    (weight != 0).then_some(((weight + NOISE_WEIGHT) / 2) as u8)
}

/// The greatest ratio of a station's sensors. An accelerometer thus takes over from a seismometer
/// that has clipped. A sensor without the components of a phase lends it the others.
fn station_ratios(channels: &Channels, phase: usize, ticks: Range<i64>) -> Vec<f32> {
    let len = (ticks.end - ticks.start) as usize;
    let channels: Vec<_> = channels.iter().collect();
    let mut best = vec![f32::NAN; len];
    for sensor in channels.chunk_by(|a, b| a.0.sensor() == b.0.sensor()) {
        // The sum and the number of the ratios: first of the phase's own components.
        let mut totals = vec![[(0.0, 0.0); 2]; len];
        for (_, energy) in sensor {
            let is_other = energy.is_vertical != (phase == 0);
            let means = energy.read(ticks.start - BEFORE..ticks.end + AFTER[phase] as i64 - 1);
            let windows = means.windows(BEFORE as usize + AFTER[phase]);
            for (total, window) in totals.iter_mut().zip(windows) {
                let mean = |part: &[f32]| part.iter().sum::<f32>() / part.len() as f32;
                let (before, after) = window.split_at(BEFORE as usize);
                let ratio = mean(after) / mean(before);
                if ratio.is_finite() {
                    let (sum, count) = &mut total[usize::from(is_other)];
                    (*sum, *count) = (*sum + ratio, *count + 1.0);
                }
            }
        }
        for (best, [own, other]) in best.iter_mut().zip(totals) {
            let (sum, count) = if own.1 > 0.0 { own } else { other };
            *best = best.max(sum / count);
        }
    }
    best
}
