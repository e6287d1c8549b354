//! Which samples lie where.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::PathBuf;

use super::damage::Damage;
use super::extents::Extents;
use crate::domain::{ChannelId, Segment, Time};
use crate::formats::waveform::miniseed::{self, Payload};
use crate::formats::waveform::sac;

pub struct Index {
    pub files: Vec<Source>,
    /// By start time.
    pub runs: Vec<Run>,
    pub damage: Damage,
    channels: BTreeMap<ChannelId, ChannelRuns>,
}

pub struct Source {
    pub path: PathBuf,
    /// `None` for miniSEED.
    pub sac: Option<Box<sac::Trace>>,
}

/// Records of one channel in one file whose starts and ends never go back, or a stretch of a SAC
/// trace.
pub struct Run {
    pub start: Time,
    pub end: Time,
    /// A position in `Index::files`.
    pub file: usize,
    pub extents: Extents,
}

#[derive(Default)]
struct ChannelRuns {
    /// Positions in `Index::runs`, by start time.
    runs: Vec<usize>,
    longest_ns: i64,
}

impl Index {
    pub fn new(files: Vec<Source>, runs: BTreeMap<ChannelId, Vec<Run>>, damage: Damage) -> Self {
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
            damage,
            channels: ids.into_iter().zip(channels).collect(),
        }
    }

    pub fn channels(&self) -> impl Iterator<Item = &ChannelId> {
        self.channels.keys()
    }

    /// The channel's runs that reach into `window`.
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

    /// The samples of a decoded record. One that failed to decode is counted.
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
                self.damage.note(&self.files[file].path, offset, cause);
                None
            }
        }
    }
}
