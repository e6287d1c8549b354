//! The commands that a client sends, and how each version spells them.

use std::fmt;

use aftermatch_core::{StationId, Time};
use jiff::civil::DateTime;

/// The protocol's major version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Version {
    V3,
    V4,
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::V3 => "v3",
            Self::V4 => "v4",
        })
    }
}

/// v3 carries only these bits of a sequence number.
pub const V3_SEQUENCE_MASK: u64 = 0xFF_FFFF;

/// Where a station's data should start. With neither field, at the next packet to arrive.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Start {
    /// The first packet wanted.
    pub sequence: Option<u64>,
    /// With a sequence number, the start of the packet before that one: the server checks the
    /// number against it, and searches by time if they disagree.
    pub time: Option<Time>,
}

impl Version {
    pub fn station_command(self, station: &StationId) -> String {
        match self {
            Self::V3 => format!("STATION {} {}", station.code, station.network),
            Self::V4 => format!("STATION {}_{}", station.network, station.code),
        }
    }

    /// Selects every location, band and component of one kind of sensor, such as `H`.
    pub fn select_command(self, instrument: char) -> String {
        match self {
            Self::V3 => format!("SELECT ?{instrument}?.D"),
            Self::V4 => format!("SELECT *_*_{instrument}_*"),
        }
    }

    pub fn data_command(self, start: Start) -> String {
        let verb = match (self, start.sequence, start.time) {
            (_, None, None) => "DATA".to_owned(),
            (Self::V3, None, Some(_)) => "TIME".to_owned(),
            (Self::V4, None, Some(_)) => "DATA ALL".to_owned(),
            (Self::V3, Some(number), _) => format!("DATA {:06X}", number & V3_SEQUENCE_MASK),
            (Self::V4, Some(number), _) => format!("DATA {number}"),
        };
        // Rounded down to the second, which is all that servers compare.
        let spelling = match self {
            Self::V3 => "%Y,%m,%d,%H,%M,%S",
            Self::V4 => "%Y-%m-%dT%H:%M:%SZ",
        };
        match start.time {
            Some(time) => format!("{verb} {}", time.civil().strftime(spelling)),
            None => verb,
        }
    }

    pub fn parse_sequence(self, word: &str) -> Option<u64> {
        match self {
            Self::V3 => u64::from_str_radix(word.trim_start_matches("0x"), 16).ok(),
            Self::V4 => word.parse().ok(),
        }
    }

    pub fn parse_time(self, word: &str) -> Option<Time> {
        if self == Self::V4 {
            return word.parse().ok();
        }
        let [year, month, day, hour, minute, second] = word.split(',').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let [month, day, hour, minute] = [month, day, hour, minute].map(|n| n.parse().ok());
        let minute = DateTime::new(year.parse().ok()?, month?, day?, hour?, minute?, 0, 0).ok()?;
        let second = second.parse().ok().filter(|s| (0.0..61.0).contains(s))?;
        Some(Time::from_civil(minute)?.plus_seconds(second))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(256))]

        #[test]
        fn a_data_command_reads_back(number in 0..=V3_SEQUENCE_MASK, second in 0..9_000_000_000_i64) {
            let (sequence, time) = (Some(number), Some(Time::from_nanos(second * 1_000_000_000)));
            for version in [Version::V3, Version::V4] {
                let command = version.data_command(Start { sequence, time });
                let words: Vec<_> = command.split(' ').collect();
                prop_assert_eq!((version.parse_sequence(words[1]), version.parse_time(words[2])), (sequence, time));
            }
        }
    }

    #[test]
    fn v3_times_need_no_padding_and_must_exist() {
        let parsed = Version::V3.parse_time("2024,1,2,3,4,5.5");
        assert_eq!(parsed, "2024-01-02T03:04:05.5Z".parse().ok());
        for word in ["2024,2,30,0,0,0", "2024,1,1", "2024,1,1,0,0,NaN", ""] {
            assert_eq!(Version::V3.parse_time(word), None, "{word}");
        }
    }
}
