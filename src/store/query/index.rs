//! An in-memory index of the fields by which events are searched.
//!
//! No SQLite index helps with several broad conditions that few events meet together, and SQLite
//! takes 100 ms to test a million rows. A pass over this index takes a fraction of that for any
//! search.

use std::collections::HashMap;

use aftermatch_core::{MagnitudeType, Review, Status, Time};
use rusqlite::{Connection, OptionalExtension};

use super::select::select;
use super::{Cursor, Order, Page, Ring, Search};
use crate::store::{Cause, Error, Store, parse_variant};

const STATUSES: [Status; 2] = [Status::Preliminary, Status::Final];
const VERDICTS: [Option<Review>; 3] = [None, Some(Review::Confirmed), Some(Review::Rejected)];

/// The index of one store, updated from its log of changes. It takes 96 bytes per event.
#[derive(Default)]
pub struct Index {
    /// The number of the last change that has been indexed.
    seq: i64,
    /// In the order of their changes.
    rows: Vec<Row>,
    /// The number of rows that a later change has replaced, and that have not been removed yet.
    stale: usize,
    templates: Interner,
    types: Interner,
    /// Whether the rows have their ML and their magnitude's type. Those are read from each event's
    /// JSON, which is slow, and so only once a search has asked for them.
    has_magnitude_types: bool,
}

struct Row {
    seq: i64,
    time_ns: i64,
    updated_ns: i64,
    /// Latitude, longitude and depth.
    place: [f64; 3],
    /// NaN for none.
    magnitude: f64,
    /// ML, or NaN for none.
    local: f64,
    /// Whether `magnitude` is ML.
    is_local: bool,
    direction: [f32; 3],
    id_hash: u32,
    template: u32,
    stated_type: u32,
    /// The [`state_bit`], or 0 if the row is stale.
    state: u8,
}

fn state_bit(status: Status, verdict: Option<Review>) -> u8 {
    1 << (3 * status as u8 + verdict.map_or(2, |verdict| verdict as u8))
}

/// The unit vector from the Earth's centre. Single precision is accurate to a metre.
fn direction(latitude: f64, longitude: f64) -> [f32; 3] {
    let (north, equatorial) = latitude.to_radians().sin_cos();
    let (east, greenwich) = longitude.to_radians().sin_cos();
    [equatorial * greenwich, equatorial * east, north].map(|part| part as f32)
}

/// Gives each distinct string a number, counting from 0.
#[derive(Default)]
struct Interner(HashMap<String, u32>);

impl Interner {
    fn number(&mut self, word: &str) -> u32 {
        let next = self.0.len() as u32;
        (self.0.get(word).copied()).unwrap_or_else(|| *self.0.entry(word.into()).or_insert(next))
    }

    /// For each number, whether its string is in `wanted`. `None` selects all.
    fn mask(&self, wanted: Option<&[String]>) -> Vec<bool> {
        let mut mask = vec![wanted.is_none(); self.0.len()];
        let numbers = wanted.into_iter().flatten().filter_map(|it| self.0.get(it));
        numbers.for_each(|&number| mask[number as usize] = true);
        mask
    }
}

impl Index {
    /// Indexes the changes committed since the last call. [`Self::search`] does this too.
    pub fn refresh(&mut self, store: &Store) -> Result<(), Error> {
        store.read(|db| self.catch_up(&*db.unchecked_transaction()?))
    }

    pub fn search(&mut self, store: &Store, search: &Search) -> Result<Page, Error> {
        if search.magnitude_type.is_some() && !self.has_magnitude_types {
            *self = Self {
                has_magnitude_types: true,
                ..Self::default()
            };
        }
        let rows = store.read(|db| {
            let snapshot = db.unchecked_transaction()?;
            self.catch_up(&snapshot)?;
            let Some(id) = &search.id else {
                return Ok(0..self.rows.len());
            };
            let mut statement = snapshot.prepare_cached("SELECT seq FROM events WHERE id = ?")?;
            let seq = statement.query_row([id], |row| row.get(0)).optional()?;
            Ok((seq.and_then(|seq| self.position(seq))).map_or(0..0, |at| at..at + 1))
        })?;
        let (rows, matches) = (&self.rows[rows], self.matcher(search));
        let rank = |row: &Row| row.rank(search.order);
        let is_wanted = |row: &Row| matches(row) & (Some(rank(row)) > search.cursor);
        // One more than asked for tells whether another page follows.
        let (skip, limit) = (search.skip as usize, search.limit as usize);
        let mut page = select(rows, rank, is_wanted, skip..skip + limit + 1);
        let has_more = page.len() > limit;
        page.truncate(limit);
        Ok(Page {
            seqs: page.iter().map(|&(_, row)| row.seq).collect(),
            next: page.last().filter(|_| has_more).map(|&(rank, _)| rank),
            seq: self.seq.cast_unsigned(),
        })
    }

    fn matcher(&self, search: &Search) -> impl Fn(&Row) -> bool {
        let Search { selection, .. } = search;
        let bounds = selection.bounds();
        let magnitude_type = search.magnitude_type;
        let states = STATUSES.iter().flat_map(|&s| VERDICTS.map(|v| (s, v)));
        let states = states.filter(|&(s, v)| selection.admits_state(s, v));
        let states: u8 = states.map(|(s, v)| state_bit(s, v)).sum();
        let template = selection.template.as_ref().map(std::slice::from_ref);
        let templates = self.templates.mask(template);
        let types = self.types.mask(search.types.as_deref());
        let from_ns = search.from.unwrap_or(Time::MIN).nanos();
        let to_ns = search.to.unwrap_or(Time::MAX).nanos();
        let updated_ns = search.updated_after.unwrap_or(Time::MIN).nanos();
        let (centre, [nearest, furthest]) = chords(search.ring.as_ref());
        move |row| {
            let squared: f32 = (0..3).map(|i| (row.direction[i] - centre[i]).powi(2)).sum();
            let magnitude = match magnitude_type {
                Some(MagnitudeType::Local) => row.local,
                Some(MagnitudeType::Relative) if row.is_local => f64::NAN,
                _ => row.magnitude,
            };
            bounds.contains(row.place, Some(magnitude))
                & (row.state & states != 0)
                & templates[row.template as usize]
                & types[row.stated_type as usize]
                & (from_ns <= row.time_ns)
                & (row.time_ns < to_ns)
                & (updated_ns < row.updated_ns)
                & (nearest <= squared)
                & (squared <= furthest)
        }
    }

    fn position(&self, seq: i64) -> Option<usize> {
        self.rows.binary_search_by_key(&seq, |row| row.seq).ok()
    }

    /// `db` must be in a transaction. A failure leaves the index as it was.
    fn catch_up(&mut self, db: &Connection) -> Result<(), Cause> {
        let mut newest = db.prepare_cached("SELECT coalesce(max(seq), 0) FROM changes")?;
        let newest: i64 = newest.query_one([], |row| row.get(0))?;
        if newest <= self.seq {
            return Ok(());
        }
        let (typed, source) = match self.has_magnitude_types {
            true => (
                "event ->> 'magnitude_local', event ->> 'magnitude_type' IS 'ML'",
                "events CROSS JOIN changes USING (seq)",
            ),
            false => ("NULL, FALSE", "events"),
        };
        let columns = &format!(
            "SELECT seq, time_ns, coalesce(updated_ns, time_ns), latitude, longitude, depth_km,
                 magnitude, id, template, coalesce(stated_type, 'unknown'), status, verdict, {typed}
             FROM {source} LEFT JOIN verdicts USING (id)"
        );
        let (mut new_rows, replaced) = if self.seq == 0 {
            (self.read_rows(db, columns, &[])?, Vec::new())
        } else {
            let changed = "SELECT DISTINCT event_id FROM changes NOT INDEXED WHERE seq > ?1";
            let mut replaced = db.prepare_cached(&format!(
                "SELECT (SELECT coalesce(max(seq), 0) FROM changes
                         WHERE event_id = changed.event_id AND seq <= ?1)
                 FROM ({changed}) AS changed"
            ))?;
            let replaced = replaced.query_map([self.seq], |row| row.get(0))?;
            let sql = format!("{columns} WHERE id IN ({changed})");
            let replaced = replaced.collect::<Result<Vec<i64>, _>>()?;
            (self.read_rows(db, &sql, &[self.seq])?, replaced)
        };
        for seq in replaced {
            if let Some(at) = self.position(seq) {
                self.rows[at].state = 0;
                self.stale += 1;
            }
        }
        if self.stale > self.rows.len() / 8 {
            self.rows.retain(|row| row.state != 0);
            self.stale = 0;
        }
        new_rows.sort_unstable_by_key(|row| row.seq);
        match self.rows.is_empty() {
            true => self.rows = new_rows,
            false => self.rows.extend(new_rows),
        }
        self.seq = newest;
        Ok(())
    }

    fn read_rows(&mut self, db: &Connection, sql: &str, values: &[i64]) -> Result<Vec<Row>, Cause> {
        let mut statement = db.prepare_cached(sql)?;
        let rows = statement.query_and_then(rusqlite::params_from_iter(values), |row| {
            let word = |i| Ok::<_, rusqlite::Error>(row.get_ref(i)?.as_str()?);
            let place = [row.get(3)?, row.get(4)?, row.get(5)?];
            let verdict: Option<String> = row.get(11)?;
            let verdict = verdict.as_deref().map(parse_variant).transpose()?;
            Ok(Row {
                seq: row.get(0)?,
                time_ns: row.get(1)?,
                updated_ns: row.get(2)?,
                place,
                magnitude: row.get::<_, Option<f64>>(6)?.unwrap_or(f64::NAN),
                local: row.get::<_, Option<f64>>(12)?.unwrap_or(f64::NAN),
                is_local: row.get(13)?,
                direction: direction(place[0], place[1]),
                id_hash: crc32c::crc32c(word(7)?.as_bytes()),
                template: self.templates.number(word(8)?),
                stated_type: self.types.number(word(9)?),
                state: state_bit(parse_variant(word(10)?)?, verdict),
            })
        })?;
        rows.collect()
    }
}

impl Row {
    fn rank(&self, order: Order) -> Cursor {
        let millionths = |sign: f64| match self.magnitude.is_nan() {
            true => i32::MAX,
            false => (sign * 1e6 * self.magnitude) as i32,
        };
        let (magnitude_key, time_key) = match order {
            Order::Newest => (0, !self.time_ns),
            Order::Oldest => (0, self.time_ns),
            Order::Largest => (millionths(-1.0), !self.time_ns),
            Order::Smallest => (millionths(1.0), !self.time_ns),
        };
        let id_hash = self.id_hash;
        Cursor {
            magnitude_key,
            time_key,
            id_hash,
        }
    }
}

/// A ring's centre, and the squares of the chords that its radii span on the unit sphere.
fn chords(ring: Option<&Ring>) -> ([f32; 3], [f32; 2]) {
    let Some(Ring {
        latitude,
        longitude,
        radii_deg,
    }) = ring
    else {
        return ([0.0; 3], [0.0, f32::MAX]);
    };
    let squared = |angle_deg: f64| (2.0 * (angle_deg / 2.0).to_radians().sin()).powi(2) as f32;
    // Rounding can put the antipode beyond the longest chord.
    let furthest = match *radii_deg.end() {
        180.0.. => f32::MAX,
        angle_deg => squared(angle_deg),
    };
    (
        direction(*latitude, *longitude),
        [squared(*radii_deg.start()), furthest],
    )
}
