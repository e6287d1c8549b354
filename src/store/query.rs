//! Searching the events, a page at a time.

use std::fmt;
use std::str::FromStr;

use rusqlite::params_from_iter;
use rusqlite::types::Value;

use super::{Error, Store, from_json};
use crate::domain::{Event, Status, Time};

/// A condition that fewer events than this meet is answered from its index, and the result
/// sorted. For a commoner one, walking back through time fills a page sooner.
const RARE_EVENTS: u32 = 5000;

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
        format!("INDEXED BY events_by_{}", self.column)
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
        let conditions = filter.conditions();
        let index = self.best_index(filter, &conditions)?;
        let (ceiling_ns, ceiling_id) = filter.ceiling();
        let from_ns = filter.from.unwrap_or(Time::MIN).nanos();
        let limit = filter.limit.unwrap_or(u32::MAX);

        let mut tests = "time_ns >= ? AND (time_ns, id) < (?, ?)".to_owned();
        let mut values = Vec::from([from_ns, ceiling_ns].map(Value::Integer));
        values.push(ceiling_id.to_owned().into());
        for condition in conditions {
            tests = format!("{tests} AND {}", condition.sql);
            values.extend(condition.values);
        }
        // One more than asked for tells whether another page follows.
        values.push(Value::Integer(i64::from(limit) + 1));
        let order = "ORDER BY time_ns DESC, id DESC";
        let sql = format!(
            "SELECT event
             FROM (SELECT time_ns, id, seq FROM events {index} WHERE {tests} {order} LIMIT ?)
             CROSS JOIN changes USING (seq) {order}"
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

    /// SQLite cannot know which bounds are rare without statistics, which go stale, so we count.
    fn best_index(&self, filter: &EventFilter, conditions: &[Condition]) -> Result<String, Error> {
        for condition in conditions {
            let (index, test) = (condition.index(), &condition.sql);
            let sql =
                format!("SELECT 1 FROM events {index} WHERE {test} LIMIT 1 OFFSET {RARE_EVENTS}");
            let values = params_from_iter(&condition.values);
            if self.row(&sql, values, |_| Ok(()))?.is_none() {
                return Ok(index);
            }
        }
        // One template's entries are already in time order, as the table's own rows are.
        let index = match filter.template {
            Some(_) => "events_by_template",
            None => "sqlite_autoindex_events_2",
        };
        Ok(format!("INDEXED BY {index}"))
    }
}
