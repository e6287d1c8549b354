//! The settings file. Each part of the program defines the type of its own table, and this module
//! gathers and loads them.

mod cluster;
mod load;
mod sequence;
#[cfg(test)]
mod tests;

use std::path::PathBuf;

use aftermatch_core::{Aliases, Method, SettingError, within};
use aftermatch_engine::detect::{DetectionSettings, GridSettings};
use aftermatch_engine::magnitude::MagnitudeSettings;
use aftermatch_engine::promotion::PromotionSettings;
use aftermatch_engine::relocate::RelocationSettings;
use aftermatch_engine::repeaters::RepeaterSettings;
use aftermatch_engine::signal::ProcessingSettings;
use aftermatch_engine::templates::TemplateSettings;
use aftermatch_engine::{EngineConfig, EngineMode};
use aftermatch_seedlink::{self as seedlink, ClientSettings};
use serde::{Deserialize, Serialize};

use crate::alerts::AlertSettings;
use crate::api::HttpSettings;
use crate::fdsn::{AgencySettings, DataCenterSettings};

pub use cluster::{ClusterSettings, MAX_SHARDS, NatsSettings};
pub use sequence::{ArchiveSettings, BackfillSettings};

/// An example settings file with every setting, commented out.
pub const EXAMPLE: &str = concat!(
    include_str!("../../config/monitor.toml"),
    "\n",
    include_str!("../../config/alerts.toml")
);

/// The settings cannot be used. A command that ends with this exits with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

impl From<SettingError> for Error {
    fn from(error: SettingError) -> Self {
        Self(error.to_string())
    }
}

impl Error {
    /// The error for a required setting that has no default and is not set.
    pub fn missing(key: &str, what: &str) -> Self {
        Self(format!("{key} is not set; it names {what}"))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub data_dir: PathBuf,
    pub network: NetworkSettings,
    pub source: SourceSettings,
    pub templates: TemplateSettings,
    pub processing: ProcessingSettings,
    pub detection: DetectionSettings,
    pub grid: GridSettings,
    pub magnitude: MagnitudeSettings,
    pub relocation: RelocationSettings,
    pub repeaters: RepeaterSettings,
    pub http: HttpSettings,
    pub alerts: AlertSettings,
    pub data_center: DataCenterSettings,
    pub agency: AgencySettings,
    pub archive: ArchiveSettings,
    pub backfill: BackfillSettings,
    pub promotion: PromotionSettings,
    pub cluster: ClusterSettings,
    pub nats: NatsSettings,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    pub stations: Option<PathBuf>,
    pub velocity_model: Option<PathBuf>,
    pub aliases: Aliases,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SourceSettings {
    pub seedlink: Vec<String>,
    /// How long events wait for a late station before they become final without it.
    pub max_wait_s: f64,
    pub link: ClientSettings,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            data_dir: "data".into(),
            network: NetworkSettings::default(),
            source: SourceSettings::default(),
            templates: TemplateSettings::default(),
            processing: ProcessingSettings::default(),
            detection: DetectionSettings::default(),
            magnitude: MagnitudeSettings::default(),
            grid: GridSettings::default(),
            relocation: RelocationSettings::default(),
            repeaters: RepeaterSettings::default(),
            http: HttpSettings::default(),
            alerts: AlertSettings::default(),
            data_center: DataCenterSettings::default(),
            agency: AgencySettings::default(),
            archive: ArchiveSettings::default(),
            backfill: BackfillSettings::default(),
            promotion: PromotionSettings::default(),
            cluster: ClusterSettings::default(),
            nats: NatsSettings::default(),
        }
    }
}

impl Default for SourceSettings {
    fn default() -> Self {
        // A 512-byte record of a quiet 40 Hz channel takes nearly 20 s to fill.
        Self {
            seedlink: Vec::new(),
            max_wait_s: 30.0,
            link: ClientSettings::default(),
        }
    }
}

impl SourceSettings {
    /// Fails if no SeedLink server is set.
    pub fn require_servers(&self) -> Result<(), Error> {
        let what = r#"the SeedLink servers, such as ["127.0.0.1:18000"]"#;
        match self.seedlink[..] {
            [] => Err(Error::missing("source.seedlink", what)),
            _ => Ok(()),
        }
    }

    fn validate(&self) -> Result<(), SettingError> {
        for (i, server) in self.seedlink.iter().enumerate() {
            if !seedlink::is_address(server) {
                let problem =
                    format!("has {server:?}; write host or host:port, such as \"127.0.0.1:18000\"");
                return Err(SettingError::invalid("source.seedlink", problem));
            }
            if self.seedlink[..i].contains(server) {
                let problem = format!("has {server:?} twice; remove one");
                return Err(SettingError::invalid("source.seedlink", problem));
            }
        }
        within("source.max_wait_s", self.max_wait_s, 0.1..=1800.0)?;
        self.link.validate()
    }
}

impl Settings {
    pub fn validate(&self) -> Result<(), SettingError> {
        self.processing.validate()?;
        self.templates.validate(self.processing.sample_rate_hz)?;
        self.detection.validate()?;
        self.magnitude.validate()?;
        self.grid.validate()?;
        self.source.validate()?;
        self.relocation.validate()?;
        self.repeaters.validate()?;
        self.http.validate()?;
        self.alerts.validate()?;
        self.data_center.validate()?;
        self.agency.validate()?;
        self.archive.validate()?;
        self.backfill.validate()?;
        self.promotion.validate()?;
        self.cluster.validate()?;
        self.nats.validate(&self.cluster)
    }

    /// Whether earthquakes can be found without a template.
    pub fn uses_backprojection(&self) -> bool {
        self.detection.methods.contains(&Method::Backprojection)
    }

    pub fn engine_config(&self) -> EngineConfig {
        EngineConfig {
            processing: self.processing.clone(),
            templates: self.templates.clone(),
            detection: self.detection.clone(),
            magnitude: self.magnitude,
            grid: self.grid.clone(),
        }
    }

    /// The mode of an engine that follows this monitor's stream.
    pub fn live_mode(&self) -> EngineMode {
        EngineMode::Live {
            max_wait_s: self.source.max_wait_s,
        }
    }

    /// The number of shards, which the catalog role needs. Fails if it is not set.
    pub fn require_shards(&self) -> Result<usize, Error> {
        (self.cluster.shards).ok_or_else(|| {
            Error::missing(
                "cluster.shards",
                "the number of shares that the bank is cut into",
            )
        })
    }

    pub fn archive_dir(&self) -> PathBuf {
        self.data_dir.join("archive")
    }

    fn paths_mut(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let Self {
            data_dir,
            network,
            templates,
            source,
            nats,
            ..
        } = self;
        let files = [
            &mut network.stations,
            &mut network.velocity_model,
            &mut templates.catalog,
            &mut templates.picks,
            &mut templates.masters,
            &mut source.link.ca_file,
            &mut nats.credentials_file,
            &mut nats.ca_file,
            &mut nats.cert_file,
            &mut nats.key_file,
        ];
        files
            .into_iter()
            .flatten()
            .chain(&mut templates.waveforms)
            .chain([data_dir])
    }
}
