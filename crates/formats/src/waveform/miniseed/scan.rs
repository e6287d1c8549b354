//! Finds the records in a miniSEED file, skipping any other bytes between them.

use std::io::{self, Read};

use super::{Error, MAX_RECORD_BYTES, Record, has_signature};

/// The number of bytes needed to recognise a header.
const SIGNATURE_BYTES: usize = 48;
/// Validating a record needs the whole record and the header of the next one.
const LOOKAHEAD_BYTES: usize = MAX_RECORD_BYTES + SIGNATURE_BYTES;
/// A file with a damaged beginning still counts as miniSEED if an intact record starts within this
/// many bytes.
const FIRST_RECORD_WITHIN_BYTES: usize = 64 << 10;

/// Reads the records of a file in order, through a sliding buffer.
pub struct Scanner<'a, R> {
    file: R,
    buffer: &'a mut Vec<u8>,
    /// The file offset of the buffer's first byte.
    buffer_offset: u64,
    /// The number of bytes at the start of the buffer that have been consumed.
    used: usize,
    reached_end: bool,
}

impl<'a, R: Read> Scanner<'a, R> {
    pub fn new(file: R, buffer: &'a mut Vec<u8>) -> Self {
        buffer.clear();
        Self {
            file,
            buffer,
            buffer_offset: 0,
            used: 0,
            reached_end: false,
        }
    }

    pub fn is_miniseed(&mut self) -> io::Result<bool> {
        let bytes = self.ahead()?;
        let mut offsets = 0..bytes.len().min(FIRST_RECORD_WITHIN_BYTES);
        Ok(has_signature(bytes) || offsets.any(|at| intact_record(&bytes[at..]).is_ok()))
    }

    /// Calls `visit` with the offset of each record and the record. For each stretch of bytes that
    /// is not a valid record, it passes the offset and an error.
    pub fn visit_all(
        mut self,
        mut visit: impl FnMut(u64, Result<Record, Error>),
    ) -> io::Result<()> {
        loop {
            let offset = self.buffer_offset + self.used as u64;
            let bytes = self.ahead()?;
            if bytes.is_empty() {
                return Ok(());
            }
            let record = intact_record(bytes);
            let length = record.as_ref().map(|record| record.bytes.len()).ok();
            visit(offset, record);
            match length {
                Some(length) => self.used += length,
                None => self.resynchronise()?,
            }
        }
    }

    /// Moves on to the next signature, or to the end.
    fn resynchronise(&mut self) -> io::Result<()> {
        loop {
            self.used += 1;
            let bytes = self.ahead()?;
            if bytes.is_empty() || has_signature(bytes) {
                return Ok(());
            }
        }
    }

    /// Returns the unconsumed bytes: at least `LOOKAHEAD_BYTES`, or the rest of the file.
    fn ahead(&mut self) -> io::Result<&[u8]> {
        if !self.reached_end && self.buffer.len() - self.used < LOOKAHEAD_BYTES {
            self.buffer.drain(..self.used);
            self.buffer_offset += self.used as u64;
            self.used = 0;
            let wanted = 2 * LOOKAHEAD_BYTES;
            let read = self
                .file
                .by_ref()
                .take(wanted as u64)
                .read_to_end(self.buffer)?;
            self.reached_end = read < wanted;
        }
        Ok(&self.buffer[self.used..])
    }
}

fn intact_record(bytes: &[u8]) -> Result<Record<'_>, Error> {
    let record = Record::parse(bytes)?;
    record.verify_checksum()?;
    // If a writer was interrupted and later appended to the file, a truncated record's stated
    // length extends into the next record.
    let length = record.bytes.len();
    let ends_cleanly = length == bytes.len() || has_signature(&bytes[length..]);
    if !ends_cleanly && (1..length).any(|at| Record::parse(&bytes[at..]).is_ok()) {
        return Err(Error::Truncated);
    }
    Ok(record)
}
