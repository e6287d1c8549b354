//! Puts records in the order in which a live network would finish them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::iter::Fuse;

use aftermatch_core::{ChannelId, Time};
use aftermatch_formats::waveform::RawRecord;
use aftermatch_formats::waveform::miniseed::{self, Header, Payload};

use super::ring::Packet;
use crate::command::Version;
use crate::frame::V3_RECORD_BYTES;

/// A longer stretch with no data on any channel is skipped.
const MAX_QUIET_S: f64 = 60.0;

pub struct ScheduledPacket {
    pub packet: Packet,
    /// The packet's end, in seconds from the first record's start, less the skipped stretches.
    pub due_s: f64,
    /// No later packet starts before this.
    pub complete_before: Time,
}

/// Takes records in order of start time, and yields packets in order of end time.
pub struct Schedule<I> {
    records: Fuse<I>,
    /// Packets not yet yielded, each with its `due_s`, sorted by end time and then by arrival.
    pending: BTreeMap<(Time, u64), (Packet, f64)>,
    /// The same packets, by start time.
    starts: BTreeSet<(Time, u64)>,
    count: u64,
    /// No unread record starts before this.
    newest_start: Time,
    /// The latest end so far, and its `due_s`.
    latest_end: Option<(Time, f64)>,
    warned: HashSet<ChannelId>,
}

impl<I: Iterator<Item = RawRecord>> Schedule<I> {
    pub fn new(records: I) -> Self {
        Self {
            records: records.fuse(),
            pending: BTreeMap::new(),
            starts: BTreeSet::new(),
            count: 0,
            newest_start: Time::MIN,
            latest_end: None,
            warned: HashSet::new(),
        }
    }

    fn enqueue(&mut self, record: RawRecord) {
        let (start, end) = (record.header.start, record.header.end());
        self.newest_start = start;
        let (mut at, at_s) = self.latest_end.unwrap_or((start, 0.0));
        if start.seconds_since(at) > MAX_QUIET_S {
            at = start;
        }
        self.latest_end = Some((at.max(end), at_s + end.seconds_since(at).max(0.0)));
        for packet in self.packets(record) {
            let header = &packet.record.header;
            let due_s = at_s + header.end().seconds_since(at);
            self.count += 1;
            self.starts.insert((header.start, self.count));
            self.pending
                .insert((header.end(), self.count), (packet, due_s));
        }
    }

    /// The record, and what v3 clients get instead if it is not 512 bytes of miniSEED 2.
    fn packets(&mut self, record: RawRecord) -> Vec<Packet> {
        let mut packets = Vec::new();
        let mut only_for = None;
        if record.header.version != 2 || record.bytes.len() != V3_RECORD_BYTES {
            match repack(&record) {
                Ok(pieces) => {
                    only_for = Some(Version::V4);
                    packets.extend(pieces.into_iter().map(|record| Packet {
                        record,
                        only_for: Some(Version::V3),
                    }));
                }
                Err(error) if self.warned.insert(record.header.channel.clone()) => tracing::warn!(
                    "{}: {error}; such records go out unchanged, which older v3 clients cannot read",
                    record.header.channel
                ),
                Err(_) => {}
            }
        }
        packets.push(Packet { record, only_for });
        packets
    }
}

impl<I: Iterator<Item = RawRecord>> Iterator for Schedule<I> {
    type Item = ScheduledPacket;

    fn next(&mut self) -> Option<ScheduledPacket> {
        // Read ahead until a record starts after the earliest pending packet ends. Until then, an
        // unread record could still end before that packet.
        while (self.pending.keys().next()).is_none_or(|&(end, _)| self.newest_start < end)
            && let Some(record) = self.records.next()
        {
            self.enqueue(record);
        }
        let ((_, number), (packet, due_s)) = self.pending.pop_first()?;
        self.starts.remove(&(packet.record.header.start, number));
        let first_pending = self.starts.first().map_or(Time::MAX, |first| first.0);
        Some(ScheduledPacket {
            packet,
            due_s,
            complete_before: first_pending.min(self.newest_start),
        })
    }
}

/// The same samples or text in 512-byte miniSEED 2 records.
fn repack(record: &RawRecord) -> Result<Vec<RawRecord>, miniseed::Error> {
    let Header { channel, start, .. } = &record.header;
    let bytes = match miniseed::decode(&record.bytes)? {
        Payload::Samples(segment) => miniseed::encode(&segment, V3_RECORD_BYTES)?,
        Payload::Text(text) => {
            let text = String::from_utf8_lossy(&text);
            miniseed::encode_text(channel, *start, &text, V3_RECORD_BYTES)?
        }
        Payload::Empty => Vec::new(),
    };
    let pieces = bytes.into_iter().map(|bytes| {
        let header = Header::parse(&bytes)?;
        Ok(RawRecord { header, bytes })
    });
    pieces.collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{at, record, segment};

    fn schedule(spans: &[(&str, i64, i64)]) -> Vec<ScheduledPacket> {
        let records = spans.iter().map(|&(id, from, to)| segment(id, from, to));
        Schedule::new(records.map(|segment| record(&segment, 512))).collect()
    }

    #[test]
    fn a_long_record_holds_back_no_short_one() {
        let (long, short) = ("XX.A..HHZ", "XX.B..HHZ");
        let packets = schedule(&[(long, 0, 5), (short, 0, 1), (short, 1, 2), (short, 2, 6)]);
        let seen: Vec<_> = packets
            .iter()
            .map(|r| (r.due_s, r.complete_before))
            .collect();
        assert_eq!(
            seen,
            [(1.0, at(0)), (2.0, at(0)), (5.0, at(2)), (6.0, at(2))]
        );
    }

    #[test]
    fn a_quiet_day_is_skipped_and_a_short_gap_is_kept() {
        let id = "XX.A..HHZ";
        let packets = schedule(&[(id, 0, 2), (id, 30, 32), (id, 86_400, 86_403)]);
        let due_s: Vec<_> = packets.iter().map(|scheduled| scheduled.due_s).collect();
        assert_eq!(due_s, [2.0, 32.0, 35.0]);
    }
}
