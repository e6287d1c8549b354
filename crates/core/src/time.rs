//! The one time type.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Seconds in a day.
pub const DAY_S: f64 = 86_400.0;

/// Nanoseconds since 1970-01-01 UTC, without leap seconds. Arithmetic saturates.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[cfg_attr(feature = "openapi", schema(value_type = String, format = DateTime, description = "ISO 8601, in UTC."))]
pub struct Time(i64);

/// Text that is not a time, or a time that [`Time`] cannot hold.
#[derive(Debug, thiserror::Error)]
#[error("`{0}` is not a time between 1678 and 2261 written like 2012-09-02T03:20:17.51Z")]
pub struct BadTime(String);

impl Time {
    pub const MIN: Self = Self(i64::MIN);
    pub const MAX: Self = Self(i64::MAX);

    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// Milliseconds since 1970, rounded to the nearest.
    pub const fn millis(self) -> i64 {
        self.0.saturating_add(500_000).div_euclid(1_000_000)
    }

    /// The wall clock. The engine never calls this.
    pub fn now() -> Self {
        Self::from_timestamp(Timestamp::now()).unwrap_or(Self::MAX)
    }

    /// A UTC calendar time, if it is in range.
    pub fn from_civil(civil: DateTime) -> Option<Self> {
        Self::from_timestamp(Offset::UTC.to_timestamp(civil).ok()?)
    }

    fn from_timestamp(stamp: Timestamp) -> Option<Self> {
        i64::try_from(stamp.as_nanosecond()).ok().map(Self)
    }

    /// The UTC calendar time.
    pub fn civil(self) -> DateTime {
        let stamp =
            Timestamp::from_nanosecond(self.0.into()).expect("jiff's range is wider than an i64's");
        Offset::UTC.to_datetime(stamp)
    }

    pub fn plus_seconds(self, seconds: f64) -> Self {
        Self(self.0.saturating_add((seconds * 1e9).round() as i64))
    }

    pub fn seconds_since(self, earlier: Self) -> f64 {
        self.0.saturating_sub(earlier.0) as f64 / 1e9
    }

    /// The nearest whole microsecond, which is all that the text form holds.
    pub fn round_to_micros(self) -> Self {
        Self((self.0.saturating_add(500).div_euclid(1000)).saturating_mul(1000))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.6}Z", self.round_to_micros().civil()))
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.9}Z", self.civil())
    }
}

/// ISO 8601. Without an offset the time is UTC, and a date alone is its midnight.
impl FromStr for Time {
    type Err = BadTime;

    fn from_str(text: &str) -> Result<Self, BadTime> {
        match text.parse::<Timestamp>() {
            Ok(stamp) => Self::from_timestamp(stamp),
            Err(_) => text.parse().ok().and_then(Self::from_civil),
        }
        .ok_or_else(|| BadTime(text.to_owned()))
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn iso_spellings_name_the_same_instant() {
        for text in [
            "2012-09-02T03:20:17.51Z",
            "2012-09-02 03:20:17.510",
            "2012-09-02T12:20:17.51+09:00",
        ] {
            let time: Time = text.parse().unwrap();
            assert_eq!(time.to_string(), "2012-09-02T03:20:17.510000Z");
        }
    }

    #[test]
    fn a_time_out_of_range_is_refused_and_the_extremes_print() {
        assert!("2599-12-31T23:59:59Z".parse::<Time>().is_err());
        assert!(Time::MIN.to_string().starts_with("1677"));
        assert!(Time::MAX.to_string().starts_with("2262"));
    }
}
