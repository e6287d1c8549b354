//! The version 2 header: 48 fixed bytes, then a chain of blockettes.

use std::ops::{Range, RangeInclusive};

use aftermatch_core::{ChannelId, Time};

use super::{BAD_TIME, Contents, Error, Input, MAX_RECORD_BYTES, Record, samples};
use crate::waveform::fields::{ByteOrder, OrdinalTime};

const FIXED_BYTES: usize = 48;
const CODES: Range<usize> = 8..20;
/// Where each code lies in `CODES`: network, station, location, channel.
const CODE_FIELDS: [Range<usize>; 4] = [10..12, 0..5, 5..7, 7..10];
/// The header does not state its byte order, so we use the order that gives a date in these years.
const YEARS: RangeInclusive<u16> = 1900..=2100;
/// The activity flag which says that the start time already includes the time correction.
const CORRECTION_APPLIED: u8 = 0x02;
/// Lengths to try, as powers of two, for a record that does not state its own.
const UNSTATED_LENGTHS: RangeInclusive<u32> = 7..=15;

const ACTUAL_RATE: u16 = 100;
const DATA_ONLY: u16 = 1000;
const DATA_EXTENSION: u16 = 1001;

/// Checks the first 8 bytes: a sequence number (which some writers leave blank), a quality letter
/// and a spare byte.
fn fits_signature(bytes: &[u8]) -> bool {
    bytes.iter().take(8).enumerate().all(|(at, byte)| match at {
        0..6 => matches!(byte, b'0'..=b'9' | b' ' | 0),
        6 => matches!(byte, b'D' | b'R' | b'Q' | b'M'),
        _ => matches!(byte, b' ' | 0),
    })
}

pub fn has_signature(bytes: &[u8]) -> bool {
    bytes.len() >= FIXED_BYTES && fits_signature(bytes) && header_order(bytes).is_some()
}

fn header_order(bytes: &[u8]) -> Option<ByteOrder> {
    [ByteOrder::Big, ByteOrder::Little]
        .into_iter()
        .find(|order| {
            YEARS.contains(&order.u16(bytes, 20)) && (1..=366).contains(&order.u16(bytes, 22))
        })
}

pub fn parse(bytes: &[u8], input: Input) -> Result<Record<'_>, Error> {
    if !fits_signature(bytes) {
        return Err(Error::NotMiniseed);
    }
    let fixed = bytes.get(..FIXED_BYTES).ok_or(Error::Truncated)?;
    let order = header_order(fixed).ok_or(BAD_TIME)?;
    let stamp = OrdinalTime {
        year: order.u16(fixed, 20).into(),
        day: order.u16(fixed, 22).into(),
        hour: fixed[24].into(),
        minute: fixed[25].into(),
        second: fixed[26].into(),
        nanosecond: i64::from(order.u16(fixed, 28)) * 100_000,
    };
    let mut start_ns = stamp.time().ok_or(BAD_TIME)?.nanos();
    if fixed[36] & CORRECTION_APPLIED == 0 {
        start_ns += i64::from(order.i32(fixed, 40)) * 100_000;
    }

    let blockettes = Blockettes::parse(bytes, order)?;
    let format = match blockettes.format {
        Some(format) => format,
        // Records without blockette 1000 come from full SEED volumes, which normally used Steim-1.
        None => Format {
            encoding: samples::STEIM1,
            order,
            record_bytes: unstated_length(bytes, input)?,
        },
    };
    let bytes = bytes.get(..format.record_bytes).ok_or(Error::Truncated)?;
    let data_at = usize::from(order.u16(fixed, 44));
    let nominal_hz = nominal_rate_hz(order.i16(fixed, 32), order.i16(fixed, 34));
    Ok(Record {
        bytes,
        codes: &fixed[CODES],
        start: Time::from_nanos(start_ns + i64::from(blockettes.microseconds) * 1000),
        version: 2,
        rate_hz: refined_rate_hz(nominal_hz, blockettes.rate_hz),
        sample_count: order.u16(fixed, 30).into(),
        encoding: format.encoding,
        data_order: format.order,
        data: match bytes.get(data_at..) {
            Some(data) if data_at >= FIXED_BYTES => data,
            _ => &[],
        },
    })
}

/// Blockette 1000.
struct Format {
    encoding: u8,
    order: ByteOrder,
    record_bytes: usize,
}

impl Format {
    fn parse(blockette: &[u8]) -> Result<Self, Error> {
        let exponent = u32::from(blockette[6]);
        if exponent > MAX_RECORD_BYTES.ilog2() {
            return Err(Error::TooLong);
        }
        Ok(Self {
            encoding: blockette[4],
            order: match blockette[5] {
                0 => ByteOrder::Little,
                _ => ByteOrder::Big,
            },
            record_bytes: 1 << exponent,
        })
    }
}

#[derive(Default)]
struct Blockettes {
    format: Option<Format>,
    rate_hz: Option<f32>,
    microseconds: i8,
}

impl Blockettes {
    /// Every blockette is at least this long, and these bytes hold all that we use of any.
    const USED_BYTES: usize = 8;

    fn parse(bytes: &[u8], order: ByteOrder) -> Result<Self, Error> {
        let mut found = Self::default();
        let mut at = usize::from(order.u16(bytes, 46));
        let mut end = FIXED_BYTES;
        while at != 0 {
            if at < end {
                return Err(Error::Corrupt("its blockettes overlap"));
            }
            end = at + Self::USED_BYTES;
            found.check_within_record(end)?;
            let blockette = bytes.get(at..end).ok_or(Error::Truncated)?;
            match order.u16(blockette, 0) {
                ACTUAL_RATE => found.rate_hz = Some(order.f32(blockette, 4)),
                DATA_ONLY => found.format = Some(Format::parse(blockette)?),
                DATA_EXTENSION => found.microseconds = blockette[5].cast_signed(),
                _ => {}
            }
            at = order.u16(blockette, 2).into();
        }
        found.check_within_record(end)?;
        Ok(found)
    }

    fn check_within_record(&self, end: usize) -> Result<(), Error> {
        match &self.format {
            Some(format) if end > format.record_bytes => {
                Err(Error::Corrupt("a blockette lies beyond its end"))
            }
            _ => Ok(()),
        }
    }
}

/// A record without blockette 1000 runs to the next header, or to the end of the input.
fn unstated_length(bytes: &[u8], input: Input) -> Result<usize, Error> {
    for length in UNSTATED_LENGTHS.map(|exponent| 1 << exponent) {
        let rest = bytes.get(length..).ok_or(Error::Truncated)?;
        let next = match rest {
            [b'S', b'L', _, _, _, _, _, _, after_packet_header @ ..] => after_packet_header,
            _ => rest,
        };
        if next.len() < FIXED_BYTES {
            return match input {
                Input::Growing => Err(Error::Truncated),
                Input::Complete => Ok(length),
            };
        }
        if has_signature(next) {
            return Ok(length);
        }
    }
    Err(Error::Corrupt("it has no blockette 1000 and no clear end"))
}

/// Each of the two numbers multiplies the rate if positive and divides it if negative.
fn nominal_rate_hz(factor: i16, multiplier: i16) -> f64 {
    let (factor, multiplier) = (f64::from(factor), f64::from(multiplier));
    if factor == 0.0 {
        return 0.0;
    }
    factor.max(1.0) * multiplier.max(1.0) / ((-factor).max(1.0) * (-multiplier).max(1.0))
}

/// Blockette 100 overrides the nominal rate where it differs. Its f32 is read as the shortest
/// decimal that rounds to it, which is the number that its writer meant.
fn refined_rate_hz(nominal_hz: f64, actual_hz: Option<f32>) -> f64 {
    actual_hz
        .filter(|&rate| rate.is_normal() && rate > 0.0 && rate != nominal_hz as f32)
        .and_then(|rate| rate.to_string().parse().ok())
        .unwrap_or(nominal_hz)
}

/// A code ends at its first byte that is not printable ASCII.
pub fn channel(codes: &[u8]) -> ChannelId {
    let [network, station, location, code] = CODE_FIELDS.map(|field| {
        let mut printable = codes[field].split(|byte| !(b' '..=b'~').contains(byte));
        str::from_utf8(printable.next().unwrap_or_default()).unwrap_or_default()
    });
    ChannelId::new(network, station, location, code)
}

/// Writes big-endian records of one channel.
pub struct Writer {
    codes: [u8; 12],
    factor: i16,
    multiplier: i16,
    /// The rate for blockette 100. It is set when the factor and multiplier cannot give the rate
    /// exactly.
    actual_hz: Option<f32>,
    record_bytes: usize,
}

impl Writer {
    /// `None` if version 2 cannot hold these codes, times or this rate.
    pub fn new(
        id: &ChannelId,
        span: Range<Time>,
        rate_hz: f64,
        record_bytes: usize,
    ) -> Option<Self> {
        let mut codes = [b' '; 12];
        let texts = [
            &id.station.network,
            &id.station.code,
            &id.location,
            &id.code,
        ];
        for (field, text) in CODE_FIELDS.into_iter().zip(texts) {
            codes[field]
                .get_mut(..text.len())?
                .copy_from_slice(text.as_bytes());
        }
        let (factor, multiplier) = factor_and_multiplier(rate_hz);
        let actual_hz = (nominal_rate_hz(factor, multiplier) != rate_hz).then_some(rate_hz as f32);
        let in_years = |time: Time| YEARS.contains(&time.civil().year().cast_unsigned());
        let fits = channel(&codes) == *id
            && in_years(span.start)
            && in_years(span.end.round_to_micros())
            && actual_hz.is_none_or(f32::is_normal);
        fits.then_some(Self {
            codes,
            factor,
            multiplier,
            actual_hz,
            record_bytes,
        })
    }

    /// Data starts on a Steim frame boundary, after room for every blockette.
    fn data_at(&self) -> usize {
        if self.actual_hz.is_some() { 128 } else { 64 }
    }

    pub fn data_bytes(&self) -> usize {
        self.record_bytes - self.data_at()
    }

    pub fn write(&self, index: usize, contents: &Contents) -> Vec<u8> {
        let stamp = OrdinalTime::of(contents.start.round_to_micros());
        let microseconds = (stamp.nanosecond / 1000 % 100) as u8;
        let exponent = self.record_bytes.ilog2() as u8;
        let mut blockettes = vec![(DATA_ONLY, [contents.encoding, 1, exponent, 0])];
        if microseconds != 0 {
            blockettes.push((DATA_EXTENSION, [0, microseconds, 0, 0]));
        }
        // Blockette 100 is four bytes longer than the others. It goes last, so that the header's
        // zero padding supplies those bytes.
        blockettes.extend(self.actual_hz.map(|rate| (ACTUAL_RATE, rate.to_be_bytes())));

        let mut out = Vec::with_capacity(self.record_bytes);
        out.extend(format!("{:06}D ", index % 999_999 + 1).bytes());
        out.extend(self.codes);
        out.extend((stamp.year as u16).to_be_bytes());
        out.extend((stamp.day as u16).to_be_bytes());
        out.extend([stamp.hour as u8, stamp.minute as u8, stamp.second as u8, 0]);
        out.extend(((stamp.nanosecond / 100_000) as u16).to_be_bytes());
        out.extend((contents.sample_count as u16).to_be_bytes());
        out.extend(self.factor.to_be_bytes());
        out.extend(self.multiplier.to_be_bytes());
        // No flags, the number of blockettes, and no time correction.
        out.extend([0, 0, 0, blockettes.len() as u8, 0, 0, 0, 0]);
        out.extend((self.data_at() as u16).to_be_bytes());
        out.extend((FIXED_BYTES as u16).to_be_bytes());
        for (position, (kind, body)) in blockettes.iter().enumerate() {
            let is_last = position + 1 == blockettes.len();
            let next = if is_last {
                0
            } else {
                out.len() + Blockettes::USED_BYTES
            };
            out.extend(kind.to_be_bytes());
            out.extend((next as u16).to_be_bytes());
            out.extend(body);
        }
        out.resize(self.data_at(), 0);
        out.extend(contents.data);
        out.resize(self.record_bytes, 0);
        out
    }
}

/// The last convergent of the rate's continued fraction whose terms fit 16 bits.
fn factor_and_multiplier(rate_hz: f64) -> (i16, i16) {
    if rate_hz == 0.0 {
        return (0, 0);
    }
    let limit = f64::from(i16::MAX);
    let mut rest = rate_hz.clamp(1.0 / (limit - 1.0), limit);
    let (mut best, mut previous) = ((1.0, 0.0), (0.0, 1.0));
    loop {
        let whole = rest.floor();
        let next = (whole * best.0 + previous.0, whole * best.1 + previous.1);
        if !(next.0 <= limit && next.1 <= limit) {
            break;
        }
        (best, previous) = (next, best);
        rest = 1.0 / (rest - whole);
    }
    match (best.0 as i16, best.1 as i16) {
        (samples, 1) => (samples, 1),
        (1, seconds) => (-seconds, 1),
        (samples, seconds) => (samples, -seconds),
    }
}
