//! The template bank's raw recordings, and its summary.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use aftermatch_core::{KnownEvent, Recording, TemplateSummary};
use aftermatch_formats::waveform::packed;
use rusqlite::Row;
use serde::{Deserialize, Serialize};

use super::{Cause, Error, Store, from_json, to_json, unpack_samples};

/// A template as it is stored, to be unpacked on any thread or machine.
#[derive(Debug, Serialize, Deserialize)]
pub struct PackedRecording {
    id: String,
    event: String,
    #[serde(with = "serde_bytes")]
    segments: Vec<u8>,
    #[serde(skip, default = "remote_store_name")]
    store: Arc<Path>,
}

fn remote_store_name() -> Arc<Path> {
    Path::new("the catalog role's store").into()
}

impl PackedRecording {
    /// Bytes that change when the template does: its event's JSON and its samples' checksum.
    pub fn fingerprint(&self) -> Vec<u8> {
        let checksum = &self.segments[self.segments.len().saturating_sub(4)..];
        [self.event.as_bytes(), checksum].concat()
    }

    /// Segments come back exactly; origin and pick times to the microsecond.
    pub fn unpack(&self) -> Result<Recording, Error> {
        let unpack = || -> Result<Recording, Cause> {
            Ok(Recording {
                event: serde_json::from_str(&self.event)?,
                segments: unpack_samples(&self.id, &self.segments)?,
            })
        };
        unpack().map_err(|cause| cause.at(&self.store))
    }
}

impl Store {
    /// Stores each recording, replacing any with its id. The string beside it is its recipe: a
    /// description of the inputs from which it was cut, which shows when it is out of date.
    pub fn put_templates(&mut self, templates: &[(Recording, String)]) -> Result<(), Error> {
        self.write(|db| {
            let mut put = db.prepare("REPLACE INTO templates VALUES (?, ?, ?, ?)")?;
            let mut mark_unwatched = db.prepare(
                "REPLACE INTO unwatched SELECT ?1
                 WHERE NOT EXISTS (SELECT 1 FROM templates WHERE id = ?1 AND event = ?2)",
            )?;
            for (Recording { event, segments }, recipe) in templates {
                let json = to_json(&event.id, event)?;
                mark_unwatched.execute([&event.id, &json])?;
                put.execute((&event.id, recipe, json, packed::pack(segments)))?;
            }
            Ok(())
        })
    }

    /// Every stored template's recipe, by id.
    pub fn template_recipes(&self) -> Result<BTreeMap<String, String>, Error> {
        self.rows("SELECT id, recipe FROM templates", [], |row| {
            Ok(row.try_into()?)
        })
    }

    /// Every stored template's catalogue entry, without its picks.
    pub fn template_events(&self) -> Result<Vec<KnownEvent>, Error> {
        let sql = "SELECT json_set(event, '$.picks', json_array()) FROM templates";
        self.rows(sql, [], from_json)
    }

    pub fn has_template(&self, id: &str) -> Result<bool, Error> {
        Ok(self
            .row("SELECT 1 FROM templates WHERE id = ?", [id], |_| Ok(()))?
            .is_some())
    }

    pub fn template(&self, id: &str) -> Result<Option<Recording>, Error> {
        self.packed_template(id)?
            .map(|packed| packed.unpack())
            .transpose()
    }

    pub fn packed_template(&self, id: &str) -> Result<Option<PackedRecording>, Error> {
        let sql = "SELECT id, event, segments FROM templates WHERE id = ?";
        self.row(sql, [id], |row| self.packed(row))
    }

    fn packed(&self, row: &Row<'_>) -> Result<PackedRecording, Cause> {
        Ok(PackedRecording {
            id: row.get(0)?,
            event: row.get(1)?,
            segments: row.get(2)?,
            store: Arc::clone(&self.path),
        })
    }

    /// Replaces the summary of the bank.
    pub fn put_bank_summary(&mut self, bank: &[TemplateSummary]) -> Result<(), Error> {
        self.atomically(|store| {
            store.write(|db| Ok(db.execute("DELETE FROM bank_summary", [])?))?;
            store.amend_bank_summary(&HashSet::new(), bank)
        })
    }

    /// Deletes the `removed` templates from the summary, and appends `bank`.
    pub fn amend_bank_summary(
        &mut self,
        removed: &HashSet<String>,
        bank: &[TemplateSummary],
    ) -> Result<(), Error> {
        self.write(|db| {
            if !removed.is_empty() {
                let sql = "DELETE FROM bank_summary
                           WHERE template ->> 'id' IN (SELECT value FROM json_each(?))";
                db.execute(sql, [serde_json::to_string(removed)?])?;
            }
            let mut put = db.prepare("INSERT INTO bank_summary (template) VALUES (?)")?;
            for template in bank {
                put.execute([to_json(&template.id, template)?])?;
            }
            Ok(())
        })
    }

    /// The summary of the bank as it was last prepared.
    pub fn bank_summary(&self) -> Result<Vec<TemplateSummary>, Error> {
        let sql = "SELECT template FROM bank_summary ORDER BY place";
        self.rows(sql, [], from_json)
    }
}
