//! The queries and updates of relocation and of the search for repeaters.

use aftermatch_core::{Action, Change, DEGREE_KM, Event, Family, Method, Position, Time};
use rusqlite::{Connection, OptionalExtension, params};

use super::events::apply;
use super::{Cause, Error, Numbered, Store, from_json, name_index, to_json};

impl Store {
    /// Saves new versions of events that were read earlier, in one transaction. A detected event
    /// gets a new revision and a change in the log. It is skipped if another writer has revised it
    /// since it was read, so no [`super::WriterLock`] is needed.
    pub fn refine<'e>(
        &mut self,
        events: impl IntoIterator<Item = &'e mut Event>,
    ) -> Result<Vec<Numbered>, Error> {
        let mut events = events.into_iter().peekable();
        if events.peek().is_none() {
            return Ok(Vec::new());
        }
        self.write(|db| {
            let mut changes = Vec::new();
            for event in events {
                if event.method == Method::Catalog {
                    save_catalogued(db, event)?;
                } else if revision(db, &event.id)? == Some(event.revision) {
                    event.revision += 1;
                    let change = Change {
                        action: Action::Update,
                        event: event.clone(),
                        waveforms: Vec::new(),
                    };
                    changes.push(apply(db, &change)?);
                }
            }
            Ok(changes)
        })
    }

    /// The event with this [`Event::name`]. A template's earthquake that was never detected is
    /// found only after [`Self::refine`] has saved it.
    pub fn named(&self, name: &str) -> Result<Option<Event>, Error> {
        let sql = "SELECT event_id, event FROM catalog_events WHERE name = ?";
        match self.row(sql, [name], |row| Ok(row.try_into()?))? {
            Some((None, Some::<String>(json))) => self.read(|_| Ok(serde_json::from_str(&json)?)),
            Some((Some::<String>(id), _)) => self.event(&id),
            _ => self.event(name),
        }
    }

    /// The `count` final events nearest to `at`, within about `reach_km`. Of two events at the same
    /// distance, the later comes first.
    pub fn nearest(&self, at: Position, reach_km: f64, count: u32) -> Result<Vec<Event>, Error> {
        let sql = "SELECT event FROM (
                       SELECT id, north * north + east * east + down * down AS squared FROM (
                           SELECT id, time_ns, latitude - ?1 AS north, (depth_km - ?3) / ?4 AS down,
                               min(abs(longitude - ?2), abs(360 - abs(longitude - ?2))) * ?5 AS east
                           FROM events INDEXED BY events_by_latitude
                           WHERE latitude BETWEEN ?1 - ?6 AND ?1 + ?6 AND status = 'final')
                       WHERE squared <= ?6 * ?6 ORDER BY squared, time_ns DESC LIMIT ?7)
                   CROSS JOIN events USING (id) CROSS JOIN changes USING (seq) ORDER BY squared";
        let (latitude, longitude, depth_km) = (at.latitude, at.longitude, at.depth_km);
        let (longitude_scale, reach_deg) = (latitude.to_radians().cos(), reach_km / DEGREE_KM);
        let values = params![
            latitude,
            longitude,
            depth_km,
            DEGREE_KM,
            longitude_scale,
            reach_deg,
            count
        ];
        self.rows(sql, values, from_json)
    }

    /// The families of repeaters, oldest first.
    pub fn families(&self) -> Result<Vec<Family>, Error> {
        let members = self.rows("SELECT time_ns, name, family FROM repeaters", [], |row| {
            let time = Time::from_nanos(row.get(0)?);
            Ok((time, row.get(1)?, row.get(2)?))
        });
        members.map(Family::gather)
    }

    /// The names of a family's events.
    pub fn family(&self, family: &str) -> Result<Vec<String>, Error> {
        let sql = "SELECT name FROM repeaters WHERE family = ?";
        self.rows(sql, [family], |row| Ok(row.get(0)?))
    }

    /// Deletes the saved versions of undetected catalogue earthquakes whose names `wanted` rejects.
    pub fn retain_catalogued(&mut self, wanted: impl Fn(&str) -> bool) -> Result<(), Error> {
        let sql = "SELECT name FROM catalog_events WHERE event_id IS NULL";
        let names: Vec<String> = self.rows(sql, [], |row| Ok(row.get(0)?))?;
        self.write(|db| {
            let mut unwanted = names.iter().filter(|name| !wanted(name));
            unwanted.try_for_each(|name| name_index::remove(db, name))
        })
    }
}

fn save_catalogued(db: &Connection, event: &mut Event) -> Result<(), Cause> {
    event.revision += 1;
    let sql = "INSERT INTO catalog_events VALUES (?1, NULL, ?2)
               ON CONFLICT (name) DO UPDATE SET event = ?2 WHERE event_id IS NULL";
    match (db.prepare_cached(sql)?).execute([&event.id, &to_json(&event.id, event)?])? {
        0 => Ok(()),
        _ => name_index::update_family(db, event),
    }
}

fn revision(db: &Connection, id: &str) -> Result<Option<u32>, Cause> {
    let sql = "SELECT event ->> 'revision' FROM events JOIN changes USING (seq) WHERE id = ?";
    let mut statement = db.prepare_cached(sql)?;
    Ok(statement.query_row([id], |row| row.get(0)).optional()?)
}
