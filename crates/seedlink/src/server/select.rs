//! Station and stream patterns. v3 patterns are converted to v4's syntax.

use aftermatch_core::{ChannelId, StationId};

use super::ring::Packet;
use crate::command::Version;

/// `NET_STA`.
pub fn station_id(station: &StationId) -> String {
    format!("{}_{}", station.network, station.code)
}

/// `LOC_B_S_SS`.
pub fn stream_id(ChannelId { location, code, .. }: &ChannelId) -> String {
    let letters: Vec<char> = code.chars().collect();
    match letters[..] {
        [band, source, subsource] => format!("{location}_{band}_{source}_{subsource}"),
        _ => format!("{location}_{code}"),
    }
}

/// Whether `text` fits a pattern with `*` and `?`.
pub fn glob(pattern: &str, text: &str) -> bool {
    let (mut pattern, mut text) = (pattern.as_bytes(), text.as_bytes());
    // What follows the last star, and the text from where that star now ends.
    let mut retry: Option<(&[u8], &[u8])> = None;
    loop {
        (pattern, text) = match (pattern, text, retry) {
            ([], [], _) => return true,
            ([b'*', after @ ..], _, _) => {
                retry = Some((after, text));
                (after, text)
            }
            ([p, after @ ..], [t, rest @ ..], _) if p == t || *p == b'?' => (after, rest),
            (_, _, Some((after, [_, rest @ ..]))) => {
                retry = Some((after, rest));
                (after, rest)
            }
            _ => return false,
        };
    }
}

#[derive(Clone)]
pub struct Selector {
    excludes: bool,
    stream: String,
    /// A pattern for the format and subformat.
    format: String,
}

impl Selector {
    /// `[!][LL]CCC[.T]` or `[!]T` on v3, and `[!]LOC_B_S_SS[.FORMAT][:native]` on v4.
    pub fn parse(version: Version, word: &str) -> Option<Self> {
        let excludes = word.starts_with('!');
        let word = word.trim_start_matches('!').trim_end_matches(":native");
        let (stream, format) = word.split_once('.').unwrap_or((word, ""));
        let letters: Vec<char> = stream.chars().collect();
        let (stream, format) = match (version, &letters[..]) {
            (Version::V4, [_, ..]) if !word.contains(':') => (stream.into(), format!("{format}*")),
            (Version::V3, [kind]) => ("*".to_owned(), format!("?{kind}")),
            (Version::V3, [location @ .., band, source, subsource]) if location.len() <= 2 => {
                let location = match location {
                    [] | ['?', '?'] => "*".to_owned(),
                    _ => location.iter().filter(|&&c| c != '-').collect(),
                };
                let stream = format!("{location}_{band}_{source}_{subsource}");
                (stream, format!("?{format}*"))
            }
            _ => return None,
        };
        Some(Self {
            excludes,
            stream,
            format,
        })
    }
}

/// A packet passes if no selector excludes it, and one includes it or none includes anything.
pub fn passes(selectors: &[Selector], packet: &Packet) -> bool {
    let stream = stream_id(&packet.record.header.channel);
    let format = packet.format();
    let format = String::from_utf8_lossy(&format);
    let fits = |s: &Selector| glob(&s.stream, &stream) && glob(&s.format, &format);
    let mut including = selectors.iter().filter(|s| !s.excludes).peekable();
    (including.peek().is_none() || including.any(fits))
        && !selectors.iter().any(|s| s.excludes && fits(s))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::fixtures::{record, segment};

    fn by_every_split(pattern: &[u8], text: &[u8]) -> bool {
        match pattern {
            [] => text.is_empty(),
            [b'*', rest @ ..] => (0..=text.len()).any(|at| by_every_split(rest, &text[at..])),
            [p, rest @ ..] => {
                text.first().is_some_and(|t| [*t, b'?'].contains(p))
                    && by_every_split(rest, &text[1..])
            }
        }
    }

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(512))]

        #[test]
        fn a_pattern_fits_what_trying_every_split_finds(pattern in "[AB*?]{0,6}", text in "[AB]{0,6}") {
            prop_assert_eq!(glob(&pattern, &text), by_every_split(pattern.as_bytes(), text.as_bytes()));
        }
    }

    #[test]
    fn both_spellings_pick_the_same_channels() {
        let channels = ["XX.A..HHZ", "XX.A.00.HHZ", "XX.A.10.HHN", "XX.A..VMZ"];
        for (v3, v4, expected) in [
            ("HHZ", "*_H_H_Z", [true, true, false, false]),
            ("??HH?.D", "*_H_H_?.2D", [true, true, true, false]),
            ("--HHZ", "_H_H_Z:native", [true, false, false, false]),
            ("10???", "10_*", [false, false, true, false]),
            ("!VM?", "!*_V_M_*", [true, true, true, false]),
            ("??Z !00???", "*Z !00_*", [true, false, false, true]),
            ("L", "*.2L", [false; 4]),
        ] {
            for (version, words) in [(Version::V3, v3), (Version::V4, v4)] {
                let parse = |word| Selector::parse(version, word).unwrap();
                let selectors: Vec<_> = words.split(' ').map(parse).collect();
                let passed = channels.map(|id| {
                    let (record, only_for) = (record(&segment(id, 0, 1), 512), None);
                    passes(&selectors, &Packet { record, only_for })
                });
                assert_eq!(passed, expected, "{words}");
            }
        }
    }
}
