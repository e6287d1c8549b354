//! Binary SAC, header versions 6 and 7: 632 bytes of header, then f32 samples, then in version 7
//! a footer that repeats some of the header's numbers as f64.

use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;

use aftermatch_core::{ChannelId, Segment, Time};

use super::fields::{ByteOrder, OrdinalTime};
use super::miniseed;

const HEADER_BYTES: usize = 632;
const SAMPLE_BYTES: u64 = 4;
const UNSET: i32 = -12345;

// Byte offsets of the header fields, by their SAC names.
const DELTA: usize = 0;
const B: usize = 20;
const NZYEAR: usize = 280;
const NVHDR: usize = 304;
const NPTS: usize = 316;
const IFTYPE: usize = 340;
const LEVEN: usize = 420;
const KSTNM: usize = 440;
const KHOLE: usize = 464;
const KCMPNM: usize = 600;
const KNETWK: usize = 608;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("not a binary SAC file")]
    NotSac,
    #[error("the SAC file is unevenly sampled; interpolate it to an even rate")]
    Uneven,
    #[error("the SAC file holds a spectrum; transform it back to a time series")]
    Spectral,
    #[error("the SAC file holds a table or a grid; give a time series")]
    NotTimeSeries,
    #[error("the SAC header's {0} is impossible; correct it")]
    BadField(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The header of an evenly sampled time series, whose samples can then be read in any pieces.
#[derive(Debug)]
pub struct Trace {
    pub channel: ChannelId,
    /// The number of samples present in the file.
    pub sample_count: u64,
    /// Whether the header states more samples than the file holds.
    pub is_truncated: bool,
    start: Time,
    rate_hz: f64,
    order: ByteOrder,
}

impl Trace {
    pub fn parse(file: &mut (impl Read + Seek)) -> Result<Self, Error> {
        let file_bytes = file.seek(SeekFrom::End(0))?;
        let data_bytes = file_bytes
            .checked_sub(HEADER_BYTES as u64)
            .ok_or(Error::NotSac)?;
        let header: [u8; HEADER_BYTES] = read_at(file, 0)?;
        // A miniSEED file's samples could by chance match the few fields that identify SAC.
        if miniseed::has_signature(&header) {
            return Err(Error::NotSac);
        }
        let order = [ByteOrder::Little, ByteOrder::Big]
            .into_iter()
            .find(|order| matches!(order.i32(&header, NVHDR), 6 | 7))
            .ok_or(Error::NotSac)?;
        let integer = |at| order.i32(&header, at);
        match (integer(IFTYPE), integer(LEVEN)) {
            (1 | UNSET, 1 | UNSET) => {}
            (1 | UNSET, 0) => return Err(Error::Uneven),
            (2 | 3, 0 | 1 | UNSET) => return Err(Error::Spectral),
            (4 | 51, 0 | 1 | UNSET) => return Err(Error::NotTimeSeries),
            _ => return Err(Error::NotSac),
        }

        let promised = u64::try_from(integer(NPTS)).map_err(|_| Error::BadField("NPTS"))?;
        let footer_at = Self::offset_of(promised);
        let (delta_s, begin_s) = if integer(NVHDR) == 7 && footer_at + 16 <= file_bytes {
            let footer: [u8; 16] = read_at(file, footer_at)?;
            (order.f64(&footer, 0), order.f64(&footer, 8))
        } else {
            (
                order.f32(&header, DELTA).into(),
                order.f32(&header, B).into(),
            )
        };
        if !(delta_s > 0.0 && (delta_s as f32).is_normal()) {
            return Err(Error::BadField("DELTA"));
        }
        if !begin_s.is_finite() {
            return Err(Error::BadField("B"));
        }
        let reference = reference_time([0, 1, 2, 3, 4, 5].map(|i| integer(NZYEAR + 4 * i)))
            .ok_or(Error::BadField("reference time (NZYEAR to NZMSEC)"))?;

        let [network, station, location, code] =
            [KNETWK, KSTNM, KHOLE, KCMPNM].map(|at| text(&header[at..at + 8]));
        let held = data_bytes / SAMPLE_BYTES;
        Ok(Self {
            channel: ChannelId::new(&network, &station, &location, &code),
            sample_count: promised.min(held),
            is_truncated: held < promised,
            start: reference.plus_seconds(if begin_s == f64::from(UNSET) {
                0.0
            } else {
                begin_s
            }),
            rate_hz: intended_rate_hz(delta_s),
            order,
        })
    }

    /// The byte offset in the file of the sample at `index`.
    pub fn offset_of(index: u64) -> u64 {
        HEADER_BYTES as u64 + index * SAMPLE_BYTES
    }

    /// When the sample at this offset in the file was taken.
    pub fn time_at(&self, offset: u64) -> Time {
        let index = (offset - HEADER_BYTES as u64) / SAMPLE_BYTES;
        self.start.plus_seconds(index as f64 / self.rate_hz)
    }

    /// The part of `bytes` that holds the samples in `from..to`, with up to one more at each end.
    pub fn narrow(&self, bytes: Range<u64>, from: Time, to: Time) -> Range<u64> {
        let position = |time: Time| time.seconds_since(self.start) * self.rate_hz;
        let offset = |index: f64| {
            Self::offset_of((index as u64).min(self.sample_count)).clamp(bytes.start, bytes.end)
        };
        offset(position(from).floor())..offset(position(to).ceil())
    }

    /// Decodes the samples that were read from `offset` in the file.
    pub fn decode(&self, offset: u64, bytes: &[u8]) -> Segment {
        let fields = bytes.as_chunks::<4>().0.iter();
        Segment {
            channel: self.channel.clone(),
            start: self.time_at(offset),
            rate_hz: self.rate_hz,
            samples: fields
                .map(|field| self.order.f32(field, 0).into())
                .collect(),
        }
    }
}

fn read_at<const BYTES: usize>(
    file: &mut (impl Read + Seek),
    offset: u64,
) -> io::Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    file.seek(SeekFrom::Start(offset))?;
    file.read_exact(&mut bytes)?;
    Ok(bytes)
}

/// A file without a reference time counts from 1970. Old files leave out the century.
fn reference_time([year, day, hour, minute, second, millisecond]: [i32; 6]) -> Option<Time> {
    let year = match year {
        UNSET => return Some(Time::from_nanos(0)),
        0..100 => 1900 + year,
        _ => year,
    };
    let nanosecond = i64::from(millisecond) * 1_000_000;
    OrdinalTime {
        year,
        day,
        hour,
        minute,
        second,
        nanosecond,
    }
    .time()
}

/// A text field ends at a zero byte, and each byte that is not printable ASCII reads as `?`.
fn text(field: &[u8]) -> String {
    let printable = |&byte: &u8| {
        if (b' '..=b'~').contains(&byte) {
            char::from(byte)
        } else {
            '?'
        }
    };
    let text: String = field
        .iter()
        .take_while(|&&byte| byte != 0)
        .map(printable)
        .collect();
    if text.trim() == "-12345" {
        String::new()
    } else {
        text
    }
}

/// Recovers the intended sample rate from an interval stored as f32. Using the f32 nearest to 0.01
/// as it is would shift times by 2 ms a day.
///
/// The result is the rate or interval with the fewest digits that rounds to the stored value. An
/// adjacent f32 also counts, because writers round differently.
fn intended_rate_hz(delta_s: f64) -> f64 {
    let stored = delta_s as f32;
    let literal_hz = 1.0 / delta_s;
    if f64::from(stored) != delta_s {
        return literal_hz;
    }
    let rounded = |x: f64, decimals: usize| format!("{x:.decimals$e}").parse().unwrap_or(x);
    (0..6)
        .flat_map(|decimals| {
            [
                rounded(literal_hz, decimals),
                1.0 / rounded(delta_s, decimals),
            ]
        })
        .find(|rate_hz| {
            ((1.0 / rate_hz) as f32)
                .to_bits()
                .abs_diff(stored.to_bits())
                <= 1
        })
        .unwrap_or(literal_hz)
}

#[cfg(test)]
pub(super) mod tests {
    use std::io::Cursor;

    use proptest::prelude::*;

    use super::*;

    /// A little-endian version 6 file of XX.SAC..HHZ at 100 Hz from 2020-01-01T00:00:00Z.
    pub fn file(samples: &[f64]) -> Vec<u8> {
        let mut bytes = vec![0; HEADER_BYTES];
        let count = samples.len() as i32;
        for (at, value) in [
            (NZYEAR, 2020),
            (NZYEAR + 4, 1),
            (NVHDR, 6),
            (NPTS, count),
            (IFTYPE, 1),
            (LEVEN, 1),
        ] {
            set(&mut bytes, at, &value.to_le_bytes());
        }
        for (at, code) in [
            (KNETWK, "XX"),
            (KSTNM, "SAC"),
            (KHOLE, "-12345  "),
            (KCMPNM, "HHZ"),
        ] {
            set(&mut bytes, at, code.as_bytes());
        }
        set(&mut bytes, DELTA, &0.01_f32.to_le_bytes());
        bytes.extend(samples.iter().flat_map(|&x| (x as f32).to_le_bytes()));
        bytes
    }

    fn set(bytes: &mut [u8], at: usize, field: &[u8]) {
        bytes[at..at + field.len()].copy_from_slice(field);
    }

    fn parse(bytes: &[u8]) -> Result<Trace, Error> {
        Trace::parse(&mut Cursor::new(bytes))
    }

    #[test]
    fn the_intended_rate_is_recovered_from_a_rounded_interval() {
        for rate_hz in [100.0, 30.0, 62.5, 0.1, 1.0 / 0.03, 1080.0, 99.995] {
            let stored = (1.0 / rate_hz) as f32;
            assert_eq!(intended_rate_hz(stored.into()), rate_hz);
        }
        assert_eq!(intended_rate_hz(0.04_f32.next_up().into()), 25.0);
    }

    #[test]
    fn a_version_7_footer_gives_the_precise_start_and_rate() {
        let mut bytes = file(&[1.0, 2.0]);
        bytes[NVHDR] = 7;
        bytes.extend(
            [0.010_000_000_1, 86_399.123_456]
                .map(f64::to_le_bytes)
                .as_flattened(),
        );
        let trace = parse(&bytes).unwrap();
        assert_eq!(trace.start.to_string(), "2020-01-01T23:59:59.123456Z");
        assert_eq!(
            (trace.rate_hz, trace.sample_count),
            (1.0 / 0.010_000_000_1, 2)
        );
    }

    #[test]
    fn a_file_that_is_no_even_time_series_is_refused_with_the_reason() {
        for (at, value, reason) in [
            (LEVEN, 0, "unevenly"),
            (IFTYPE, 3, "spectrum"),
            (DELTA, 0, "DELTA"),
            (NPTS, UNSET, "NPTS"),
            (NZYEAR + 4, 400, "reference time"),
        ] {
            let mut bytes = file(&[1.0]);
            set(&mut bytes, at, &value.to_le_bytes());
            assert!(parse(&bytes).unwrap_err().to_string().contains(reason));
        }
    }

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(2000))]

        #[test]
        fn a_damaged_file_gives_an_error_or_no_more_samples_than_it_holds(
            field in prop::sample::select(vec![DELTA, B, NZYEAR, NZYEAR + 20, NVHDR, NPTS, KSTNM]),
            value in prop_oneof![any::<i32>(), 0..8],
            length in 600..720_usize,
        ) {
            let mut bytes = file(&[1.5; 10]);
            set(&mut bytes, field, &value.to_le_bytes());
            bytes.resize(length, 0x7f);
            if let Ok(trace) = parse(&bytes) {
                let all = trace.narrow(0..u64::MAX, Time::MIN, Time::MAX);
                prop_assert!(all.end <= length as u64);
                let segment = trace.decode(all.start, &bytes[all.start as usize..all.end as usize]);
                prop_assert!(segment.rate_hz.is_finite() && segment.rate_hz > 0.0);
            }
        }
    }
}
