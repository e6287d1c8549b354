//! Turns the engine's reports into changes to the catalogue: events created, revised and deleted.

mod identity;
mod rescan_merger;
mod tracker;

pub use identity::{EventHistory, counterpart_times, new_id, take_counterpart};
pub use rescan_merger::RescanMerger;
pub use tracker::EventTracker;
