//! Maps data times to message numbers, so that a restart knows where to resume reading a stream.

use std::collections::VecDeque;

use aftermatch_core::Time;

/// A record may reach this far beyond the network's time, and a candidate beyond its frontier.
const SLACK_S: f64 = 120.0;
const SPACING_S: f64 = 5.0;

pub struct Bookmarks {
    /// A message's number, and the latest time that any message up to it had reached.
    marks: VecDeque<(u64, Time)>,
    reached: Time,
}

impl Bookmarks {
    /// For a stream that is read from the message after `number`.
    pub fn after(number: u64) -> Self {
        Self {
            marks: [(number, Time::MIN)].into(),
            reached: Time::MIN,
        }
    }

    pub fn note(&mut self, number: u64, time: Time) {
        self.reached = self.reached.max(time);
        if (self.marks.back())
            .is_none_or(|(_, last)| self.reached.seconds_since(*last) >= SPACING_S)
        {
            self.marks.push_back((number, self.reached));
        }
    }

    /// Returns a message number after which the stream holds all data from `since` on. Earlier
    /// bookmarks are dropped.
    pub fn before(&mut self, since: Time) -> u64 {
        let safe = self
            .marks
            .partition_point(|(_, time)| since.seconds_since(*time) > SLACK_S);
        self.marks.drain(..safe.saturating_sub(1));
        self.marks[0].0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_never_begins_after_a_message_that_ran_ahead() {
        let at = |seconds| Time::from_nanos(0).plus_seconds(seconds);
        let mut marks = Bookmarks::after(7);
        for (number, seconds) in [(10, 0.0), (20, 1000.0), (30, 200.0), (40, 2000.0)] {
            marks.note(number, at(seconds));
        }
        let found = [50.0, 900.0, 1500.0, 100.0].map(|seconds| marks.before(at(seconds)));
        assert_eq!(found, [7, 10, 20, 20]);
    }
}
