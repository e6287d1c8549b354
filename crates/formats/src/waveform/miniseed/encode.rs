//! Writing records.

use std::ops::Range;

use aftermatch_core::{ChannelId, Segment, Time};

use super::{Contents, Error, MAX_RECORD_BYTES, samples, steim, v2, v3};

/// Version 2 counts a record's samples in 16 bits.
const MAX_SAMPLES: usize = u16::MAX as usize;

/// Encodes the segment's samples without loss into records of `record_bytes` each.
///
/// The records are miniSEED 2, whose start times are whole microseconds. A rate that is not a ratio
/// of 16-bit integers is stored to seven digits, but start times are computed from the exact rate,
/// so they do not drift. If the codes do not fit version 2, the records are miniSEED 3 and at most
/// `record_bytes` long.
pub fn encode(segment: &Segment, record_bytes: usize) -> Result<Vec<Vec<u8>>, Error> {
    let span = segment.start..segment.end();
    let writer = Writer::new(&segment.channel, span, segment.rate_hz, record_bytes)?;
    let values = Values::narrowest(&segment.samples);
    let mut records = Vec::new();
    let mut done = 0;
    while done < segment.samples.len() {
        let offered = done..segment.samples.len().min(done + MAX_SAMPLES);
        let (data, sample_count) = values.pack(offered, &writer);
        let contents = Contents {
            start: segment.time_of(done),
            encoding: values.encoding(),
            sample_count,
            data: &data,
        };
        records.push(writer.write(records.len(), &contents));
        done += sample_count;
    }
    Ok(records)
}

/// Encodes text records, such as a SeedLink v3 server sends in reply to `INFO`.
pub fn encode_text(
    channel: &ChannelId,
    time: Time,
    text: &str,
    record_bytes: usize,
) -> Result<Vec<Vec<u8>>, Error> {
    let writer = Writer::new(channel, time..time, 0.0, record_bytes)?;
    let pieces = text.as_bytes().chunks(writer.data_bytes().min(MAX_SAMPLES));
    let records = pieces.enumerate().map(|(index, data)| {
        let contents = Contents {
            start: time,
            encoding: samples::TEXT,
            sample_count: data.len(),
            data,
        };
        writer.write(index, &contents)
    });
    Ok(records.collect())
}

enum Writer {
    V2(v2::Writer),
    V3(v3::Writer),
}

impl Writer {
    fn new(
        id: &ChannelId,
        span: Range<Time>,
        rate_hz: f64,
        record_bytes: usize,
    ) -> Result<Self, Error> {
        if !record_bytes.is_power_of_two() || !(256..=MAX_RECORD_BYTES).contains(&record_bytes) {
            return Err(Error::BadRecordSize(record_bytes));
        }
        match v2::Writer::new(id, span, rate_hz, record_bytes) {
            Some(writer) => Ok(Self::V2(writer)),
            None => v3::Writer::new(id, rate_hz, record_bytes).map(Self::V3),
        }
    }

    fn data_bytes(&self) -> usize {
        match self {
            Self::V2(writer) => writer.data_bytes(),
            Self::V3(writer) => writer.data_bytes(),
        }
    }

    /// Packs as many fixed-width values as fit in one record, in the record's byte order. Returns
    /// the bytes and the number of values.
    fn fill<const BYTES: usize>(
        &self,
        big_endian: impl Iterator<Item = [u8; BYTES]>,
    ) -> (Vec<u8>, usize) {
        let mut fields: Vec<_> = big_endian.take(self.data_bytes() / BYTES).collect();
        if let Self::V3(_) = self {
            fields.iter_mut().for_each(|field| field.reverse());
        }
        let count = fields.len();
        (fields.into_flattened(), count)
    }

    fn write(&self, index: usize, contents: &Contents) -> Vec<u8> {
        match self {
            Self::V2(writer) => writer.write(index, contents),
            Self::V3(writer) => writer.write(contents),
        }
    }
}

/// A segment's samples, ready for one encoding.
enum Values<'a> {
    Steim2 {
        integers: Vec<i32>,
        differences: Vec<i32>,
    },
    Int32(Vec<i32>),
    Float32(&'a [f64]),
    Float64(&'a [f64]),
}

impl<'a> Values<'a> {
    /// The most compact encoding that changes no sample.
    fn narrowest(samples: &'a [f64]) -> Self {
        if samples.iter().all(|&x| f64::from(x as i32) == x) {
            let integers: Vec<_> = samples.iter().map(|&x| x as i32).collect();
            match steim::steim2_differences(&integers) {
                Some(differences) => Self::Steim2 {
                    integers,
                    differences,
                },
                None => Self::Int32(integers),
            }
        } else if samples
            .iter()
            .all(|&x| f64::from(x as f32) == x || x.is_nan())
        {
            Self::Float32(samples)
        } else {
            Self::Float64(samples)
        }
    }

    fn encoding(&self) -> u8 {
        match self {
            Self::Steim2 { .. } => samples::STEIM2,
            Self::Int32(_) => samples::INT32,
            Self::Float32(_) => samples::FLOAT32,
            Self::Float64(_) => samples::FLOAT64,
        }
    }

    /// Packs one record's data from the start of `offered`. Returns the bytes and the number of
    /// samples packed.
    fn pack(&self, offered: Range<usize>, writer: &Writer) -> (Vec<u8>, usize) {
        match self {
            Self::Steim2 {
                integers,
                differences,
            } => steim::encode(
                &integers[offered.clone()],
                &differences[offered],
                writer.data_bytes(),
            ),
            Self::Int32(all) => writer.fill(all[offered].iter().map(|x| x.to_be_bytes())),
            Self::Float32(all) => {
                writer.fill(all[offered].iter().map(|&x| (x as f32).to_be_bytes()))
            }
            Self::Float64(all) => writer.fill(all[offered].iter().map(|x| x.to_be_bytes())),
        }
    }
}
