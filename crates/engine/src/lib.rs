//! The science of aftermatch: conditioning, templates, detectors, the resolver, measurement,
//! relocation and repeating earthquakes, with a simulator to test them on.
//!
//! The engine opens no socket or file and reads no clock. `scan`, `run`, backfill, the roles of a
//! cluster and the tests all drive the same [`Engine`].
//!
//! This crate is internal to aftermatch, and its interface may change in any release.

pub mod backprojection;
pub mod calibrate;
mod config;
mod correlate;
mod delay_bound;
pub mod detect;
mod diagnosis;
mod events;
pub mod magnitude;
pub mod masters;
pub mod measure;
pub mod motion;
mod pipeline;
pub mod promotion;
mod range_max;
pub mod relocate;
pub mod repeaters;
mod resolve;
pub mod shaking;
pub mod signal;
pub mod simulate;
pub mod templates;

#[cfg(any(test, feature = "testing"))]
pub mod testing;
#[cfg(test)]
mod tests;

pub use config::{EngineConfig, EngineMode};
pub use events::{
    EventHistory, EventTracker, RescanMerger, counterpart_times, new_id, take_counterpart,
};
pub use pipeline::{Detection, Engine, NO_FRONTIER, NetworkClock, Progress, Report, Setup, Step};
