//! Waveform files. See `docs/waveforms.md` for what is read and written.

mod fields;
pub mod miniseed;

#[cfg(test)]
mod tests;
