//! The store's errors. Each message says what to do.

use std::io;
use std::path::{Path, PathBuf};

use aftermatch_formats::waveform::miniseed;
use rusqlite::ErrorCode;

/// A failure of the store. A write that fails has changed nothing.
#[derive(Debug, thiserror::Error)]
#[error("{path}: {cause}")]
pub struct Error {
    path: PathBuf,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("another aftermatch is writing to this data folder; stop it or use another --data-dir")]
    InUse,
    #[error("another program keeps the store locked; close it and try again")]
    Locked,
    #[error("the disk is full; nothing stored was lost, so free some space and start again")]
    Full,
    #[error("this is not an aftermatch store; move it away or use another --data-dir")]
    Foreign,
    #[error(
        "a newer aftermatch wrote this store (format {found}; this one reads up to {known}); \
         upgrade aftermatch or use another --data-dir"
    )]
    Newer { found: u32, known: u32 },
    #[error("the store is damaged ({0}); restore a backup or use another --data-dir")]
    Damaged(String),
    #[error("`{0}` cannot be stored, as it holds a number that is not finite ({1})")]
    Unstorable(String, serde_json::Error),
    #[error("there is no store here; check data_dir or --data-dir")]
    Missing,
    #[error("this folder is not empty, and a backup overwrites nothing; name a new one")]
    NotEmpty,
    #[error("a record of {0} cannot be archived: {1}")]
    Record(String, miniseed::Error),
    #[error("{0}; check the data folder's path, permissions and free space")]
    Inaccessible(String),
}

impl Cause {
    pub fn at(self, path: &Path) -> Error {
        Error {
            path: path.to_owned(),
            cause: self,
        }
    }
}

impl From<rusqlite::Error> for Cause {
    fn from(error: rusqlite::Error) -> Self {
        match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => Self::Locked,
            Some(ErrorCode::DiskFull) => Self::Full,
            Some(ErrorCode::NotADatabase) => Self::Foreign,
            // A missing table is `Unknown`, and a column of the wrong type has no code.
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::Unknown) | None => {
                Self::Damaged(error.to_string())
            }
            Some(_) => Self::Inaccessible(error.to_string()),
        }
    }
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull => Self::Full,
            _ => Self::Inaccessible(error.to_string()),
        }
    }
}

impl From<serde_json::Error> for Cause {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(format!("unreadable JSON: {error}"))
    }
}
