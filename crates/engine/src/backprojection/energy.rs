//! One channel's energy in the detector's band, tick by tick.
//!
//! It is taken from the raw samples and not from the masked ones, because a clipped channel still
//! shows when the shaking began.

use std::ops::Range;

use aftermatch_core::{Segment, Time};

use crate::signal::{BandPass, SampleGrid};

/// A channel that keeps one value this long, and for this many samples, is dead.
const FLAT_S: f64 = 1.0;
const FLAT_SAMPLES: usize = 32;
/// The band ends no higher than this share of a channel's sample rate.
const HIGHEST_SHARE: f64 = 0.45;

#[derive(Clone, Default)]
pub struct Energy {
    pub is_vertical: bool,
    stream: Option<Stream>,
    /// The tick of the first of `means`.
    first: i64,
    /// Mean squares. Those of missing ticks are NaN.
    means: Vec<f32>,
}

/// A run of records without a gap.
#[derive(Clone)]
struct Stream {
    filter: BandPass,
    rate_hz: f64,
    due: Time,
    /// The last sample, and how many in a row have had its value.
    repeated: (f64, usize),
    /// The tick that is being filled, with its sum of squares and its samples so far.
    tick: i64,
    sum: f64,
    count: u32,
}

impl Energy {
    /// Takes the channel's next samples.
    pub fn push(&mut self, segment: &Segment, ticks: SampleGrid, [low, high]: [f64; 2]) {
        let rate_hz = segment.rate_hz;
        self.stream.take_if(|stream| {
            let tear = segment.start.seconds_since(stream.due) * rate_hz;
            tear.abs() > 0.501 || (rate_hz / stream.rate_hz - 1.0).abs() > 1e-3
        });
        // A sample on the edge of a tick must not change sides with the rounding of its time.
        let start = segment.start.plus_seconds(0.01 / rate_hz);
        let base = ticks.index(start);
        let highest = HIGHEST_SHARE * rate_hz;
        let band_hz = match high <= highest {
            true => [low, high],
            false => [low.min(highest / 3.0), highest],
        };
        let stream = self.stream.get_or_insert_with(|| Stream {
            filter: BandPass::new(band_hz, rate_hz),
            rate_hz,
            due: segment.start,
            repeated: (f64::NAN, 0),
            tick: base,
            sum: f64::NAN,
            count: 0,
        });
        stream.due = segment.end();
        let mut filtered = Vec::new();
        let live = stream.without_dead(&segment.samples);
        stream.filter.apply(&live, &mut filtered);

        if self.means.is_empty() {
            self.first = stream.tick;
        }
        let lead = start.seconds_since(ticks.time(base)) * ticks.rate_hz();
        let stride = ticks.rate_hz() / rate_hz;
        for (i, &sample) in filtered.iter().enumerate() {
            let tick = base + (lead + i as f64 * stride) as i64;
            if tick > stream.tick {
                // Ticks that are shorter than a sample repeat its energy.
                let [from, to] = [stream.tick, tick].map(|it| (it - self.first).max(0) as usize);
                self.means.resize(self.means.len().max(from), f32::NAN);
                let mean = (stream.sum / f64::from(stream.count)) as f32;
                self.means.resize(self.means.len().max(to), mean);
                (stream.tick, stream.sum, stream.count) = (tick, 0.0, 0);
            }
            stream.sum += f64::from(sample).powi(2);
            stream.count += 1;
        }
    }

    /// The first tick that may still change, if all samples before `complete` have been pushed.
    pub fn open_from(&self, complete: Time, ticks: SampleGrid) -> i64 {
        match &self.stream {
            Some(stream) if stream.due.plus_seconds(1.0 / stream.rate_hz) >= complete => {
                stream.tick.min(ticks.index(complete))
            }
            _ => ticks.index(complete),
        }
    }

    /// The ticks that it holds.
    pub fn span(&self) -> Option<Range<i64>> {
        (!self.means.is_empty()).then(|| self.first..self.first + self.means.len() as i64)
    }

    pub fn has_data_at(&self, tick: i64) -> bool {
        !self.read(tick..tick + 1)[0].is_nan()
    }

    pub fn read(&self, ticks: Range<i64>) -> Vec<f32> {
        let mean = |tick: i64| self.means.get(usize::try_from(tick - self.first).ok()?);
        ticks
            .map(|tick| mean(tick).copied().unwrap_or(f32::NAN))
            .collect()
    }

    pub fn forget_before(&mut self, tick: i64) {
        let count = (tick - self.first).clamp(0, self.means.len() as i64);
        self.means.drain(..count as usize);
        self.first += count;
    }
}

impl Stream {
    /// The samples, with NaN for garbage and for a dead channel.
    fn without_dead(&mut self, samples: &[f64]) -> Vec<f64> {
        let limit = FLAT_SAMPLES.max((FLAT_S * self.rate_hz) as usize);
        let check = |&sample: &f64| {
            let (last, run) = self.repeated;
            self.repeated = (sample, if sample == last { run + 1 } else { 1 });
            let is_live = self.repeated.1 < limit && sample.abs() < 1e18;
            if is_live { sample } else { f64::NAN }
        };
        samples.iter().map(check).collect()
    }
}
