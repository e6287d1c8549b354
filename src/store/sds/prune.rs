//! Keeping the archive within its age and size.

use std::fs::{self, File};
use std::io;
use std::sync::atomic::Ordering::Relaxed;

use aftermatch_core::Time;

use super::index::{self, Index};
use super::tree::{Day, Entry, if_found};
use super::{Error, MAX_CLOCK_ERROR_S, Sds, at, lock};

/// Trimming rewrites files, so it frees a quarter of the size limit in order to be rare.
const TRIMMED_FRACTION: f64 = 0.75;

impl Sds {
    /// Removes the days that ended by `before`, and then the oldest files until the rest fit in
    /// `max_bytes`. If the newest day alone is too large, each of its files loses the same share
    /// from its front, so that every channel keeps its latest data.
    pub fn prune(&self, before: Time, max_bytes: u64) -> Result<(), Error> {
        self.require_writable()?;
        let _pruning = lock(&self.pruning);
        let mut files = self.tree.files().map_err(at(&self.tree.0))?;
        // Files that a wrong clock dated in the future never expire, so they are removed first.
        let latest_plausible = Day::of(Time::now().plus_seconds(MAX_CLOCK_ERROR_S));
        files.sort_by_key(|file| file.day <= latest_plausible);
        let newest = files.last().map(|file| file.day);
        let mut bytes: u64 = files.iter().map(|file| file.bytes).sum();
        self.bytes.store(bytes, Relaxed);

        let mut kept = Vec::new();
        let (expired, others): (Vec<_>, _) =
            (files.into_iter()).partition(|file| file.day < Day::of(before));
        for (position, file) in expired.iter().chain(&others).enumerate() {
            if position < expired.len() || (bytes > max_bytes && Some(file.day) != newest) {
                self.trim(file, 0)?;
                bytes -= file.bytes;
            } else {
                kept.push(file);
            }
        }
        if bytes > max_bytes {
            let fraction = TRIMMED_FRACTION * max_bytes as f64 / bytes as f64;
            for file in kept {
                self.trim(file, (file.bytes as f64 * fraction) as u64)?;
            }
        }
        Ok(())
    }

    /// Keeps the whole records in the last `kept_bytes` that the file had when it was listed, and
    /// any since. With 0, it removes the file.
    fn trim(&self, entry: &Entry, kept_bytes: u64) -> Result<(), Error> {
        let path = self.tree.path(&entry.channel, entry.day);
        let index = self.index(&entry.channel, entry.day);
        let mut index = lock(&index);
        *index = Index::default();
        let rewrite = || -> io::Result<u64> {
            let file = File::open(&path)?;
            let (mut from, wanted) = (None, entry.bytes - kept_bytes);
            index::visit(&file, 0..entry.bytes, |at, _| {
                from = from.or((at >= wanted).then_some(at))
            })?;
            let from = from.unwrap_or(entry.bytes);
            // Every copy has the same name, so that crashes leave at most one behind.
            let copy = self.tree.0.join(".trimming");
            let copied = io::copy(&mut index::seek(&file, from)?, &mut File::create(&copy)?);
            copied.inspect_err(|_| drop(fs::remove_file(&copy)))?;
            fs::rename(&copy, &path)?;
            Ok(from)
        };
        let freed = match (kept_bytes > 0).then(rewrite) {
            Some(Ok(freed)) => freed,
            // A full disk has no room for the copy. Removing the file still enforces the size
            // limit.
            failed => {
                if let Some(Err(error)) = failed {
                    tracing::warn!("{}: cannot trim it ({error}); removing it", path.display());
                }
                if_found(fs::remove_file(&path)).map_err(at(&path))?;
                let _folders = lock(&self.folders);
                let mut folders = path.ancestors().skip(1).take_while(|&it| it != self.tree.0);
                // This stops at the first folder that is not empty.
                drop(folders.try_for_each(fs::remove_dir));
                entry.bytes
            }
        };
        self.bytes.fetch_sub(freed, Relaxed);
        Ok(())
    }
}
