//! The index of one day file: which times it covers, and at which byte offsets.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;

use aftermatch_core::{Segment, Time};
use aftermatch_formats::waveform::miniseed::{Payload, Record, Scanner};

use super::coverage::Coverage;

/// The smallest unit that is read from a file: about five minutes at 100 Hz.
const BLOCK_BYTES: u64 = 64 << 10;
/// Enough of a record to hold its time.
const HEADER_BYTES: usize = 40;

#[derive(Default)]
pub struct Index {
    pub coverage: Coverage,
    blocks: Vec<Block>,
    /// The start of the first record, by which we notice that another process has replaced the
    /// file.
    header: Vec<u8>,
}

/// Consecutive records.
struct Block {
    extent: Range<u64>,
    span: Range<Time>,
}

impl Index {
    /// Indexes the records appended since the last call, and returns the file's size.
    pub fn refresh(&mut self, file: &File) -> io::Result<u64> {
        let file_bytes = file.metadata()?.len();
        if let Some(first) = self.blocks.first() {
            let mut header = [0; HEADER_BYTES];
            let is_same = file_bytes >= self.valid_bytes() && {
                seek(file, first.extent.start)?.read_exact(&mut header)?;
                self.header == header
            };
            if !is_same {
                *self = Self::default();
            }
        }
        visit(file, self.valid_bytes()..file_bytes, |at, record| {
            self.add_record(at, record)
        })?;
        Ok(file_bytes)
    }

    /// Where the last whole record ends.
    fn valid_bytes(&self) -> u64 {
        self.blocks.last().map_or(0, |block| block.extent.end)
    }

    fn add_record(&mut self, at: u64, record: &Record) {
        let (extent, span) = (
            at..at + record.bytes.len() as u64,
            record.start..record.end(),
        );
        if record.is_waveform() {
            self.coverage.add(span.clone(), 1.0 / record.rate_hz());
        }
        if self.blocks.is_empty() {
            self.header = record.bytes.iter().take(HEADER_BYTES).copied().collect();
        }
        match self.blocks.last_mut() {
            Some(last) if extent.end - last.extent.start <= BLOCK_BYTES => {
                last.extent.end = extent.end;
                last.span = last.span.start.min(span.start)..last.span.end.max(span.end);
            }
            _ => self.blocks.push(Block { extent, span }),
        }
    }

    /// Appends a record. It first truncates any partial record left by a crash or a full disk,
    /// because other programs stop reading there.
    pub fn append(&mut self, mut file: &File, file_bytes: u64, record: &Record) -> io::Result<()> {
        let at = self.valid_bytes();
        if file_bytes > at {
            file.set_len(at)?;
        }
        // If this truncation fails too, the next append repeats it.
        file.write_all(record.bytes)
            .inspect_err(|_| drop(file.set_len(at)))?;
        self.add_record(at, record);
        Ok(())
    }

    /// The parts of the file that hold every record which overlaps `span`.
    pub fn extents(&self, span: &Range<Time>) -> Vec<Range<u64>> {
        let blocks = self
            .blocks
            .iter()
            .filter(|block| overlap(&block.span, span));
        blocks.map(|block| block.extent.clone()).collect()
    }
}

/// Adds the records in `extents` that overlap `span`.
pub fn decode(
    file: &File,
    path: &Path,
    extents: &[Range<u64>],
    span: &Range<Time>,
    segments: &mut Vec<Segment>,
) -> io::Result<()> {
    let mut take = |at, record: &Record| {
        if overlap(&(record.start..record.end()), span) {
            match record.decode() {
                Ok(Payload::Samples(segment)) => segments.push(segment),
                Ok(_) => {}
                Err(error) => tracing::warn!("{}: byte {at}: {error}; skipped", path.display()),
            }
        }
    };
    (extents.iter()).try_for_each(|extent| visit(file, extent.clone(), &mut take))
}

/// Calls `each` with the offset and content of every complete record in `extent`.
pub fn visit(
    file: &File,
    extent: Range<u64>,
    mut each: impl FnMut(u64, &Record),
) -> io::Result<()> {
    if extent.is_empty() {
        return Ok(());
    }
    let bytes = seek(file, extent.start)?.take(extent.end - extent.start);
    let mut buffer = Vec::with_capacity(BLOCK_BYTES as usize);
    Scanner::new(bytes, &mut buffer).visit_all(|at, record| {
        if let Ok(record) = record {
            each(extent.start + at, &record);
        }
    })
}

pub fn seek(mut file: &File, to: u64) -> io::Result<&File> {
    file.seek(SeekFrom::Start(to))?;
    Ok(file)
}

fn overlap(a: &Range<Time>, b: &Range<Time>) -> bool {
    a.start < b.end && b.start < a.end
}
