//! Imports templates from other programs. The result is a list of earthquakes and settings, from
//! which aftermatch cuts its own templates.
//!
//! The imported waveforms are never used, because a template must pass through the same filter as
//! the continuous data.

mod builder;
mod eqcorrscan;
mod scdetect;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

pub use eqcorrscan::read_tribe;
pub use scdetect::read_detectors;

use aftermatch_core::{ChannelId, KnownEvent};

use crate::text;

#[derive(Debug, Default)]
pub struct Imported {
    /// The templates' earthquakes. There is at least one.
    pub events: Vec<KnownEvent>,
    /// Every channel that a template used.
    pub channels: BTreeSet<ChannelId>,
    /// Settings by dotted key, such as `detection.min_cc`. The values are not validated and may be
    /// out of range.
    pub settings: BTreeMap<&'static str, toml::Value>,
    /// Messages for the user about anything that was not imported, or only partly.
    pub notes: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {}", .0.display(), .1.replace(char::is_control, " "))]
    Unusable(PathBuf, String),
    #[error(transparent)]
    Text(#[from] text::Error),
}

impl Error {
    fn at(path: &Path, cause: impl ToString) -> Self {
        Self::Unusable(path.to_owned(), cause.to_string())
    }
}
