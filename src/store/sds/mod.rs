//! The archive of received records, as an SDS tree.
//!
//! Only the miniSEED files are stored. Each is indexed from its record headers when it is first
//! needed. No file stays open. Each has its own lock, which a reader holds only while it looks up
//! the offsets of its records.

mod coverage;
mod index;
mod prune;
mod tree;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use self::coverage::Coverage;
use self::index::Index;
use self::tree::{Day, Tree};
use super::Cause;
pub use super::Error;
use aftermatch_core::{ChannelId, Segment, Time};
use aftermatch_formats::waveform::miniseed::{self, Record};

/// A record is filed under the day of its start, so reads this far into a day also look at the day
/// before. A record of 4096 bytes at 1 Hz is shorter than this.
const LONGEST_RECORD_S: f64 = 2.0 * 3600.0;
/// A longer jump in a channel's time is treated as a clock error, and not as a hole.
const LONGEST_HOLE_S: f64 = 30.0 * 86_400.0;
/// Data dated further ahead of the wall clock has a wrong time, and is not used to find holes in
/// correctly dated data.
const MAX_CLOCK_ERROR_S: f64 = 600.0;
/// The number of day files per channel whose index is cached. At 100 Hz an index takes about 5 kB.
const INDEXES_PER_CHANNEL: usize = 8;
/// The length of the miniSEED 2 records into which miniSEED 3 is converted.
const RECORD_BYTES: usize = 512;

#[derive(Clone, Debug, PartialEq)]
pub enum Appended {
    /// Every sample was already archived, and nothing was written.
    Duplicate,
    /// `hole` is the time missing between the channel's newest sample and this later record.
    New { hole: Option<Range<Time>> },
}

pub struct Sds {
    tree: Tree,
    writable: bool,
    channels: Mutex<BTreeMap<ChannelId, Arc<Channel>>>,
    bytes: AtomicU64,
    /// Held while folders are created or removed, so that a new folder is not removed before its
    /// first file exists.
    folders: Mutex<()>,
    pruning: Mutex<()>,
}

#[derive(Default)]
struct Channel {
    /// The end of the newest data whose clock is consistent with that of the last record received.
    newest: Mutex<Option<Time>>,
    /// Cached indexes, with the most recently used last.
    indexes: Mutex<Vec<(Day, Arc<Mutex<Index>>)>>,
}

impl Sds {
    /// Creates the folder if it is missing. One process at a time may write to it.
    pub fn open(root: &Path) -> Result<Self, Error> {
        fs::create_dir_all(root).map_err(at(root))?;
        Self::new(root, true)
    }

    /// Opens an archive that another process may be writing. A missing folder is an empty archive.
    pub fn open_read_only(root: &Path) -> Result<Self, Error> {
        Self::new(root, false)
    }

    fn new(root: &Path, writable: bool) -> Result<Self, Error> {
        let tree = Tree(root.to_owned());
        let files = tree.files().map_err(at(root))?;
        Ok(Self {
            tree,
            writable,
            channels: Mutex::default(),
            bytes: files.iter().map(|file| file.bytes).sum::<u64>().into(),
            folders: Mutex::default(),
            pruning: Mutex::default(),
        })
    }

    /// Archives `record`, whose decoded form is `segment`. An error leaves the archive valid.
    pub fn append(&self, segment: &Segment, record: &[u8]) -> Result<Appended, Error> {
        self.require_writable()?;
        let id = &segment.channel;
        let bad_record = |error| Cause::Record(id.to_string(), error).at(&self.tree.0);
        let encoded;
        let records = match Record::parse(record).map_err(bad_record)? {
            version_2 if !record.starts_with(b"MS") => vec![version_2],
            _ => {
                encoded = miniseed::encode(segment, RECORD_BYTES).map_err(bad_record)?;
                let parsed = encoded.iter().map(|bytes| Record::parse(bytes));
                parsed.collect::<Result<_, _>>().map_err(bad_record)?
            }
        };

        let channel = self.channel(id);
        let now = Time::now();
        let is_consistent = |time: &Time| are_clocks_consistent(*time, segment.start, now);
        let known = lock(&channel.newest).filter(is_consistent);
        let before = match known {
            None => self.newest_stored(id, segment.start, is_consistent)?,
            known => known,
        };
        let mut is_new = false;
        for record in &records {
            is_new |= self.write(id, record)?;
        }
        let mut newest = lock(&channel.newest);
        // Another thread may have moved it meanwhile.
        let before = before.max(newest.filter(is_consistent));
        *newest = before.max(Some(segment.end()));
        let hole = before
            .filter(|&end| segment.start.seconds_since(end) * segment.rate_hz > 0.5)
            .map(|end| end..segment.start);
        Ok(match is_new {
            true => Appended::New { hole },
            false => Appended::Duplicate,
        })
    }

    /// The whole records that overlap `span`, sorted by start time. They may overlap each other.
    pub fn read(&self, channel: &ChannelId, span: Range<Time>) -> Result<Vec<Segment>, Error> {
        let mut segments = Vec::new();
        for day in self.days_overlapping(channel, &span)? {
            let found = self.inspect(channel, day, |index, file| (index.extents(&span), file))?;
            if let Some((extents, file)) = found {
                let path = self.tree.path(channel, day);
                index::decode(&file, &path, &extents, &span, &mut segments).map_err(at(&path))?;
            }
        }
        segments.sort_by_key(|segment| segment.start);
        Ok(segments)
    }

    /// The parts of `span` that lack a sample, in order.
    pub fn missing(
        &self,
        channel: &ChannelId,
        span: Range<Time>,
    ) -> Result<Vec<Range<Time>>, Error> {
        let days = self.days_overlapping(channel, &span)?;
        Ok(self.coverage(channel, days, &span)?.missing(&span))
    }

    /// The archived channels, sorted. This lists the whole tree.
    pub fn channels(&self) -> Vec<ChannelId> {
        let mut channels: Vec<_> = self
            .list_files()
            .into_iter()
            .map(|file| file.channel)
            .collect();
        channels.sort();
        channels.dedup();
        channels
    }

    /// The time of the first archived sample. This lists the whole tree and indexes the oldest day.
    pub fn earliest(&self) -> Option<Time> {
        let first = |file: &tree::Entry| {
            let start = self.inspect(&file.channel, file.day, |index, _| index.coverage.start());
            start
                .inspect_err(|error| tracing::warn!("{error}"))
                .ok()??
        };
        let files = self.list_files();
        let mut days = files.chunk_by(|a, b| a.day == b.day);
        days.find_map(|files| files.iter().filter_map(first).min())
    }

    /// The files' total size. Changes by other processes are counted only at the next `prune`.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    fn list_files(&self) -> Vec<tree::Entry> {
        let files = self.tree.files().map_err(at(&self.tree.0));
        files
            .inspect_err(|error| tracing::warn!("{error}"))
            .unwrap_or_default()
    }

    fn require_writable(&self) -> Result<(), Error> {
        let read_only = || at(&self.tree.0)(io::ErrorKind::ReadOnlyFilesystem.into());
        self.writable.then_some(()).ok_or_else(read_only)
    }

    fn channel(&self, id: &ChannelId) -> Arc<Channel> {
        let mut channels = lock(&self.channels);
        match channels.get(id) {
            Some(channel) => channel.clone(),
            None => channels.entry(id.clone()).or_default().clone(),
        }
    }

    /// The index of a day file. Its mutex is also the file's lock. An index that is in use is never
    /// evicted, so a file never has two.
    fn index(&self, id: &ChannelId, day: Day) -> Arc<Mutex<Index>> {
        let channel = self.channel(id);
        // The day being written is never evicted, however many days a reader visits.
        let live = lock(&channel.newest).map(Day::of);
        let is_idle =
            |(day, index): &(Day, Arc<_>)| Some(*day) != live && Arc::strong_count(index) == 1;
        let mut indexes = lock(&channel.indexes);
        let index = match indexes.iter().position(|(known, _)| *known == day) {
            Some(at) => indexes.remove(at).1,
            None => Arc::default(),
        };
        while indexes.len() >= INDEXES_PER_CHANNEL
            && let Some(idle) = indexes.iter().position(is_idle)
        {
            indexes.remove(idle);
        }
        indexes.push((day, index.clone()));
        index
    }

    /// Calls `inspect` with a day's file and its up-to-date index, if the file exists.
    fn inspect<T>(
        &self,
        id: &ChannelId,
        day: Day,
        inspect: impl FnOnce(&Index, File) -> T,
    ) -> Result<Option<T>, Error> {
        let (path, index) = (self.tree.path(id, day), self.index(id, day));
        let mut index = lock(&index);
        let Some(file) = tree::if_found(File::open(&path)).map_err(at(&path))? else {
            return Ok(None);
        };
        index.refresh(&file).map_err(at(&path))?;
        Ok(Some(inspect(&index, file)))
    }

    /// The days whose files may hold samples of `span`.
    fn days_overlapping(&self, id: &ChannelId, span: &Range<Time>) -> Result<Vec<Day>, Error> {
        let days = Day::of(span.start.plus_seconds(-LONGEST_RECORD_S))..=Day::of(span.end);
        self.tree.days(id, days).map_err(at(&self.tree.0))
    }

    fn coverage(
        &self,
        id: &ChannelId,
        days: Vec<Day>,
        span: &Range<Time>,
    ) -> Result<Coverage, Error> {
        let mut held = Coverage::default();
        for day in days {
            self.inspect(id, day, |index, _| held.add_from(&index.coverage, span))?;
        }
        Ok(held)
    }

    fn newest_stored(
        &self,
        id: &ChannelId,
        near: Time,
        is_consistent: impl Fn(&Time) -> bool,
    ) -> Result<Option<Time>, Error> {
        let reach = near.plus_seconds(-LONGEST_HOLE_S)..near.plus_seconds(LONGEST_HOLE_S);
        for day in self.days_overlapping(id, &reach)?.into_iter().rev() {
            let newest = self.inspect(id, day, |index, _| {
                index.coverage.ends().rfind(&is_consistent)
            })?;
            if let Some(newest) = newest.flatten() {
                return Ok(Some(newest));
            }
        }
        Ok(None)
    }

    /// Writes the record unless all its samples are already archived. Returns whether it wrote.
    fn write(&self, id: &ChannelId, record: &Record) -> Result<bool, Error> {
        let (span, day) = (record.start..record.end(), Day::of(record.start));
        let mut neighbours = self.days_overlapping(id, &span)?;
        neighbours.retain(|&other| other != day);
        let mut held = self.coverage(id, neighbours, &span)?;

        let (path, index) = (self.tree.path(id, day), self.index(id, day));
        let mut index = lock(&index);
        let mut write = || {
            let file = self.open_to_append(&path)?;
            let file_bytes = index.refresh(&file)?;
            held.add_from(&index.coverage, &span);
            let is_new = !held.holds(&span);
            if is_new {
                index.append(&file, file_bytes, record)?;
                self.bytes.fetch_add(record.bytes.len() as u64, Relaxed);
            }
            Ok(is_new)
        };
        write().map_err(at(&path))
    }

    fn open_to_append(&self, path: &Path) -> io::Result<File> {
        let open = || {
            File::options()
                .read(true)
                .append(true)
                .create(true)
                .open(path)
        };
        if let Some(file) = tree::if_found(open())? {
            return Ok(file);
        }
        let _folders = lock(&self.folders);
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        open()
    }
}

/// Whether both times could come from one clock that has not jumped.
fn are_clocks_consistent(a: Time, b: Time, now: Time) -> bool {
    let is_ahead = |time: Time| time.seconds_since(now) > MAX_CLOCK_ERROR_S;
    a.seconds_since(b).abs() <= LONGEST_HOLE_S && is_ahead(a) == is_ahead(b)
}

fn at(path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |error| Cause::from(error).at(path)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
