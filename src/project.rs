//! One monitor's settings, input files and store, brought together for the commands.

use std::path::PathBuf;

use aftermatch_core::Network;
use aftermatch_engine::shaking::Shaking;
use aftermatch_engine::templates::Bank;
use aftermatch_engine::{Engine, EngineMode};
use aftermatch_formats::text::Catalog;
use aftermatch_formats::waveform::Archive;
use anyhow::Result;

use crate::config::Settings;
use crate::inputs;
use crate::store::Store;

pub struct Project {
    pub settings: Settings,
    pub network: Network,
    pub store: Store,
}

impl Project {
    /// Reads the stations and the velocity model, and opens or creates the store.
    pub fn open(settings: Settings) -> Result<Self> {
        let network = inputs::network(&settings)?;
        let store = Store::open(&settings.data_dir)?;
        Ok(Self {
            settings,
            network,
            store,
        })
    }

    /// Copies the project for another thread, with a new connection to the store.
    pub fn reopen(&self) -> Result<Self> {
        Ok(Self {
            settings: self.settings.clone(),
            network: self.network.clone(),
            store: Store::open(&self.settings.data_dir)?,
        })
    }

    /// The earthquakes of `templates.catalog`, with their picks.
    pub fn catalog(&self) -> Result<Catalog> {
        inputs::catalog(&self.settings)
    }

    /// The waveforms at `paths` or, given none, those of the templates.
    pub fn waveforms(&self, paths: &[PathBuf]) -> Result<Archive> {
        match paths {
            [] => inputs::waveforms(&self.settings),
            _ => Ok(Archive::open(paths)?),
        }
    }

    /// Those of `found` that no stored event explains, with one entry for the same waves.
    pub fn unexplained(&self, found: &[Shaking]) -> Result<Vec<Shaking>> {
        let mut unexplained: Vec<Shaking> = Vec::new();
        for shaking in found {
            let times = shaking.origin_times();
            let events = self.store.between(times.start, times.end)?;
            if !events
                .iter()
                .any(|it| shaking.is_explained_by(it, &self.network))
            {
                unexplained.pop_if(|last| last.is_same_as(shaking.time));
                unexplained.push(shaking.clone());
            }
        }
        Ok(unexplained)
    }

    /// An engine that searches files with `bank`.
    pub fn engine(&self, bank: Bank) -> Engine {
        Engine::with_bank(
            &self.settings.engine_config(),
            &self.network,
            bank,
            EngineMode::Files,
        )
    }
}
