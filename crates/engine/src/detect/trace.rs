//! The recent correlation trace of one virtual station.

use std::ops::Range;

use super::{BLOCK, BandSpectra, SLOT};
use crate::correlate::Correlator;
use crate::templates::Wave;

/// The sum of its components' correlations. Outside what it holds it reads as zero.
#[derive(Clone, Debug)]
pub struct Trace {
    first: i64,
    values: Vec<i16>,
    /// From which index on how many components are live. Never empty; the first entry reaches
    /// back, and the last forward, without end.
    live: Vec<(i64, u8)>,
}

impl Trace {
    /// An empty trace that starts at `first`.
    pub fn new(first: i64) -> Self {
        Self {
            first,
            values: Vec::new(),
            live: vec![(i64::MIN, 0)],
        }
    }

    pub fn end(&self) -> i64 {
        self.first + self.values.len() as i64
    }

    /// Adds the correlation of each component's band spectra with its wave. The spectra cover the
    /// same lags, of which the first has the index `first`, and may repeat some that the trace has.
    pub fn correlate<'a>(
        &mut self,
        first: i64,
        components: impl Iterator<Item = (&'a BandSpectra, &'a Wave)> + Clone,
        unit: f32,
        correlator: &mut Correlator,
    ) {
        let terms = components
            .clone()
            .map(|(band_spectra, wave)| band_spectra.term(wave, unit));
        self.append(
            first,
            |values| correlator.sum(terms, values),
            components.map(|(band_spectra, _)| band_spectra),
        );
    }

    /// Adds what `write` appends, which starts at `first`. It is live as far as `spectra` are at the
    /// same lag.
    pub fn append<'a>(
        &mut self,
        first: i64,
        write: impl FnOnce(&mut Vec<i16>),
        spectra: impl Iterator<Item = &'a BandSpectra> + Clone,
    ) {
        if first > self.end() {
            *self = Self::new(first);
        }
        let (held, repeated) = (self.values.len(), (self.end() - first) as usize);
        write(&mut self.values);
        let new = repeated..self.values.len() - held;
        self.values.drain(held..held + repeated.min(new.end));
        let masks = spectra.map(|band_spectra| band_spectra.spectra.masked());
        let mut lag = new.start;
        while lag < new.end {
            let (mut count, mut next) = (0, new.end);
            for masked in masks.clone() {
                let run = masked.get(masked.partition_point(|run| run.end <= lag));
                let is_masked = run.is_some_and(|run| run.start <= lag);
                count += u8::from(!is_masked);
                next = run.map_or(next, |run| {
                    next.min(if is_masked { run.end } else { run.start })
                });
            }
            if self.live.last().is_some_and(|last| last.1 != count) {
                self.live.push((first + lag as i64, count));
            }
            lag = next;
        }
    }

    /// Drops the values from `index` on.
    pub fn truncate(&mut self, index: i64) {
        if index < self.first {
            *self = Self::new(index);
        } else if index < self.end() {
            self.values.truncate((index - self.first) as usize);
            self.live.truncate(self.run_at(index - 1) + 1);
        }
    }

    pub fn forget_before(&mut self, index: i64) {
        let spent = (index - self.first).clamp(0, self.values.len() as i64);
        let kept = &self.values[spent as usize..];
        // A long step's room is given back; a short one's is kept for the next.
        if self.values.capacity() > kept.len() + BLOCK {
            self.values = kept.to_vec();
        } else {
            self.values.drain(..spent as usize);
        }
        self.first += spent;
        self.live.drain(..self.run_at(self.first));
    }

    pub fn at(&self, index: i64) -> i16 {
        let held = usize::try_from(index - self.first)
            .ok()
            .and_then(|i| self.values.get(i));
        held.copied().unwrap_or(0)
    }

    /// Fills `out` with the values from `from` on.
    #[inline(always)]
    pub fn copy(&self, from: i64, out: &mut [i16]) {
        let start = (self.first - from).clamp(0, out.len() as i64) as usize;
        let held = self.held(from..from + out.len() as i64);
        out[..start].fill(0);
        out[start..start + held.len()].copy_from_slice(held);
        out[start + held.len()..].fill(0);
    }

    #[inline(always)]
    pub fn slot(&self, from: i64) -> [i16; SLOT] {
        self.held(from..from + SLOT as i64)
            .try_into()
            .unwrap_or_else(|_| {
                let mut slot = [0; SLOT];
                self.copy(from, &mut slot);
                slot
            })
    }

    /// The part of `range` that it holds.
    #[inline(always)]
    pub fn held(&self, range: Range<i64>) -> &[i16] {
        let index = |at: i64| (at - self.first).clamp(0, self.values.len() as i64) as usize;
        &self.values[index(range.start)..index(range.end)]
    }

    /// Components live at `index`; none if the trace has not got there.
    pub fn live_at(&self, index: i64) -> usize {
        if index < self.end() {
            self.live[self.run_at(index)].1.into()
        } else {
            0
        }
    }

    /// The fewest and most components live anywhere in `range`. What is still to come is taken to
    /// be like the newest.
    #[inline(always)]
    pub fn live_within(&self, range: Range<i64>) -> [usize; 2] {
        if let [(_, count)] = self.live[..] {
            return [count.into(); 2];
        }
        let runs = &self.live[self.run_at(range.start)..=self.run_at(range.end - 1)];
        let counts = runs.iter().map(|run| usize::from(run.1));
        counts.fold([usize::MAX, 0], |[fewest, most], count| {
            [fewest.min(count), most.max(count)]
        })
    }

    fn run_at(&self, index: i64) -> usize {
        self.live
            .partition_point(|run| run.0 <= index)
            .saturating_sub(1)
    }
}

/// The stack of one slot at the template's own place.
#[inline(always)]
pub fn stack(traces: &[Trace], from: i64) -> [i16; SLOT] {
    let mut sums = [0i16; SLOT];
    for trace in traces {
        for (sum, value) in sums.iter_mut().zip(trace.slot(from)) {
            *sum = sum.wrapping_add(value);
        }
    }
    sums
}
