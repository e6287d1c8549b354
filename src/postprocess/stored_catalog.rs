//! The whole stored catalogue, refined at once.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;

use aftermatch_core::{Event, Family, Method, Recording, Status, Time};
use aftermatch_engine::relocate::Delay;
use aftermatch_engine::repeaters::{Judgement, RepeaterClassifier, RepeaterInput, families};
use aftermatch_formats::text::{DifferentialTime, DoubleDifferences, Program};
use anyhow::{Context, Result};
use rayon::prelude::*;
use tracing::{debug, info, warn};

use super::{
    add_to_family, catalogued, duplicates_known_event, place, recording, relocator, repeats,
    template_events,
};
use crate::bank::Recut;
use crate::project::Project;

/// Recordings in memory at a time, and events saved in one transaction, during which a monitor
/// that shares the store cannot commit.
const BATCH: usize = 64;

/// The final events and the templates' earthquakes, each once, in the order of their first origins.
pub struct StoredCatalog {
    project: Project,
    events: Vec<Event>,
}

impl StoredCatalog {
    pub fn load(mut project: Project) -> Result<Self> {
        let (ids, _) = project.store_templates(Recut::Outdated, &mut |skip| match skip.part {
            None => warn!("skipped {skip}"),
            Some(_) => debug!("skipped {skip}"),
        })?;
        let known = template_events(&project.store, &ids)?;
        let relocator = relocator(&project.settings, &project.network);
        let mut events = project.store.between(Time::MIN, Time::MAX)?;
        let mut names = HashSet::new();
        events.retain(|event| {
            event.status == Status::Final
                && event.method != Method::Catalog
                && !duplicates_known_event(event, &known, relocator.reach_km())
                && names.insert(event.name().to_owned())
        });
        for known in known.iter().filter(|known| !names.contains(&known.id)) {
            let band_hz = relocator.excerpter.band_hz();
            events.push(catalogued(&project.store, known, band_hz)?);
        }
        events.sort_by_cached_key(|event| (event.first_origin().time, event.name().to_owned()));
        Ok(Self { project, events })
    }

    /// Returns the events, each with its catalogue id in place of its own if it has one.
    pub fn into_listed(mut self) -> Vec<Event> {
        for event in &mut self.events {
            event.id = event.name().to_owned();
        }
        self.events
    }

    /// Relocates from the first origins, so that a second run changes nothing, and saves.
    pub fn relocate(&mut self) -> Result<()> {
        let Project {
            settings, network, ..
        } = &self.project;
        let (relocator, method) = (relocator(settings, network), settings.relocation.method);
        let outcomes = relocator.relocate(&self.map_recordings(|r| relocator.excerpt(&r))?);

        let (mut groups, mut reasons) = (HashSet::new(), BTreeMap::new());
        for outcome in &outcomes {
            match outcome {
                Ok(placed) => _ = groups.insert(placed.group),
                Err(reason) => *reasons.entry(reason).or_insert(0) += 1,
            }
        }
        let (placed, all) = (outcomes.iter().flatten().count(), outcomes.len());
        info!(
            "{placed} of {all} events relocated; groups: {}",
            groups.len()
        );
        for (reason, count) in reasons {
            warn!("{count} left in place: {reason}");
        }
        let mut refined = self.events.clone();
        for (event, outcome) in refined.iter_mut().zip(&outcomes) {
            let first = outcome.as_ref().ok().map(|p| &self.events[p.group]);
            place(event, outcome, method, first.map(|e| e.name().to_owned()));
        }
        self.save(refined)
    }

    /// Judges each event against its neighbours, and saves the families. The neighbours are those
    /// after a relocation, which is not saved.
    pub fn find_repeaters(&mut self) -> Result<(Vec<Family>, Vec<Judgement>)> {
        let judgements = self.judge()?;
        let mut refined = self.events.clone();
        refined.iter_mut().for_each(|event| event.repeater = None);
        let firsts = families(refined.len(), &judgements);
        for pair in repeats(&judgements) {
            let family = self.events[firsts[pair.events[0]]].name();
            add_to_family(&mut refined, pair, family);
        }
        self.save(refined)?;
        let members = self.events.iter().filter_map(|event| {
            let family = event.repeater.as_ref()?.family.clone();
            Some((event.time, event.name().to_owned(), family))
        });
        Ok((Family::gather(members.collect()), judgements))
    }

    /// The name of the event that has this index in a [`Judgement`].
    pub fn name(&self, event: usize) -> &str {
        self.events[event].name()
    }

    fn judge(&self) -> Result<Vec<Judgement>> {
        let Project {
            settings, network, ..
        } = &self.project;
        let relocator = &relocator(settings, network);
        let classifier = RepeaterClassifier {
            settings: &settings.repeaters,
            relocator,
        };
        let excerpts = self.map_recordings(|r| (relocator.excerpt(&r), classifier.excerpt(&r)))?;
        let (phases, trains): (Vec<_>, Vec<_>) = excerpts.into_iter().unzip();
        let outcomes = relocator.relocate(&phases).into_iter().zip(&phases);
        let positions: Vec<_> = outcomes
            .map(|(outcome, given)| outcome.map_or(given.position, |placed| placed.position))
            .collect();
        let input = |event: usize| RepeaterInput {
            phases: &phases[event],
            train: &trains[event],
            position: positions[event],
        };
        let inputs: Vec<_> = (0..phases.len()).map(input).collect();
        let pairs = relocator.pairs(&phases, &positions, settings.relocation.neighbours);
        Ok(classifier.judge(&inputs, &pairs))
    }

    /// Gives another program the first origins and the differential times, to relocate them itself.
    pub fn export(&self, program: Program, folder: &Path) -> Result<()> {
        let relocator = relocator(&self.project.settings, &self.project.network);
        let reduced =
            self.map_recordings(|recording| (relocator.excerpt(&recording), recording.event))?;
        let (excerpts, events): (Vec<_>, Vec<_>) = reduced.into_iter().unzip();
        let station = |path| relocator.excerpter.station(path);
        let time = |delay: &Delay| DifferentialTime {
            station: station(delay.path),
            phase: delay.path.phase,
            seconds: -delay.seconds,
            cc: delay.cc,
        };
        let windows = excerpts.iter().flat_map(|excerpt| &excerpt.windows);
        let pairs = relocator.differential_times(&excerpts).into_iter();
        let files = DoubleDifferences {
            events: &events,
            stations: windows.map(|w| (station(w.path), w.sensor)).collect(),
            pairs: (pairs.map(|(pair, delays)| (pair, delays.iter().map(time).collect())))
                .collect(),
        };
        info!("{} events and {} pairs", events.len(), files.pairs.len());
        (files.write(program, folder)).with_context(|| format!("cannot write {}", folder.display()))
    }

    /// Applies `keep` to each event's recording, loading a batch of recordings at a time.
    fn map_recordings<T: Send>(
        &self,
        keep: impl Fn(Recording) -> T + Sync + Send,
    ) -> Result<Vec<T>> {
        let mut kept = Vec::with_capacity(self.events.len());
        for batch in self.events.chunks(BATCH) {
            let recordings = batch.iter().map(|e| recording(&self.project.store, e));
            let recordings = recordings.collect::<Result<Vec<_>>>()?;
            kept.par_extend(recordings.into_par_iter().map(&keep));
        }
        Ok(kept)
    }

    /// Replaces the events by `refined`, and stores those that differ.
    fn save(&mut self, mut refined: Vec<Event>) -> Result<()> {
        let store = &mut self.project.store;
        // Delete the stored refinements of catalogue entries that have since changed or been
        // removed.
        let loaded = self.events.iter().filter(|event| event.revision > 1);
        let names: HashSet<&str> = loaded.map(Event::name).collect();
        store.retain_catalogued(|name| names.contains(name))?;
        for (new, old) in refined.chunks_mut(BATCH).zip(self.events.chunks(BATCH)) {
            let changed = new.iter_mut().zip(old).filter(|(new, old)| *new != *old);
            store.refine(changed.map(|(new, _)| new))?;
        }
        self.events = refined;
        Ok(())
    }
}
