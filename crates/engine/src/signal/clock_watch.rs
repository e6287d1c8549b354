//! Notices a channel's clock jumping. A step forward that stays cannot be told from a gap.

use std::collections::VecDeque;

use aftermatch_core::{Segment, Time};

/// Records arrive out of order by less than this, unless one of them is misdated.
const MISDATED_S: f64 = 3600.0;

#[derive(Clone, Debug, Default)]
pub struct ClockWatch {
    /// The start of the record that came last.
    previous: Option<Time>,
    /// Whether that record contradicted the samples held.
    is_off: bool,
    steps: u64,
}

impl ClockWatch {
    /// Takes each record as it arrives. `is_passed` says that the channel has already been
    /// processed beyond its start, and `held` has the channel's recent records in order.
    pub fn note(&mut self, record: &Segment, is_passed: bool, held: &VecDeque<Segment>) {
        let previous = self.previous.replace(record.start);
        let is_back = previous.is_some_and(|it| it.seconds_since(record.start) > MISDATED_S);
        let is_off = is_passed && contradicts(record, held);
        self.steps += u64::from(is_back && !is_passed || is_off && !self.is_off);
        self.is_off = is_off;
    }

    pub fn steps(&self) -> u64 {
        self.steps
    }
}

/// Whether different samples are held for the start of the record, so that it is not just a
/// duplicate.
fn contradicts(record: &Segment, held: &VecDeque<Segment>) -> bool {
    let inside = record.start.plus_seconds(0.5 / record.rate_hz);
    let earlier = held.get(held.partition_point(|it| it.end() <= inside));
    earlier
        .filter(|it| it.start <= inside)
        .is_some_and(|earlier| {
            let skipped = inside.seconds_since(earlier.start) * earlier.rate_hz;
            let same_time = earlier.samples.iter().skip(skipped as usize);
            same_time.zip(&record.samples).any(|(a, b)| a != b)
        })
}

#[cfg(test)]
mod tests {
    use super::*;
    use aftermatch_core::ChannelId;

    /// Ten samples that count up from `first`.
    fn record(start_s: f64, first: u32) -> Segment {
        Segment {
            channel: ChannelId::new("XX", "A", "", "LHZ"),
            start: Time::from_nanos(0).plus_seconds(start_s),
            rate_hz: 1.0,
            samples: (first..first + 10).map(f64::from).collect(),
        }
    }

    fn steps(records: &[(Segment, bool)]) -> u64 {
        let held = VecDeque::from([record(0.0, 0), record(10.0, 10)]);
        let mut watch = ClockWatch::default();
        for (record, is_passed) in records {
            watch.note(record, *is_passed, &held);
        }
        watch.steps()
    }

    #[test]
    fn a_repeat_is_no_step_and_a_step_back_counts_once() {
        assert_eq!(
            steps(&[(record(4.0, 4), true), (record(20.0, 20), false)]),
            0
        );
        assert_eq!(
            steps(&[(record(5.0, 20), true), (record(15.0, 30), true)]),
            1
        );
    }

    #[test]
    fn one_record_dated_years_ahead_is_a_step() {
        assert_eq!(
            steps(&[(record(1e8, 20), false), (record(30.0, 30), false)]),
            1
        );
    }
}
