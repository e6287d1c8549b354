//! Searching the events, a page at a time.

mod index;
mod select;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use aftermatch_core::MagnitudeType;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use utoipa::IntoParams;

pub use index::Index;

use super::{Error, Store, from_json};
use aftermatch_core::{Event, Review, Status, Time};

/// What both lists and the stream select events by. Bounds are inclusive.
#[derive(Clone, Debug, Default, PartialEq, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Selection {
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
    /// A template's catalogue id.
    pub template: Option<String>,
    #[param(inline)]
    pub status: Option<Status>,
    /// Any of `confirmed`, `rejected` and `none`, with commas between.
    #[param(value_type = Option<String>)]
    pub verdict: Option<Vec<Option<Review>>>,
}

impl Selection {
    pub fn admits(&self, event: &Event) -> bool {
        let bounds = self.bounds();
        bounds.contains(
            [event.latitude, event.longitude, event.depth_km],
            event.magnitude,
        ) && (self.template.as_ref()).is_none_or(|template| *template == event.template)
            && self.admits_state(event.status, event.verdict)
    }

    fn admits_state(&self, status: Status, verdict: Option<Review>) -> bool {
        self.status.is_none_or(|wanted| wanted == status)
            && (self.verdict.as_ref()).is_none_or(|wanted| wanted.contains(&verdict))
    }

    fn bounds(&self) -> Bounds {
        let min = [
            self.min_latitude,
            self.min_longitude,
            self.min_depth_km,
            self.min_magnitude,
        ];
        let max = [
            self.max_latitude,
            self.max_longitude,
            self.max_depth_km,
            self.max_magnitude,
        ];
        Bounds {
            min: min.map(|bound| bound.unwrap_or(f64::MIN)),
            max: max.map(|bound| bound.unwrap_or(f64::MAX)),
            needs_magnitude: self.min_magnitude.or(self.max_magnitude).is_some(),
        }
    }
}

/// Inclusive bounds on latitude, longitude, depth and magnitude, in that order.
struct Bounds {
    min: [f64; 4],
    max: [f64; 4],
    needs_magnitude: bool,
}

impl Bounds {
    /// Uses `&` and `|` to avoid branches, which the CPU would mispredict when the bounds are
    /// broad.
    #[inline]
    fn contains(&self, [latitude, longitude, depth_km]: [f64; 3], magnitude: Option<f64>) -> bool {
        let Self { min, max, .. } = self;
        let within = |i: usize, value: f64| (min[i] <= value) & (value <= max[i]);
        let (is_east, is_west) = (min[1] <= longitude, longitude <= max[1]);
        let wraps = min[1] > max[1];
        within(0, latitude)
            & (is_east & is_west | wraps & (is_east | is_west))
            & within(2, depth_km)
            & (!self.needs_magnitude | within(3, magnitude.unwrap_or(f64::NAN)))
    }
}

/// Which events to list, and in which order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Search {
    pub selection: Selection,
    /// The magnitude that the selection's bounds test, if it is not the preferred one.
    pub magnitude_type: Option<MagnitudeType>,
    pub from: Option<Time>,
    /// Exclusive.
    pub to: Option<Time>,
    pub ring: Option<Ring>,
    /// The accepted values of [`Event::stated_type`]. `unknown` matches an event without a type.
    pub types: Option<Vec<String>>,
    pub id: Option<String>,
    /// A wall-clock time. An event that format 1 stored counts as updated at its origin time.
    pub updated_after: Option<Time>,
    pub order: Order,
    /// The `next` of the page before.
    pub cursor: Option<Cursor>,
    /// The number of matching events to skip.
    pub skip: u32,
    /// The maximum number of events on the page.
    pub limit: u32,
}

/// The area between two angular distances from a point, on a sphere.
#[derive(Clone, Debug, PartialEq)]
pub struct Ring {
    pub latitude: f64,
    pub longitude: f64,
    pub radii_deg: RangeInclusive<f64>,
}

/// The order of a search's results. When ordered by magnitude, the newer of two equal events comes
/// first, and events without a magnitude come last.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Order {
    #[default]
    Newest,
    Oldest,
    Largest,
    Smallest,
}

/// One page of a search's results. [`Store::found`] reads its events.
#[derive(Clone, Debug, PartialEq)]
pub struct Page {
    /// For each event, the number of the change that holds its JSON.
    seqs: Vec<i64>,
    /// Absent on the last page.
    pub next: Option<Cursor>,
    /// The last change that the search took into account.
    pub seq: u64,
}

/// An event's sort key: results are in ascending order of these fields. It also marks the end of a
/// page, and stays valid when events are added or deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    magnitude_key: i32,
    time_key: i64,
    id_hash: u32,
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}_{}_{}",
            self.magnitude_key, self.time_key, self.id_hash
        )
    }
}

#[derive(Debug, PartialEq, thiserror::Error)]
#[error("`{0}` is not the `next` of an earlier page")]
pub struct ParseCursorError(String);

impl FromStr for Cursor {
    type Err = ParseCursorError;

    fn from_str(text: &str) -> Result<Self, ParseCursorError> {
        let mut parts = text.splitn(3, '_');
        let mut parse = || {
            Some(Self {
                magnitude_key: parts.next()?.parse().ok()?,
                time_key: parts.next()?.parse().ok()?,
                id_hash: parts.next()?.parse().ok()?,
            })
        };
        parse().ok_or_else(|| ParseCursorError(text.to_owned()))
    }
}

impl Store {
    /// The page's events as the search saw them, each with the time of its last change if that is
    /// known.
    pub fn found(&self, page: &Page) -> Result<Vec<(Event, Option<Time>)>, Error> {
        self.found_as(page)
    }

    /// The page's events as their stored JSON, which is much faster than parsing them.
    pub fn found_json(&self, page: &Page) -> Result<Vec<Box<RawValue>>, Error> {
        Ok(self.found_as(page)?.into_iter().map(|it| it.0).collect())
    }

    fn found_as<T: DeserializeOwned>(&self, page: &Page) -> Result<Vec<(T, Option<Time>)>, Error> {
        let sql = "SELECT event, committed_ns FROM json_each(?) AS page
                   CROSS JOIN changes ON seq = page.value";
        self.rows(sql, [format!("{:?}", page.seqs)], |row| {
            let committed_ns: Option<i64> = row.get(1)?;
            Ok((from_json(row)?, committed_ns.map(Time::from_nanos)))
        })
    }
}
