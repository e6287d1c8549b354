//! Events and the log of their changes.

use aftermatch_core::{Action, Change, Event, Method, Review, Segment, Status, Time};
use aftermatch_formats::waveform::packed;
use rusqlite::{Connection, OptionalExtension, Row, params};
use serde::Serialize;

use super::{Cause, Error, Store, from_json, name_index, parse_variant, to_json, unpack_samples};

/// An agency's event that arrives later than this raises no alert. Most events in the reply to the
/// first request are that old.
const AGENCY_DELAY_S: f64 = 3600.0;

/// A committed change. Its JSON is the stream's message.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Numbered {
    /// Counts from 1, without holes.
    pub seq: u64,
    pub action: Action,
    pub event: Event,
}

impl Store {
    /// Applies and logs `changes` and saves `position`, all or nothing. `None` leaves the saved
    /// position as it is. A create and an update both replace whatever has the event's id.
    ///
    /// Returns the changes as they were logged, which may differ from `changes`: an event keeps its
    /// stored verdict, and its revision number always increases.
    pub fn commit(
        &mut self,
        changes: &[Change],
        position: Option<Time>,
    ) -> Result<Vec<Numbered>, Error> {
        let commit = |db: &Connection| {
            if let Some(position) = position {
                db.prepare_cached("REPLACE INTO position VALUES (1, ?)")?
                    .execute([position.nanos()])?;
            }
            changes.iter().map(|change| apply(db, change)).collect()
        };
        if !changes.is_empty() {
            return self.write(commit);
        }
        // A sequence number that clients have seen must survive a power cut. Losing a position only
        // makes the monitor resume earlier, so a position alone is written without an fsync.
        self.read(|db| Ok(db.pragma_update(None, "synchronous", "NORMAL")?))?;
        let committed = self.write(commit);
        self.read(|db| Ok(db.pragma_update(None, "synchronous", "FULL")?))?;
        committed
    }

    /// Commits the changes that `decide` computes from the store, in one transaction, so that no
    /// other writer comes in between.
    pub fn amend(
        &mut self,
        decide: impl FnOnce(&Self) -> Result<Vec<Change>, Error>,
    ) -> Result<Vec<Numbered>, Error> {
        self.atomically(|store| match &decide(store)?[..] {
            [] => Ok(Vec::new()),
            changes => store.commit(changes, None),
        })
    }

    /// The data time up to which the live monitor's events are final. It resumes from here.
    pub fn position(&self) -> Result<Option<Time>, Error> {
        self.row("SELECT time_ns FROM position", [], |row| {
            Ok(Time::from_nanos(row.get(0)?))
        })
    }

    pub fn event(&self, id: &str) -> Result<Option<Event>, Error> {
        self.read(|db| current_event(db, id))
    }

    /// The event as it was just before the change `seq`, if it existed then.
    pub fn event_before(&self, id: &str, seq: u64) -> Result<Option<Event>, Error> {
        let sql = "SELECT event, seq, action FROM changes WHERE event_id = ? AND seq < ?
                   ORDER BY seq DESC LIMIT 1";
        let last = self.row(sql, (id, seq.cast_signed()), change_from_row)?;
        Ok((last.filter(|last| last.action != Action::Delete)).map(|last| last.event))
    }

    /// The events with origin times in `from..to`, oldest first.
    pub fn between(&self, from: Time, to: Time) -> Result<Vec<Event>, Error> {
        let sql = "SELECT event FROM events JOIN changes USING (seq)
                   WHERE time_ns >= ? AND time_ns < ? ORDER BY time_ns, id";
        self.rows(sql, [from.nanos(), to.nanos()], from_json)
    }

    /// Whether a stored or deleted event has had this id.
    pub fn was_used(&self, id: &str) -> Result<bool, Error> {
        let sql = "SELECT 1 FROM changes WHERE event_id = ? LIMIT 1";
        Ok(self.row(sql, [id], |_| Ok(()))?.is_some())
    }

    /// The number of the newest change, or 0.
    pub fn last_seq(&self) -> Result<u64, Error> {
        let sql = "SELECT seq FROM changes ORDER BY seq DESC LIMIT 1";
        Ok(self
            .row(sql, [], |row| Ok(row.get(0)?))?
            .map_or(0, i64::cast_unsigned))
    }

    /// The first `limit` changes after `seq`, in order.
    pub fn changes_after(&self, seq: u64, limit: usize) -> Result<Vec<Numbered>, Error> {
        let sql = "SELECT event, seq, action FROM changes WHERE seq > ? ORDER BY seq LIMIT ?";
        let bounds = [seq, limit as u64].map(|n| i64::try_from(n).unwrap_or(i64::MAX));
        self.rows(sql, bounds, change_from_row)
    }

    /// The raw samples kept with an event; empty if there are none.
    pub fn event_waveforms(&self, id: &str) -> Result<Vec<Segment>, Error> {
        let sql = "SELECT segments FROM event_waveforms WHERE event_id = ?";
        let segments = self.row(sql, [id], |row| {
            unpack_samples(id, &row.get::<_, Vec<u8>>(0)?)
        })?;
        Ok(segments.unwrap_or_default())
    }
}

/// The newest revision of an event, unless it has been deleted.
pub(super) fn current_event(db: &Connection, id: &str) -> Result<Option<Event>, Cause> {
    let sql = "SELECT event FROM events JOIN changes USING (seq) WHERE id = ?";
    let mut statement = db.prepare_cached(sql)?;
    statement
        .query_and_then([id], from_json)?
        .next()
        .transpose()
}

/// Merges `change` with the stored verdict and revision, which its writer may not have seen. An
/// event with a verdict is never deleted: its stored version becomes final instead.
fn reconcile(
    db: &Connection,
    change: &Change,
    last_revision: Option<u32>,
) -> Result<(Action, Event), Cause> {
    let (mut action, mut event) = (change.action, change.event.clone());
    let verdict = stored_verdict(db, &event.id)?;
    if action == Action::Delete
        && verdict.is_some()
        && let Some(stored) = current_event(db, &event.id)?
    {
        (action, event) = (Action::Update, stored);
        event.status = Status::Final;
    }
    event.verdict = verdict;
    event.revision = event.revision.max(last_revision.map_or(0, |last| last + 1));
    Ok((action, event))
}

fn stored_verdict(db: &Connection, id: &str) -> Result<Option<Review>, Cause> {
    let mut statement = db.prepare_cached("SELECT verdict FROM verdicts WHERE id = ?")?;
    let word: Option<String> = statement.query_row([id], |row| row.get(0)).optional()?;
    word.as_deref().map(parse_variant).transpose()
}

/// Records in the `news` table that this event may raise alerts, unless it is backfilled or an
/// agency's old event. Call it for an event's first change only.
fn mark_if_news(db: &Connection, event: &Event, now_ns: i64) -> Result<(), Cause> {
    let delay_s = Time::from_nanos(now_ns).seconds_since(event.time);
    let is_history = event.method == Method::Catalog && delay_s > AGENCY_DELAY_S;
    if !event.backfilled && !is_history {
        (db.prepare_cached("INSERT INTO news VALUES (?, ?)")?).execute((&event.id, now_ns))?;
    }
    Ok(())
}

fn last_revision(db: &Connection, id: &str) -> Result<Option<u32>, Cause> {
    let sql = "SELECT event ->> 'revision' FROM changes WHERE event_id = ?
               ORDER BY seq DESC LIMIT 1";
    let mut statement = db.prepare_cached(sql)?;
    Ok(statement.query_row([id], |row| row.get(0)).optional()?)
}

/// Appends `change` to the log, and updates the tables that describe the current events.
pub(super) fn apply(db: &Connection, change: &Change) -> Result<Numbered, Cause> {
    let last_revision = last_revision(db, &change.event.id)?;
    let (action, event) = reconcile(db, change, last_revision)?;
    let (id, now_ns) = (&event.id, Time::now().nanos());
    if last_revision.is_none() {
        mark_if_news(db, &event, now_ns)?;
    }
    let sql = "INSERT INTO changes (event_id, action, event, committed_ns) VALUES (?, ?, ?, ?)";
    let seq =
        (db.prepare_cached(sql)?).insert((id, action.to_string(), to_json(id, &event)?, now_ns))?;
    name_index::update(db, action, &event)?;
    if action == Action::Delete {
        db.prepare_cached("DELETE FROM events WHERE id = ?")?
            .execute([id])?;
        db.prepare_cached("DELETE FROM event_waveforms WHERE event_id = ?")?
            .execute([id])?;
    } else {
        db.prepare_cached("REPLACE INTO events VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
            .execute(params![
                // Searches must agree with the time that the JSON shows.
                event.time.round_to_micros().nanos(),
                id,
                seq,
                event.latitude,
                event.longitude,
                event.depth_km,
                event.magnitude,
                event.template,
                event.status.to_string(),
                now_ns,
                event.stated_type(),
            ])?;
        if !change.waveforms.is_empty() {
            db.prepare_cached("REPLACE INTO event_waveforms VALUES (?, ?)")?
                .execute((id, packed::pack(&change.waveforms)))?;
        }
    }
    Ok(Numbered {
        seq: seq.cast_unsigned(),
        action,
        event,
    })
}

/// Reads the columns `event, seq, action`.
pub(super) fn change_from_row(row: &Row<'_>) -> Result<Numbered, Cause> {
    Ok(Numbered {
        event: from_json(row)?,
        seq: row.get::<_, i64>(1)?.cast_unsigned(),
        action: parse_variant(&row.get::<_, String>(2)?)?,
    })
}
