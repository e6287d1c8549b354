//! Waveform files. See `docs/waveforms.md` for what is read and written.

mod archive;
mod fields;
pub mod miniseed;
pub mod packed;
pub mod sac;

#[cfg(test)]
mod tests;

pub use archive::{Archive, Error, NotWaveformReason, RawRecord};
