//! File formats, one to a module.

pub mod text;
pub mod waveform;
