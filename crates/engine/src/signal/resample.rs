//! Anti-aliased resampling of an unbroken stream from any rate onto the sample grid.

use aftermatch_core::Time;

use super::interpolate::{HALF_WIDTH, fill_taps};
use super::{SampleGrid, dot, vectorized};

/// Outputs are placed to this fraction of an input sample, so that a steady phase reuses its taps.
const PHASES: i64 = 1024;

#[derive(Clone, Debug)]
pub struct Resampler {
    grid: SampleGrid,
    rate_hz: f64,
    /// The cut-off, as a share of the input's Nyquist frequency.
    bandwidth: f64,
    /// Inputs used on each side of an output.
    half: usize,
    held: Vec<f64>,
    /// Number of `held[0]` in the stream.
    held_from: i64,
    /// An input's number and its time. Every record renews it, so no drift builds up.
    anchor: (i64, Time),
    /// Grid index of the next output.
    next: i64,
    taps: Vec<f64>,
    taps_phase: Option<i64>,
}

impl Resampler {
    pub fn new(grid: SampleGrid, start: Time, rate_hz: f64) -> Self {
        let bandwidth = (grid.rate_hz() / rate_hz).min(1.0);
        let half = (HALF_WIDTH as f64 / bandwidth).round() as usize;
        Self {
            grid,
            rate_hz,
            bandwidth,
            half,
            held: Vec::new(),
            held_from: 0,
            anchor: (0, start),
            next: grid.index(start.plus_seconds(half as f64 / rate_hz)) + 1,
            taps: Vec::new(),
            taps_phase: None,
        }
    }

    pub fn rate_hz(&self) -> f64 {
        self.rate_hz
    }

    /// Records that input `number` of the stream was sampled at `time`.
    pub fn anchor(&mut self, number: i64, time: Time, rate_hz: f64) {
        (self.anchor, self.rate_hz) = ((number, time), rate_hz);
    }

    /// Replaces `out` with the outputs that `input` completes, and returns the first one's index.
    /// An output that draws on a masked input is masked.
    pub fn apply(&mut self, input: &[f64], out: &mut Vec<f64>) -> i64 {
        self.held.extend_from_slice(input);
        out.clear();
        let first = self.next;
        let since_anchor = self.grid.time(first).seconds_since(self.anchor.1) * self.rate_hz;
        let start = (self.anchor.0 - self.held_from) as f64 + since_anchor;
        let stride = self.rate_hz / self.grid.rate_hz();
        let needed_from = vectorized(
            #[inline(always)]
            || loop {
                let at = ((start + out.len() as f64 * stride) * PHASES as f64 + 0.5) as i64;
                let from = (at / PHASES + 1 - self.half as i64).max(0) as usize;
                let phase = at % PHASES;
                // An input that is on the grid already need not wait for those after it.
                let on_grid = phase == 0 && self.bandwidth == 1.0;
                let len = if on_grid { self.half } else { 2 * self.half };
                let Some(around) = self.held.get(from..from + len) else {
                    break from;
                };
                if on_grid {
                    out.push(around[len - 1]);
                    continue;
                }
                if self.taps_phase.replace(phase) != Some(phase) {
                    let fraction = phase as f64 / PHASES as f64;
                    fill_taps(&mut self.taps, self.half, fraction, self.bandwidth);
                }
                out.push(dot(&self.taps, around));
            },
        );
        // The next anchor may move the stream back by up to a sample.
        let spent = needed_from.saturating_sub(2).min(self.held.len());
        self.held.drain(..spent);
        self.held_from += spent as i64;
        self.next += out.len() as i64;
        first
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;

    /// The largest error after resampling a sine to 50 Hz, against `gain` times that sine.
    fn error(rate_hz: f64, tone_hz: f64, gain: f64) -> f64 {
        let (grid, start) = (SampleGrid::new(50.0), Time::from_nanos(3_300_000));
        let tone = |seconds: f64| (TAU * tone_hz * seconds).sin();
        let input: Vec<f64> = (0..3000).map(|i| tone(f64::from(i) / rate_hz)).collect();
        let (mut resampler, mut out) = (Resampler::new(grid, start, rate_hz), Vec::new());
        let mut errors = Vec::new();
        for packet in input.chunks(77) {
            let first = resampler.apply(packet, &mut out);
            errors.extend(
                out.iter().zip(first..).map(|(y, index)| {
                    (y - gain * tone(grid.time(index).seconds_since(start))).abs()
                }),
            );
        }
        assert!(errors.len() > 500);
        errors.into_iter().fold(0.0, f64::max)
    }

    #[test]
    fn a_tone_in_the_band_keeps_its_phase_from_any_rate() {
        for rate_hz in [40.0, 50.0, 62.5, 100.0, 249.99998] {
            assert!(error(rate_hz, 8.0, 1.0) < 2e-3, "{rate_hz} Hz");
        }
    }

    #[test]
    fn a_tone_that_would_alias_into_the_band_is_removed() {
        assert!(error(200.0, 45.0, 0.0) < 1e-3);
    }
}
