//! The pipeline from records to events.

mod clock;
mod engine;
mod inputs;
mod positions;
mod report;
mod search;
mod setup;

pub use clock::{NetworkClock, Progress};
pub use engine::Engine;
pub use report::{Detection, Report};
pub use search::{NO_FRONTIER, Step};
pub use setup::Setup;
