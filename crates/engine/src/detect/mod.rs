//! The detectors. Each turns one template's correlation traces into [`Candidate`]s.
//!
//! Traces are indexed by origin time: sample `i` of a virtual station's trace is the correlation
//! of the window that an earthquake at the template's place, `i` samples after the epoch, would
//! fill. Time is searched in slots of [`SLOT`] samples, and noise is measured in blocks of
//! [`BLOCK`]. Both are aligned to the epoch, so results do not depend on how data arrives.

mod association;
mod candidate;
mod channel_spectra;
mod config;
mod false_alarm;
mod geometry;
mod master;
mod match_locate;
mod matcher;
mod noise;
mod scratch;
mod search;
mod settings;
mod top_candidates;
mod trace;
mod two_tier;
mod weak;

pub use candidate::{Candidate, Evidence, Hit, OWN_EVENT_CC};
pub use channel_spectra::{BandSpectra, ChannelSpectra};
pub use config::{BankStats, DetectorConfig, Threshold};
pub use geometry::GridSettings;
pub use master::Master;
pub use match_locate::rescan;
pub use matcher::Matcher;
pub use noise::{MEMORY as NOISE_MEMORY, WARM_UP};
use scratch::Scratch;
pub use settings::DetectionSettings;
pub use top_candidates::{Bucket, KEPT, StepCandidates, bucket, log_likelihood_ratio};

/// One AVX-512 register of 16-bit correlations. A detector proposes at most one candidate in each.
pub const SLOT: usize = 32;
pub const BLOCK: usize = 16 * SLOT;

fn floor_to(index: i64, multiple: usize) -> i64 {
    index - index.rem_euclid(multiple as i64)
}
