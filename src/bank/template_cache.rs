//! Keeps the stored raw templates in step with the catalogue file and the bank's entries.

use std::collections::HashSet;

use aftermatch_core::{Entry, KnownEvent, Recording, TemplateState};
use aftermatch_engine::signal::Preprocessor;
use aftermatch_engine::templates::{Reason, Recipe, Skip};
use anyhow::Result;
use tracing::warn;

use super::cutting::{Waveforms, with_stations_of};
use crate::fdsn;
use crate::inputs;
use crate::project::Project;

/// Templates cut, or prepared, at a time. Their raw samples are all in memory.
pub(super) const BATCH: usize = 64;

/// Which stored templates to cut again from the waveforms.
#[derive(Clone, Copy, PartialEq)]
pub enum Recut {
    /// Those whose catalogue row, picks, stations or windows have changed.
    Outdated,
    /// The same as `Outdated`, but without asking a data centre.
    LocalOnly,
    All,
}

/// The result of cutting a set of templates.
#[derive(Default)]
pub struct CutOutcome {
    /// The events that have a stored template, for their present origin, from this round.
    pub stored: HashSet<String>,
    /// The data centre's error, if it failed. A later attempt may then cut more templates.
    pub outage: Option<fdsn::Error>,
}

impl Project {
    /// Brings the catalogue file's templates up to date, and returns its ids. Templates that have
    /// left the catalogue stay in the store, since their waveforms may be gone.
    pub fn store_templates(
        &mut self,
        recut: Recut,
        skipped: &mut dyn FnMut(Skip),
    ) -> Result<(HashSet<String>, CutOutcome)> {
        let catalog = inputs::catalog(&self.settings)?;
        for (id, reason) in catalog.skipped {
            skipped(Skip::whole(&id, Reason::Catalogue(reason)));
        }
        let (recipe, stored) = (self.recipe(), self.store.template_recipes()?);
        let is_due = |event: &&KnownEvent| {
            recut == Recut::All || stored.get(&event.id) != Some(&recipe.of(event))
        };
        let due: Vec<_> = catalog.events.iter().filter(is_due).collect();
        let cut = self.cut(&due, recut, !stored.is_empty(), skipped)?;
        Ok((catalog.events.into_iter().map(|it| it.id).collect(), cut))
    }

    /// Cuts pending entries and makes them active. An entry without data is marked as failed,
    /// unless `may_yet_come` says that its data can still arrive. Stored templates whose ids are in
    /// `catalogued` are left to [`Self::store_templates`].
    pub fn store_pending(
        &mut self,
        pending: Vec<Entry>,
        catalogued: &HashSet<String>,
        may_yet_come: impl Fn(&KnownEvent) -> bool,
        skipped: &mut dyn FnMut(Skip),
    ) -> Result<CutOutcome> {
        let mut due = Vec::new();
        for Entry { event, .. } in &pending {
            let stored = self.store.template(&event.id)?;
            if stored
                .is_none_or(|it| !it.event.is_stored_as(event) && !catalogued.contains(&event.id))
            {
                due.push(event);
            }
        }
        let cut = self.store_events(&due, skipped)?;
        let mut uncut: HashSet<_> = due.iter().map(|event| event.id.clone()).collect();
        uncut.retain(|id| !cut.stored.contains(id));
        self.store.atomically(|store| {
            for entry in pending {
                let (state, reason) = match &cut.outage {
                    _ if !uncut.contains(&entry.event.id) => (TemplateState::Active, None),
                    Some(outage) => (TemplateState::Pending, Some(outage.to_string())),
                    None if may_yet_come(&entry.event) => {
                        (TemplateState::Pending, Some(Reason::NoData.to_string()))
                    }
                    None => (TemplateState::Failed, Some(Reason::NoData.to_string())),
                };
                // It may have been revised or switched off meanwhile.
                let is_current = store.entry(&entry.event.id)?.as_ref() == Some(&entry);
                if is_current && (state, &reason) != (entry.state, &entry.reason) {
                    store.put_entry(&entry.with_state(state, reason))?;
                }
            }
            anyhow::Ok(cut)
        })
    }

    /// Cuts and stores earthquakes that belong to no bank yet.
    pub fn store_events(
        &mut self,
        events: &[&KnownEvent],
        skipped: &mut dyn FnMut(Skip),
    ) -> Result<CutOutcome> {
        self.cut(events, Recut::Outdated, true, skipped)
    }

    fn recipe(&self) -> Recipe {
        Recipe::new(
            &self.settings.templates,
            &Preprocessor::new(&self.settings.processing),
            &self.network,
        )
    }

    /// With `can_do_without`, waveform files that cannot be opened are only a warning.
    fn cut(
        &mut self,
        due: &[&KnownEvent],
        recut: Recut,
        can_do_without: bool,
        skipped: &mut dyn FnMut(Skip),
    ) -> Result<CutOutcome> {
        if due.is_empty() {
            return Ok(CutOutcome::default());
        }
        let (settings, recipe) = (&self.settings, self.recipe());
        let has_others = settings.data_center.url.is_some() || settings.archive_dir().exists();
        let files = match inputs::waveforms(settings) {
            Err(_) if settings.templates.waveforms.is_empty() && (has_others || can_do_without) => {
                None
            }
            Err(error) if can_do_without && recut != Recut::All => {
                warn!("the waveform files cannot be used: {error:#}");
                None
            }
            opened => Some(opened?),
        };
        let mut waveforms =
            Waveforms::new(settings, &self.network, files, recut != Recut::LocalOnly)?;
        let mut cut = CutOutcome::default();
        for batch in due.chunks(BATCH) {
            let mut recordings = Vec::new();
            for (fresh, skips) in waveforms.cut(batch)? {
                // The waveforms may no longer have every station that is stored.
                let stored = self.store.template(&fresh.event.id)?;
                let stored = stored.map(|it| it.segments).unwrap_or_default();
                let recording = with_stations_of(fresh, &stored, settings.templates.max_stations);
                let stations = station_names(&recording);
                let awaits_centre = settings.data_center.url.is_some()
                    && (recut == Recut::LocalOnly || waveforms.outage.is_some());
                if stations.len()
                    < if awaits_centre {
                        settings.templates.min_stations
                    } else {
                        1
                    }
                {
                    skipped(Skip::whole(&recording.event.id, Reason::NoData));
                    continue;
                }
                let lacks =
                    |skip: &Skip| skip.part.as_ref().is_none_or(|it| !stations.contains(it));
                skips.into_iter().filter(lacks).for_each(&mut *skipped);
                cut.stored.insert(recording.event.id.clone());
                let recipe = recipe.of(&recording.event);
                recordings.push((recording, recipe));
            }
            self.store.put_templates(&recordings)?;
        }
        cut.outage = waveforms.outage;
        Ok(cut)
    }
}

fn station_names(recording: &Recording) -> HashSet<String> {
    let stations = recording.segments.iter().map(|it| &it.channel.station);
    stations.map(ToString::to_string).collect()
}
