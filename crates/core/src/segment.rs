//! Raw samples.

use std::ops::Range;

use super::{ChannelId, Time};

/// Evenly spaced raw samples of one channel: a decoded record, or several joined.
#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    pub channel: ChannelId,
    /// Time of the first sample.
    pub start: Time,
    /// Finite and positive.
    pub rate_hz: f64,
    pub samples: Vec<f64>,
}

impl Segment {
    pub fn time_of(&self, index: usize) -> Time {
        self.start.plus_seconds(index as f64 / self.rate_hz)
    }

    /// When the sample after the last one is due.
    pub fn end(&self) -> Time {
        self.time_of(self.samples.len())
    }

    /// The samples in `from..to`, if there are any.
    pub fn slice(&self, from: Time, to: Time) -> Option<Self> {
        let index = |time: Time| {
            // The allowance keeps a sample whose time was rounded to the nanosecond.
            let position = time.seconds_since(self.start) * self.rate_hz - 1e-4;
            (position.ceil().max(0.0) as usize).min(self.samples.len())
        };
        let (first, last) = (index(from), index(to));
        (first < last).then(|| Self {
            channel: self.channel.clone(),
            start: self.time_of(first),
            rate_hz: self.rate_hz,
            samples: self.samples[first..last].to_vec(),
        })
    }

    /// The samples of `records` in `span`, joined. Records whose times are off by more than a
    /// hundredth of a sample stay separate, because that matters to differential times.
    pub fn cut<'a>(records: impl IntoIterator<Item = &'a Self>, span: &Range<Time>) -> Vec<Self> {
        let parts = records
            .into_iter()
            .filter_map(|it| it.slice(span.start, span.end));
        Self::join(parts.collect(), 0.01)
    }

    /// Sorts by channel and then by time.
    pub fn sort(segments: &mut [Self]) {
        segments.sort_by(|a, b| (&a.channel, a.start).cmp(&(&b.channel, b.start)));
    }

    /// Sorts, drops overlaps, and joins segments that follow on within
    /// `tolerance` of a sample.
    pub fn join(mut segments: Vec<Self>, tolerance: f64) -> Vec<Self> {
        Self::sort(&mut segments);
        let mut joined: Vec<Self> = Vec::new();
        for segment in segments {
            let Some(last) = joined.last_mut().filter(|s| s.channel == segment.channel) else {
                joined.push(segment);
                continue;
            };
            let unseen_from = last.end().plus_seconds(-0.5 / last.rate_hz);
            let Some(rest) = segment.slice(unseen_from, Time::MAX) else {
                continue;
            };
            let tear = rest.start.seconds_since(last.end()) * last.rate_hz;
            if tear.abs() <= tolerance && rest.rate_hz == last.rate_hz {
                last.samples.extend(rest.samples);
            } else {
                joined.push(rest);
            }
        }
        joined
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ramp(from: usize, to: usize) -> Segment {
        Segment {
            channel: ChannelId::new("XX", "A", "", "HHZ"),
            start: Time::from_nanos(0).plus_seconds(from as f64 / 30.0),
            rate_hz: 30.0,
            samples: (from..to).map(|i| i as f64).collect(),
        }
    }

    #[test]
    fn joining_drops_overlaps_and_keeps_gaps() {
        let parts = vec![ramp(50, 60), ramp(8, 20), ramp(0, 10), ramp(2, 5)];
        assert_eq!(Segment::join(parts, 0.5), [ramp(0, 20), ramp(50, 60)]);
    }
}
