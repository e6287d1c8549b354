//! Recognises a sensor or an amplifier that has reached its limit, at whatever level.
//!
//! The digitiser's filter comes after it, so the flat tops ripple and no two samples are equal.
//! Long tops are told by being level, and short ones by gathering the samples at two values. Each
//! sample is judged by earlier ones alone, so the result does not depend on where packets end.

use std::ops::Range;

/// The samples that a judgement looks at.
const WINDOW: usize = 64;
/// Only motion this many times the quiet level is examined, and only this near its recent peak.
const STRONG: f64 = 20.0;
const NEAR_PEAK: f64 = 0.7;
/// The time constants of the resting value, the quiet level and the recent peak.
const BASELINE_S: f64 = 30.0;
const QUIET_S: f64 = 60.0;
const PEAK_S: f64 = 20.0;
/// A top is flat if this many samples vary by less than this share of the rise before them. For a
/// sine's crest the share is 0.1 or more, and for the flattest real crests about 0.02.
const FLAT_TOPS: [(usize, f64); 2] = [(8, 0.01), (12, 0.015)];
/// A top may be this many times rougher if the last such top had its height, to within this share.
const ROUGHER: f64 = 3.0;
const SAME_HEIGHT: f64 = 0.02;
/// Samples closer than this may belong to one top.
const TOPS_APART: u64 = 24;
/// The rise to a flat top is at least this share of its height.
const MIN_RISE: f64 = 0.15;
/// The kurtosis is 1 for a square wave, 1.5 for a sine and 3 for Gaussian noise.
const SQUARE_KURTOSIS: f64 = 1.3;
/// Less than two cycles of any wave may look square, and so may one with four samples to a cycle.
const CROSSINGS: Range<usize> = 4..WINDOW * 2 / 5;
/// For this long after a limit is found, samples beyond this share of it are saturated too.
const LIMIT_KEPT_S: f64 = 10.0;
const NEAR_LIMIT: f64 = 0.9;

#[derive(Clone, Debug)]
pub struct Saturation {
    rate_hz: f64,
    /// The last `WINDOW` samples, or all if there are fewer.
    recent: Vec<f64>,
    /// Samples that were not masked.
    count: u64,
    baseline: f64,
    /// The mean distance from the baseline, which an earthquake raises only slowly.
    quiet: f64,
    peak: f64,
    /// The limit's distance from the baseline, and the `count` until which it holds.
    limit: (f64, u64),
    /// The height and the `count` of the last top that was nearly flat.
    rough_top: (f64, u64),
}

impl Saturation {
    pub fn new(rate_hz: f64) -> Self {
        Self {
            rate_hz,
            recent: Vec::new(),
            count: 0,
            baseline: 0.0,
            quiet: 0.0,
            peak: 0.0,
            limit: (0.0, 0),
            rough_top: (0.0, 0),
        }
    }

    /// Takes the next samples, with masked ones as NaN, and returns the indices of the saturated.
    pub fn find(&mut self, samples: &[f64]) -> Vec<usize> {
        let [to_baseline, to_quiet, to_peak] =
            [BASELINE_S, QUIET_S, PEAK_S].map(|seconds| (seconds * self.rate_hz).recip().min(1.0));
        let mut recent = std::mem::take(&mut self.recent);
        let earlier = recent.len();
        recent.extend_from_slice(samples);
        let mut saturated = Vec::new();
        for (i, &sample) in samples.iter().enumerate().filter(|(_, it)| !it.is_nan()) {
            self.count += 1;
            if self.count <= WINDOW as u64 {
                self.baseline += (sample - self.baseline) / self.count as f64;
                self.quiet += ((sample - self.baseline).abs() - self.quiet) / self.count as f64;
                continue;
            }
            let height = (sample - self.baseline).abs();
            // A saturated sensor is lopsided, and its limit is measured from the baseline.
            if self.count >= self.limit.1 {
                self.baseline = self.baseline * (1.0 - to_baseline) + sample * to_baseline;
            }
            self.quiet = self.quiet * (1.0 - to_quiet) + height.min(3.0 * self.quiet) * to_quiet;
            self.peak = height.max(self.peak * (1.0 - to_peak));
            if height > STRONG * self.quiet
                && self.is_saturated(&recent[earlier + i + 1 - WINDOW..=earlier + i], height)
            {
                saturated.push(i);
            }
        }
        self.recent = recent[recent.len().saturating_sub(WINDOW)..].to_vec();
        saturated
    }

    /// Judges the last sample of `window`, which is `height` from the baseline.
    fn is_saturated(&mut self, window: &[f64], height: f64) -> bool {
        if height > NEAR_PEAK * self.peak {
            let kept = (LIMIT_KEPT_S * self.rate_hz) as u64;
            let has_top = |slack: f64| {
                let mut tops = FLAT_TOPS.iter();
                tops.any(|&(len, share)| self.has_flat_top(window, (len, slack * share), height))
            };
            let mut is_flat = false;
            if has_top(ROUGHER) {
                let (last_height, last_count) = self.rough_top;
                let is_repeated = (TOPS_APART..kept).contains(&(self.count - last_count))
                    && (height - last_height).abs() < SAME_HEIGHT * height;
                is_flat = is_repeated || has_top(1.0);
                self.rough_top = (height, self.count);
            }
            if let Some(limit) = is_flat
                .then_some(height)
                .or_else(|| self.square_height(window, height))
            {
                self.limit = (limit, self.count + kept);
            }
        }
        self.count < self.limit.1 && height > NEAR_LIMIT * self.limit.0
    }

    fn has_flat_top(&self, window: &[f64], (len, share): (usize, f64), height: f64) -> bool {
        let (before, top) = window.split_at(WINDOW - len);
        let level = top[len - 1];
        // No rise is more than twice the peak, so most samples fail here.
        if !top
            .iter()
            .all(|it| (it - level).abs() < 2.0 * share * self.peak)
        {
            return false;
        }
        let (low, high) = top.iter().fold((level, level), |(low, high), &it| {
            (low.min(it), high.max(it))
        });
        // Whole counts hide a variation of less than one.
        let resolution = if level.fract() == 0.0 { 1.0 } else { 0.0 };
        let rise = before[before.len() - len..]
            .iter()
            .map(|it| (it - level).abs())
            .fold(0.0, f64::max);
        // A step in the offset is flat too, but no shaking comes before it.
        let is_shaking = |pair: &&[f64]| (pair[1] - pair[0]).abs() > STRONG / 4.0 * self.quiet;
        high - low + resolution < share * rise
            && rise > MIN_RISE * height
            && before.windows(2).filter(is_shaking).count() >= len
    }

    /// The height of the two values that `window` swings between, if it is nearly a square wave.
    fn square_height(&self, window: &[f64], height: f64) -> Option<f64> {
        // It is enough to look where the wave turns.
        let &[.., a, b, c] = window else {
            return None;
        };
        if (b - a) * (c - b) > 0.0 {
            return None;
        }
        let mean = window.iter().sum::<f64>() / WINDOW as f64;
        let [variance, fourth] = [2, 4].map(|power| {
            window.iter().map(|it| (it - mean).powi(power)).sum::<f64>() / WINDOW as f64
        });
        let crosses = |pair: &&[f64]| (pair[0] > self.baseline) != (pair[1] > self.baseline);
        let is_square = fourth < SQUARE_KURTOSIS * variance * variance
            && 4.0 * variance > height * height
            && CROSSINGS.contains(&window.windows(2).filter(crosses).count());
        is_square.then(|| (fourth / variance).sqrt())
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;

    /// The saturated samples of 5 s of noise and then 10 s of `wave`, at 100 Hz. They must not
    /// depend on the packet size.
    fn saturated(wave: impl Fn(f64) -> f64) -> Vec<usize> {
        let mut rng = fastrand::Rng::with_seed(1);
        let sample = |i: i32| {
            3e4 + 20.0 * rng.f64()
                + if i < 0 {
                    0.0
                } else {
                    wave(f64::from(i) / 100.0)
                }
        };
        let samples: Vec<_> = (-500..1000).map(sample).collect();
        let [whole, split] = [samples.len(), 7].map(|len| {
            let mut saturation = Saturation::new(100.0);
            let packets = samples.chunks(len).enumerate();
            let found = packets.flat_map(|(number, it)| {
                saturation
                    .find(it)
                    .into_iter()
                    .map(move |i| number * len + i)
            });
            found.collect::<Vec<_>>()
        });
        assert_eq!(whole, split);
        whole
    }

    #[test]
    fn slow_and_fast_waves_with_rippling_tops_are_found_within_a_second() {
        for (hz, overdrive, ripple) in [(0.7, 1.5, 0.001), (9.0, 8.0, 0.1)] {
            let found = saturated(|s| {
                let limited = (overdrive * (TAU * hz * s).sin()).clamp(-1.0, 1.0);
                5e4 * limited * (1.0 + ripple * (TAU * 41.0 * s).sin())
            });
            assert!(
                (500..600).contains(&found[0]) && found.len() > 400,
                "{hz} Hz"
            );
        }
    }

    #[test]
    fn a_strong_sine_and_a_step_in_the_offset_are_not_saturated() {
        for hz in [0.1, 0.7, 3.0, 9.0, 12.5, 25.0, 50.0] {
            assert_eq!(
                saturated(|s| 5e6 * (TAU * (hz * s + 0.125)).sin()),
                [0; 0],
                "{hz} Hz"
            );
        }
        assert_eq!(saturated(|_| 5e6), [0; 0]);
    }
}
