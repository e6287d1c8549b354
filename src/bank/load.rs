//! Chooses the stored templates that belong in the bank, and prepares them.

use std::collections::HashSet;
use std::fmt;

use aftermatch_core::TemplateState;
use aftermatch_engine::signal::Preprocessor;
use aftermatch_engine::templates::{Bank, Preparer, Skip, Template};
use anyhow::{Result, bail};
use rayon::prelude::*;
use tracing::{debug, info, warn};

use super::Recut;
use super::template_cache::BATCH;
use crate::config;
use crate::inputs;
use crate::project::Project;
use crate::store::PackedRecording;

/// Skipped events that are logged one by one.
const SKIPS_LOGGED: usize = 10;

/// Counts what was left out of a bank.
#[derive(Default)]
pub struct Skipped {
    events: usize,
    parts: usize,
}

impl Skipped {
    pub fn count(&mut self, skip: &Skip) {
        match skip.part {
            Some(_) => self.parts += 1,
            None => self.events += 1,
        }
    }

    pub fn log(&mut self, skip: Skip) {
        self.count(&skip);
        match skip.part.is_none() && self.events <= SKIPS_LOGGED {
            true => warn!("skipped {skip}"),
            false => debug!("skipped {skip}"),
        }
    }

    pub fn log_total(&self) {
        if self.events + self.parts > 0 {
            info!("{self}; `aftermatch check` lists them");
        }
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { events, parts } = self;
        write!(f, "{events} events and {parts} stations or windows skipped")
    }
}

impl Project {
    /// The bank to search files with, which has at least one template.
    pub fn bank(&mut self) -> Result<Bank> {
        let bank = self.bank_or_none()?;
        self.require_templates(&bank)?;
        Ok(bank)
    }

    /// The bank, which may be empty. What is missing is cut, and what is skipped is logged.
    pub fn bank_or_none(&mut self) -> Result<Bank> {
        let mut skipped = Skipped::default();
        let bank = self.build_bank(Recut::Outdated, &mut |skip| skipped.log(skip))?;
        if !bank.templates.is_empty() {
            info!("{bank}");
        }
        skipped.log_total();
        Ok(bank)
    }

    pub fn require_templates(&self, bank: &Bank) -> Result<()> {
        match &self.settings.templates.catalog {
            _ if !bank.templates.is_empty() => Ok(()),
            None => Err(config::Error::missing(
                "templates.catalog",
                "a QuakeML, FDSN text or CSV file",
            )
            .into()),
            Some(_) => {
                bail!("no event of the catalogue makes a template; `aftermatch check` says why")
            }
        }
    }

    /// Cuts and stores templates as needed, and prepares them all.
    pub fn build_bank(&mut self, recut: Recut, skipped: &mut dyn FnMut(Skip)) -> Result<Bank> {
        let (catalogued, _) = self.store_templates(recut, skipped)?;
        let mut pending = self.store.entries()?;
        pending.retain(|entry| entry.state == TemplateState::Pending);
        self.store_pending(pending, &catalogued, |_| true, skipped)?;
        let bank = self.load_bank(&self.members(&catalogued)?, Bank::default(), skipped)?;
        let summary: Vec<_> = bank.templates.iter().map(Template::summary).collect();
        self.store.put_bank_summary(&summary)?;
        Ok(bank)
    }

    /// The templates of the whole catalogue file, whether they are masters or not.
    pub fn whole_bank(&mut self) -> Result<Bank> {
        let mut skipped = |skip: Skip| debug!("skipped {skip}");
        let (ids, _) = self.store_templates(Recut::Outdated, &mut skipped)?;
        self.load_bank(&ids, Bank::default(), &mut skipped)
    }

    /// The ids that belong in the bank, given those of the catalogue file.
    pub fn members(&self, catalogued: &HashSet<String>) -> Result<HashSet<String>> {
        let mut ids = match &self.settings.templates.masters {
            Some(file) => inputs::masters(file, catalogued)?,
            None => catalogued.clone(),
        };
        for entry in self.store.entries()? {
            match entry.state {
                TemplateState::Active => ids.insert(entry.event.id),
                // A template that is being cut again keeps detecting with its earlier waveforms.
                TemplateState::Pending if self.store.has_template(&entry.event.id)? => {
                    ids.insert(entry.event.id)
                }
                _ => ids.remove(&entry.event.id),
            };
        }
        Ok(ids)
    }

    /// Adds to `bank` those of `ids` that are stored, in the order of their ids.
    pub fn load_bank(
        &self,
        ids: &HashSet<String>,
        mut bank: Bank,
        skipped: &mut dyn FnMut(Skip),
    ) -> Result<Bank> {
        let preprocessor = Preprocessor::new(&self.settings.processing);
        let preparer = Preparer::new(&self.settings.templates, &preprocessor, &self.network);
        let prepare = |packed: PackedRecording| {
            let mut skips = Vec::new();
            anyhow::Ok((preparer.prepare(&packed.unpack()?, &mut skips), skips))
        };
        let mut ids: Vec<_> = ids.iter().collect();
        ids.sort();
        for batch in ids.chunks(BATCH) {
            let packed = batch
                .iter()
                .filter_map(|id| self.store.packed_template(id).transpose());
            let packed = packed.collect::<Result<Vec<_>, _>>()?.into_par_iter();
            for (template, skips) in packed.map(prepare).collect::<Result<Vec<_>>>()? {
                template.into_iter().for_each(|it| bank.push(it));
                skips.into_iter().for_each(&mut *skipped);
            }
        }
        Ok(bank)
    }
}
