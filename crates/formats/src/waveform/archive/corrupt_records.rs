//! Counts and logs corrupt records.

use std::collections::HashSet;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

/// The file and offset of each corrupt record, so that a record read many times is counted once.
#[derive(Default)]
pub struct CorruptRecords(Mutex<HashSet<(PathBuf, u64)>>);

impl CorruptRecords {
    /// Counts and logs a corrupt record. Only the first is logged as a warning, because a bad disk
    /// can produce thousands.
    pub fn note(&self, path: &Path, offset: u64, cause: impl Display) {
        let mut places = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if !places.insert((path.to_owned(), offset)) {
            return;
        }
        let message = format!("{}, byte {offset}: {cause}; skipped", path.display());
        if places.len() == 1 {
            tracing::warn!("{message} (further damage is logged at debug level)");
        } else {
            tracing::debug!("{message}");
        }
    }

    pub fn count(&self) -> u64 {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).len() as u64
    }
}
