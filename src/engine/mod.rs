//! The pipeline from records to events. It owns no socket, file or clock: `scan`, `run` and the
//! tests all drive this one engine.

mod clock;
mod inputs;
mod ledger;
mod pipeline;
#[cfg(test)]
mod tests;

pub use clock::{NetworkClock, Progress};
pub use ledger::{Ledger, Past};
pub use pipeline::{Detection, Engine, Report, Setup};
