//! Precise relative relocation from waveforms. A *bond* is a pair of events whose offset has been
//! measured by cross-correlation. See `docs/relocation.md`.

mod differential;
mod errors;
mod excerpt;
mod fit;
mod grid_search;
mod inversion;
mod joint;
pub mod neighbours;
mod network_correlation;
mod region;
mod s_minus_p;
mod settings;
#[cfg(test)]
pub mod tests;

use rayon::prelude::*;

use differential::Correlogram;
pub use differential::Delay;
pub use excerpt::{Excerpt, Excerpter, Path, Plan, Window};
use joint::Joint;
pub use neighbours::groups;
pub use region::interval_factor;
pub use s_minus_p::LEAST_STATIONS;
pub use settings::RelocationSettings;

use crate::signal::ProcessingSettings;
use crate::templates::TemplateSettings;
use aftermatch_core::{
    Network, Offset, Position, Recording, Time, Unbonded, Uncertainty, VelocityModel,
};

/// An event's new origin, or why it keeps the old one.
pub type Outcome = Result<Placed, Unbonded>;

/// Errors are relative to the centroid of the event's group, or to its fixed neighbours.
#[derive(Clone, Debug, PartialEq)]
pub struct Placed {
    pub time: Time,
    pub position: Position,
    pub standard_error_km: Offset,
    /// The 95 % confidence region.
    pub uncertainty: Uncertainty,
    pub bonds: usize,
    /// The lowest-numbered event to which bonds join it, directly or through other events.
    pub group: usize,
    /// Every bond reaches the edge of the cube searched, so a better match may lie beyond it.
    pub on_edge: bool,
}

/// Recordings are reduced one at a time by [`Self::excerpt`], so that only excerpts need be in
/// memory together. The rest runs on the current rayon pool, whose size changes no result.
pub struct Relocator<'a> {
    pub settings: &'a RelocationSettings,
    pub model: &'a VelocityModel,
    pub excerpter: Excerpter<'a>,
}

impl<'a> Relocator<'a> {
    pub fn new(
        settings: &'a RelocationSettings,
        templates: &'a TemplateSettings,
        processing: &ProcessingSettings,
        network: &'a Network,
    ) -> Self {
        Self {
            settings,
            model: &network.model,
            excerpter: Excerpter::new(templates, processing, network),
        }
    }

    pub fn excerpt(&self, recording: &Recording) -> Excerpt {
        self.excerpter.phases(recording, self.settings.max_lag_s)
    }

    /// Relocates all the events together.
    pub fn relocate(&self, events: &[Excerpt]) -> Vec<Outcome> {
        let mut joint = Joint::new(self, events, 0);
        // Catalogue positions are too rough to tell which events are nearest. A first pass with few
        // pairs improves them.
        for count in [
            self.settings.neighbours.div_ceil(3),
            self.settings.neighbours,
        ] {
            let pairs = self.pairs(events, joint.positions(), count);
            joint.relocate(&pairs);
        }
        joint.outcomes()
    }

    /// Relocates the last event against the others, which stay where they are.
    pub fn relocate_last(&self, events: &[Excerpt]) -> Outcome {
        let last = events.len().saturating_sub(1);
        let mut joint = Joint::new(self, events, last);
        let comparable =
            |&other: &usize| [other, last].iter().all(|&e| !events[e].windows.is_empty());
        let pairs: Vec<_> = (0..last).filter(comparable).map(|e| [e, last]).collect();
        joint.relocate(&pairs);
        joint.outcomes().pop().unwrap_or(Err(Unbonded::NoWaveforms))
    }

    /// How far apart two events may seem to be and still be compared. Each may be mislocated.
    pub fn reach_km(&self) -> f64 {
        2.0 * self.settings.radius_km
    }

    /// Pairs each event that has waveforms with about `count` neighbours. The larger event of a
    /// pair comes first.
    pub fn pairs(&self, events: &[Excerpt], at: &[Position], count: usize) -> Vec<[usize; 2]> {
        let numbered = at.iter().copied().enumerate();
        let mut ranked: Vec<_> = numbered
            .filter(|&(event, _)| !events[event].windows.is_empty())
            .collect();
        let size = |event: usize| events[event].magnitude.unwrap_or(f64::MIN);
        ranked.sort_by(|a, b| size(b.0).total_cmp(&size(a.0)));
        neighbours::pairs(&ranked, count, self.reach_km())
    }

    /// The differential times that reach `min_cc`, for the neighbouring pairs that have any. Pairs
    /// are in order, each with the lower number first.
    pub fn differential_times(&self, events: &[Excerpt]) -> Vec<([usize; 2], Vec<Delay>)> {
        let positions: Vec<_> = events.iter().map(|event| event.position).collect();
        let mut pairs = self.pairs(events, &positions, self.settings.neighbours);
        pairs.iter_mut().for_each(|pair| pair.sort_unstable());
        pairs.sort_unstable();
        let measure = |[first, second]: [usize; 2]| {
            let correlograms = self.excerpter.correlate(&events[first], &events[second]);
            let peaks = correlograms.iter().filter_map(Correlogram::best);
            let good: Vec<_> = peaks.filter(|d| d.cc >= self.settings.min_cc).collect();
            (!good.is_empty()).then_some(([first, second], good))
        };
        pairs.into_par_iter().filter_map(measure).collect()
    }

    /// The second event's S-P time less the first's, at each station where both can be timed.
    pub fn s_minus_p(&self, first: &Excerpt, second: &Excerpt) -> Vec<Delay> {
        let correlograms = self.excerpter.correlate(first, second);
        s_minus_p::differences(&correlograms, self.settings.min_cc)
    }
}
