//! Merges the records of all files into time order.

use std::collections::BTreeMap;
use std::sync::Arc;

use aftermatch_core::{Segment, Time};

use super::index::{Index, Run};
use super::reader::Reader;
use super::{Error, RawRecord};
use crate::waveform::miniseed::{self, Header};

/// SAC traces are split into pieces about as long as a miniSEED record.
const SAC_PIECE_BYTES: usize = 2048;
/// The record size that every SeedLink client accepts.
const SAC_RECORD_BYTES: usize = 512;
/// Encoding rounds to a microsecond, so a record can start a little before its run.
const ROUNDING_S: f64 = 1e-6;

/// Reads a run's items, with their start times.
type Load<T> = fn(Reader, &Run) -> Result<Vec<(Time, T)>, Error>;

/// Yields items in time order. Each run is loaded only when it is needed, so about one run per
/// channel is in memory.
struct Merge<T> {
    index: Arc<Index>,
    load: Load<T>,
    next_run: usize,
    /// Keyed by start time, then by run, then by position in the run.
    waiting: BTreeMap<(Time, usize, usize), T>,
}

impl<T> Merge<T> {
    fn new(index: Arc<Index>, load: Load<T>) -> Self {
        Self {
            index,
            load,
            next_run: 0,
            waiting: BTreeMap::new(),
        }
    }
}

impl<T> Iterator for Merge<T> {
    type Item = Result<T, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        while let Some(run) = self.index.runs.get(self.next_run) {
            let earliest = self.waiting.first_key_value();
            if earliest.is_some_and(|((start, ..), _)| run.start.seconds_since(*start) > ROUNDING_S)
            {
                break;
            }
            self.next_run += 1;
            let loaded =
                Reader::open(&self.index, run.file).and_then(|reader| (self.load)(reader, run));
            let items = match loaded {
                Ok(items) => items,
                Err(error) => return Some(Err(error)),
            };
            for (place, (start, item)) in items.into_iter().enumerate() {
                self.waiting.insert((start, self.next_run, place), item);
            }
        }
        self.waiting.pop_first().map(|(_, item)| Ok(item))
    }
}

/// A miniSEED record or a piece of a SAC trace. It is queued undecoded, because decoded samples
/// take several times the memory.
struct Piece {
    file: usize,
    offset: u64,
    bytes: Vec<u8>,
}

pub fn segments(index: Arc<Index>) -> impl Iterator<Item = Result<Segment, Error>> + Send {
    let pieces = Merge::new(Arc::clone(&index), load_pieces);
    let decode = move |Piece {
                           file,
                           offset,
                           bytes,
                       }| match &index.files[file].sac {
        Some(trace) => Some(trace.decode(offset, &bytes)),
        None => index.samples(file, offset, miniseed::decode(&bytes)),
    };
    pieces.filter_map(move |piece| piece.map(&decode).transpose())
}

fn load_pieces(mut reader: Reader, run: &Run) -> Result<Vec<(Time, Piece)>, Error> {
    let mut pieces = Vec::new();
    let mut add = |start, offset, bytes: &[u8]| {
        pieces.push((
            start,
            Piece {
                file: run.file,
                offset,
                bytes: bytes.to_vec(),
            },
        ));
    };
    let extents = run.extents.unpack();
    if let Some(trace) = reader.sac() {
        for extent in extents {
            let bytes = reader.bytes(&extent)?;
            for (offset, piece) in extent
                .step_by(SAC_PIECE_BYTES)
                .zip(bytes.chunks(SAC_PIECE_BYTES))
            {
                add(trace.time_at(offset), offset, piece);
            }
        }
    } else {
        reader.visit_records(&extents, None, |offset, record| {
            add(record.start, offset, record.bytes);
        })?;
    }
    Ok(pieces)
}

pub fn records(index: Arc<Index>) -> impl Iterator<Item = Result<RawRecord, Error>> + Send {
    Merge::new(index, load_records)
}

fn load_records(mut reader: Reader, run: &Run) -> Result<Vec<(Time, RawRecord)>, Error> {
    let mut records = Vec::new();
    let extents = run.extents.unpack();
    if let Some(trace) = reader.sac() {
        for extent in extents {
            let segment = trace.decode(extent.start, &reader.bytes(&extent)?);
            let encoded = miniseed::encode(&segment, SAC_RECORD_BYTES);
            records.extend(encoded.map_err(|cause| reader.bad_record(cause))?);
        }
    } else {
        reader.visit_records(&extents, None, |_, record| {
            records.push(record.bytes.to_vec())
        })?;
    }
    let with_header = |bytes: Vec<u8>| {
        let header = Header::parse(&bytes).map_err(|cause| reader.bad_record(cause))?;
        Ok((header.start, RawRecord { header, bytes }))
    };
    records.into_iter().map(with_header).collect()
}
