//! The user's waveform files, read by channel and time or all in time order.

mod build;
mod corrupt_records;
mod extents;
mod index;
mod merge;
mod reader;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use aftermatch_core::{ChannelId, Segment, Time};

use self::index::Index;
use self::reader::Reader;
use super::miniseed::{self, Header};
use super::sac;

/// Records whose times disagree by more than this many samples are not joined, so that a drifting
/// clock is followed.
const JOIN_TOLERANCE: f64 = 0.01;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {cause}; check the waveform path", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{}: {cause}", path.display())]
    NotWaveform {
        path: PathBuf,
        cause: NotWaveformReason,
    },
    #[error("no waveforms in [{paths}]; give miniSEED or SAC files, or folders of them{skipped}")]
    NoWaveforms { paths: String, skipped: String },
    #[error("{}: the file was rewritten while it was being read; run again", path.display())]
    Changed { path: PathBuf },
    #[error("{}: {cause}", path.display())]
    Record {
        path: PathBuf,
        cause: miniseed::Error,
    },
}

impl Error {
    fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        |cause| Self::Io {
            path: path.to_owned(),
            cause,
        }
    }
}

/// Why a file cannot be read as waveform data.
#[derive(Debug, thiserror::Error)]
pub enum NotWaveformReason {
    #[error("neither miniSEED nor binary SAC; unpack or convert it")]
    UnknownFormat,
    #[error("a pipe or device, which cannot be read twice; save its data to a file")]
    NotRegularFile,
    #[error(transparent)]
    Sac(sac::Error),
}

/// An undecoded miniSEED record with its parsed header, ready to send over SeedLink.
#[derive(Clone, Debug, PartialEq)]
pub struct RawRecord {
    pub header: Header,
    pub bytes: Vec<u8>,
}

/// An index of miniSEED and SAC files. It keeps no file open, and clones share it.
///
/// Records that hold no waveform, such as logs, are left out.
#[derive(Clone)]
pub struct Archive(Arc<Index>);

impl Archive {
    /// Indexes the given files, and the given folders recursively. Formats are detected from the
    /// content.
    pub fn open(paths: &[PathBuf]) -> Result<Self, Error> {
        build::index(paths).map(|index| Self(Arc::new(index)))
    }

    /// Returns the archive's channels in sorted order.
    pub fn channels(&self) -> Vec<ChannelId> {
        self.0.channels().cloned().collect()
    }

    /// The time from the first sample to one sample interval after the last.
    pub fn span(&self) -> Option<Range<Time>> {
        let runs = &self.0.runs;
        Some(runs.first()?.start..runs.iter().map(|run| run.end).max()?)
    }

    /// The times that have data on some channel, in order.
    pub fn covered(&self) -> Vec<Range<Time>> {
        let mut covered: Vec<Range<Time>> = Vec::new();
        for run in &self.0.runs {
            match covered.last_mut().filter(|last| last.end >= run.start) {
                Some(last) => last.end = last.end.max(run.end),
                None => covered.push(run.start..run.end),
            }
        }
        covered
    }

    /// About how much of the span has data on some channel, in seconds.
    pub fn covered_s(&self) -> f64 {
        let covered = self.covered().into_iter();
        covered.map(|it| it.end.seconds_since(it.start)).sum()
    }

    /// The number of distinct corrupt records skipped so far. Corrupt data in a miniSEED 2 record
    /// is found only when the record is decoded.
    pub fn corrupt_records(&self) -> u64 {
        self.0.corrupt_records.count()
    }

    /// The channel's samples in `from..to`, in time order and without overlaps.
    pub fn read(&self, channel: &ChannelId, from: Time, to: Time) -> Result<Vec<Segment>, Error> {
        let mut by_file: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for run in self.0.runs_of(channel, from..to) {
            by_file.entry(run.file).or_default().push(run);
        }
        let mut pieces = Vec::new();
        for (file, runs) in by_file {
            let mut reader = Reader::open(&self.0, file)?;
            for run in runs {
                reader.read_window(run, from..to, &mut pieces)?;
            }
            if pieces.iter().any(|piece| piece.channel != *channel) {
                return Err(reader.changed());
            }
        }
        let joined = Segment::join(pieces, JOIN_TOLERANCE);
        Ok(joined
            .iter()
            .filter_map(|segment| segment.slice(from, to))
            .collect())
    }

    /// Decodes every record, in order of start time. SAC traces are split into short segments.
    pub fn segments(&self) -> impl Iterator<Item = Result<Segment, Error>> + Send + use<> {
        merge::segments(Arc::clone(&self.0))
    }

    /// Every record by non-decreasing start time: miniSEED as stored, and SAC encoded as miniSEED.
    pub fn records(&self) -> impl Iterator<Item = Result<RawRecord, Error>> + Send + use<> {
        merge::records(Arc::clone(&self.0))
    }
}
