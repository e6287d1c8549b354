//! The pipeline from records to events.

mod clock;
mod engine;
mod finisher;
mod inputs;
mod positions;
mod raw_channels;
mod report;
mod search;
mod setup;

pub use clock::{NetworkClock, Progress};
pub use engine::Engine;
pub use report::{Detection, Report};
pub use search::{NO_FRONTIER, Step};
pub use setup::Setup;
