//! Indexing files from their headers.

use std::collections::{BTreeMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Seek};
use std::ops::Range;
use std::path::{Path, PathBuf};

use aftermatch_core::{ChannelId, Time};
use walkdir::WalkDir;

use super::corrupt_records::CorruptRecords;
use super::extents::Extents;
use super::index::{Index, IndexedFile, Run};
use super::{Error, NotWaveformReason};
use crate::waveform::miniseed::{self, Record, Scanner};
use crate::waveform::sac;

/// The target size of a run. It can be read in microseconds, and its index entry is about 0.2 % of
/// this size.
const RUN_BYTES: u64 = 32 << 10;
/// A longer gap ends a run, so that runs cover little time for which they have no samples.
const RUN_GAP_S: f64 = 60.0;
/// How many skipped files a message names.
const MAX_SKIPPED_NAMED: usize = 3;

pub fn index(paths: &[PathBuf]) -> Result<Index, Error> {
    let mut builder = Builder::default();
    for path in paths {
        if fs::metadata(path).map_err(Error::io(path))?.is_dir() {
            builder.add_folder(path)?;
        } else {
            builder.add_file(path)?;
        }
    }
    let summary = builder.describe_skipped();
    if builder.runs.is_empty() {
        let paths: Vec<_> = paths
            .iter()
            .map(|path| path.display().to_string())
            .collect();
        let skipped = summary
            .map(|summary| format!(" ({summary})"))
            .unwrap_or_default();
        return Err(Error::NoWaveforms {
            paths: paths.join(", "),
            skipped,
        });
    }
    if let Some(summary) = summary {
        tracing::warn!("{summary}");
    }
    Ok(Index::new(
        builder.files,
        builder.runs,
        builder.corrupt_records,
    ))
}

#[derive(Default)]
struct Builder {
    files: Vec<IndexedFile>,
    runs: BTreeMap<ChannelId, Vec<Run>>,
    corrupt_records: CorruptRecords,
    /// Canonical paths, so that a file reached in two ways is read once.
    seen: HashSet<PathBuf>,
    skipped_count: usize,
    first_skipped: Vec<String>,
    buffer: Vec<u8>,
}

impl Builder {
    fn add_folder(&mut self, folder: &Path) -> Result<(), Error> {
        for entry in WalkDir::new(folder).follow_links(true).sort_by_file_name() {
            let reason = match entry {
                Ok(entry) if entry.file_type().is_dir() => continue,
                Ok(entry) => match self.add_file(entry.path()) {
                    Ok(()) => continue,
                    Err(refused @ Error::NotWaveform { .. }) => refused.to_string(),
                    Err(error) => return Err(error),
                },
                // A broken link, a loop of links, or an unreadable folder such as lost+found.
                Err(error) => error.to_string(),
            };
            self.skipped_count += 1;
            if self.first_skipped.len() < MAX_SKIPPED_NAMED {
                self.first_skipped.push(reason);
            }
        }
        Ok(())
    }

    fn describe_skipped(&self) -> Option<String> {
        let (count, named) = (self.skipped_count, self.first_skipped.join(" | "));
        let plural = if count == 1 { "" } else { "s" };
        let more = if count > MAX_SKIPPED_NAMED {
            " | ..."
        } else {
            ""
        };
        (count > 0).then(|| format!("skipped {count} stray file{plural}: {named}{more}"))
    }

    fn add_file(&mut self, path: &Path) -> Result<(), Error> {
        let refused = |cause| Error::NotWaveform {
            path: path.to_owned(),
            cause,
        };
        // Opening a pipe would wait for its writer.
        if !path.is_file() {
            return Err(refused(NotWaveformReason::NotRegularFile));
        }
        let canonical = path.canonicalize().map_err(Error::io(path))?;
        if self.seen.contains(&canonical) {
            return Ok(());
        }
        let mut file = File::open(path).map_err(Error::io(path))?;
        let sac = match sac::Trace::parse(&mut file) {
            Ok(trace) => {
                self.add_sac(path, &trace);
                Some(Box::new(trace))
            }
            Err(sac::Error::NotSac) => {
                if !self.add_miniseed(path, file).map_err(Error::io(path))? {
                    return Err(refused(NotWaveformReason::UnknownFormat));
                }
                None
            }
            Err(sac::Error::Io(cause)) => return Err(Error::io(path)(cause)),
            Err(cause) => return Err(refused(NotWaveformReason::Sac(cause))),
        };
        self.seen.insert(canonical);
        self.files.push(IndexedFile {
            path: path.to_owned(),
            sac,
        });
        Ok(())
    }

    fn add_sac(&mut self, path: &Path, trace: &sac::Trace) {
        let [first, end] = [0, trace.sample_count].map(sac::Trace::offset_of);
        if trace.is_truncated {
            self.corrupt_records
                .note(path, end, "the rest of the SAC file is missing");
        }
        for offset in (first..end).step_by(RUN_BYTES as usize) {
            let extent = offset..end.min(offset + RUN_BYTES);
            self.runs
                .entry(trace.channel.clone())
                .or_default()
                .push(Run {
                    start: trace.time_at(extent.start),
                    end: trace.time_at(extent.end),
                    file: self.files.len(),
                    extents: Extents::pack(&[extent]),
                });
        }
    }

    /// Returns whether the file is miniSEED.
    fn add_miniseed(&mut self, path: &Path, mut file: File) -> io::Result<bool> {
        file.rewind()?;
        let mut scanner = Scanner::new(file, &mut self.buffer);
        if !scanner.is_miniseed()? {
            return Ok(false);
        }
        let mut by_codes: BTreeMap<Vec<u8>, RunBuilder> = BTreeMap::new();
        scanner.visit_all(|offset, record| {
            let added = record.and_then(|record| {
                if !record.is_waveform() {
                    return Ok(());
                }
                if let Some(run_builder) = by_codes.get_mut(record.codes) {
                    run_builder.add(offset, &record);
                } else {
                    let run_builder = RunBuilder::new(self.files.len(), offset, &record)?;
                    by_codes.insert(record.codes.to_vec(), run_builder);
                }
                Ok(())
            });
            if let Err(cause) = added {
                self.corrupt_records.note(path, offset, cause);
            }
        })?;
        for mut run_builder in by_codes.into_values() {
            run_builder.close_run();
            self.runs
                .entry(run_builder.channel)
                .or_default()
                .extend(run_builder.closed);
        }
        Ok(true)
    }
}

/// Gathers one channel's records in one file into runs.
struct RunBuilder {
    channel: ChannelId,
    file: usize,
    closed: Vec<Run>,
    /// The start of the current run, which holds at least one record until it is closed.
    start: Time,
    last_record: Range<Time>,
    extents: Vec<Range<u64>>,
    held_bytes: u64,
}

impl RunBuilder {
    fn new(file: usize, offset: u64, first: &Record) -> Result<Self, miniseed::Error> {
        let mut run_builder = Self {
            channel: first.channel()?,
            file,
            closed: Vec::new(),
            start: first.start,
            last_record: first.start..first.start,
            extents: Vec::new(),
            held_bytes: 0,
        };
        run_builder.add(offset, first);
        Ok(run_builder)
    }

    fn add(&mut self, offset: u64, record: &Record) {
        let times = record.start..record.end();
        let continues = self.held_bytes < RUN_BYTES
            && times.start >= self.last_record.start
            && times.end >= self.last_record.end
            && times.start.seconds_since(self.last_record.end) <= RUN_GAP_S;
        if !continues {
            self.close_run();
            self.start = times.start;
        }
        self.last_record = times;
        let length = record.bytes.len() as u64;
        self.held_bytes += length;
        match self.extents.last_mut() {
            Some(last) if last.end == offset => last.end += length,
            _ => self.extents.push(offset..offset + length),
        }
    }

    fn close_run(&mut self) {
        self.closed.push(Run {
            start: self.start,
            end: self.last_record.end,
            file: self.file,
            extents: Extents::pack(&self.extents),
        });
        self.extents.clear();
        self.held_bytes = 0;
    }
}
