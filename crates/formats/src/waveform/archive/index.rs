//! Maps a channel and a time range to byte ranges in the archive's files.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use aftermatch_core::{ChannelId, Segment, Time};

use super::corrupt_records::CorruptRecords;
use super::extents::Extents;
use crate::waveform::miniseed::{self, Payload};
use crate::waveform::sac;

pub struct Index {
    pub files: Vec<IndexedFile>,
    /// Sorted by start time.
    pub runs: Vec<Run>,
    pub corrupt_records: CorruptRecords,
    channels: BTreeMap<ChannelId, ChannelRuns>,
}

pub struct IndexedFile {
    pub path: PathBuf,
    /// `None` for miniSEED.
    pub sac: Option<Box<sac::Trace>>,
}

/// The unit of indexing: either records of one channel in one file whose start and end times never
/// decrease, or a part of a SAC trace.
pub struct Run {
    pub start: Time,
    pub end: Time,
    /// An index into `Index::files`.
    pub file: usize,
    pub extents: Extents,
}

#[derive(Default)]
struct ChannelRuns {
    /// Indices into `Index::runs`, sorted by start time.
    runs: Vec<usize>,
    longest_ns: i64,
}

impl Index {
    pub fn new(
        files: Vec<IndexedFile>,
        runs: BTreeMap<ChannelId, Vec<Run>>,
        corrupt_records: CorruptRecords,
    ) -> Self {
        let (ids, lists): (Vec<_>, Vec<_>) = runs.into_iter().unzip();
        let numbered = lists.into_iter().enumerate();
        let mut runs: Vec<_> = numbered
            .flat_map(|(channel, runs)| runs.into_iter().map(move |run| (channel, run)))
            .collect();
        runs.sort_by_key(|(_, run)| run.start);
        let mut channels: Vec<_> = ids.iter().map(|_| ChannelRuns::default()).collect();
        for (position, (channel, run)) in runs.iter().enumerate() {
            let channel = &mut channels[*channel];
            channel.runs.push(position);
            let duration_ns = run.end.nanos().saturating_sub(run.start.nanos());
            channel.longest_ns = channel.longest_ns.max(duration_ns);
        }
        Self {
            files,
            runs: runs.into_iter().map(|(_, run)| run).collect(),
            corrupt_records,
            channels: ids.into_iter().zip(channels).collect(),
        }
    }

    pub fn channels(&self) -> impl Iterator<Item = &ChannelId> {
        self.channels.keys()
    }

    /// The channel's runs that overlap `window`.
    pub fn runs_of(&self, channel: &ChannelId, window: Range<Time>) -> impl Iterator<Item = &Run> {
        let from = window.start;
        let candidates = self.channels.get(channel).map_or(&[][..], |channel| {
            let earliest_ns = from.nanos().saturating_sub(channel.longest_ns);
            let too_early = |&run: &usize| self.runs[run].start.nanos() < earliest_ns;
            &channel.runs[channel.runs.partition_point(too_early)..]
        });
        (candidates.iter().map(|&run| &self.runs[run]))
            .take_while(move |run| run.start < window.end)
            .filter(move |run| run.end > from)
    }

    /// Returns the samples of a decoded record. If decoding failed, counts the record as corrupt.
    pub fn samples(
        &self,
        file: usize,
        offset: u64,
        decoded: Result<Payload, miniseed::Error>,
    ) -> Option<Segment> {
        match decoded {
            Ok(Payload::Samples(segment)) => Some(segment),
            Ok(_) => None,
            Err(cause) => {
                self.corrupt_records
                    .note(&self.files[file].path, offset, cause);
                None
            }
        }
    }
}
