//! The recent filtered samples of one channel in one band.

use std::iter;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ringbuf::HeapRb;
use ringbuf::traits::Observer;

/// Samples addressed by grid index. New ones overwrite the oldest.
pub struct Ring {
    /// Locked only because even reading a `HeapRb` needs it exclusively.
    samples: Mutex<HeapRb<f32>>,
    end: i64,
}

impl Ring {
    /// An empty ring whose next sample has the index `end`.
    pub fn new(capacity: usize, end: i64) -> Self {
        Self {
            samples: Mutex::new(HeapRb::new(capacity.max(1))),
            end,
        }
    }

    /// Makes room for at least `capacity` samples.
    pub fn grow(&mut self, capacity: usize) {
        if capacity > self.held().capacity().get() {
            *self = self.copy(capacity);
        }
    }

    /// The oldest sample that it has room for.
    pub fn start(&self) -> i64 {
        self.end - self.held().capacity().get() as i64
    }

    /// One past the newest sample.
    pub fn end(&self) -> i64 {
        self.end
    }

    /// Appends samples that start at `first`. A hole before them is masked, and those that the
    /// ring already has are ignored.
    pub fn write(&mut self, first: i64, samples: &[f32]) {
        self.mask_until(first);
        let new = samples
            .get((self.end - first) as usize..)
            .unwrap_or_default();
        self.held().push_slice_overwrite(new);
        self.end += new.len() as i64;
    }

    pub fn mask_until(&mut self, end: i64) {
        let count = (end - self.end).clamp(0, self.held().capacity().get() as i64);
        self.held()
            .push_iter_overwrite(iter::repeat_n(f32::NAN, count as usize));
        self.end = self.end.max(end);
    }

    /// A copy of `range`, masked where the ring no longer or not yet has it.
    pub fn read(&self, range: Range<i64>) -> Vec<f32> {
        let mut out = vec![f32::NAN; (range.end - range.start).max(0) as usize];
        let mut held = self.held();
        let (older, newer) = held.as_slices();
        let seam = self.end - newer.len() as i64;
        for (part, first) in [(older, seam - older.len() as i64), (newer, seam)] {
            let from = range.start.max(first);
            let len = range.end.min(first + part.len() as i64) - from;
            if len > 0 {
                out[(from - range.start) as usize..][..len as usize]
                    .copy_from_slice(&part[(from - first) as usize..][..len as usize]);
            }
        }
        out
    }

    fn copy(&self, capacity: usize) -> Self {
        let copy = Self::new(capacity, self.end);
        copy.held().push_iter_overwrite(self.held().iter().copied());
        copy
    }

    fn held(&self) -> MutexGuard<'_, HeapRb<f32>> {
        self.samples.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Clone for Ring {
    fn clone(&self) -> Self {
        let capacity = self.held().capacity().get();
        self.copy(capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_and_overwritten_samples_read_as_masked() {
        let mut ring = Ring::new(5, 10);
        ring.write(10, &[1.0, 2.0, 3.0]);
        ring.write(14, &[5.0]);
        ring.write(14, &[9.0, 6.0]);
        let read = format!("{:?}", ring.read(10..17));
        assert_eq!(read, "[NaN, 2.0, 3.0, NaN, 5.0, 6.0, NaN]");
    }
}
