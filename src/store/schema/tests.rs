//! A store of every released format opens, and nothing in it is lost.
//!
//! `fixtures/format-N.sqlite.gz` is written by a released build of format N, and is never changed
//! afterwards. Format 2 was written by commit 6a847d9. For a new format, make `fixtures/make.py`
//! fill any new tables, compare them here, and run:
//!
//! ```sh
//! cargo build --release
//! python3 src/store/fixtures/make.py target/release/aftermatch \
//!     src/store/fixtures/format-N.sqlite.gz
//! ```

use std::collections::BTreeSet;
use std::fs::File;

use aftermatch_core::{Review, Time};
use rusqlite::types::{FromSql, ValueRef};
use serde::Serialize;
use serde_json::{Value, json};

use super::*;
use crate::store::query::{Index, Order, Search, Selection};
use crate::store::{STORE_FILE, Store, unpack_samples};

#[test]
fn a_store_of_every_released_format_opens_with_everything_in_it() {
    for format in 1..=MIGRATIONS.len() {
        let name = format!("src/store/fixtures/format-{format}.sqlite.gz");
        let packed = File::open(Path::new(env!("CARGO_MANIFEST_DIR")).join(&name));
        let packed = packed.unwrap_or_else(|_| panic!("make {name}, as {} describes", file!()));
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join(STORE_FILE);
        std::io::copy(
            &mut flate2::read::GzDecoder::new(packed),
            &mut File::create(&path).unwrap(),
        )
        .unwrap();

        // The copy is upgraded, and the original is not.
        let copy = folder.path().join("copy");
        Store::back_up(folder.path(), &copy).unwrap();
        let store = Store::open(copy).unwrap();
        let mut fixture = Fixture {
            db: Connection::open(path).unwrap(),
            compared: BTreeSet::new(),
        };
        assert_eq!(recognise(&fixture.db, MIGRATIONS).unwrap(), format);
        assert_eq!(recognise(&store.db, MIGRATIONS).unwrap(), MIGRATIONS.len());

        compare_events(&mut fixture, &store);
        compare_templates(&mut fixture, &store);
        compare_repeaters(&mut fixture, &store);
        compare_samples(&mut fixture, &store);
        if format >= 2 {
            compare_verdicts_and_commit_times(&mut fixture, &store);
            compare_alerts(&mut fixture, &store);
            compare_bank(&mut fixture, &store);
            compare_backlog(&mut fixture, &store);
        }
        let tables =
            fixture.column::<String>("SELECT name FROM sqlite_schema WHERE type = 'table'");
        assert_eq!(fixture.compared, BTreeSet::from_iter(tables), "{name}");
    }
}

/// A fixture in its original format, read with plain SQL.
struct Fixture {
    db: Connection,
    /// The tables that have been compared so far.
    compared: BTreeSet<String>,
}

impl Fixture {
    /// The first column of the query's result, which must not be empty.
    fn column<T: FromSql>(&self, sql: &str) -> Vec<T> {
        let mut statement = self.db.prepare(sql).unwrap();
        let rows = statement.query_map([], |row| row.get(0)).unwrap();
        let rows: Vec<T> = rows.map(Result::unwrap).collect();
        assert!(!rows.is_empty(), "the fixture has nothing for {sql}");
        rows
    }

    /// Asserts that `actual` has the rows of `SELECT columns FROM table clauses`, and that there
    /// are some. A row of several columns is compared with a tuple.
    #[track_caller]
    fn compare<T: Serialize>(
        &mut self,
        table: &str,
        columns: &str,
        clauses: &str,
        actual: impl IntoIterator<Item = T>,
    ) {
        self.compared.insert(table.to_owned());
        let sql = format!("SELECT {columns} FROM {table} {clauses}");
        let mut statement = self.db.prepare(&sql).unwrap();
        let width = statement.column_count();
        let rows = statement.query_map([], |row| {
            let cell = |index: usize| cell_to_json(row.get_ref(index).unwrap());
            Ok(match width {
                1 => cell(0),
                _ => Value::Array((0..width).map(cell).collect()),
            })
        });
        let rows: Vec<Value> = rows.unwrap().map(Result::unwrap).collect();
        assert!(!rows.is_empty(), "the fixture has nothing for {sql}");
        let expected = Value::Array(rows);
        let actual = serde_json::to_string(&Vec::from_iter(actual)).unwrap();
        let actual: Value = serde_json::from_str(&actual).unwrap();
        assert!(
            includes(&actual, &expected),
            "{sql}\n{expected}\nbecame\n{actual}"
        );
    }
}

/// Text that holds a JSON object is parsed.
fn cell_to_json(cell: ValueRef<'_>) -> Value {
    match cell {
        ValueRef::Null => Value::Null,
        ValueRef::Integer(number) => json!(number),
        ValueRef::Real(number) => json!(number),
        ValueRef::Text(text) if text.starts_with(b"{") => serde_json::from_slice(text).unwrap(),
        _ => json!(cell.as_str().unwrap()),
    }
}

/// Whether `new` equals `old`, apart from fields that a later format has added.
fn includes(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(_), Value::Object(old)) => {
            old.iter().all(|(key, old)| includes(&new[key], old))
        }
        (Value::Array(new), Value::Array(old)) => {
            new.len() == old.len() && new.iter().zip(old).all(|(new, old)| includes(new, old))
        }
        _ => new == old,
    }
}

fn compare_events(fixture: &mut Fixture, store: &Store) {
    let log = store.changes_after(0, usize::MAX).unwrap();
    let log = log
        .iter()
        .map(|change| (change.seq, &change.event.id, change.action, &change.event));
    fixture.compare(
        "changes",
        "seq, event_id, action, event",
        "ORDER BY seq",
        log,
    );

    let events = store.between(Time::MIN, Time::MAX).unwrap();
    fixture.compare(
        "events",
        "event",
        "JOIN changes USING (seq) ORDER BY time_ns, id",
        events,
    );

    let briefs = store.briefs(u32::MAX).unwrap().into_iter().rev();
    fixture.compare(
        "events",
        "time_ns, id, latitude, longitude, depth_km, magnitude, template, status",
        "ORDER BY time_ns, id",
        briefs.map(|event| {
            (
                event.time.nanos(),
                event.id,
                event.latitude,
                event.longitude,
                event.depth_km,
                event.magnitude,
                event.template,
                event.status,
            )
        }),
    );

    let position = store.position().unwrap();
    fixture.compare("position", "time_ns", "", position.map(Time::nanos));
}

fn compare_templates(fixture: &mut Fixture, store: &Store) {
    let recipes = store.template_recipes().unwrap();
    let templates = recipes
        .iter()
        .map(|(id, recipe)| (id, recipe, store.template(id).unwrap().unwrap().event));
    fixture.compare("templates", "id, recipe, event", "ORDER BY id", templates);

    let summary = store.bank_summary().unwrap();
    fixture.compare("bank_summary", "template", "ORDER BY place", summary);
}

fn compare_repeaters(fixture: &mut Fixture, store: &Store) {
    let undetected = "WHERE event NOT NULL ORDER BY name";
    let names = fixture.column::<String>(&format!("SELECT name FROM catalog_events {undetected}"));
    let events = names.iter().map(|name| store.named(name).unwrap());
    fixture.compare("catalog_events", "event", undetected, events);

    let mut members = Vec::new();
    for family in store.families().unwrap() {
        for (name, time) in family.events.iter().zip(&family.times) {
            members.push((name.clone(), family.family.clone(), time.nanos()));
        }
    }
    members.sort();
    fixture.compare(
        "repeaters",
        "name, family, time_ns",
        "ORDER BY name",
        members,
    );
}

/// Unpacking also checks the CRC that the released build wrote.
fn compare_samples(fixture: &mut Fixture, store: &Store) {
    let stored = |table: &str, key: &str, id: &str| {
        let sql = format!("SELECT segments FROM {table} WHERE {key} = '{id}'");
        let segments = unpack_samples(id, &fixture.column::<Vec<u8>>(&sql)[0]).unwrap();
        assert_eq!(segments.len(), 9, "three stations of three channels");
        segments
    };
    for id in fixture.column::<String>("SELECT id FROM templates") {
        let segments = store.template(&id).unwrap().unwrap().segments;
        assert!(segments == stored("templates", "id", &id), "{id}");
    }
    for id in fixture.column::<String>("SELECT event_id FROM event_waveforms") {
        let segments = store.event_waveforms(&id).unwrap();
        assert!(
            segments == stored("event_waveforms", "event_id", &id),
            "{id}"
        );
    }
    fixture.compared.insert("event_waveforms".to_owned());
}

/// A search filters by the `verdicts` table, and returns the time of each event's last change.
fn compare_verdicts_and_commit_times(fixture: &mut Fixture, store: &Store) {
    let search = Search {
        selection: Selection {
            verdict: Some(vec![Some(Review::Confirmed), Some(Review::Rejected)]),
            ..Selection::default()
        },
        order: Order::Oldest,
        limit: 100,
        ..Search::default()
    };
    let page = Index::default().search(store, &search).unwrap();
    let found = store.found(&page).unwrap().into_iter();
    fixture.compare(
        "verdicts",
        "id, verdict, updated_ns",
        "JOIN events USING (id) ORDER BY time_ns",
        found.map(|(event, updated)| (event.id, event.verdict, updated.map(Time::nanos))),
    );
}

fn compare_alerts(fixture: &mut Fixture, store: &Store) {
    let news = store.news(0, store.last_seq().unwrap()).unwrap();
    fixture.compare(
        "news",
        "seq, (changes.committed_ns - news.committed_ns) / 1e9",
        "JOIN changes USING (event_id) ORDER BY seq",
        news.iter().map(|news| (news.change.seq, news.age_s)),
    );

    fixture.compare("alert_cursor", "seq", "", [store.alert_cursor().unwrap()]);

    let mut states = Vec::new();
    for rule in fixture.column::<String>("SELECT DISTINCT rule FROM alert_causes ORDER BY rule") {
        let sql = format!("SELECT cause FROM alert_causes WHERE rule = '{rule}' ORDER BY cause");
        for cause in fixture.column::<String>(&sql) {
            states.push(store.told(&rule, &cause).unwrap());
        }
    }
    fixture.compare("alert_causes", "told", "ORDER BY rule, cause", states);

    let (alerts, deliveries): (Vec<_>, Vec<_>) =
        store.alerts(u32::MAX).unwrap().into_iter().unzip();
    fixture.compare("alerts", "alert", "ORDER BY number", alerts);
    fixture.compare(
        "deliveries",
        "webhook, state, attempts, last_error",
        "ORDER BY number, webhook",
        deliveries.into_iter().flatten().map(|delivery| {
            (
                delivery.webhook,
                delivery.state,
                delivery.attempts,
                delivery.last_error,
            )
        }),
    );
}

fn compare_bank(fixture: &mut Fixture, store: &Store) {
    fixture.compare("bank", "entry", "ORDER BY id", store.entries().unwrap());
    fixture.compare(
        "bank_version",
        "version",
        "",
        [store.bank_version().unwrap()],
    );
    let unwatched = BTreeSet::from_iter(store.unwatched().unwrap());
    fixture.compare("unwatched", "id", "ORDER BY id", unwatched);
}

fn compare_backlog(fixture: &mut Fixture, store: &Store) {
    fixture.compare(
        "rescans",
        "number, cause, template, from_ns, until_ns, reached_ns, is_taken",
        "ORDER BY number",
        store.jobs().unwrap().into_iter().map(|job| {
            let rescan = job.rescan;
            (
                job.number,
                rescan.cause,
                rescan.template,
                rescan.from.nanos(),
                rescan.until.nanos(),
                rescan.reached.nanos(),
                u8::from(job.is_taken),
            )
        }),
    );

    let holes = store.due_holes(Time::MAX, u32::MAX).unwrap();
    fixture.compare(
        "holes",
        "number, channel, from_ns, until_ns, due_ns, attempts, missing_s",
        "ORDER BY due_ns",
        holes.iter().map(|hole| {
            (
                hole.number,
                hole.channel.to_string(),
                hole.times.start.nanos(),
                hole.times.end.nanos(),
                hole.due.nanos(),
                hole.attempts,
                hole.missing_s,
            )
        }),
    );
}
