//! A bank with everything that an engine needs to search with it.

use std::collections::HashSet;
use std::sync::Arc;

use aftermatch_core::{Method, Network, Phase};
use rayon::prelude::*;

use crate::backprojection::SourceGrid;
use crate::detect::{BankStats, DetectorConfig, Master};
use crate::magnitude::MagnitudeSettings;
use crate::templates::{Bank, ChannelIndex, Margins};
use crate::{EngineConfig, EngineMode};

/// A setup is immutable. A change to the bank makes a new one, which shares the masters that stay.
#[derive(Clone)]
pub struct Setup {
    pub config: DetectorConfig,
    pub masters: Vec<Arc<Master>>,
    /// It only grows from one setup to the next, so that channel numbers keep their meaning.
    pub channel_index: ChannelIndex,
    pub network: Arc<Network>,
    pub margins: Margins,
    pub phases: Vec<Phase>,
    /// The templates' P and S windows, in seconds from the onset.
    pub(crate) windows_s: [[f64; 2]; 2],
    pub(crate) magnitude: MagnitudeSettings,
    /// The whole bank, even in a [`Self::part`], for the magnitudes of events without a template.
    pub(crate) references: Vec<Arc<Master>>,
    /// `None` if backprojection is not among the methods, or the stations are too few for it.
    pub source_grid: Option<Arc<SourceGrid>>,
    uses_backprojection: bool,
    /// For live data, how far a station may be ahead of the slowest and still contribute to a
    /// preliminary event. If it is `None`, only final events are reported.
    pub lead_s: Option<f64>,
}

/// The fastest station can be this far ahead of the network's time, which is one long record.
pub(super) const LONG_RECORD_S: f64 = 10.0;

impl Setup {
    pub fn new(config: &EngineConfig, network: &Network, bank: Bank, mode: EngineMode) -> Self {
        let mut empty = Self {
            windows_s: [Phase::P, Phase::S].map(|phase| config.templates.window_s(phase)),
            magnitude: config.magnitude,
            references: Vec::new(),
            source_grid: None,
            uses_backprojection: config.detection.methods.contains(&Method::Backprojection),
            margins: Margins::new(&config.templates, &config.preprocessor()),
            config: config.detector_config(),
            masters: Vec::new(),
            channel_index: ChannelIndex::default(),
            network: Arc::new(network.clone()),
            phases: config.templates.phases.clone(),
            lead_s: match mode {
                EngineMode::Files => None,
                EngineMode::Live { max_wait_s } => Some(max_wait_s + LONG_RECORD_S),
            },
        };
        empty.source_grid = empty.grid_of(network);
        empty.changed(|_| true, bank)
    }

    fn grid_of(&self, network: &Network) -> Option<Arc<SourceGrid>> {
        let DetectorConfig {
            settings,
            preprocessor,
            ..
        } = &self.config;
        let grid = || SourceGrid::new(&settings.backprojection, network, &preprocessor.bands_hz);
        self.uses_backprojection.then(grid)?.map(Arc::new)
    }

    /// A bank to put new templates in, for [`Self::changed`].
    pub fn extension(&self) -> Bank {
        Bank {
            templates: Vec::new(),
            channel_index: self.channel_index.clone(),
        }
    }

    /// A new setup with the masters whose id `keeps` accepts, and the `added` templates. Thresholds
    /// are worked out for the new bank.
    pub fn changed(&self, keeps: impl Fn(&str) -> bool, added: Bank) -> Self {
        let kept = self.masters.iter().filter(|master| keeps(master.id()));
        let mut masters: Vec<_> = kept.cloned().collect();
        let new = added.templates.into_par_iter();
        masters.par_extend(new.map(|template| Arc::new(Master::new(template, &self.config))));
        let mut config = self.config.clone();
        let templates: Vec<_> = masters.iter().map(|master| &master.template).collect();
        config.bank_stats = BankStats::of(&templates, &config);
        Self {
            config,
            references: masters.clone(),
            masters,
            channel_index: added.channel_index,
            ..self.clone()
        }
    }

    /// The same masters, for data that is read with another description of the network.
    pub fn with_network(&self, network: &Network) -> Self {
        let unchanged = self.source_grid.clone().filter(|grid| grid.is_of(network));
        Self {
            source_grid: unchanged.or_else(|| self.grid_of(network)),
            network: Arc::new(network.clone()),
            ..self.clone()
        }
    }

    /// A setup for searching files with some of the masters, at the whole bank's thresholds.
    pub fn part(&self, keeps: impl Fn(&str) -> bool) -> Self {
        let mut part = self.clone();
        part.masters.retain(|master| keeps(master.id()));
        part.lead_s = None;
        part
    }

    /// Its masters that `other` lacks, or has in another version.
    pub fn masters_not_in(&self, other: &Self) -> Vec<Arc<Master>> {
        let theirs: HashSet<_> = other.masters.iter().map(Arc::as_ptr).collect();
        let is_own = |master: &&Arc<Master>| !theirs.contains(&Arc::as_ptr(master));
        self.masters.iter().filter(is_own).cloned().collect()
    }
}
