//! A ring buffer of the packets released so far, numbered from 1.

use std::collections::VecDeque;

use aftermatch_core::Time;
use aftermatch_formats::waveform::RawRecord;

use crate::command::{V3_SEQUENCE_MASK, Version};

/// Allowed for a packet's header and allocations, beyond the record itself.
const PACKET_OVERHEAD_BYTES: usize = 256;

pub struct Packet {
    pub record: RawRecord,
    /// Restricts the packet to one protocol version: v4 for a record that v3 cannot carry, and v3
    /// for the 512-byte records that replace it.
    pub only_for: Option<Version>,
}

impl Packet {
    /// SeedLink's letter for the kind of record: data or log.
    pub fn subformat(&self) -> u8 {
        if self.record.header.rate_hz > 0.0 {
            b'D'
        } else {
            b'L'
        }
    }

    /// The format and subformat, as v4 writes them.
    pub fn format(&self) -> [u8; 2] {
        [b'0' + self.record.header.version, self.subformat()]
    }

    fn memory_bytes(&self) -> usize {
        self.record.bytes.len() + PACKET_OVERHEAD_BYTES
    }
}

pub struct Ring {
    packets: VecDeque<Packet>,
    /// The number of the front packet.
    oldest: u64,
    bytes: usize,
    capacity_bytes: usize,
    /// No packet still to come starts before this.
    complete_before: Time,
}

impl Ring {
    pub fn new(capacity_bytes: usize) -> Self {
        Self {
            packets: VecDeque::new(),
            oldest: 1,
            bytes: 0,
            capacity_bytes,
            complete_before: Time::MIN,
        }
    }

    pub fn push(&mut self, packet: Packet, complete_before: Time) {
        while self.bytes >= self.capacity_bytes && !self.packets.is_empty() {
            self.drop_oldest();
        }
        self.bytes += packet.memory_bytes();
        self.packets.push_back(packet);
        self.complete_before = complete_before;
    }

    /// Drops the packets that ended before `time`. They are in order of their ends.
    pub fn forget_before(&mut self, time: Time) {
        while (self.packets.front()).is_some_and(|packet| packet.record.header.end() < time) {
            self.drop_oldest();
        }
    }

    fn drop_oldest(&mut self) {
        if let Some(dropped) = self.packets.pop_front() {
            self.bytes -= dropped.memory_bytes();
            self.oldest += 1;
        }
    }

    /// No more packets will come.
    pub fn finish(&mut self) {
        self.complete_before = Time::MAX;
    }

    /// If the ring is full, the number that some client should reach before more is dropped.
    /// It is halfway, which leaves that client room to reconnect and resume.
    pub fn must_be_read_before_push(&self) -> Option<u64> {
        (self.bytes >= self.capacity_bytes).then(|| self.oldest.midpoint(self.next() + 1))
    }

    pub fn oldest(&self) -> u64 {
        self.oldest
    }

    /// The number that the next packet will get.
    pub fn next(&self) -> u64 {
        self.oldest + self.packets.len() as u64
    }

    pub fn complete_before(&self) -> Time {
        self.complete_before
    }

    pub fn get(&self, sequence: u64) -> Option<&Packet> {
        let index = sequence.checked_sub(self.oldest)?;
        self.packets.get(index.try_into().ok()?)
    }

    pub fn packets(&self) -> impl Iterator<Item = &Packet> {
        self.packets.iter()
    }

    /// The full sequence number that a client refers to, or `None` if the ring has not reached it.
    /// v3 clients send only the low 24 bits.
    pub fn resolve_sequence(&self, version: Version, sequence: u64) -> Option<u64> {
        match version {
            Version::V3 => {
                let behind = self.next().wrapping_sub(sequence) & V3_SEQUENCE_MASK;
                self.next().checked_sub(behind)
            }
            Version::V4 => (sequence <= self.next()).then_some(sequence),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_v3_number_is_found_on_either_side_of_the_wrap() {
        let mut ring = Ring::new(1);
        ring.oldest = 0x100_0002;
        assert_eq!(
            ring.resolve_sequence(Version::V3, 0xFF_FFFE),
            Some(0xFF_FFFE)
        );
        assert_eq!(ring.resolve_sequence(Version::V3, 1), Some(0x100_0001));
        assert_eq!(Ring::new(1).resolve_sequence(Version::V3, 2), None);
    }
}
