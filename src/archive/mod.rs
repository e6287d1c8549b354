//! The live monitor's waveform archive: writing records to it, filling its gaps from a data centre,
//! and deleting what is too old.

mod gap_filler;
mod prune;
mod writer;

pub use gap_filler::GapFiller;
pub use prune::pruner;
pub use writer::ArchiveWriter;
