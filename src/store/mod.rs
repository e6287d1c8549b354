//! The data folder's SQLite file: events, the numbered log of their changes, and templates.

pub mod backlog;
mod backup;
pub mod bank;

mod error;
mod events;
mod name_index;
pub mod outbox;
pub mod overview;
pub mod query;
mod refined;
mod schema;
pub mod sds;
mod templates;
mod verdicts;

use std::fs::{self, File, TryLockError};
use std::path::Path;
use std::sync::Arc;

use aftermatch_core::Segment;
use aftermatch_formats::waveform::packed;
use rusqlite::{Connection, Params, Row};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde::de::value::StrDeserializer;

use error::Cause;
pub use error::Error;
pub use events::Numbered;
pub use templates::PackedRecording;

const STORE_FILE: &str = "aftermatch.sqlite";
const LOCK_FILE: &str = "writer.lock";

/// One connection to the store. Each thread opens its own; readers never wait for the writer.
#[derive(Debug)]
pub struct Store {
    db: Connection,
    path: Arc<Path>,
}

/// Excludes other monitors from the data folder until it is dropped or the process ends.
#[derive(Debug)]
#[must_use = "the folder is unlocked when this is dropped"]
pub struct WriterLock {
    _file: File,
}

impl Store {
    /// Creates the folder and the store if they are missing, and upgrades an older store.
    pub fn open(data_dir: impl AsRef<Path>) -> Result<Self, Error> {
        let data_dir = data_dir.as_ref();
        // SQLite would take a relative path that begins with `file:` for a URI.
        let folder = fs::create_dir_all(data_dir)
            .and_then(|()| std::path::absolute(data_dir))
            .map_err(|error| Cause::from(error).at(data_dir))?;
        let path: Arc<Path> = folder.join(STORE_FILE).into();
        let db = schema::open(&path, schema::MIGRATIONS).map_err(|cause| cause.at(&path))?;
        Ok(Self { db, path })
    }

    /// Locks the data folder, or fails at once if another monitor has locked it.
    pub fn lock_writer(&self) -> Result<WriterLock, Error> {
        let path = self.path.with_file_name(LOCK_FILE);
        let file = File::create(&path).map_err(|error| Cause::from(error).at(&path))?;
        match file.try_lock() {
            Ok(()) => Ok(WriterLock { _file: file }),
            Err(TryLockError::WouldBlock) => Err(Cause::InUse.at(&self.path)),
            Err(TryLockError::Error(error)) => Err(Cause::from(error).at(&path)),
        }
    }

    fn read<T>(&self, job: impl FnOnce(&Connection) -> Result<T, Cause>) -> Result<T, Error> {
        job(&self.db).map_err(|cause| cause.at(&self.path))
    }

    /// Runs `job` in one transaction, which is rolled back on any error. Other writers wait
    /// meanwhile, so `job` must be quick.
    pub fn atomically<T, E: From<Error>>(
        &mut self,
        job: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        if !self.db.is_autocommit() {
            return job(self);
        }
        let execute = |store: &Self, sql| store.read(|db| Ok(db.execute_batch(sql)?));
        execute(self, "BEGIN IMMEDIATE")?;
        let outcome = job(self).and_then(|result| Ok(execute(self, "COMMIT").map(|()| result)?));
        // After some errors, SQLite has already rolled back.
        if !self.db.is_autocommit() {
            execute(self, "ROLLBACK")?;
        }
        outcome
    }

    fn write<T>(&mut self, job: impl FnOnce(&Connection) -> Result<T, Cause>) -> Result<T, Error> {
        self.atomically(|store| store.read(job))
    }

    fn rows<T, C: FromIterator<T>>(
        &self,
        sql: &str,
        params: impl Params,
        convert: impl FnMut(&Row<'_>) -> Result<T, Cause>,
    ) -> Result<C, Error> {
        self.read(|db| {
            let mut statement = db.prepare_cached(sql)?;
            statement.query_and_then(params, convert)?.collect()
        })
    }

    /// Runs a query that returns at most one row.
    fn row<T>(
        &self,
        sql: &str,
        params: impl Params,
        convert: impl FnMut(&Row<'_>) -> Result<T, Cause>,
    ) -> Result<Option<T>, Error> {
        Ok(self.rows::<T, Vec<T>>(sql, params, convert)?.pop())
    }
}

/// Serialises `value` and checks that it parses again. JSON writes NaN and infinity as `null`,
/// which would leave a row that can never be read.
fn to_json<T: Serialize + DeserializeOwned>(id: &str, value: &T) -> Result<String, Cause> {
    serde_json::to_string(value)
        .and_then(|json| serde_json::from_str::<T>(&json).map(|_| json))
        .map_err(|error| Cause::Unstorable(id.to_owned(), error))
}

/// `owner` is the id to name if the bytes are damaged.
fn unpack_samples(owner: &str, bytes: &[u8]) -> Result<Vec<Segment>, Cause> {
    packed::unpack(bytes)
        .ok_or_else(|| Cause::Damaged(format!("the samples of `{owner}` are unreadable")))
}

/// Parses the JSON in a row's first column.
fn from_json<T: DeserializeOwned>(row: &Row<'_>) -> Result<T, Cause> {
    Ok(serde_json::from_str(&row.get::<_, String>(0)?)?)
}

/// Parses an enum variant from its name in JSON.
fn parse_variant<T: DeserializeOwned>(word: &str) -> Result<T, Cause> {
    Ok(T::deserialize(StrDeserializer::<serde_json::Error>::new(
        word,
    ))?)
}

#[cfg(test)]
mod tests;
