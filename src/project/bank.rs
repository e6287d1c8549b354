//! Keeps the stored templates in step with the catalogue, and loads them as a bank.

use std::collections::{BTreeSet, HashSet};

use anyhow::{Result, bail};
use rayon::prelude::*;
use tracing::{debug, info, warn};

use super::{Project, inputs};
use crate::domain::{KnownEvent, Recording, Segment};
use crate::formats::waveform::Archive;
use crate::signal::Chain;
use crate::store::PackedRecording;
use crate::templates::{Bank, Cutter, Preparer, Reason, Recipe, Skip, Template};

/// Templates cut, or prepared, at a time. Their raw samples are all in memory.
const BATCH: usize = 64;
/// Skipped events that are logged one by one.
const SKIPS_LOGGED: usize = 10;

/// Which stored templates to cut again from the waveforms.
#[derive(Clone, Copy, PartialEq)]
pub enum Recut {
    /// Those whose catalogue row, picks, stations or windows have changed.
    Outdated,
    All,
}

impl Project {
    /// The bank to monitor with. What is missing is cut, and what is skipped is logged.
    pub fn bank(&mut self) -> Result<Bank> {
        let (mut events, mut parts) = (0, 0);
        let bank = self.build_bank(Recut::Outdated, |skip| {
            *if skip.part.is_some() {
                &mut parts
            } else {
                &mut events
            } += 1;
            match skip.part.is_none() && events <= SKIPS_LOGGED {
                true => warn!("skipped {skip}"),
                false => debug!("skipped {skip}"),
            }
        })?;
        if bank.templates.is_empty() {
            bail!("no event of the catalogue makes a template; `aftermatch check` says why");
        }
        let (stations, channels) = (bank.roster.stations.len(), bank.roster.channels.len());
        info!(
            "{} templates on {channels} channels of {stations} stations",
            bank.templates.len()
        );
        if events + parts > 0 {
            info!(
                "{events} events and {parts} stations or windows skipped; `aftermatch check` lists them"
            );
        }
        Ok(bank)
    }

    /// Cuts and stores the catalogue's events as needed, and prepares them all.
    pub fn build_bank(&mut self, recut: Recut, mut skipped: impl FnMut(Skip)) -> Result<Bank> {
        let mut ids = self.store_templates(recut, &mut skipped)?;
        if let Some(file) = &self.settings.templates.masters {
            ids = inputs::masters(file, &ids)?;
        }
        let bank = self.load_bank(&ids, &mut skipped)?;
        let summary: Vec<_> = bank.templates.iter().map(Template::summary).collect();
        self.store.put_bank_summary(&summary)?;
        Ok(bank)
    }

    /// The templates of the whole catalogue, whether they are masters or not.
    pub fn whole_bank(&mut self) -> Result<Bank> {
        let mut skipped = |skip: Skip| debug!("skipped {skip}");
        let ids = self.store_templates(Recut::Outdated, &mut skipped)?;
        self.load_bank(&ids, &mut skipped)
    }

    /// Brings the stored raw templates up to date, and returns the catalogue's ids. Templates that
    /// have left the catalogue stay in the store, since their waveforms may be gone.
    pub fn store_templates(
        &mut self,
        recut: Recut,
        skipped: &mut impl FnMut(Skip),
    ) -> Result<HashSet<String>> {
        let catalog = inputs::catalog(&self.settings)?;
        for (id, reason) in catalog.skipped {
            skipped(Skip::whole(&id, Reason::Catalogue(reason)));
        }
        let chain = Chain::new(&self.settings.processing);
        let recipe = Recipe::new(&self.settings.templates, &chain, &self.network);
        let stored = self.store.template_recipes()?;
        let wanted = catalog.events.iter().map(|event| (event, recipe.of(event)));
        let is_due = |(event, recipe): &(&KnownEvent, String)| {
            recut == Recut::All || stored.get(&event.id) != Some(recipe)
        };
        let due: Vec<_> = wanted.filter(is_due).collect();
        if !due.is_empty() {
            let archive = match inputs::waveforms(&self.settings) {
                Err(error) if !stored.is_empty() && recut == Recut::Outdated => {
                    warn!("only the templates already stored can be used: {error:#}");
                    None
                }
                opened => Some(opened?),
            };
            self.cut(&due, archive.as_ref(), &chain, skipped)?;
        }
        Ok(catalog.events.into_iter().map(|event| event.id).collect())
    }

    fn cut(
        &mut self,
        due: &[(&KnownEvent, String)],
        archive: Option<&Archive>,
        chain: &Chain,
        skipped: &mut impl FnMut(Skip),
    ) -> Result<()> {
        let available = archive.map(Archive::channels).unwrap_or_default();
        let cutter = Cutter::new(&self.settings.templates, chain, &self.network, &available);
        for station in cutter.unknown_stations() {
            warn!("the waveforms have station {station}, which the stations file does not list");
        }
        for batch in due.chunks(BATCH) {
            let cut = |(event, _): &(&KnownEvent, String)| {
                let mut skips = Vec::new();
                let read = |channel: &_, span: std::ops::Range<_>| {
                    archive.map_or(Ok(Vec::new()), |files| {
                        files.read(channel, span.start, span.end)
                    })
                };
                Ok((cutter.cut(event, read, &mut skips)?, skips))
            };
            let cuts: Vec<_> = batch.par_iter().map(cut).collect::<Result<_>>()?;
            let mut recordings = Vec::new();
            for ((fresh, skips), (event, recipe)) in cuts.into_iter().zip(batch) {
                let most = self.settings.templates.max_stations;
                let recording = with_stored(fresh, self.store.template(&event.id)?, most);
                if recording.segments.is_empty() {
                    skipped(Skip::whole(&event.id, Reason::NoData));
                } else {
                    let lacks = |skip: &Skip| {
                        let mut stations = recording
                            .segments
                            .iter()
                            .map(|s| s.channel.station.to_string());
                        !stations.any(|station| Some(station) == skip.part)
                    };
                    skips.into_iter().filter(lacks).for_each(&mut *skipped);
                    recordings.push((recording, recipe.clone()));
                }
            }
            self.store.put_templates(&recordings)?;
        }
        Ok(())
    }

    fn load_bank(&self, ids: &HashSet<String>, skipped: &mut impl FnMut(Skip)) -> Result<Bank> {
        let chain = Chain::new(&self.settings.processing);
        let preparer = Preparer::new(&self.settings.templates, &chain, &self.network);
        let (mut bank, mut batch, mut damaged) = (Bank::default(), Vec::new(), None);
        let mut prepare = |batch: &mut Vec<PackedRecording>| {
            let prepared = batch.par_drain(..).map(|packed| {
                let mut skips = Vec::new();
                packed
                    .unpack()
                    .map(|recording| (preparer.prepare(&recording, &mut skips), skips))
            });
            for outcome in prepared.collect::<Vec<_>>() {
                match outcome {
                    Ok((template, skips)) => {
                        template
                            .into_iter()
                            .for_each(|template| bank.push(template));
                        skips.into_iter().for_each(&mut *skipped);
                    }
                    Err(error) => damaged = Some(error),
                }
            }
        };
        self.store.for_each_template(|packed| {
            batch.extend(ids.contains(packed.id()).then_some(packed));
            if batch.len() == BATCH {
                prepare(&mut batch);
            }
        })?;
        prepare(&mut batch);
        damaged.map_or(Ok(bank), |error| Err(error.into()))
    }
}

/// Keeps the stored samples of the stations that the waveforms no longer have.
fn with_stored(mut fresh: Recording, stored: Option<Recording>, max_stations: usize) -> Recording {
    let mut stations: BTreeSet<_> = fresh
        .segments
        .iter()
        .map(|s| s.channel.station.clone())
        .collect();
    let stored = stored
        .map(|recording| recording.segments)
        .unwrap_or_default();
    for station in stored.chunk_by(|a, b| a.channel.station == b.channel.station) {
        if stations.len() < max_stations && stations.insert(station[0].channel.station.clone()) {
            fresh.segments.extend_from_slice(station);
        }
    }
    Segment::sort(&mut fresh.segments);
    fresh
}
