//! Which templates belong in the bank, and where each came from.

use std::collections::{BTreeMap, HashMap};

use aftermatch_core::{
    Entry, Event, KnownEvent, Lineage, Recording, Segment, TemplateListing, TemplateSource,
    TemplateState, TemplateSummary,
};
use rusqlite::Connection;

use super::{Cause, Error, Store, from_json, to_json};

/// Why an operator's change to the bank cannot be made.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Denied {
    #[error("there is no event `{0}`")]
    NoEvent(String),
    #[error("there is no template `{0}`")]
    NoTemplate(String),
    #[error("`{0}` is a template already; remove it first, or use another id")]
    Exists(String),
    #[error("event `{0}` has no waveforms stored; only a final detection has")]
    NoWaveforms(String),
}

/// The changes that an operator can make to the bank.
impl Store {
    /// Adds a known earthquake as a pending template. It is cut when the bank is next loaded.
    pub fn add_known(&mut self, event: KnownEvent) -> Result<Result<(), Denied>, Error> {
        self.atomically(|store| match store.check_unused(&event.id)? {
            Ok(()) => store
                .put_entry(&Entry::pending(event, TemplateSource::Operator))
                .map(Ok),
            denied => Ok(denied),
        })
    }

    /// Makes a template of a stored event, under the event's id.
    pub fn add_detection(&mut self, id: &str) -> Result<Result<(), Denied>, Error> {
        self.atomically(|store| {
            let (event, segments) = match (store.event(id)?, store.event_waveforms(id)?) {
                _ if store.check_unused(id)?.is_err() => {
                    return Ok(Err(Denied::Exists(id.to_owned())));
                }
                (None, _) => return Ok(Err(Denied::NoEvent(id.to_owned()))),
                (_, none) if none.is_empty() => return Ok(Err(Denied::NoWaveforms(id.to_owned()))),
                (Some(event), segments) => (event, segments),
            };
            let own_km = event.uncertainty.map_or(0.0, |it| it.semi_major_km);
            let entry = Entry {
                lineage: Some(store.lineage_after(&event, own_km)?),
                ..Entry::pending(event.known(), TemplateSource::Operator)
            };
            store
                .enlist(entry.with_state(TemplateState::Active, None), segments)
                .map(Ok)
        })
    }

    /// Makes a template active, disabled or retired.
    pub fn order(&mut self, id: &str, state: TemplateState) -> Result<Result<(), Denied>, Error> {
        let off = (state != TemplateState::Active).then_some((state, "by an operator"));
        let exists = self.switch_template(id, off)?;
        Ok(exists
            .then_some(())
            .ok_or_else(|| Denied::NoTemplate(id.to_owned())))
    }

    /// Checks that `id` is free. The id of a retired or failed template may be used again.
    pub fn check_unused(&self, id: &str) -> Result<Result<(), Denied>, Error> {
        let sql = "SELECT 1 FROM bank_summary WHERE template ->> 'id' = ?";
        let is_unused = match self.entry(id)? {
            Some(entry) => matches!(entry.state, TemplateState::Retired | TemplateState::Failed),
            None => !self.has_template(id)? || self.row(sql, [id], |_| Ok(()))?.is_none(),
        };
        Ok(is_unused
            .then_some(())
            .ok_or_else(|| Denied::Exists(id.to_owned())))
    }
}

impl Store {
    /// All entries, ordered by id.
    pub fn entries(&self) -> Result<Vec<Entry>, Error> {
        self.rows("SELECT entry FROM bank ORDER BY id", [], from_json)
    }

    pub fn entry(&self, id: &str) -> Result<Option<Entry>, Error> {
        self.row("SELECT entry FROM bank WHERE id = ?", [id], from_json)
    }

    /// Stores an entry, replacing any with its id.
    pub fn put_entry(&mut self, entry: &Entry) -> Result<(), Error> {
        self.write(|db| {
            let id = &entry.event.id;
            let mut put = db.prepare_cached("REPLACE INTO bank VALUES (?, ?)")?;
            put.execute([id, &to_json(id, entry)?])?;
            increment_version(db)
        })
    }

    /// A counter that increases whenever an entry changes.
    pub fn bank_version(&self) -> Result<i64, Error> {
        let version = self.row(
            "SELECT version FROM bank_version",
            [],
            |row| Ok(row.get(0)?),
        )?;
        Ok(version.unwrap_or_default())
    }

    /// Switches a template off if `off` gives a state and a reason, and otherwise on. Returns
    /// whether the template exists.
    pub fn switch_template(
        &mut self,
        id: &str,
        off: Option<(TemplateState, &str)>,
    ) -> Result<bool, Error> {
        self.atomically(|store| {
            let catalogued = |it: Recording| Entry::pending(it.event, TemplateSource::Catalog);
            let (is_on, entry) = match store.entry(id)? {
                Some(entry) => (entry.state == TemplateState::Active, entry),
                None => match store.template(id)? {
                    Some(recording) => (true, catalogued(recording)),
                    None => return Ok(false),
                },
            };
            match off {
                Some((state, reason)) => {
                    store.put_entry(&entry.with_state(state, Some(reason.to_owned())))?
                }
                None if is_on => {}
                None => store.switch_on(entry)?,
            }
            Ok(true)
        })
    }

    fn switch_on(&mut self, entry: Entry) -> Result<(), Error> {
        let id = entry.event.id.clone();
        match entry.source {
            TemplateSource::Catalog => self.write(|db| {
                db.execute("DELETE FROM bank WHERE id = ?", [&id])?;
                increment_version(db)
            })?,
            _ => self.put_entry(&entry.with_state(TemplateState::Pending, None))?,
        }
        self.write(|db| {
            Ok(db
                .execute("REPLACE INTO unwatched VALUES (?)", [&id])
                .map(drop)?)
        })
    }

    /// The lineage that a template made from `event` would have. `own_km` is its uncertainty.
    pub fn lineage_after(&self, event: &Event, own_km: f64) -> Result<Lineage, Error> {
        let inherited = self
            .entry(&event.template)?
            .and_then(|parent| parent.lineage);
        Ok(Lineage::of(&event.template, inherited.as_ref(), own_km))
    }

    /// Stores a template whose samples are already cut, together with its entry.
    pub fn enlist(&mut self, entry: Entry, segments: Vec<Segment>) -> Result<(), Error> {
        let recording = Recording {
            event: entry.event.clone(),
            segments,
        };
        // It is never cut again, so its recipe only needs to change when its origin does.
        let recipe = format!(
            "{} {:?}",
            entry.event.time,
            (entry.event.position, entry.event.magnitude)
        );
        self.atomically(|store| {
            store.put_templates(&[(recording, recipe)])?;
            store.put_entry(&entry)
        })
    }

    /// The stored events whose best match is this template.
    pub fn detections(&self, template: &str) -> Result<Vec<Event>, Error> {
        let sql = "SELECT event FROM events JOIN changes USING (seq) WHERE template = ?";
        self.rows(sql, [template], from_json)
    }

    pub fn has_detections(&self, template: &str) -> Result<bool, Error> {
        let sql = "SELECT 1 FROM events WHERE template = ? LIMIT 1";
        Ok(self.row(sql, [template], |_| Ok(()))?.is_some())
    }

    /// The bank as last prepared, and then every other template that has an entry.
    pub fn template_listings(&self) -> Result<Vec<TemplateListing>, Error> {
        let sql = "SELECT template, count(*) FROM events GROUP BY template";
        let counts: HashMap<String, i64> = self.rows(sql, [], |row| Ok(row.try_into()?))?;
        let entries = self.entries()?.into_iter();
        let mut entries: BTreeMap<_, _> = entries.map(|it| (it.event.id.clone(), it)).collect();
        let listing = |summary: TemplateSummary, entry: Option<Entry>| {
            let plain = TemplateListing {
                detections: counts.get(&summary.id).map_or(0, |n| n.cast_unsigned()),
                summary,
                source: TemplateSource::Catalog,
                state: TemplateState::Active,
                reason: None,
                lineage: None,
                added: None,
            };
            let Some(Entry {
                source,
                state,
                reason,
                lineage,
                added,
                ..
            }) = entry
            else {
                return plain;
            };
            let is_unprepared = state == TemplateState::Active && plain.summary.channels == 0;
            TemplateListing {
                source,
                state: if is_unprepared {
                    TemplateState::Pending
                } else {
                    state
                },
                reason,
                lineage,
                added: (source != TemplateSource::Catalog).then_some(added),
                ..plain
            }
        };
        let mut listings = Vec::new();
        for summary in self.bank_summary()? {
            let entry = entries.remove(&summary.id);
            listings.push(listing(summary, entry));
        }
        let others = entries.into_values();
        listings.extend(others.map(|it| listing(TemplateSummary::uncut(&it.event), Some(it))));
        Ok(listings)
    }
}

fn increment_version(db: &Connection) -> Result<(), Cause> {
    db.prepare_cached("UPDATE bank_version SET version = version + 1")?
        .execute([])?;
    Ok(())
}
