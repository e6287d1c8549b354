//! miniSEED records, version 2 (SEED manual 2.4) and version 3 (FDSN, 2023).

mod encode;
mod samples;
mod scan;
mod steim;
mod v2;
mod v3;

#[cfg(test)]
mod tests;

pub use encode::{encode, encode_text};
pub use scan::Scanner;

use aftermatch_core::{ChannelId, Segment, Time};

use super::fields::ByteOrder;

/// The largest record that is read or written. It bounds what one header can make us allocate.
pub const MAX_RECORD_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("not a miniSEED record")]
    NotMiniseed,
    #[error("the miniSEED record is cut short")]
    Truncated,
    #[error("the miniSEED record claims more than the limit of {MAX_RECORD_BYTES} bytes")]
    TooLong,
    #[error("the miniSEED record is corrupt: {0}")]
    Corrupt(&'static str),
    #[error("miniSEED encoding {0} is not supported; convert the data to Steim-2 or floats")]
    UnsupportedEncoding(u8),
    #[error("miniSEED records of {0} bytes cannot be written; use a power of two from 256 to 2^20")]
    BadRecordSize(usize),
    #[error("the codes of {0} are too long for a miniSEED record; shorten them")]
    CodesTooLong(String),
}

/// The channel, timing and format version of a record.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub channel: ChannelId,
    /// Time of the first sample, with any time correction applied.
    pub start: Time,
    /// Zero if the record holds no waveform.
    pub rate_hz: f64,
    pub sample_count: usize,
    /// 2 or 3.
    pub version: u8,
}

impl Header {
    /// Reads the header of the whole record at the start of `bytes`, without checking its data.
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        Record::parse(bytes)?.header()
    }

    /// The time of the last sample plus one sample interval.
    pub fn end(&self) -> Time {
        end_of(self.start, self.sample_count, self.rate_hz)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Payload {
    Samples(Segment),
    Text(Vec<u8>),
    /// The record has no data, opaque data, or numbers without a sample rate.
    Empty,
}

/// The length of the record at the start of `bytes` once all of it is there, and `None` while
/// more bytes are needed.
///
/// A record without blockette 1000 ends where the next one begins, so the next record's header is
/// needed too. A SeedLink v3 packet header may come between them.
pub fn record_length(bytes: &[u8]) -> Result<Option<usize>, Error> {
    match Record::frame(bytes, Input::Growing) {
        Ok(record) => Ok(Some(record.bytes.len())),
        Err(Error::Truncated) => Ok(None),
        Err(error) => Err(error),
    }
}

/// Checks and decodes the record at the start of `bytes`.
pub fn decode(bytes: &[u8]) -> Result<Payload, Error> {
    Record::parse(bytes)?.decode()
}

/// Whether `bytes` start with a record's signature. This is fast enough to try at every offset of a
/// file.
pub(super) fn has_signature(bytes: &[u8]) -> bool {
    bytes.starts_with(v3::SIGNATURE) || v2::has_signature(bytes)
}

/// Whether more bytes may follow those given.
#[derive(Clone, Copy, PartialEq)]
enum Input {
    Growing,
    Complete,
}

/// One record. Parsing does not allocate, so scanning many records is cheap.
pub struct Record<'a> {
    /// The whole record and no more.
    pub bytes: &'a [u8],
    /// The channel's codes as stored. Equal bytes name the same channel.
    pub codes: &'a [u8],
    pub start: Time,
    version: u8,
    /// Finite and not negative.
    rate_hz: f64,
    sample_count: usize,
    encoding: u8,
    data_order: ByteOrder,
    data: &'a [u8],
}

impl<'a> Record<'a> {
    /// The record at the start of `bytes`.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        Self::frame(bytes, Input::Complete)
    }

    fn frame(bytes: &'a [u8], input: Input) -> Result<Self, Error> {
        match bytes.first() {
            Some(b'M') => v3::parse(bytes),
            _ => v2::parse(bytes, input),
        }
    }

    pub fn is_waveform(&self) -> bool {
        self.sample_count > 0
            && self.rate_hz > 0.0
            && !matches!(self.encoding, samples::TEXT | samples::OPAQUE)
    }

    pub fn end(&self) -> Time {
        end_of(self.start, self.sample_count, self.rate_hz)
    }

    pub fn rate_hz(&self) -> f64 {
        self.rate_hz
    }

    pub fn channel(&self) -> Result<ChannelId, Error> {
        match self.version {
            2 => Ok(v2::channel(self.codes)),
            _ => v3::channel(self.codes),
        }
    }

    pub fn header(&self) -> Result<Header, Error> {
        Ok(Header {
            channel: self.channel()?,
            start: self.start,
            rate_hz: if self.is_waveform() {
                self.rate_hz
            } else {
                0.0
            },
            sample_count: self.sample_count,
            version: self.version,
        })
    }

    /// Checks the CRC of a version 3 record. Version 2 has no checksum, so it always passes.
    pub fn verify_checksum(&self) -> Result<(), Error> {
        match self.version {
            2 => Ok(()),
            _ => v3::verify_checksum(self.bytes),
        }
    }

    pub fn decode(&self) -> Result<Payload, Error> {
        self.verify_checksum()?;
        if self.is_waveform() {
            let samples =
                samples::decode(self.data, self.sample_count, self.encoding, self.data_order)?;
            Ok(Payload::Samples(Segment {
                channel: self.channel()?,
                start: self.start,
                rate_hz: self.rate_hz,
                samples,
            }))
        } else if self.encoding == samples::TEXT && self.sample_count > 0 {
            let text = self.data.get(..self.sample_count);
            Ok(Payload::Text(text.ok_or(TOO_FEW_SAMPLES)?.to_vec()))
        } else {
            Ok(Payload::Empty)
        }
    }
}

fn end_of(start: Time, sample_count: usize, rate_hz: f64) -> Time {
    if rate_hz > 0.0 {
        start.plus_seconds(sample_count as f64 / rate_hz)
    } else {
        start
    }
}

const BAD_TIME: Error = Error::Corrupt("its start time is impossible");
const TOO_FEW_SAMPLES: Error = Error::Corrupt("it holds fewer samples than its header says");

/// The data of one record that is being written.
struct Contents<'a> {
    start: Time,
    encoding: u8,
    sample_count: usize,
    data: &'a [u8],
}
