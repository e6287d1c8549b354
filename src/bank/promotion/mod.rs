//! Makes templates of the stored detections that the engine's rules choose, and retires those that
//! prove useless. `scan` and `run` differ only in which events they offer at a time.

mod files;
mod live;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

use aftermatch_core::{
    DAY_S, Entry, Event, Lineage, Recording, TemplateSource, TemplateState, Time,
};
use aftermatch_engine::promotion::PromotionRules;
use aftermatch_engine::signal::Preprocessor;
use anyhow::Result;
use tracing::{debug, info};

use super::cutting::{ancestors_stations, with_new_stations};
use crate::backfill::Records;
use crate::background::TRAVEL_S;
use crate::project::Project;
use crate::store::Store;
pub use live::Promoter;

/// The most fit events that are compared in one round, which bounds the memory.
const MAX_CANDIDATES: usize = 2000;

impl Project {
    fn promotion_rules(&self) -> PromotionRules<'_> {
        PromotionRules {
            limits: &self.settings.promotion,
            templates: &self.settings.templates,
            preprocessor: Preprocessor::new(&self.settings.processing),
            network: &self.network,
        }
    }

    /// One round of promotion, which is stored whole or not at all. Returns the new templates' ids.
    ///
    /// Events from `known_until` on are not looked at. The templates that are still `searching` do
    /// not give way at `promotion.max_templates`.
    fn promote(
        &mut self,
        mut events: Vec<Event>,
        known_until: Time,
        searching: &HashSet<String>,
        records: &impl Records,
    ) -> Result<Vec<String>> {
        let rules = self.promotion_rules();
        events.retain(|event| rules.screen(event).is_ok());
        let size = |event: &Event| event.magnitude.unwrap_or(event.mad_ratio);
        events.sort_by(|a, b| size(b).total_cmp(&size(a)));
        let mut lineages = Vec::new();
        let mut recordings = Vec::new();
        for event in &events {
            if recordings.len() < MAX_CANDIDATES
                && let Some((lineage, recording)) =
                    self.fit_recording(event, known_until, records)?
            {
                lineages.push(lineage);
                recordings.push(recording);
            }
        }
        let chosen = rules.choose(&recordings);
        if chosen.is_empty() {
            return Ok(Vec::new());
        }

        let active = self.promoted()?;
        let mut room = (self.settings.promotion.max_templates).saturating_sub(active.len());
        let mut useless = Vec::new();
        for Entry { event, .. } in active.into_iter().rev() {
            if !searching.contains(&event.id) && !self.store.has_detections(&event.id)? {
                useless.push(event.id);
            }
        }
        self.store.atomically(|store| {
            let mut ids = Vec::new();
            for number in chosen {
                let Recording { event, segments } = recordings[number].clone();
                if room > 0 {
                    room -= 1;
                } else if let Some(oldest) = useless.pop() {
                    retire(
                        store,
                        &oldest,
                        "it found nothing, and promotion.max_templates was reached",
                    )?;
                } else {
                    debug!(
                        "{} is not promoted: promotion.max_templates is reached",
                        event.id
                    );
                    break;
                }
                let lineage = lineages[number].clone();
                debug!(
                    "{} becomes a template, of generation {}",
                    event.id, lineage.generation
                );
                ids.push(event.id.clone());
                let entry = Entry {
                    lineage: Some(lineage),
                    ..Entry::pending(event, TemplateSource::Promoted)
                };
                store.enlist(entry.with_state(TemplateState::Active, None), segments)?;
            }
            Ok(ids)
        })
    }

    /// What a template of `event` would hold, if it passes every guard.
    fn fit_recording(
        &self,
        event: &Event,
        known_until: Time,
        records: &impl Records,
    ) -> Result<Option<(Lineage, Recording)>> {
        let Self {
            settings,
            network,
            store,
        } = self;
        if store.has_template(&event.id)? {
            return Ok(None);
        }
        // A method that searches no grid says nothing of the error.
        let own_km = event.uncertainty.map(|it| it.semi_major_km);
        let own_km = own_km.unwrap_or(settings.promotion.max_uncertainty_km / 2.0);
        let lineage = store.lineage_after(event, own_km)?;
        let recording = Recording {
            event: event.known(),
            segments: store.event_waveforms(&event.id)?,
        };
        let neighbours = store.between(
            event.time.plus_seconds(-TRAVEL_S),
            event.time.plus_seconds(TRAVEL_S).min(known_until),
        )?;
        let rules = self.promotion_rules();
        let checked = rules.check(event, &lineage, &neighbours);
        let own = match checked.and_then(|()| rules.clear_part(event, recording)) {
            Ok(recording) => recording,
            Err(reason) => {
                debug!("{} is not promoted: {reason}", event.id);
                return Ok(None);
            }
        };
        let tried = ancestors_stations(store, &event.template)?;
        let extended = with_new_stations(own.clone(), &tried, settings, network, records)?;
        Ok(Some((
            lineage,
            rules.clear_part(event, extended).unwrap_or(own),
        )))
    }

    /// Retires the promoted templates whose event is gone, or that have found nothing by the data
    /// time `now`.
    fn retire_useless(&mut self, now: Time) -> Result<()> {
        let max_idle_s = self.settings.promotion.retire_days * DAY_S;
        for Entry { event, .. } in self.promoted()? {
            let store = &mut self.store;
            let is_old = now.seconds_since(event.time) > max_idle_s;
            if store.event(&event.id)?.is_none_or(|it| it.is_rejected()) {
                retire(store, &event.id, "its event was rejected or deleted")?;
            } else if is_old && !store.has_detections(&event.id)? {
                retire(
                    store,
                    &event.id,
                    "it found nothing in promotion.retire_days",
                )?;
            }
        }
        Ok(())
    }

    /// The active promoted templates, the earliest event first.
    fn promoted(&self) -> Result<Vec<Entry>> {
        let mut entries = self.store.entries()?;
        entries.retain(|it| {
            it.source == TemplateSource::Promoted && it.state == TemplateState::Active
        });
        entries.sort_by_key(|entry| entry.event.time);
        Ok(entries)
    }
}

fn retire(store: &mut Store, id: &str, reason: &str) -> Result<()> {
    info!("template {id} is retired: {reason}");
    let off = Some((TemplateState::Retired, reason));
    Ok(store.switch_template(id, off).map(drop)?)
}
