//! Reading the parts of a file that the index points to.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use aftermatch_core::{Segment, Time};

use super::Error;
use super::index::{Index, Run};
use crate::waveform::miniseed::{self, Record};
use crate::waveform::sac;

/// An indexed file, kept open only for the duration of one read.
pub struct Reader<'a> {
    index: &'a Index,
    number: usize,
    file: File,
}

impl<'a> Reader<'a> {
    pub fn open(index: &'a Index, number: usize) -> Result<Self, Error> {
        let path = &index.files[number].path;
        let file = File::open(path).map_err(Error::io(path))?;
        Ok(Self {
            index,
            number,
            file,
        })
    }

    fn path(&self) -> &'a Path {
        &self.index.files[self.number].path
    }

    pub fn sac(&self) -> Option<&'a sac::Trace> {
        self.index.files[self.number].sac.as_deref()
    }

    pub fn changed(&self) -> Error {
        Error::Changed {
            path: self.path().to_owned(),
        }
    }

    pub fn bad_record(&self, cause: miniseed::Error) -> Error {
        Error::Record {
            path: self.path().to_owned(),
            cause,
        }
    }

    pub fn bytes(&mut self, extent: &Range<u64>) -> Result<Vec<u8>, Error> {
        let mut bytes = vec![0; extent.end.saturating_sub(extent.start) as usize];
        let sought = self.file.seek(SeekFrom::Start(extent.start));
        match sought.and_then(|_| self.file.read_exact(&mut bytes)) {
            Ok(()) => Ok(bytes),
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Err(self.changed()),
            Err(cause) => Err(Error::io(self.path())(cause)),
        }
    }

    /// Calls `visit` with each record in `extents` and its offset. Stops before the first record
    /// that starts at or after `until`.
    pub fn visit_records(
        &mut self,
        extents: &[Range<u64>],
        until: Option<Time>,
        mut visit: impl FnMut(u64, Record),
    ) -> Result<(), Error> {
        for extent in extents {
            let bytes = self.bytes(extent)?;
            let mut at = 0;
            while at < bytes.len() {
                let record = Record::parse(&bytes[at..]).map_err(|_| self.changed())?;
                if until.is_some_and(|until| record.start >= until) {
                    return Ok(());
                }
                let offset = extent.start + at as u64;
                at += record.bytes.len();
                visit(offset, record);
            }
        }
        Ok(())
    }

    /// Decodes the part of the run that overlaps `window`, and appends it to `pieces`.
    pub fn read_window(
        &mut self,
        run: &Run,
        window: Range<Time>,
        pieces: &mut Vec<Segment>,
    ) -> Result<(), Error> {
        let extents = run.extents.unpack();
        if let Some(trace) = self.sac() {
            for extent in extents {
                let wanted = trace.narrow(extent, window.start, window.end);
                pieces.push(trace.decode(wanted.start, &self.bytes(&wanted)?));
            }
            return Ok(());
        }
        let first = if window.start <= run.start {
            0
        } else {
            self.extent_holding(window.start, &extents)?
        };
        let (index, file) = (self.index, self.number);
        self.visit_records(&extents[first..], Some(window.end), |offset, record| {
            if record.end() > window.start {
                pieces.extend(index.samples(file, offset, record.decode()));
            }
        })
    }

    /// Finds the last extent that starts at or before `time`, by binary search.
    fn extent_holding(&mut self, time: Time, extents: &[Range<u64>]) -> Result<usize, Error> {
        let (mut low, mut high) = (0, extents.len());
        while high - low > 1 {
            let middle = low.midpoint(high);
            let bytes = self.bytes(&extents[middle])?;
            if Record::parse(&bytes).map_err(|_| self.changed())?.start <= time {
                low = middle;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }
}
