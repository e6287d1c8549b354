//! Checks that a file is an aftermatch store, and migrates it to the current format.

use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use rusqlite::config::DbConfig;
use rusqlite::{Connection, Transaction, TransactionBehavior};

use super::Cause;

/// Entry N turns format N into N + 1. Released entries never change: append a new one. Each
/// released format has a store in `fixtures`, as `schema/tests.rs` describes.
pub const MIGRATIONS: &[&str] = &[
    include_str!("migrations/1.sql"),
    concat!(
        include_str!("migrations/2/alerts.sql"),
        include_str!("migrations/2/bank.sql"),
        include_str!("migrations/2/verdicts.sql")
    ),
];

/// Marks the file as ours, in SQLite's header.
const APPLICATION_ID: i32 = i32::from_be_bytes(*b"AftM");

/// How long a write waits for another connection's to end.
const LOCK_WAIT: Duration = Duration::from_secs(10);

pub fn open(path: &Path, migrations: &[&str]) -> Result<Connection, Cause> {
    let db = Connection::open(path)?;
    let found = recognise(&db, migrations)?;
    use_write_ahead_log(&db)?;
    // Without a limit the log stays as large as the largest transaction, a whole template bank.
    db.pragma_update(None, "journal_size_limit", 64 << 20)?;
    if found < migrations.len() {
        migrate(&db, migrations)?;
    }
    Ok(db)
}

/// Returns the file's format without changing the file. Call it first on a new connection.
pub fn recognise(db: &Connection, migrations: &[&str]) -> Result<usize, Cause> {
    db.busy_timeout(LOCK_WAIT)?;
    // Closing checkpoints the write-ahead log, which must not happen to a file that we refuse.
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    let found = format(db, migrations)?;
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, false)?;
    Ok(found)
}

/// How many migrations the file has had: none if it is new.
fn format(db: &Connection, migrations: &[&str]) -> Result<usize, Cause> {
    let header: (i32, u32, bool) = db.query_row(
        "SELECT application_id, max(user_version, 0), EXISTS (SELECT 1 FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| row.try_into(),
    )?;
    let known = migrations.len() as u32;
    match header {
        (0, 0, false) => Ok(0),
        (APPLICATION_ID, found, _) if found > known => Err(Cause::Newer { found, known }),
        (APPLICATION_ID, found, _) => Ok(found as usize),
        _ => Err(Cause::Foreign),
    }
}

/// When two connections switch a new file at once, SQLite fails one instead of making it wait.
fn use_write_ahead_log(db: &Connection) -> Result<(), Cause> {
    let deadline = Instant::now() + LOCK_WAIT;
    loop {
        let switched = db.pragma_update(None, "journal_mode", "WAL");
        match switched.map_err(Cause::from) {
            Err(Cause::Locked) if Instant::now() < deadline => {
                thread::sleep(Duration::from_millis(5));
            }
            result => return result,
        }
    }
}

fn migrate(db: &Connection, migrations: &[&str]) -> Result<(), Cause> {
    let transaction = Transaction::new_unchecked(db, TransactionBehavior::Immediate)?;
    // The format is read again, as another connection may have migrated while this one waited.
    for migration in &migrations[format(db, migrations)?..] {
        db.execute_batch(migration)?;
    }
    db.pragma_update(None, "application_id", APPLICATION_ID)?;
    db.pragma_update(None, "user_version", migrations.len() as u32)?;
    Ok(transaction.commit()?)
}

#[cfg(test)]
mod tests;
