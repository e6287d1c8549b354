//! Maintains `catalog_events` and `repeaters`, the two tables in which events are looked up by
//! [`Event::name`].

use aftermatch_core::{Action, Event};
use rusqlite::{Connection, OptionalExtension};

use super::Cause;

/// Updates both tables after a change to a detected event.
pub(super) fn update(db: &Connection, action: Action, event: &Event) -> Result<(), Cause> {
    let mut former = db.prepare_cached("SELECT name FROM catalog_events WHERE event_id = ?")?;
    let former: Option<String> = former.query_row([&event.id], |row| row.get(0)).optional()?;
    remove(db, former.as_ref().unwrap_or(&event.id))?;
    if action == Action::Delete {
        return Ok(());
    }
    if let Some(name) = &event.catalog_id {
        db.prepare_cached("REPLACE INTO catalog_events VALUES (?, ?, NULL)")?
            .execute([name, &event.id])?;
    }
    update_family(db, event)
}

/// Records which family of repeaters the event is in, if any.
pub(super) fn update_family(db: &Connection, event: &Event) -> Result<(), Cause> {
    db.prepare_cached("DELETE FROM repeaters WHERE name = ?")?
        .execute([event.name()])?;
    if let Some(repeater) = &event.repeater {
        db.prepare_cached("INSERT INTO repeaters VALUES (?, ?, ?)")?
            .execute((event.name(), &repeater.family, event.time.nanos()))?;
    }
    Ok(())
}

pub(super) fn remove(db: &Connection, name: &str) -> Result<(), Cause> {
    for table in ["repeaters", "catalog_events"] {
        db.prepare_cached(&format!("DELETE FROM {table} WHERE name = ?"))?
            .execute([name])?;
    }
    Ok(())
}
