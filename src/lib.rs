//! aftermatch, a real-time earthquake monitor. `docs/architecture.md` describes the data's path.
//!
//! This crate is the service. The science and the file formats are in the crates beneath it.
//! A module uses only those in the groups above its own.

mod fdsn;
mod simulated_files;
mod store;

mod alerts;
mod api;
mod config;

mod background;
mod capacity;
mod channel_selection;
mod file_watch;
mod inputs;
mod project;
mod recorder;
mod scan;

mod agency;
mod archive;
mod backfill;
mod bank;
mod evidence;
mod postprocess;

mod cluster;

mod cli;
mod daemon;

pub use cli::run;
