//! Candidates as they are found, and the threshold that the best of them set for the rest.

use std::collections::BTreeMap;

use super::{Candidate, Master, SLOT};

/// Only this many candidates of one slot and area can matter. An earthquake under a large bank
/// would raise thousands.
pub const KEPT: usize = 32;

/// A slot's number, and then its templates' area.
pub type Bucket = (i64, [i32; 2]);

/// The bucket of a stack of `master` that peaks at grid index `index`.
pub fn bucket(index: i64, master: &Master) -> Bucket {
    (index.div_euclid(SLOT as i64), master.area)
}

/// What one thread has found in one step.
pub struct StepCandidates {
    /// From time whose data is complete. The best [`KEPT`] of each bucket do not depend on how the
    /// data arrived, or on which thread searched which template.
    pub settled: TopCandidates,
    /// From time whose data is still coming in. Only the best of each bucket is sure to be here.
    pub early: TopCandidates,
}

impl Default for StepCandidates {
    fn default() -> Self {
        Self {
            settled: TopCandidates::keeping(KEPT),
            early: TopCandidates::keeping(1),
        }
    }
}

impl StepCandidates {
    pub fn join(mut self, other: Self) -> Self {
        self.settled.candidates.extend(other.settled.candidates);
        self.early.candidates.extend(other.early.candidates);
        self
    }
}

/// Once a bucket is full, a stack is searched only for peaks that would displace one in it. In a
/// swarm that spares most templates most of their grid.
pub struct TopCandidates {
    pub candidates: Vec<Candidate>,
    kept: usize,
    /// The highest gains in each bucket, the lowest first.
    gains: BTreeMap<Bucket, Vec<f64>>,
}

impl TopCandidates {
    pub(super) fn keeping(kept: usize) -> Self {
        Self {
            candidates: Vec::new(),
            kept,
            gains: BTreeMap::new(),
        }
    }

    /// Notes that a stack of `windows` reached `cc`.
    pub(super) fn note(&mut self, bucket: Bucket, cc: f64, windows: usize) {
        let (gains, gain) = (
            self.gains.entry(bucket).or_default(),
            log_likelihood_ratio(cc, windows),
        );
        gains.insert(gains.partition_point(|&other| other < gain), gain);
        gains.drain(..gains.len().saturating_sub(self.kept));
    }

    pub(super) fn is_full(&self, bucket: Bucket) -> bool {
        self.least_cc(bucket, 1).is_some()
    }

    /// The CC below which a stack of `windows` would not be kept.
    pub(super) fn least_cc(&self, bucket: Bucket, windows: usize) -> Option<f64> {
        let gains = self
            .gains
            .get(&bucket)
            .filter(|gains| gains.len() == self.kept)?;
        Some((1.0 - (-gains[0] / windows as f64).exp()).sqrt())
    }
}

/// `-n ln(1 - cc^2)`: the log likelihood ratio from explaining `n` windows.
pub fn log_likelihood_ratio(cc: f64, windows: usize) -> f64 {
    -(windows as f64) * (1.0 - cc.clamp(0.0, 0.9999).powi(2)).ln()
}
