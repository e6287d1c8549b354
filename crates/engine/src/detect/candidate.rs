//! What every detector proposes.

use std::cmp::Ordering;
use std::sync::Arc;

use aftermatch_core::{Method, Offset};
use serde::{Deserialize, Serialize};

use super::Master;
use super::config::Threshold;

/// A template matches its own earthquake at least this well. A weaker match at the same time is
/// in other data.
pub const OWN_EVENT_CC: f64 = 0.9;

#[derive(Clone, Debug)]
pub struct Candidate {
    pub master: Arc<Master>,
    pub method: Method,
    /// Of most of its hits.
    pub band: usize,
    /// The grid position of the stack's peak: the origin plus the offset's common delay.
    pub peak: f64,
    /// From the template's hypocentre.
    pub offset: Offset,
    /// For each virtual station, where it matched; `None` if it is not live or has no arrival.
    pub hits: Vec<Option<Hit>>,
    pub evidence: Evidence,
    pub threshold: Threshold,
    pub false_alarms_per_day: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Hit {
    /// Grid index of the matching window's first sample.
    pub start: i64,
    pub band: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Evidence {
    /// The mean CC of this many live windows.
    Stack { cc: f64, windows: usize },
    /// Arrivals that agree on an origin time, and their RMS residual in samples.
    Phases { count: usize, rms: f64 },
}

impl Candidate {
    /// The grid position of the origin time.
    pub fn origin(&self) -> f64 {
        self.peak - self.master.geometry(self.method).common_delay(self.offset)
    }

    /// Whether its windows lie where the template's were cut.
    pub fn is_at_template_time(&self) -> bool {
        let template = &self.master.template;
        let lags = template.stations.iter().zip(&self.hits);
        let mut lags = lags.filter_map(|(station, hit)| Some(hit.as_ref()?.start - station.start));
        lags.all(|lag| (lag - template.origin_index).abs() <= 1)
    }

    /// Whether its location comes from picked arrivals, and not from a stack's peak.
    pub fn is_picked(&self) -> bool {
        matches!(self.method, Method::Association | Method::Weak)
    }

    /// A total order in which the better candidate is the greater.
    ///
    /// A template that has found its own earthquake comes first, however few windows it has.
    /// Aligned stacks come before widened ones, and those before associations, since each asks less
    /// of the timing than the last. Stacks rank by their [`super::log_likelihood_ratio`], and
    /// associations by most phases, then least RMS.
    pub fn rank(&self, other: &Self) -> Ordering {
        let ((tier, score), (other_tier, other_score)) = (self.score(), other.score());
        (tier.cmp(&other_tier).then(score.total_cmp(&other_score)))
            .then_with(|| {
                other
                    .master
                    .template
                    .event
                    .id
                    .cmp(&self.master.template.event.id)
            })
            .then_with(|| other.peak.total_cmp(&self.peak))
            .then_with(|| (other.method, other.band).cmp(&(self.method, self.band)))
    }

    fn score(&self) -> (u8, f64) {
        match self.evidence {
            Evidence::Stack { cc, windows } => {
                let tier = match self.method {
                    Method::Weak => 1,
                    _ if cc >= OWN_EVENT_CC && self.is_at_template_time() => 3,
                    _ => 2,
                };
                (tier, super::log_likelihood_ratio(cc, windows))
            }
            Evidence::Phases { count, rms } => (0, count as f64 + 1.0 / (2.0 + rms)),
        }
    }
}
