//! Repeating earthquakes: events that ruptured the same patch. Similar waveforms only make a pair a
//! candidate. The verdict compares its separation with the size of its ruptures. See
//! `docs/relocation.md`.

mod double_difference;
mod multi_segment;
mod rupture;
mod settings;
#[cfg(test)]
mod tests;

use rayon::prelude::*;

use double_difference::Station;
pub use settings::RepeaterSettings;

use crate::relocate::{Delay, Excerpt, Relocator, groups};
use crate::signal::median;
use aftermatch_core::{DAY_S, Evidence, Phase, Position, Recording, Verdict, VerdictReason};

pub struct RepeaterClassifier<'a> {
    pub settings: &'a RepeaterSettings,
    pub relocator: &'a Relocator<'a>,
}

/// What [`RepeaterClassifier`] needs to know about one event.
#[derive(Clone, Copy)]
pub struct RepeaterInput<'a> {
    /// From [`Relocator::excerpt`].
    pub phases: &'a Excerpt,
    /// From [`RepeaterClassifier::excerpt`].
    pub train: &'a Excerpt,
    /// The best known position, relocated if possible.
    pub position: Position,
}

#[derive(Clone, Debug)]
pub struct Judgement {
    pub events: [usize; 2],
    pub ground: VerdictReason,
    pub evidence: Evidence,
}

impl RepeaterClassifier<'_> {
    /// Cuts the long windows, from P through the S coda, whose similarity is measured.
    pub fn excerpt(&self, recording: &Recording) -> Excerpt {
        multi_segment::excerpt(&self.relocator.excerpter, recording, self.settings.window_s)
    }

    pub fn judge(&self, events: &[RepeaterInput<'_>], pairs: &[[usize; 2]]) -> Vec<Judgement> {
        let judge = |&pair: &[usize; 2]| {
            let mut evidence = Evidence::default();
            Judgement {
                events: pair,
                ground: self.decide(pair.map(|event| events[event]), &mut evidence),
                evidence,
            }
        };
        pairs.par_iter().map(judge).collect()
    }

    /// Classifies one pair and fills in `evidence`. The cheapest tests come first.
    fn decide(&self, pair: [RepeaterInput<'_>; 2], evidence: &mut Evidence) -> VerdictReason {
        let settings = self.settings;
        let [first, second] = pair.map(|event| event.phases);
        let magnitudes = first.magnitude.zip(second.magnitude);
        evidence.magnitude_difference = magnitudes.map(|(a, b)| (a - b).abs());
        // The allowance is for decimals: 2.2 - 1.7 is a little more than 0.5.
        if evidence.magnitude_difference > Some(settings.max_magnitude_difference + 1e-9) {
            return VerdictReason::MagnitudesDiffer;
        }
        let interval_days = second.time.seconds_since(first.time).abs() / DAY_S;
        if interval_days < settings.min_interval_days {
            return VerdictReason::TooSoon;
        }
        if let Err(reason) = self.screen(pair, evidence) {
            return reason;
        }
        if settings.rule == rupture::Rule::Similarity {
            return VerdictReason::Similar;
        }
        evidence.limit_km = magnitudes.and_then(|(a, b)| {
            let radius_km = |magnitude| rupture::radius_km(magnitude, settings.stress_drop_mpa);
            settings.rule.limit_km([a, b].map(radius_km))
        });
        let stations = self.double_differences(pair);
        evidence.timed_stations = Some(stations.len());
        let reach_km = evidence.limit_km.unwrap_or_default();
        let Some(found) = double_difference::separation(&stations, reach_km) else {
            return VerdictReason::TooFewStations;
        };
        let (km, uncertainty_km) = (found.offset.norm(), found.uncertainty_km);
        (evidence.separation_km, evidence.uncertainty_km) = (Some(km), Some(uncertainty_km));
        match evidence.limit_km {
            None => VerdictReason::NoMagnitude,
            Some(limit_km) if km + uncertainty_km <= limit_km => VerdictReason::SamePatch,
            Some(limit_km) if km - uncertainty_km > limit_km => VerdictReason::Apart,
            Some(_) => VerdictReason::Unresolved,
        }
    }

    fn screen(
        &self,
        pair: [RepeaterInput<'_>; 2],
        evidence: &mut Evidence,
    ) -> Result<(), VerdictReason> {
        let RepeaterSettings {
            min_cc,
            min_stations,
            average_cc,
            ..
        } = *self.settings;
        let ccs =
            multi_segment::similarities(&self.relocator.excerpter, pair[0].train, pair[1].train);
        evidence.cc = Some(median(ccs.clone()).ok_or(VerdictReason::NoCommonChannel)?);
        let similar = ccs.iter().filter(|&&cc| cc >= min_cc).count();
        evidence.similar_stations = Some(similar);
        if ccs.len() < min_stations {
            return Err(VerdictReason::TooFewStations);
        }
        let passes = match average_cc {
            true => ccs.iter().sum::<f64>() >= min_cc * ccs.len() as f64,
            false => similar >= min_stations,
        };
        passes.then_some(()).ok_or(VerdictReason::Dissimilar)
    }

    fn double_differences(&self, [first, second]: [RepeaterInput<'_>; 2]) -> Vec<Station> {
        let station = |difference: &Delay| {
            let sensor = first.phases.window(difference.path)?.sensor;
            let [p, s] = [Phase::P, Phase::S]
                .map(|phase| self.relocator.model.ray(phase, &first.position, &sensor));
            Some(Station {
                gradient_s_km: p.slowness - s.slowness,
                difference_s: difference.seconds,
                variance_s2: difference.variance_s2,
            })
        };
        let differences = self.relocator.s_minus_p(first.phases, second.phases);
        differences.iter().filter_map(station).collect()
    }
}

impl Judgement {
    pub fn repeats(&self) -> bool {
        self.ground.verdict() == Verdict::Yes
    }
}

/// For each of `count` events, the lowest-numbered event of its family. A family is joined by pairs
/// that repeat.
pub fn families(count: usize, judgements: &[Judgement]) -> Vec<usize> {
    let repeats = judgements.iter().filter(|pair| pair.repeats());
    groups(count, repeats.map(|pair| pair.events))
}
