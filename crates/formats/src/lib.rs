//! Readers and writers of waveform, station and catalogue files, one format to a module.
//!
//! This crate is internal to aftermatch, and its interface may change in any release.

pub mod import;
pub mod text;
pub mod waveform;
