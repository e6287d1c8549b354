//! The preprocessing of one channel: masking, resampling and band-pass filtering into ring buffers.

use std::collections::VecDeque;
use std::ops::Range;

use aftermatch_core::{Segment, Time};

use super::bandpass::BandPass;
use super::interpolate::HALF_WIDTH;
use super::mask::{MaskCounts, Masker};
use super::resample::Resampler;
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

    /// The samples in `range` of one channel's ordered segments, for each band.
    pub fn apply(&self, segments: &[Segment], range: Range<i64>) -> Vec<Vec<f32>> {
        let ends = segments
            .iter()
            .map(|segment| self.grid.index(segment.end()));
        let capacity = ends.max().unwrap_or(range.end) + 1 - range.start;
        let mut conditioner = Conditioner::new(self, capacity.max(1) as usize, range.start);
        for segment in segments
            .iter()
            .filter(|segment| self.accepts(segment.rate_hz))
        {
            conditioner.push(segment);
        }
        conditioner
            .rings
            .iter()
            .map(|ring| ring.read(range.clone()))
            .collect()
    }
}

#[derive(Clone)]
pub struct Conditioner {
    grid: SampleGrid,
    stream: Option<Stream>,
    filters: Vec<BandPass>,
    rings: Vec<Ring>,
    counts: MaskCounts,
    gaps: u64,
    /// Grid ranges of the records that held clipping, oldest first.
    clips: VecDeque<Range<i64>>,
}

/// A run of records without a gap.
#[derive(Clone)]
struct Stream {
    masker: Masker,
    resampler: Resampler,
    received: i64,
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
            counts: MaskCounts::default(),
            gaps: 0,
            clips: VecDeque::new(),
        }
    }

    /// Takes the channel's next samples, at a rate that [`Preprocessor::accepts`].
    pub fn push(&mut self, segment: &Segment) {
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
            received: 0,
            due: segment.start,
        });
        stream
            .resampler
            .anchor(stream.received, segment.start, segment.rate_hz);
        stream.received += segment.samples.len() as i64;
        stream.due = segment.end();

        let (mut masked, mut resampled, mut filtered) = (Vec::new(), Vec::new(), Vec::new());
        let clipped_before = self.counts.clipped;
        stream
            .masker
            .apply(&segment.samples, &mut masked, &mut self.counts);
        let first = stream.resampler.apply(&masked, &mut resampled);
        for (filter, ring) in self.filters.iter_mut().zip(&mut self.rings) {
            filter.apply(&resampled, &mut filtered);
            ring.write(first, &filtered);
        }
        if self.counts.clipped > clipped_before {
            self.clips
                .push_back(first..self.grid.index(segment.end()) + 1);
            self.clips
                .drain(..self.clips.len().saturating_sub(CLIPS_KEPT));
        }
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

    pub fn ring(&self, band: usize) -> &Ring {
        &self.rings[band]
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

    pub fn clipped_near(&self, range: &Range<i64>) -> bool {
        self.clips
            .iter()
            .any(|clip| clip.start < range.end && range.start < clip.end)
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
        Preprocessor::new(&ProcessingSettings::default())
            .apply(segments, range)
            .remove(0)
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
