//! Judges which detections make good templates. The answer depends only on the events and their
//! samples.

mod settings;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

use aftermatch_core::{Arrival, Event, Flag, Lineage, Method, Network, Recording, Status};

use crate::masters::{Likeness, represented};
use crate::signal::Preprocessor;
use crate::templates::{Bank, Preparer, TemplateSettings};
pub use settings::PromotionSettings;

/// A backprojected event has no CC, and is trusted if noise gives its like once in three years.
const TRUSTED_FALSE_ALARMS_PER_DAY: f64 = 1e-3;

/// An earthquake this much smaller has a tenth of the amplitude, and does a template no harm.
const NEGLIGIBLE_MAGNITUDE: f64 = 1.0;

/// Why an event is not made a template.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum Ineligible {
    #[error("it is not a final detection, or is rejected or known to a catalogue")]
    NotOwnDetection,
    #[error("the bank represents it well")]
    Represented,
    #[error("it is too near its threshold to be trusted")]
    Marginal,
    #[error("it is flagged {0}")]
    Flagged(Flag),
    #[error("it is too many generations from a catalogue's earthquake")]
    TooManyGenerations,
    #[error("its place has become too uncertain")]
    TooUncertain,
    #[error("too few stations have it well above the noise")]
    Noisy,
    #[error("its windows hold a second earthquake")]
    SecondEarthquake,
}

/// The guards that a detection must pass to become a template.
pub struct PromotionRules<'a> {
    pub limits: &'a PromotionSettings,
    pub templates: &'a TemplateSettings,
    pub preprocessor: Preprocessor,
    pub network: &'a Network,
}

impl PromotionRules<'_> {
    /// Applies the checks that need only the event.
    pub fn screen(&self, event: &Event) -> Result<(), Ineligible> {
        let disqualifying = [
            Flag::Clipped,
            Flag::NoiseLimited,
            Flag::Overlapping,
            Flag::GridEdge,
            Flag::EpicentreUnresolved,
        ];
        let is_ours = event.status == Status::Final
            && event.method != Method::Catalog
            && event.catalog_id.is_none()
            && !event.is_rejected();
        let is_trusted = match event.method {
            Method::Backprojection => event.false_alarms_per_day <= TRUSTED_FALSE_ALARMS_PER_DAY,
            _ => (event.threshold_cc).is_some_and(|it| event.cc >= self.limits.min_margin * it),
        };
        match event.flags.iter().find(|flag| disqualifying.contains(flag)) {
            _ if !is_ours => Err(Ineligible::NotOwnDetection),
            _ if event.cc >= self.limits.max_cc => Err(Ineligible::Represented),
            _ if !is_trusted => Err(Ineligible::Marginal),
            Some(&flag) => Err(Ineligible::Flagged(flag)),
            None => Ok(()),
        }
    }

    /// Applies every check that needs no waveforms. `neighbours` are the events around its time.
    pub fn check(
        &self,
        event: &Event,
        lineage: &Lineage,
        neighbours: &[Event],
    ) -> Result<(), Ineligible> {
        self.screen(event)?;
        if lineage.generation > self.limits.max_generation {
            return Err(Ineligible::TooManyGenerations);
        }
        if lineage.uncertainty_km > self.limits.max_uncertainty_km {
            return Err(Ineligible::TooUncertain);
        }
        check_alone(event, neighbours, self.templates)
    }

    /// The event's recording without its noisy channels and picks, if enough is left.
    pub fn clear_part(
        &self,
        event: &Event,
        mut recording: Recording,
    ) -> Result<Recording, Ineligible> {
        // Backprojection counts every live station of the network, however far away.
        let stations = match event.method {
            Method::Backprojection => event.supporting_stations.unwrap_or(event.stations),
            _ => event.stations,
        };
        let half = stations.min(self.templates.max_stations).div_ceil(2);
        let strict = TemplateSettings {
            min_snr: Some(self.limits.min_snr),
            min_stations: self.templates.min_stations.max(half),
            ..self.templates.clone()
        };
        let preparer = Preparer::new(&strict, &self.preprocessor, self.network);
        let prepared = preparer.prepare(&recording, &mut Vec::new());
        let mut bank = Bank::default();
        bank.push(prepared.ok_or(Ineligible::Noisy)?);
        let phases = bank.templates[0].stations.iter();
        let phases: HashSet<_> = phases
            .map(|it| (&bank.channel_index.stations[it.station].0, it.phase))
            .collect();
        (recording.event.picks).retain(|pick| phases.contains(&(&pick.station, pick.phase)));
        let sources = bank.channel_index.sources(self.network);
        (recording.segments).retain(|it| sources.contains(&it.channel));
        Ok(recording)
    }

    /// Chooses among fit `recordings`, and returns their numbers. The largest goes first, or the
    /// clearest if there are no magnitudes. One that is like a chosen one is left out.
    pub fn choose(&self, recordings: &[Recording]) -> Vec<usize> {
        let preparer = Preparer::new(self.templates, &self.preprocessor, self.network);
        let mut bank = Bank::default();
        let mut numbers = Vec::new();
        for (number, recording) in recordings.iter().enumerate() {
            if let Some(template) = preparer.prepare(recording, &mut Vec::new()) {
                bank.push(template);
                numbers.push(number);
            }
        }
        let likeness = Likeness {
            min_cc: self.limits.max_cc,
            // Two events at one place may have been put this far apart.
            radius_km: 2.0 * self.limits.max_uncertainty_km,
        };
        let represented = represented(&bank.templates, likeness);
        let sizes: Vec<_> = (bank.templates.iter())
            .map(|it| (it.event.magnitude.unwrap_or(f64::MIN), it.summary().snr))
            .collect();
        let mut order: Vec<_> = (0..numbers.len()).collect();
        order.sort_by(|&a, &b| {
            let by_magnitude = sizes[b].0.total_cmp(&sizes[a].0);
            by_magnitude.then(sizes[b].1.total_cmp(&sizes[a].1))
        });
        let mut covered = HashSet::<usize>::new();
        order.retain(|i| {
            let is_new = !covered.contains(i);
            covered.extend(represented[*i].iter().filter(|_| is_new));
            is_new
        });
        order.into_iter().map(|i| numbers[i]).collect()
    }
}

/// Refuses an event if the P or S wave of one of its `neighbours` arrives within any of its
/// windows. As a template it would match that earthquake's repeats too, at the wrong time.
fn check_alone(
    event: &Event,
    neighbours: &[Event],
    settings: &TemplateSettings,
) -> Result<(), Ineligible> {
    let matters = |other: &&Event| {
        let sizes = event.magnitude.zip(other.magnitude);
        other.id != event.id && sizes.is_none_or(|(own, other)| other > own - NEGLIGIBLE_MAGNITUDE)
    };
    let is_in_window = |onset: &Arrival| {
        event.picks.iter().any(|pick| {
            let [start, end] = settings.window_s(pick.phase);
            pick.station == onset.station
                && (start..end).contains(&onset.time.seconds_since(pick.time))
        })
    };
    let mut onsets = neighbours
        .iter()
        .filter(matters)
        .flat_map(|other| &other.picks);
    match onsets.any(is_in_window) {
        true => Err(Ineligible::SecondEarthquake),
        false => Ok(()),
    }
}
