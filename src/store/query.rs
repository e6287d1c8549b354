//! Searching the events, a page at a time.

use std::fmt;
use std::str::FromStr;

use rusqlite::params_from_iter;
use rusqlite::types::Value;

use super::{Error, Store, from_json};
use crate::domain::{Event, Status, Time};

/// SQLite's name for the `events` table itself, which is in time order.
const BY_TIME: &str = "sqlite_autoindex_events_2";

/// How many rows a search spends on each way of finding a page. SQLite cannot choose between them
/// without statistics, which go stale, and which miss that earthquakes cluster in time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Effort {
    /// The newest events are tried first; most filters fill a page from them.
    pub newest: u32,
    /// Failing that, a condition that no more than this many meet is answered from its index.
    pub rare: u32,
}

/// A row costs about 0.2 µs, so that both steps fit in the 50 ms that a page may take.
const EFFORT: Effort = Effort {
    newest: 10_000,
    rare: 100_000,
};

/// Which events to list. Bounds are inclusive, except for `to`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct EventFilter {
    pub from: Option<Time>,
    pub to: Option<Time>,
    pub min_latitude: Option<f64>,
    pub max_latitude: Option<f64>,
    /// When greater than `max_longitude`, the box crosses the antimeridian.
    pub min_longitude: Option<f64>,
    pub max_longitude: Option<f64>,
    pub min_depth_km: Option<f64>,
    pub max_depth_km: Option<f64>,
    /// Either bound leaves out the events that have no magnitude.
    pub min_magnitude: Option<f64>,
    pub max_magnitude: Option<f64>,
    pub template: Option<String>,
    pub status: Option<Status>,
    /// The `next` of the page before.
    pub cursor: Option<Cursor>,
    /// The most events on the page; `None` gives them all.
    pub limit: Option<u32>,
}

/// Events, newest first.
#[derive(Clone, Debug, PartialEq)]
pub struct Page {
    pub events: Vec<Event>,
    /// Absent on the last page.
    pub next: Option<Cursor>,
}

/// Where a page ended. It stays valid whatever is added or deleted meanwhile.
#[derive(Clone, Debug, PartialEq)]
pub struct Cursor {
    time_ns: i64,
    id: String,
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}", self.time_ns, self.id)
    }
}

impl FromStr for Cursor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cursor = text.split_once('_').and_then(|(time_ns, id)| {
            Some(Self {
                time_ns: time_ns.parse().ok()?,
                id: id.to_owned(),
            })
        });
        cursor.ok_or_else(|| format!("`{text}` is not the `next` of an earlier page"))
    }
}

/// A test on one column, which the index `events_by_<column>` serves.
struct Condition {
    column: &'static str,
    sql: String,
    values: Vec<Value>,
}

impl Condition {
    fn equal(column: &'static str, value: Option<String>) -> Option<Self> {
        Some(Self {
            column,
            values: vec![value?.into()],
            sql: format!("{column} = ?"),
        })
    }

    fn within(column: &'static str, min: Option<f64>, max: Option<f64>) -> Option<Self> {
        min.or(max)?;
        let (min, max) = (min.unwrap_or(f64::MIN), max.unwrap_or(f64::MAX));
        let wraps = column == "longitude" && min > max;
        let joint = if wraps { "OR" } else { "AND" };
        Some(Self {
            column,
            sql: format!("({column} >= ? {joint} {column} <= ?)"),
            values: vec![Value::Real(min), Value::Real(max)],
        })
    }

    fn index(&self) -> String {
        format!("events_by_{}", self.column)
    }
}

impl EventFilter {
    fn conditions(&self) -> Vec<Condition> {
        let conditions = [
            Condition::equal("template", self.template.clone()),
            Condition::equal("status", self.status.map(|status| status.to_string())),
            Condition::within("magnitude", self.min_magnitude, self.max_magnitude),
            Condition::within("latitude", self.min_latitude, self.max_latitude),
            Condition::within("longitude", self.min_longitude, self.max_longitude),
            Condition::within("depth_km", self.min_depth_km, self.max_depth_km),
        ];
        conditions.into_iter().flatten().collect()
    }

    /// The key, as (time, id), below which the page begins. No id sorts before the empty one.
    fn ceiling(&self) -> (i64, &str) {
        let to = (self.to.unwrap_or(Time::MAX).nanos(), "");
        let cursor = self.cursor.as_ref();
        cursor.map_or(to, |cursor| to.min((cursor.time_ns, &cursor.id)))
    }
}

impl Store {
    pub fn events(&self, filter: &EventFilter) -> Result<Page, Error> {
        self.search(filter, EFFORT)
    }

    /// The effort changes only the time taken, never the page.
    pub(super) fn search(&self, filter: &EventFilter, effort: Effort) -> Result<Page, Error> {
        let from_ns = filter.from.unwrap_or(Time::MIN).nanos();
        let sql = "SELECT time_ns FROM events WHERE time_ns > ? AND time_ns <= ?
                   ORDER BY time_ns DESC LIMIT 1 OFFSET ?";
        let bounds = (from_ns, filter.ceiling().0, effort.newest);
        let recent_ns = self.row(sql, bounds, |row| Ok(row.get(0)?))?;
        let page = self.page(filter, recent_ns.unwrap_or(from_ns), BY_TIME)?;
        if recent_ns.is_none() || page.next.is_some() {
            return Ok(page);
        }
        self.page(filter, from_ns, &self.best_index(filter, effort.rare)?)
    }

    fn best_index(&self, filter: &EventFilter, rare: u32) -> Result<String, Error> {
        for condition in filter.conditions() {
            let (index, test) = (condition.index(), &condition.sql);
            let sql = format!(
                "SELECT 1 FROM events INDEXED BY {index} WHERE {test} LIMIT 1 OFFSET {rare}"
            );
            let values = params_from_iter(&condition.values);
            if self.row(&sql, values, |_| Ok(()))?.is_none() {
                return Ok(index);
            }
        }
        // One template's entries are in time order too, and are fewer.
        let by_template = filter.template.as_ref().map(|_| "events_by_template");
        Ok(by_template.unwrap_or(BY_TIME).to_owned())
    }

    fn page(&self, filter: &EventFilter, from_ns: i64, index: &str) -> Result<Page, Error> {
        let (ceiling_ns, ceiling_id) = filter.ceiling();
        let limit = filter.limit.unwrap_or(u32::MAX);
        let mut tests = "time_ns >= ? AND (time_ns, id) < (?, ?)".to_owned();
        let mut values = Vec::from([from_ns, ceiling_ns].map(Value::Integer));
        values.push(ceiling_id.to_owned().into());
        for condition in filter.conditions() {
            tests = format!("{tests} AND {}", condition.sql);
            values.extend(condition.values);
        }
        // One more than asked for tells whether another page follows.
        values.push(Value::Integer(i64::from(limit) + 1));
        let order = "ORDER BY time_ns DESC, id DESC";
        let sql = format!(
            "SELECT event
             FROM (SELECT time_ns, id FROM events INDEXED BY {index} WHERE {tests} {order} LIMIT ?)
             CROSS JOIN events USING (time_ns, id) CROSS JOIN changes USING (seq) {order}"
        );
        let mut events: Vec<Event> = self.rows(&sql, params_from_iter(values), from_json)?;

        let more = events.len() > limit as usize;
        events.truncate(limit as usize);
        let next = events.last().filter(|_| more).map(|last| Cursor {
            time_ns: last.time.nanos(),
            id: last.id.clone(),
        });
        Ok(Page { events, next })
    }
}
