//! Notices that files have changed.

use std::fs;
use std::path::PathBuf;
use std::time::SystemTime;

/// When each file last changed, and its size.
type Stamps = Vec<Option<(SystemTime, u64)>>;

pub struct FileWatch {
    files: Vec<PathBuf>,
    /// The stamps when a change was last reported.
    reported: Stamps,
    /// The stamps at the last look.
    seen: Stamps,
}

impl FileWatch {
    /// Call it before the files are read.
    pub fn new(files: impl IntoIterator<Item = PathBuf>) -> Self {
        let files = Vec::from_iter(files);
        Self {
            reported: stamps(&files),
            seen: stamps(&files),
            files,
        }
    }

    /// Reports each change once. It waits until the files are the same at two looks running, so
    /// that none is read while it is being written.
    pub fn has_changed(&mut self) -> bool {
        let now = stamps(&self.files);
        let is_steady = std::mem::replace(&mut self.seen, now.clone()) == now;
        is_steady && std::mem::replace(&mut self.reported, now) != self.seen
    }
}

fn stamps(files: &[PathBuf]) -> Stamps {
    let stamp = |file| fs::metadata(file).and_then(|it| Ok((it.modified()?, it.len())));
    files.iter().map(|file| stamp(file).ok()).collect()
}
