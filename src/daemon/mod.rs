//! The long-running tasks, and how they stop.

mod shutdown;

pub use shutdown::on_signal;
