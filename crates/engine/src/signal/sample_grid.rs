//! The one sampling grid that all channels share.

use aftermatch_core::Time;

/// Nanoseconds in a second, times microhertz in a hertz.
const SCALE: i128 = 1_000_000_000_000_000;

/// Sample 0 is at the epoch, so an index means the same instant in every run. The arithmetic is
/// exact: an f64 of seconds since 1970 is good only to a quarter of a microsecond.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SampleGrid {
    microhertz: i128,
}

impl SampleGrid {
    pub fn new(rate_hz: f64) -> Self {
        Self {
            microhertz: (rate_hz * 1e6).round() as i128,
        }
    }

    pub fn rate_hz(self) -> f64 {
        self.microhertz as f64 / 1e6
    }

    /// The last sample at or before `time`.
    pub fn index(self, time: Time) -> i64 {
        ((i128::from(time.nanos()) + 1) * self.microhertz - 1).div_euclid(SCALE) as i64
    }

    pub fn time(self, index: i64) -> Time {
        let nanos = (i128::from(index) * SCALE).div_euclid(self.microhertz);
        Time::from_nanos(nanos.clamp(i64::MIN.into(), i64::MAX.into()) as i64)
    }

    /// The time of a fractional index.
    pub fn time_between(self, position: f64) -> Time {
        let below = position.floor();
        self.time(below as i64)
            .plus_seconds(self.seconds(position - below))
    }

    /// The nearest whole number of samples.
    pub fn samples(self, seconds: f64) -> i64 {
        (seconds * self.rate_hz()).round() as i64
    }

    pub fn seconds(self, samples: f64) -> f64 {
        samples / self.rate_hz()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn indices_survive_a_period_that_is_no_whole_nanosecond() {
        let grid = SampleGrid::new(30.0);
        for index in [-7, 0, 1, 53_000_000_002] {
            assert_eq!(grid.index(grid.time(index)), index);
            assert_eq!(grid.index(grid.time(index).plus_seconds(-1e-9)), index - 1);
        }
    }
}
