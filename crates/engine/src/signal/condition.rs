//! The preprocessing of one channel: masking, resampling and band-pass filtering into ring buffers.

use std::collections::VecDeque;
use std::ops::Range;

use aftermatch_core::{Segment, Time};

use super::bandpass::BandPass;
use super::interpolate::HALF_WIDTH;
use super::mask::{MaskCounts, Masker};
use super::resample::Resampler;
use super::saturation::Saturation;
use super::{ProcessingSettings, Ring, SampleGrid};

/// Records whose rates differ by less than this share are one stream with a drifting clock.
const SAME_RATE: f64 = 1e-3;
/// Clipped stretches remembered for the events that they touch.
const CLIPS_KEPT: usize = 256;

/// The processing that every channel and every template gets.
#[derive(Clone, Debug)]
pub struct Preprocessor {
    pub grid: SampleGrid,
    pub bands_hz: Vec<[f64; 2]>,
    filters: Vec<BandPass>,
}

impl Preprocessor {
    pub fn new(settings: &ProcessingSettings) -> Self {
        let grid = SampleGrid::new(settings.sample_rate_hz);
        let design = |&band: &[f64; 2]| BandPass::new(band, grid.rate_hz());
        Self {
            grid,
            bands_hz: settings.bands_hz.clone(),
            filters: settings.bands_hz.iter().map(design).collect(),
        }
    }

    /// Whether a channel at this rate reaches well into a band, and is not absurdly fast.
    pub fn accepts(&self, rate_hz: f64) -> bool {
        rate_hz <= self.grid.rate_hz() * 2000.0
            && self
                .bands_hz
                .iter()
                .any(|&[low, high]| rate_hz / 2.0 > (low * high).sqrt())
    }

    /// How much is masked after a start or a gap.
    pub fn settling_s(&self) -> f64 {
        let slowest = self
            .filters
            .iter()
            .map(BandPass::settling)
            .max()
            .unwrap_or(0);
        self.grid.seconds((slowest + 2 * HALF_WIDTH) as f64)
    }
}

/// Grid samples that clipping has spoiled, with the time that the filter takes to forget it.
#[derive(Clone, Debug, PartialEq)]
pub struct Clip {
    pub range: Range<i64>,
    /// The digitiser's limit was reached, and the spoiled samples are those of `range` that are
    /// masked. Otherwise the sensor saturated. Its samples are kept, since they still match a
    /// template and time an onset, but their amplitude is too low.
    pub is_masked: bool,
}

#[derive(Clone)]
pub struct Conditioner {
    grid: SampleGrid,
    stream: Option<Stream>,
    /// One for each band, and then one more for each band if the channel is integrated.
    filters: Vec<BandPass>,
    rings: Vec<Ring>,
    bands: usize,
    /// When the instrument changes, in order. The filters start again there.
    changes: Vec<Time>,
    counts: MaskCounts,
    gaps: u64,
    /// Oldest first.
    clips: VecDeque<Clip>,
}

/// A run of records without a gap.
#[derive(Clone)]
struct Stream {
    masker: Masker,
    saturation: Saturation,
    resampler: Resampler,
    received: i64,
    /// The samples that the masker has passed on.
    judged: i64,
    due: Time,
}

impl Conditioner {
    /// Keeps `capacity` samples in each band, from grid index `start` on.
    pub fn new(preprocessor: &Preprocessor, capacity: usize, start: i64) -> Self {
        Self {
            grid: preprocessor.grid,
            stream: None,
            filters: preprocessor.filters.clone(),
            rings: preprocessor
                .filters
                .iter()
                .map(|_| Ring::new(capacity, start))
                .collect(),
            bands: preprocessor.filters.len(),
            changes: Vec::new(),
            counts: MaskCounts::default(),
            gaps: 0,
            clips: VecDeque::new(),
        }
    }

    /// One that holds all of a channel's ordered `segments`.
    pub fn of(preprocessor: &Preprocessor, segments: &[Segment], integrates: bool) -> Self {
        let grid = preprocessor.grid;
        let start = segments.first().map_or(0, |first| grid.index(first.start));
        let ends = segments.iter().map(|segment| grid.index(segment.end()));
        let capacity = ends.max().unwrap_or(start) + 1 - start;
        let mut conditioner = Self::new(preprocessor, capacity as usize, start);
        if integrates {
            conditioner.integrate();
        }
        for segment in segments
            .iter()
            .filter(|it| preprocessor.accepts(it.rate_hz))
        {
            conditioner.push(segment);
        }
        conditioner
    }

    /// Keeps the integral of the samples too, from now on.
    pub fn integrate(&mut self) {
        for band in self.filters.len() - self.bands..self.bands {
            let ring = &self.rings[band];
            self.rings
                .push(Ring::new((ring.end() - ring.start()) as usize, ring.end()));
            self.filters
                .push(self.filters[band].integrating(self.grid.rate_hz()));
        }
    }

    /// Takes the times, in order, at which the channel's gain or orientation changes.
    pub fn set_changes(&mut self, changes: Vec<Time>) {
        self.changes = changes;
    }

    /// Takes the channel's next samples, at a rate that [`Preprocessor::accepts`].
    pub fn push(&mut self, segment: &Segment) {
        let period_s = 1.0 / segment.rate_hz;
        let previous = segment.start.plus_seconds(-period_s);
        let last = segment.end().plus_seconds(-period_s);
        let changes = self.changes.iter().copied();
        let changes: Vec<_> = changes
            .filter(|&time| previous < time && time <= last)
            .collect();
        if changes.is_empty() {
            return self.push_unchanged(segment);
        }
        let mut from = Time::MIN;
        for until in changes.into_iter().chain([Time::MAX]) {
            if let Some(part) = segment.slice(from, until) {
                self.push_unchanged(&part);
            }
            if until < Time::MAX {
                self.stream = None;
                self.close_until(until);
            }
            from = until;
        }
    }

    fn push_unchanged(&mut self, segment: &Segment) {
        if self
            .stream
            .as_ref()
            .is_some_and(|stream| !stream.continues_with(segment))
        {
            self.close_until(segment.start);
        }
        let stream = self.stream.get_or_insert_with(|| Stream {
            masker: Masker::new(segment.rate_hz),
            resampler: Resampler::new(self.grid, segment.start, segment.rate_hz),
            saturation: Saturation::new(segment.rate_hz),
            received: 0,
            judged: 0,
            due: segment.start,
        });
        stream
            .resampler
            .anchor(stream.received, segment.start, segment.rate_hz);
        // The masker may still hold samples of earlier records.
        let held = stream.received - stream.judged;
        stream.received += segment.samples.len() as i64;
        stream.due = segment.end();

        let (mut masked, mut resampled, mut filtered) = (Vec::new(), Vec::new(), Vec::new());
        let at_limit = stream
            .masker
            .apply(&segment.samples, &mut masked, &mut self.counts);
        let saturated = stream.saturation.find(&masked);
        stream.judged += masked.len() as i64;
        let first = stream.resampler.apply(&masked, &mut resampled);
        for (filter, ring) in self.filters.iter_mut().zip(&mut self.rings) {
            filter.apply(&resampled, &mut filtered);
            ring.write(first, &filtered);
        }
        self.counts.clipped += saturated.len() as u64;

        let grid = self.grid;
        let index = |sample: usize| {
            let after_start_s = (sample as i64 - held) as f64 / segment.rate_hz;
            grid.index(segment.start.plus_seconds(after_start_s))
        };
        let spread = grid.samples((HALF_WIDTH + 1) as f64 / segment.rate_hz.min(grid.rate_hz()));
        let settling = self.filters.iter().map(BandPass::settling).max();
        let tail = spread + settling.unwrap_or(0) as i64;
        for run in at_limit {
            self.add_clip(index(run.start) - spread..index(run.end) + tail, true);
        }
        // It starts after the sample, because earlier ones may have been correlated already.
        for sample in saturated {
            self.add_clip(index(sample) + 1..index(sample) + tail, false);
        }
    }

    fn add_clip(&mut self, range: Range<i64>, is_masked: bool) {
        match self.clips.iter_mut().rfind(|it| it.is_masked == is_masked) {
            Some(last) if range.start <= last.range.end => last.range.end = range.end,
            _ => self.clips.push_back(Clip { range, is_masked }),
        }
        self.clips
            .drain(..self.clips.len().saturating_sub(CLIPS_KEPT));
    }

    /// Declares that no more samples will come before `time`.
    pub fn close_until(&mut self, time: Time) {
        self.gaps += u64::from(self.stream.take().is_some());
        self.filters.iter_mut().for_each(BandPass::restart);
        let end = self.grid.index(time);
        self.rings.iter_mut().for_each(|ring| ring.mask_until(end));
    }

    pub fn grow(&mut self, capacity: usize) {
        self.rings.iter_mut().for_each(|ring| ring.grow(capacity));
    }

    /// The integral is there only after [`Self::integrate`].
    pub fn ring(&self, band: usize, is_integrated: bool) -> &Ring {
        &self.rings[band + usize::from(is_integrated) * self.bands]
    }

    /// One past the newest grid sample, masked or not.
    pub fn end(&self) -> i64 {
        self.rings[0].end()
    }

    pub fn mask_counts(&self) -> MaskCounts {
        self.counts
    }

    /// Whether records have been following one another since the last gap.
    pub fn is_streaming(&self) -> bool {
        self.stream.is_some()
    }

    /// Whether the newest samples are flat or clipped.
    pub fn is_stuck(&self) -> bool {
        self.stream
            .as_ref()
            .is_some_and(|stream| stream.masker.is_stuck())
    }

    pub fn gaps(&self) -> u64 {
        self.gaps
    }

    /// The clips that overlap `range`.
    pub fn clips(&self, range: &Range<i64>) -> impl Iterator<Item = &Clip> {
        let overlaps = |clip: &&Clip| clip.range.start < range.end && range.start < clip.range.end;
        self.clips.iter().filter(overlaps)
    }
}

impl Stream {
    fn continues_with(&self, segment: &Segment) -> bool {
        let tear = segment.start.seconds_since(self.due) * segment.rate_hz;
        tear.abs() <= 0.501 && (segment.rate_hz / self.resampler.rate_hz() - 1.0).abs() < SAME_RATE
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;
    use aftermatch_core::ChannelId;

    /// Records of a 4 Hz tone from a digitiser that runs at `true_hz` and reports `stated_hz`.
    fn tone(true_hz: f64, stated_hz: f64, numbers: Range<usize>, packet: usize) -> Vec<Segment> {
        let starts = numbers.clone().step_by(packet);
        starts
            .map(|first| Segment {
                channel: ChannelId::new("XX", "A", "", "HHZ"),
                start: Time::from_nanos(0).plus_seconds(first as f64 / true_hz),
                rate_hz: stated_hz,
                samples: (first..numbers.end.min(first + packet))
                    .map(|i| 5e4 + 100.0 * (TAU * 4.0 * i as f64 / true_hz + 0.1).sin())
                    .collect(),
            })
            .collect()
    }

    fn conditioned(segments: &[Segment], range: Range<i64>) -> Vec<f32> {
        let preprocessor = Preprocessor::new(&ProcessingSettings::default());
        Conditioner::of(&preprocessor, segments, false)
            .ring(0, false)
            .read(range)
    }

    #[test]
    fn a_slightly_wrong_rate_follows_the_record_times_without_drift() {
        // Counting samples at the stated rate would be 40 ms out by the end.
        let drifting = conditioned(&tone(249.99, 250.0, 0..250_000, 400), 49_000..49_500);
        let exact = conditioned(&tone(100.0, 100.0, 0..100_000, 333), 49_000..49_500);
        assert!(
            drifting
                .iter()
                .zip(&exact)
                .all(|(a, b)| (a - b).abs() < 0.5)
        );
    }

    #[test]
    fn a_gap_is_masked_and_leaves_no_transient() {
        let broken = [
            tone(100.0, 100.0, 0..2000, 99),
            tone(100.0, 100.0, 3000..5000, 99),
        ];
        let samples = conditioned(&broken.concat(), 0..2400);
        assert!(samples[1000..1550].iter().all(|sample| sample.is_nan()));
        assert!(samples[1620..].iter().all(|sample| sample.abs() < 102.0));
    }
}
