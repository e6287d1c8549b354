//! The bytes that a server sends: reply lines during the handshake, then packets.
//!
//! A v3 packet is `SL`, six hex digits and a record, whose length only the record tells. A v4
//! packet is `SE`, format, subformat, u32 length, u64 sequence, u8 length of the station's id,
//! the id and the payload, little-endian.

use aftermatch_formats::waveform::miniseed::{self, MAX_RECORD_BYTES};

use super::command::{V3_SEQUENCE_MASK, Version};

const V3_HEADER_BYTES: usize = 8;
const V4_HEADER_BYTES: usize = 17;
/// The size of v3's INFO records, and the only one that older v3 clients take.
pub const V3_RECORD_BYTES: usize = 512;
const MAX_LINE_BYTES: usize = 1024;

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// A miniSEED record, not yet checked.
    Record { sequence: u64, bytes: Vec<u8> },
    /// An INFO reply, or a payload that is not miniSEED.
    Other,
    /// A packet that was skipped, and why.
    Corrupt(String),
    /// The server has no more to send.
    End,
    /// An `ERROR` line in place of a packet.
    ErrorLine(String),
}

/// The stream cannot be read any further.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the server sent bytes that are not SeedLink")]
pub struct NotSeedLink;

/// Why the bytes at the front of the buffer are not a v3 packet.
#[derive(Debug, thiserror::Error)]
enum V3PacketError {
    #[error("a packet does not begin with SL and a sequence number")]
    Header,
    #[error("{0}")]
    Record(miniseed::Error),
}

/// Cuts one connection's bytes into lines and frames, however TCP divided them.
#[derive(Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// How many bytes at the front of `buffer` have been processed. It exceeds the buffer's length
    /// while an oversized payload is being discarded.
    consumed: usize,
    /// Set while searching for the next valid v3 packet after a corrupt one. Reconnecting instead
    /// would only fetch the same corrupt packet again.
    resyncing: bool,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        let done = self.consumed.min(self.buffer.len());
        self.buffer.drain(..done);
        self.consumed -= done;
    }

    fn rest(&self) -> &[u8] {
        self.buffer.get(self.consumed..).unwrap_or_default()
    }

    /// The next whole line, made safe to log.
    pub fn line(&mut self) -> Result<Option<String>, NotSeedLink> {
        let rest = self.rest();
        let Some(end) = rest.iter().take(MAX_LINE_BYTES).position(|&b| b == b'\n') else {
            return if rest.len() < MAX_LINE_BYTES {
                Ok(None)
            } else {
                Err(NotSeedLink)
            };
        };
        let line = String::from_utf8_lossy(&rest[..end]).replace(char::is_control, " ");
        self.consumed += end + 1;
        Ok(Some(line.trim().to_owned()))
    }

    /// The next whole frame.
    pub fn frame(&mut self, version: Version) -> Result<Option<Frame>, NotSeedLink> {
        if !self.resyncing {
            match self.rest() {
                [b'E', b'N', b'D', ..] => {
                    self.consumed += 3;
                    return Ok(Some(Frame::End));
                }
                [b'E', b'R', b'R', b'O', b'R', ..] => {
                    return Ok(self.line()?.map(Frame::ErrorLine));
                }
                _ => {}
            }
        }
        match version {
            Version::V3 => Ok(self.v3_frame()),
            Version::V4 => self.v4_frame(),
        }
    }

    fn v3_frame(&mut self) -> Option<Frame> {
        loop {
            match v3_packet(self.rest()) {
                Ok(packet) => {
                    let (frame, length) = packet?;
                    self.consumed += length;
                    self.resyncing = false;
                    return Some(frame);
                }
                Err(cause) => {
                    let after = self.rest()[1..].iter();
                    self.consumed += 1 + after.take_while(|&&byte| byte != b'S').count();
                    if !std::mem::replace(&mut self.resyncing, true) {
                        return Some(Frame::Corrupt(cause.to_string()));
                    }
                }
            }
        }
    }

    fn v4_frame(&mut self) -> Result<Option<Frame>, NotSeedLink> {
        let Some((header, body)) = self.rest().split_first_chunk::<V4_HEADER_BYTES>() else {
            return Ok(None);
        };
        let [b'S', b'E', format, _, a, b, c, d, sequence @ .., id_bytes] = *header else {
            return Err(NotSeedLink);
        };
        let length = u32::from_le_bytes([a, b, c, d]) as usize;
        let body_bytes = length.saturating_add(id_bytes.into());
        let frame = match (format, body.get(id_bytes.into()..body_bytes)) {
            _ if length > MAX_RECORD_BYTES => Frame::Corrupt(miniseed::Error::TooLong.to_string()),
            (_, None) => return Ok(None),
            (b'2' | b'3', Some(payload)) => Frame::Record {
                sequence: u64::from_le_bytes(sequence),
                bytes: payload.to_vec(),
            },
            (_, Some(_)) => Frame::Other,
        };
        self.consumed = (self.consumed + V4_HEADER_BYTES).saturating_add(body_bytes);
        Ok(Some(frame))
    }
}

/// The packet at the front of `bytes` and its length, or `None` if more bytes are needed.
fn v3_packet(bytes: &[u8]) -> Result<Option<(Frame, usize)>, V3PacketError> {
    let Some((header, body)) = bytes.split_first_chunk::<V3_HEADER_BYTES>() else {
        return Ok(None);
    };
    if header.starts_with(b"SLINFO") {
        let whole = body.len() >= V3_RECORD_BYTES;
        return Ok(whole.then_some((Frame::Other, V3_HEADER_BYTES + V3_RECORD_BYTES)));
    }
    let sequence = header
        .strip_prefix(b"SL")
        .and_then(|digits| Version::V3.parse_sequence(str::from_utf8(digits).ok()?))
        .ok_or(V3PacketError::Header)?;
    let length = miniseed::record_length(body).map_err(V3PacketError::Record)?;
    Ok(length.map(|length| {
        let bytes = body[..length].to_vec();
        (Frame::Record { sequence, bytes }, V3_HEADER_BYTES + length)
    }))
}

pub fn write_v3(out: &mut Vec<u8>, sequence: u64, record: &[u8]) {
    out.extend(format!("SL{:06X}", sequence & V3_SEQUENCE_MASK).bytes());
    out.extend(record);
}

pub fn write_v3_info(out: &mut Vec<u8>, more_follow: bool, record: &[u8]) {
    out.extend(if more_follow {
        b"SLINFO *"
    } else {
        b"SLINFO  "
    });
    out.extend(record);
}

/// `format` is the format and the subformat, such as `2D`.
pub fn write_v4(out: &mut Vec<u8>, format: [u8; 2], sequence: u64, station: &str, payload: &[u8]) {
    let station = &station.as_bytes()[..station.len().min(u8::MAX.into())];
    out.extend(b"SE");
    out.extend(format);
    out.extend((payload.len() as u32).to_le_bytes());
    out.extend(sequence.to_le_bytes());
    out.push(station.len() as u8);
    out.extend(station);
    out.extend(payload);
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};

    use super::*;
    use crate::fixtures::{VERSIONS, packet, record, segment};
    use aftermatch_core::testing::seeded;

    /// Every frame up to the first error, with the stream arriving `chunk` bytes at a time.
    fn frames(version: Version, stream: &[u8], chunk: usize) -> Vec<Frame> {
        let mut framer = Framer::default();
        let mut frames = Vec::new();
        for bytes in stream.chunks(chunk) {
            framer.push(bytes);
            while let Some(frame) = framer.frame(version).transpose() {
                let Ok(frame) = frame else { return frames };
                frames.push(frame);
            }
        }
        frames
    }

    fn sized(record_bytes: usize) -> Vec<u8> {
        record(&segment("XX.A..HHZ", 0, 1), record_bytes).bytes
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn packets_survive_any_division_of_the_stream(
            version in select(VERSIONS.to_vec()),
            sent in vec((0..=V3_SEQUENCE_MASK, select(vec![256, 512, 4096])), 0..6),
            chunk in 1..700_usize,
        ) {
            let (mut stream, mut expected) = (Vec::new(), Vec::new());
            for (sequence, size) in sent {
                let bytes = sized(size);
                stream.extend(packet(version, sequence, &bytes));
                expected.push(Frame::Record { sequence, bytes });
            }
            stream.extend(b"END");
            expected.push(Frame::End);
            prop_assert_eq!(frames(version, &stream, chunk), expected);
        }

        #[test]
        fn v3_finds_the_packet_after_any_junk(junk in vec(any::<u8>(), 1..900), chunk in 1..700_usize) {
            let bytes = sized(512);
            let stream = [b"SL000001".to_vec(), junk, packet(Version::V3, 2, &bytes)].concat();
            let frames = frames(Version::V3, &stream, chunk);
            prop_assert!(matches!(frames[0], Frame::Corrupt(_)));
            prop_assert_eq!(&frames[1..], [Frame::Record { sequence: 2, bytes }]);
        }

        #[test]
        fn a_damaged_header_spares_the_packets_before_it(
            version in select(VERSIONS.to_vec()),
            damage in vec((any::<Index>(), any::<u8>()), 1..6),
            chunk in 1..700_usize,
        ) {
            let bytes = sized(512);
            let valid = packet(version, 1, &bytes);
            let mut stream = valid.repeat(4);
            for (at, byte) in damage {
                stream[valid.len() + at.index(80)] = byte;
            }
            let frames = frames(version, &stream, chunk);
            prop_assert_eq!(&frames[0], &Frame::Record { sequence: 1, bytes });
        }
    }

    #[test]
    fn oversized_and_foreign_v4_payloads_are_passed_over() {
        let mut stream = packet(Version::V4, 1, &vec![0; MAX_RECORD_BYTES + 1]);
        write_v4(&mut stream, *b"XY", 2, "XX_A", b"unknown");
        let frames = frames(Version::V4, &stream, 4096);
        assert!(matches!(frames[..], [Frame::Corrupt(_), Frame::Other]));
    }

    #[test]
    fn an_endless_line_is_refused() {
        let mut framer = Framer::default();
        framer.push(&[b'x'; MAX_LINE_BYTES]);
        assert_eq!(framer.line(), Err(NotSeedLink));
    }
}
