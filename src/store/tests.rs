use std::collections::BTreeMap;
use std::thread;
use std::time::Duration;

use aftermatch_core::{
    Action, Change, Event, KnownEvent, Recording, Segment, TemplateSummary, Time,
};
use tempfile::TempDir;

use super::*;

fn fresh() -> (TempDir, Store) {
    let folder = TempDir::new().unwrap();
    let store = Store::open(&folder).unwrap();
    (folder, store)
}

fn at(seconds: i32) -> Time {
    Time::from_nanos(0).plus_seconds(seconds.into())
}

fn change(action: Action, id: &str, seconds: i32) -> Change {
    Change {
        action,
        event: Event::example(id, at(seconds)),
        waveforms: Vec::new(),
    }
}

fn ramp(length: i32) -> Vec<Segment> {
    vec![Segment {
        channel: "XX.AAA.00.HHZ".parse().unwrap(),
        start: Time::from_nanos(123_456_789),
        rate_hz: 249.999_98,
        samples: (0..length).map(|i| f64::from(i) / 3.0).collect(),
    }]
}

fn recording(id: &str, length: i32) -> Recording {
    let event = KnownEvent {
        id: id.to_owned(),
        time: at(5),
        position: Event::example(id, at(5)).position(),
        magnitude: None,
        event_type: None,
        picks: Vec::new(),
    };
    let segments = ramp(length);
    Recording { event, segments }
}

#[track_caller]
fn assert_fails<T>(result: Result<T, Error>, words: &str) {
    let message = result.err().expect("an error").to_string();
    assert!(message.contains(words), "{message}");
    assert!(message.contains(STORE_FILE), "{message}");
}

#[test]
fn an_event_is_created_moved_and_deleted_and_the_log_remembers() {
    let (_folder, mut store) = fresh();
    let mut create = change(Action::Create, "a", 10);
    create.waveforms = ramp(9);
    let mut update = change(Action::Update, "a", 11);
    update.event.revision = 2;
    let changes = [create, change(Action::Create, "b", 10), update.clone()];
    let mut log = store.commit(&changes, None).unwrap();
    assert_eq!(store.event("a").unwrap().as_ref(), Some(&update.event));
    assert_eq!(store.between(at(11), at(12)).unwrap(), [update.event]);
    assert_eq!(store.between(at(10), at(11)).unwrap().len(), 1);
    assert_eq!(store.event_waveforms("a").unwrap(), ramp(9));

    let delete = change(Action::Delete, "a", 11);
    log.extend(store.commit(&[delete], None).unwrap());
    assert_eq!(store.event("a").unwrap(), None);
    assert_eq!(store.event_waveforms("a").unwrap(), []);
    assert!(store.was_used("a").unwrap() && !store.was_used("c").unwrap());
    assert_eq!(store.changes_after(0, usize::MAX).unwrap(), log);
    assert_eq!(store.changes_after(1, 2).unwrap(), log[1..3]);
    assert_eq!(store.changes_after(u64::MAX, 2).unwrap(), []);
}

#[test]
fn numbers_and_the_position_go_on_after_a_restart() {
    let (folder, mut store) = fresh();
    assert_eq!(store.position().unwrap(), None);
    let first = [change(Action::Create, "a", 1)];
    store.commit(&first, Some(at(5))).unwrap();
    store.commit(&[], Some(at(6))).unwrap();
    drop(store);
    let mut store = Store::open(&folder).unwrap();
    assert_eq!(store.commit(&first, None).unwrap()[0].seq, 2);
    assert_eq!(store.position().unwrap(), Some(at(6)));
}

#[test]
fn a_commit_that_fails_changes_nothing() {
    let (_folder, mut store) = fresh();
    let mut changes = [1, 2].map(|i| change(Action::Create, &format!("e{i}"), i));
    changes[1].event.cc = f64::NAN;
    assert_fails(store.commit(&changes, Some(at(5))), "`e2` cannot be stored");

    changes[1].event.cc = 0.5;
    changes[1].waveforms = ramp(100_000);
    store.db.pragma_update(None, "max_page_count", 50).unwrap();
    assert_fails(store.commit(&changes, Some(at(5))), "disk is full");
    assert_eq!(store.last_seq().unwrap(), 0);
    assert_eq!(store.position().unwrap(), None);

    store.db.pragma_update(None, "max_page_count", 999).unwrap();
    assert_eq!(store.commit(&changes, None).unwrap()[1].seq, 2);
}

#[test]
fn a_second_monitor_is_turned_away_until_the_first_ends() {
    let (folder, store) = fresh();
    let lock = store.lock_writer().unwrap();
    let second = Store::open(&folder).unwrap();
    assert_fails(second.lock_writer(), "another aftermatch");
    drop(lock);
    assert!(second.lock_writer().is_ok());
}

#[test]
fn a_long_write_stops_other_writers_but_no_reader() {
    let (folder, store) = fresh();
    store.db.execute_batch("BEGIN EXCLUSIVE").unwrap();
    let mut other = Store::open(&folder).unwrap();
    assert_eq!(other.last_seq().unwrap(), 0);
    other.db.busy_timeout(Duration::ZERO).unwrap();
    assert_fails(other.commit(&[], Some(at(1))), "locked");
}

#[test]
fn several_threads_can_create_one_store_at_once() {
    for _ in 0..5 {
        let folder = TempDir::new().unwrap();
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(|| assert_eq!(Store::open(&folder).unwrap().last_seq().unwrap(), 0));
            }
        });
    }
}

#[test]
fn a_newer_foreign_or_damaged_file_is_refused_untouched() {
    let altered = |sql: &str| {
        let (folder, store) = fresh();
        store.db.execute_batch(sql).unwrap();
        drop(store);
        fs::read(folder.path().join(STORE_FILE)).unwrap()
    };
    for (bytes, words) in [
        (altered("PRAGMA user_version = 99"), "format 99"),
        (altered("PRAGMA application_id = 0"), "not an aftermatch"),
        (b"id,time\n".repeat(200), "not an aftermatch"),
        (altered("")[..8192].to_vec(), "damaged"),
    ] {
        let folder = TempDir::new().unwrap();
        let path = folder.path().join(STORE_FILE);
        fs::write(&path, &bytes).unwrap();
        assert_fails(Store::open(&folder), words);
        assert!(fs::read(&path).unwrap() == bytes, "{words}");
    }
}

#[test]
fn an_upgrade_keeps_the_events_and_a_failed_one_is_undone() {
    let (folder, mut store) = fresh();
    let create = change(Action::Create, "a", 1);
    store.commit(&[create], None).unwrap();
    let upgrade = |more: &[&str]| schema::open(&store.path, &[schema::MIGRATIONS, more].concat());
    assert!(upgrade(&["DELETE FROM events", "nonsense"]).is_err());
    assert!(Store::open(&folder).is_ok());
    upgrade(&["CREATE TABLE later (x)"]).unwrap();
    assert!(store.event("a").unwrap().is_some());
    assert_fails(Store::open(&folder), "newer");
}

#[test]
fn templates_are_replaced_by_id_and_unpack_on_another_thread() {
    let (_folder, mut store) = fresh();
    let old = ["c", "b"].map(|id| (recording(id, 3), "old".to_owned()));
    store.put_templates(&old).unwrap();
    let new = (recording("b", 7), "new".to_owned());
    store.put_templates(&[new]).unwrap();

    let recipes = [("b", "new"), ("c", "old")].map(|(id, r)| (id.to_owned(), r.to_owned()));
    assert_eq!(store.template_recipes().unwrap(), BTreeMap::from(recipes));
    assert_eq!(store.template("a").unwrap(), None);
    let packed = store.packed_template("b").unwrap().unwrap();
    let unpacked = thread::spawn(move || packed.unpack()).join().unwrap();
    assert_eq!(unpacked.unwrap(), recording("b", 7));

    let damage = "UPDATE templates SET segments = substr(segments, 2)";
    store.db.execute_batch(damage).unwrap();
    assert_fails(store.template("c"), "samples of `c`");
}

#[test]
fn the_bank_summary_is_the_last_one_put() {
    let (_folder, mut store) = fresh();
    let bank = ["z", "y", "x"].map(|id| TemplateSummary {
        id: id.to_owned(),
        time: at(1),
        latitude: 1.0,
        longitude: 2.0,
        depth_km: 3.0,
        magnitude: None,
        event_type: None,
        stations: 4,
        channels: 12,
        snr: 5.5,
    });
    store.put_bank_summary(&bank).unwrap();
    store.put_bank_summary(&bank[1..]).unwrap();
    assert_eq!(store.bank_summary().unwrap(), bank[1..]);
}
