//! Queued work that survives a restart: rescans of the archive, and holes in it to be filled.

use std::collections::HashSet;
use std::ops::Range;

use aftermatch_core::{ChannelId, Rescan, Time};
use rusqlite::{Row, params};

use super::{Cause, Error, Store, parse_variant};

/// Rescans closer than this are merged, because each needs about this much data before its start.
const MERGE_GAP_NS: i64 = 600_000_000_000;

/// A queued rescan.
#[derive(Clone, Debug, PartialEq)]
pub struct Job {
    pub number: i64,
    pub rescan: Rescan,
    /// Whether a worker has begun it. From then on its time range is not widened.
    pub is_taken: bool,
}

/// A gap in one channel of the archive, to be requested from a data centre.
#[derive(Clone, Debug, PartialEq)]
pub struct Hole {
    /// `None` until it is stored.
    pub number: Option<i64>,
    /// The id under which the channel's records arrive, before any alias is applied.
    pub channel: ChannelId,
    pub times: Range<Time>,
    /// When to ask for it, on the wall clock.
    pub due: Time,
    /// The number of replies that left some of it missing.
    pub attempts: u32,
    /// How much was missing when it was last asked for.
    pub missing_s: Option<f64>,
}

impl Store {
    /// Queues a rescan. If a nearby job with the same cause and template has not been begun, that
    /// job is widened instead.
    pub fn add_rescan(&mut self, rescan: &Rescan) -> Result<(), Error> {
        let Rescan {
            cause,
            template,
            from,
            until,
            ..
        } = rescan;
        let values = params![cause.to_string(), template, from.nanos(), until.nanos()];
        let widen = format!(
            "UPDATE rescans SET from_ns = min(from_ns, ?3), reached_ns = min(reached_ns, ?3),
                 until_ns = max(until_ns, ?4)
             WHERE number = (SELECT number FROM rescans WHERE cause = ?1 AND template IS ?2
                 AND NOT is_taken AND ?3 < until_ns + {MERGE_GAP_NS} AND ?4 > from_ns - {MERGE_GAP_NS})"
        );
        let add = "INSERT INTO rescans (cause, template, from_ns, until_ns, reached_ns)
                   VALUES (?1, ?2, ?3, ?4, ?3)";
        self.write(|db| {
            if db.prepare_cached(&widen)?.execute(values)? == 0 {
                db.prepare_cached(add)?.execute(values)?;
            }
            Ok(())
        })
    }

    /// The unfinished jobs, in the order in which they were added.
    pub fn jobs(&self) -> Result<Vec<Job>, Error> {
        let sql = "SELECT number, cause, template, from_ns, until_ns, reached_ns, is_taken
                   FROM rescans ORDER BY number";
        self.rows(sql, [], |row| {
            Ok(Job {
                number: row.get(0)?,
                rescan: Rescan {
                    cause: parse_variant(&row.get::<_, String>(1)?)?,
                    template: row.get(2)?,
                    from: time(row, 3)?,
                    until: time(row, 4)?,
                    reached: time(row, 5)?,
                },
                is_taken: row.get(6)?,
            })
        })
    }

    /// Marks jobs as begun and as done up to `reached`, and deletes those that are then finished.
    pub fn advance_jobs(&mut self, numbers: &[i64], reached: Time) -> Result<(), Error> {
        let sql =
            "UPDATE rescans SET is_taken = 1, reached_ns = max(reached_ns, ?) WHERE number = ?";
        self.write(|db| {
            for &number in numbers {
                db.prepare_cached(sql)?.execute([reached.nanos(), number])?;
            }
            db.execute("DELETE FROM rescans WHERE reached_ns >= until_ns", [])?;
            Ok(())
        })
    }

    /// Removes the time before the archive's `start` from every job that is for one template.
    pub fn clip_jobs(&mut self, start: Time) -> Result<(), Error> {
        let sql = "UPDATE rescans SET from_ns = ?1, reached_ns = ?1
                   WHERE reached_ns < ?1 AND template IS NOT NULL";
        self.write(|db| {
            db.execute(sql, [start.nanos()])?;
            db.execute("DELETE FROM rescans WHERE reached_ns >= until_ns", [])?;
            Ok(())
        })
    }

    /// The templates that are new or changed, and that no live monitor has loaded yet.
    pub fn unwatched(&self) -> Result<HashSet<String>, Error> {
        self.rows("SELECT id FROM unwatched", [], |row| Ok(row.get(0)?))
    }

    pub fn mark_watched(&mut self, id: &str) -> Result<(), Error> {
        let sql = "DELETE FROM unwatched WHERE id = ?";
        self.write(|db| Ok(db.prepare_cached(sql)?.execute([id]).map(drop)?))
    }

    pub fn put_hole(&mut self, hole: &Hole) -> Result<(), Error> {
        let Hole {
            number,
            channel,
            times,
            due,
            attempts,
            missing_s,
        } = hole;
        let [from, until, due] = [times.start, times.end, *due].map(Time::nanos);
        let values = params![
            number,
            channel.to_string(),
            from,
            until,
            due,
            attempts,
            missing_s
        ];
        let sql = "REPLACE INTO holes VALUES (?, ?, ?, ?, ?, ?, ?)";
        self.write(|db| Ok(db.prepare_cached(sql)?.execute(values).map(drop)?))
    }

    pub fn remove_hole(&mut self, hole: &Hole) -> Result<(), Error> {
        let sql = "DELETE FROM holes WHERE number = ?";
        self.write(|db| Ok(db.prepare_cached(sql)?.execute([hole.number]).map(drop)?))
    }

    /// The `limit` holes that have been due for longest.
    pub fn due_holes(&self, now: Time, limit: u32) -> Result<Vec<Hole>, Error> {
        let sql = "SELECT number, channel, from_ns, until_ns, due_ns, attempts, missing_s
                   FROM holes WHERE due_ns <= ? ORDER BY due_ns LIMIT ?";
        self.rows(sql, params![now.nanos(), limit], |row| {
            Ok(Hole {
                number: row.get(0)?,
                channel: parse_variant(&row.get::<_, String>(1)?)?,
                times: time(row, 2)?..time(row, 3)?,
                due: time(row, 4)?,
                attempts: row.get(5)?,
                missing_s: row.get(6)?,
            })
        })
    }
}

fn time(row: &Row<'_>, column: usize) -> Result<Time, Cause> {
    Ok(Time::from_nanos(row.get(column)?))
}
