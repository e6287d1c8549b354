//! Templates: raw samples are cut from the user's waveforms once, and windows are chosen and
//! filtered from them at every start.

mod bank;
mod cut;
mod onsets;
mod prepare;
mod settings;
mod skip;
mod template;
#[cfg(test)]
mod tests;

pub use bank::{Bank, ChannelIndex};
pub use cut::{Cutter, Margins, Recipe};
pub use onsets::Onsets;
pub use prepare::{Prepared, Preparer};
pub use settings::TemplateSettings;
pub use skip::{Reason, Skip};
pub use template::{Template, VirtualStation, Wave, Window, WindowLengths};
