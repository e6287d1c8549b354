//! The settings that decide what an engine finds.

use serde::{Deserialize, Serialize};

use crate::detect::{DetectionSettings, DetectorConfig, GridSettings};
use crate::magnitude::MagnitudeSettings;
use crate::signal::{Preprocessor, ProcessingSettings};
use crate::templates::{TemplateSettings, WindowLengths};

/// The tables of the settings file that the engine reads.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct EngineConfig {
    pub processing: ProcessingSettings,
    pub templates: TemplateSettings,
    pub detection: DetectionSettings,
    pub grid: GridSettings,
    pub magnitude: MagnitudeSettings,
}

/// Where an engine's data comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum EngineMode {
    /// Recorded data. Only final events are reported.
    Files,
    /// A stream. Preliminary events are reported too.
    Live {
        /// How long events wait for a late station.
        max_wait_s: f64,
    },
}

impl EngineConfig {
    pub fn preprocessor(&self) -> Preprocessor {
        Preprocessor::new(&self.processing)
    }

    /// The detectors' settings, for a bank that is still empty.
    pub(crate) fn detector_config(&self) -> DetectorConfig {
        let preprocessor = self.preprocessor();
        let window_lengths = WindowLengths::new(&self.templates, preprocessor.grid);
        DetectorConfig::new(
            self.detection.clone(),
            self.grid.clone(),
            preprocessor,
            window_lengths,
            self.templates.min_stations,
        )
    }
}
