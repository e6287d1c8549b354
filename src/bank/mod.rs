//! The template bank: cutting and storing templates, loading them, and changing the bank while the
//! monitor runs.

mod cutting;
mod load;
mod promotion;
mod template_cache;
mod updater;

pub use cutting::{cutter, data_center};
pub use load::Skipped;
pub use promotion::Promoter;
pub use template_cache::{CutOutcome, Recut};
pub use updater::{BankUpdater, Reload};
