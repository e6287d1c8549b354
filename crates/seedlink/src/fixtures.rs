//! Generated records and packets for the tests.

use aftermatch_core::{ChannelId, Segment, Time};
use aftermatch_formats::waveform::RawRecord;
use aftermatch_formats::waveform::miniseed::{self, Header};

use super::command::Version;
use super::frame;

pub const VERSIONS: [Version; 2] = [Version::V3, Version::V4];
const RATE_HZ: i64 = 20;

/// Seconds after 2024-01-01T00:00:00Z.
pub fn at(seconds: i64) -> Time {
    Time::from_nanos((1_704_067_200 + seconds) * 1_000_000_000)
}

pub fn channels(ids: &[&str]) -> Vec<ChannelId> {
    ids.iter().map(|id| id.parse().unwrap()).collect()
}

/// Each sample's value is its index from time zero, so a misplaced one shows.
pub fn segment(id: &str, from_s: i64, to_s: i64) -> Segment {
    Segment {
        channel: id.parse().unwrap(),
        start: at(from_s),
        rate_hz: RATE_HZ as f64,
        samples: (from_s * RATE_HZ..to_s * RATE_HZ)
            .map(|i| i as f64)
            .collect(),
    }
}

/// The segment must fit one record.
pub fn record(segment: &Segment, record_bytes: usize) -> RawRecord {
    let records = miniseed::encode(segment, record_bytes).unwrap();
    let [bytes] = records.try_into().unwrap();
    let header = Header::parse(&bytes).unwrap();
    RawRecord { header, bytes }
}

pub fn packet(version: Version, sequence: u64, record: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    match version {
        Version::V3 => frame::write_v3(&mut out, sequence, record),
        Version::V4 => frame::write_v4(&mut out, *b"2D", sequence, "XX_A", record),
    }
    out
}
