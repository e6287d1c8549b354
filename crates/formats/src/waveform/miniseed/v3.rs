//! The version 3 header: 40 little-endian bytes, a source identifier and extra headers.

use aftermatch_core::ChannelId;

use super::{BAD_TIME, Contents, Error, MAX_RECORD_BYTES, Record, samples, steim};
use crate::waveform::fields::ByteOrder::{self, Big, Little};
use crate::waveform::fields::OrdinalTime;

pub const SIGNATURE: &[u8] = b"MS\x03";
const FIXED_BYTES: usize = 40;
const CHECKSUM_AT: usize = 28;

pub fn parse(bytes: &[u8]) -> Result<Record<'_>, Error> {
    if !bytes.iter().zip(SIGNATURE).all(|(a, b)| a == b) {
        return Err(Error::NotMiniseed);
    }
    let fixed = bytes.get(..FIXED_BYTES).ok_or(Error::Truncated)?;
    let stamp = OrdinalTime {
        nanosecond: Little.u32(fixed, 4).into(),
        year: Little.u16(fixed, 8).into(),
        day: Little.u16(fixed, 10).into(),
        hour: fixed[12].into(),
        minute: fixed[13].into(),
        second: fixed[14].into(),
    };
    let start = stamp.time().ok_or(BAD_TIME)?;
    let rate_hz = match Little.f64(fixed, 16) {
        negated_period_s if negated_period_s < 0.0 => -1.0 / negated_period_s,
        rate_hz => rate_hz,
    };
    if !rate_hz.is_finite() {
        return Err(Error::Corrupt("its sample rate is not a number"));
    }
    let codes_end = FIXED_BYTES + usize::from(fixed[33]);
    let data_at = codes_end + usize::from(Little.u16(fixed, 34));
    let length = data_at.saturating_add(Little.u32(fixed, 36) as usize);
    if length > MAX_RECORD_BYTES {
        return Err(Error::TooLong);
    }
    let bytes = bytes.get(..length).ok_or(Error::Truncated)?;
    Ok(Record {
        bytes,
        codes: &bytes[FIXED_BYTES..codes_end],
        start,
        version: 3,
        rate_hz,
        sample_count: Little.u32(fixed, 24) as usize,
        encoding: fixed[15],
        data_order: data_order(fixed[15]),
        data: &bytes[data_at..],
    })
}

fn data_order(encoding: u8) -> ByteOrder {
    match encoding {
        samples::STEIM1 | samples::STEIM2 => Big,
        _ => Little,
    }
}

/// CRC-32C of the record, with its own field taken as zero.
fn checksum(record: &[u8]) -> u32 {
    [&record[..CHECKSUM_AT], &[0; 4], &record[CHECKSUM_AT + 4..]]
        .into_iter()
        .fold(0, crc32c::crc32c_append)
}

pub fn verify_checksum(record: &[u8]) -> Result<(), Error> {
    if checksum(record) == Little.u32(record, CHECKSUM_AT) {
        Ok(())
    } else {
        Err(Error::Corrupt("its CRC does not match"))
    }
}

/// Reads `FDSN:NET_STA_LOC_B_S_SS`, or else `NET.STA.LOC.CHA`.
pub fn channel(identifier: &[u8]) -> Result<ChannelId, Error> {
    let text = str::from_utf8(identifier).unwrap_or_default();
    fdsn_channel(text)
        .or_else(|| text.parse().ok())
        .filter(|_| !text.contains(char::is_control))
        .ok_or(Error::Corrupt("its source identifier names no channel"))
}

fn fdsn_channel(identifier: &str) -> Option<ChannelId> {
    let parts: Vec<_> = identifier.strip_prefix("FDSN:")?.split('_').collect();
    let [network, station, location, band, source, subsource] = parts[..] else {
        return None;
    };
    // One-letter codes make a SEED channel code; longer ones keep their separators.
    let letters = [band, source, subsource];
    let is_seed = letters.iter().all(|code| code.len() <= 1);
    let code = letters.join(if is_seed { "" } else { "_" });
    Some(ChannelId::new(network, station, location, &code))
}

/// Returns the FDSN source identifier, or `NET.STA.LOC.CHA` if that identifier would be read back
/// as a different channel.
fn identifier(id: &ChannelId) -> String {
    let code = if id.code.len() <= 3 {
        [0, 1, 2]
            .map(|at| id.code.get(at..=at).unwrap_or_default())
            .join("_")
    } else {
        id.code.clone()
    };
    let (network, station) = (&id.station.network, &id.station.code);
    let fdsn = format!("FDSN:{network}_{station}_{}_{code}", id.location);
    if fdsn_channel(&fdsn).as_ref() == Some(id) {
        fdsn
    } else {
        id.to_string()
    }
}

/// Writes records of one channel, each no longer than its data needs.
pub struct Writer {
    identifier: String,
    rate_hz: f64,
    data_bytes: usize,
}

impl Writer {
    pub fn new(id: &ChannelId, rate_hz: f64, record_bytes: usize) -> Result<Self, Error> {
        let identifier = identifier(id);
        let data_bytes = record_bytes.saturating_sub(FIXED_BYTES + identifier.len());
        if identifier.len() > u8::MAX.into() || data_bytes < steim::FRAME_BYTES {
            return Err(Error::CodesTooLong(id.to_string()));
        }
        Ok(Self {
            identifier,
            rate_hz,
            data_bytes,
        })
    }

    pub fn data_bytes(&self) -> usize {
        self.data_bytes
    }

    pub fn write(&self, contents: &Contents) -> Vec<u8> {
        const PUBLICATION_VERSION: u8 = 1;
        let stamp = OrdinalTime::of(contents.start);
        let mut out = SIGNATURE.to_vec();
        out.push(0);
        out.extend((stamp.nanosecond as u32).to_le_bytes());
        out.extend((stamp.year as u16).to_le_bytes());
        out.extend((stamp.day as u16).to_le_bytes());
        out.extend([stamp.hour as u8, stamp.minute as u8, stamp.second as u8]);
        out.push(contents.encoding);
        out.extend(self.rate_hz.to_le_bytes());
        out.extend((contents.sample_count as u32).to_le_bytes());
        out.extend([0; 4]);
        // The two zeros are the length of the extra headers.
        out.extend([PUBLICATION_VERSION, self.identifier.len() as u8, 0, 0]);
        out.extend((contents.data.len() as u32).to_le_bytes());
        out.extend(self.identifier.bytes());
        out.extend(contents.data);
        let checksum = checksum(&out);
        out[CHECKSUM_AT..CHECKSUM_AT + 4].copy_from_slice(&checksum.to_le_bytes());
        out
    }
}
