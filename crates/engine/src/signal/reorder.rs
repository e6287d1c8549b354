//! Puts one channel's records in order, without duplicates or overlaps.

use std::collections::BTreeMap;

use aftermatch_core::{Segment, Time};

/// Samples that may wait, which is over an hour at 200 Hz. Past that, the records dated furthest
/// ahead go first, since a wrong clock is the likely cause.
const CAPACITY: usize = 1 << 20;
/// The overhead of a waiting record, counted in samples.
const RECORD_COST: usize = 32;

#[derive(Clone, Debug, Default)]
pub struct Reorder {
    waiting: BTreeMap<(Time, usize), Segment>,
    load: usize,
    /// When the next sample is due, and half the time between samples.
    due: Option<(Time, f64)>,
    /// Data before this time has been declared missing.
    missing_until: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Admission {
    Accepted,
    Duplicate,
    /// Its time had been declared a gap.
    Late,
    /// This many records were dropped to make room.
    Overflow(u64),
}

#[derive(Debug, PartialEq)]
pub enum Release {
    Samples(Segment),
    /// Nothing more will come before this time.
    GapUntil(Time),
}

impl Reorder {
    pub fn push(&mut self, segment: Segment) -> Admission {
        let last = segment.time_of(segment.samples.len().saturating_sub(1));
        let key = (segment.start, segment.samples.len());
        if self.seen_until().is_some_and(|seen| last < seen) || self.waiting.contains_key(&key) {
            let missed = self.missing_until.is_some_and(|until| last < until)
                && self.due.is_none_or(|(due, _)| last >= due);
            return if missed {
                Admission::Late
            } else {
                Admission::Duplicate
            };
        }
        self.hold(segment);
        let mut dropped = 0;
        while self.load > CAPACITY && self.waiting.len() > 1 {
            self.load -= self
                .waiting
                .pop_last()
                .map_or(0, |((_, len), _)| len + RECORD_COST);
            dropped += 1;
        }
        if dropped == 0 {
            Admission::Accepted
        } else {
            Admission::Overflow(dropped)
        }
    }

    /// Whether a sample of `time` has been released or given up.
    pub fn has_passed(&self, time: Time) -> bool {
        self.seen_until().is_some_and(|seen| time < seen)
    }

    /// The start of the earliest waiting record.
    pub fn next_start(&self) -> Option<Time> {
        self.waiting.first_key_value().map(|(&(start, _), _)| start)
    }

    /// The next samples or gap before `limit`, in time order. Missing data becomes a gap once it
    /// lies before `horizon`. Until then, the records after it wait.
    pub fn pop(&mut self, horizon: Time, limit: Time) -> Option<Release> {
        while let Some(start) = self.next_start().filter(|&start| start < limit) {
            let follows = self
                .due
                .is_some_and(|(due, slack)| start <= due.plus_seconds(slack));
            // A channel's first record has no predecessor to follow, so it waits for a second
            // record.
            let opens = self.due.is_none() && self.waiting.len() > 1;
            if !(follows || opens || start <= horizon) {
                break;
            }
            let ((_, len), whole) = self.waiting.pop_first()?;
            self.load -= len + RECORD_COST;
            if let Some(segment) = self.unseen_part(whole, limit) {
                self.due = Some((segment.end(), 0.5 / segment.rate_hz));
                return Some(Release::Samples(segment));
            }
        }
        let until = horizon.min(limit);
        let overdue = self
            .due
            .is_none_or(|(due, slack)| until > due.plus_seconds(slack));
        (overdue && self.missing_until < Some(until)).then(|| {
            self.missing_until = Some(until);
            Release::GapUntil(until)
        })
    }

    fn seen_until(&self) -> Option<Time> {
        self.due
            .map(|(due, slack)| due.plus_seconds(-slack))
            .max(self.missing_until)
    }

    fn hold(&mut self, segment: Segment) {
        let len = segment.samples.len();
        if self.waiting.insert((segment.start, len), segment).is_none() {
            self.load += len + RECORD_COST;
        }
    }

    /// Drops the samples already seen, and puts back those from `limit` on.
    fn unseen_part(&mut self, whole: Segment, limit: Time) -> Option<Segment> {
        let from = self.seen_until().unwrap_or(Time::MIN);
        if whole.start >= from && whole.end() <= limit {
            return Some(whole);
        }
        // A sample more keeps the rest from starting before the limit, whatever the rounding.
        let limit = limit.plus_seconds(1.0 / whole.rate_hz);
        if let Some(rest) = whole.slice(limit, Time::MAX) {
            self.hold(rest);
        }
        whole.slice(from, limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use aftermatch_core::ChannelId;

    fn at(second: i64) -> Time {
        Time::from_nanos(second * 1_000_000_000)
    }

    fn record(from: i64, to: i64) -> Segment {
        Segment {
            channel: ChannelId::new("XX", "A", "", "LHZ"),
            start: at(from),
            rate_hz: 1.0,
            samples: (from..to).map(|i| i as f64).collect(),
        }
    }

    fn drain(reorder: &mut Reorder, horizon: i64) -> Vec<Release> {
        std::iter::from_fn(|| reorder.pop(at(horizon), at(1000))).collect()
    }

    #[test]
    fn shuffled_repeated_and_overlapping_records_come_out_once_in_order() {
        let mut reorder = Reorder::default();
        for (from, to) in [(20, 30), (0, 10), (5, 22)] {
            assert_eq!(reorder.push(record(from, to)), Admission::Accepted);
        }
        let expected = [(0, 10), (10, 22), (22, 30)].map(|(a, b)| Release::Samples(record(a, b)));
        assert_eq!(drain(&mut reorder, 0), expected);
        assert_eq!(reorder.push(record(0, 10)), Admission::Duplicate);
    }

    #[test]
    fn a_hole_holds_later_records_until_the_horizon_passes_it() {
        let mut reorder = Reorder::default();
        reorder.push(record(0, 10));
        reorder.push(record(20, 30));
        assert_eq!(drain(&mut reorder, 0).len(), 1);
        assert_eq!(drain(&mut reorder, 16), [Release::GapUntil(at(16))]);
        assert_eq!(reorder.push(record(10, 15)), Admission::Late);
        assert_eq!(drain(&mut reorder, 20), [Release::Samples(record(20, 30))]);
    }
}
