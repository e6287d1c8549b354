//! A copy of the store as it was at one moment.

use std::fs::{self, File};
use std::path::{Path, absolute};

use rusqlite::{Connection, OpenFlags};

use super::{Cause, Error, STORE_FILE, Store, schema};

impl Store {
    /// Makes the new or empty `destination` a data folder with a checked copy of the store in
    /// `data_dir`, and returns its size in bytes. The store may be in use, and is not upgraded.
    pub fn back_up(data_dir: &Path, destination: &Path) -> Result<u64, Error> {
        let source = data_dir.join(STORE_FILE);
        let db = open_existing(&source).map_err(|cause| cause.at(&source))?;
        let is_new = !destination.exists();
        copy(&db, &source, destination).map_err(|cause| {
            if is_new {
                drop(fs::remove_dir(destination));
            }
            match cause {
                Cause::Damaged(_) | Cause::Locked => cause.at(&source),
                cause => cause.at(destination),
            }
        })
    }
}

fn open_existing(path: &Path) -> Result<Connection, Cause> {
    if !path.try_exists()? {
        return Err(Cause::Missing);
    }
    // A read-only connection could not recover the write-ahead log after a crash.
    let db = Connection::open_with_flags(absolute(path)?, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    match schema::recognise(&db, schema::MIGRATIONS)? {
        0 => Err(Cause::Missing),
        _ => Ok(db),
    }
}

/// The copy gets the store's file name only when it is complete, checked and synced to disk.
fn copy(db: &Connection, source: &Path, destination: &Path) -> Result<u64, Cause> {
    fs::create_dir_all(destination)?;
    let folder = absolute(destination)?;
    if fs::read_dir(&folder)?.next().is_some() {
        return Err(Cause::NotEmpty);
    }
    // A temporary folder is used, so that SQLite's journal is removed together with the copy.
    let scratch = tempfile::Builder::new()
        .prefix("unfinished-")
        .tempdir_in(&folder)?;
    let copy = scratch.path().join(STORE_FILE);
    let name = copy.as_os_str().as_encoded_bytes();
    db.execute("VACUUM INTO CAST(? AS TEXT)", [name])?;
    let integrity: String =
        open_existing(&copy)?.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    if integrity != "ok" {
        return Err(Cause::Damaged(integrity));
    }
    let file = File::options().write(true).open(&copy)?;
    // Some removable disks have no permissions, and some systems cannot sync a folder.
    drop(file.set_permissions(fs::metadata(source)?.permissions()));
    file.sync_all()?;
    let path = tempfile::TempPath::try_from_path(copy)?;
    path.persist_noclobber(folder.join(STORE_FILE))
        .map_err(|failure| failure.error)?;
    drop(File::open(&folder).and_then(|folder| folder.sync_all()));
    Ok(file.metadata()?.len())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use tempfile::TempDir;

    use super::*;
    use aftermatch_core::{Action, Change, Event, Time};

    /// Batch N holds three events, and moves the position to N.
    fn commit_batch(store: &mut Store, batch: i64) {
        let changes = [0, 1, 2].map(|i| Change {
            action: Action::Create,
            event: Event::example(&format!("e{batch}.{i}"), Time::from_nanos(batch)),
            waveforms: Vec::new(),
        });
        store
            .commit(&changes, Some(Time::from_nanos(batch)))
            .unwrap();
    }

    fn filled() -> (TempDir, Store) {
        let folder = TempDir::new().unwrap();
        let mut store = Store::open(folder.path().join("data")).unwrap();
        (1..=10).for_each(|batch| commit_batch(&mut store, batch));
        (folder, store)
    }

    #[test]
    fn a_copy_of_a_store_being_written_holds_whole_batches() {
        let (folder, mut store) = filled();
        let (_lock, done) = (store.lock_writer().unwrap(), AtomicBool::new(false));
        let copies = ["a", "b/c", "d"].map(|name| folder.path().join(name));
        std::thread::scope(|scope| {
            let batches = (11..).take_while(|_| !done.load(Relaxed));
            scope.spawn(|| batches.for_each(|batch| commit_batch(&mut store, batch)));
            let made = copies
                .each_ref()
                .map(|copy| Store::back_up(&folder.path().join("data"), copy));
            done.store(true, Relaxed);
            made.into_iter().for_each(|made| _ = made.unwrap());
        });
        for copy in copies {
            assert_eq!(fs::read_dir(&copy).unwrap().count(), 1);
            let copy = Store::open(copy).unwrap();
            let batches = copy.position().unwrap().unwrap().nanos() as usize;
            let log = copy.changes_after(0, usize::MAX).unwrap();
            assert!(batches >= 10 && log == store.changes_after(0, 3 * batches).unwrap());
        }
    }

    #[test]
    fn a_backup_that_fails_changes_nothing_and_leaves_nothing() {
        let (folder, store) = filled();
        drop(store);
        let [data, copy, absent] = ["data", "copy", "absent"].map(|name| folder.path().join(name));
        let refusal = |from, to| Store::back_up(from, to).unwrap_err().to_string();
        assert!(refusal(&data, &data).contains("not empty"));
        assert!(refusal(&absent, &copy).contains("no store here"));

        // The header and the schema stay valid, so the damage shows only when a table is read.
        let mut bytes = fs::read(data.join(STORE_FILE)).unwrap();
        bytes[4096..4200].fill(0xff);
        fs::write(data.join(STORE_FILE), &bytes).unwrap();
        assert!(refusal(&data, &copy).contains("aftermatch.sqlite: the store is damaged"));
        let read = Store::open(&data).unwrap().changes_after(0, 9);
        assert!(read.unwrap_err().to_string().contains("restore a backup"));
        assert!(fs::read(data.join(STORE_FILE)).unwrap() == bytes);
        assert!(!copy.exists() && !absent.exists());
    }
}
