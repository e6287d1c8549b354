//! An arrival belongs to one earthquake: the Sakhalin study's conflict resolution, for every method.

use std::collections::{BTreeMap, VecDeque};

use aftermatch_core::{Event, Phase, Position, StationId};

use super::Context;
use crate::detect::{Candidate, DetectorConfig, Evidence};
use crate::measure::{MAGNITUDE_SCATTER, Measured};
use crate::signal::median;

/// An onset that only the model gives may be off by this share of its travel time.
const MODEL_ERROR: f64 = 0.05;

/// A station that matches under half as well as the median one, when that reaches this CC, has not
/// recorded the earthquake when it should have.
const CLEAR_CC: f64 = 0.7;

/// What one event takes for itself. Times are grid positions.
#[derive(Clone)]
pub struct Claims {
    pub peak: f64,
    origin: f64,
    position: Position,
    /// For each of the bank's stations, P and then S: the onset, and how near it another one is
    /// the same. Both phases are claimed, so that no template's P can match this event's S.
    onsets: Vec<[(f64, f64); 2]>,
    /// The last of them.
    until: f64,
    /// Its magnitude, if its template matched too poorly for the subtraction to remove its energy.
    unexplained_magnitude: Option<f64>,
}

impl Claims {
    pub fn new<S>(winner: &Candidate, measured: &Measured, context: &Context<'_, S>) -> Self {
        let Measured { event, starts, .. } = measured;
        let Context {
            config,
            channel_index,
            model,
            ..
        } = context;
        let (origin, position) = (winner.origin(), event.position());
        let resolution = config.resolution(winner.band);
        let mut found: Vec<Option<[(f64, f64); 2]>> = vec![None; channel_index.stations.len()];
        for (station, start) in winner.master.template.stations.iter().zip(starts) {
            let both = station.onsets.map(|onset| (start + onset, resolution));
            let phase = station.phase as usize;
            found[station.station].get_or_insert(both)[phase] = both[phase];
        }
        let predict = |sensor: &Position| {
            [Phase::P, Phase::S].map(|phase| {
                let travel =
                    model.ray(phase, &position, sensor).time_s * config.preprocessor.grid.rate_hz();
                (origin + travel, resolution + MODEL_ERROR * travel)
            })
        };
        let stations = found.into_iter().zip(&channel_index.stations);
        let mut onsets: Vec<_> = stations
            .map(|(found, (_, at))| found.unwrap_or_else(|| predict(at)))
            .collect();
        // Its clock may be wrong, and the same waves must not make a second event a moment away.
        for id in dissenters(event) {
            let own = onsets
                .iter_mut()
                .zip(&channel_index.stations)
                .filter(|(_, it)| it.0 == *id);
            for (_, near) in own.flat_map(|(both, _)| both) {
                *near = near.max(config.window_lengths.longest as f64);
            }
        }
        let until = onsets
            .iter()
            .flatten()
            .map(|(onset, near)| onset + near)
            .fold(origin, f64::max);
        Self {
            peak: winner.peak,
            origin,
            position,
            onsets,
            until,
            unexplained_magnitude: poor_match_magnitude(measured),
        }
    }

    /// Whether `candidate` is within `min_separation_s` of this event, at the same place.
    fn is_too_close(&self, candidate: &Candidate, config: &DetectorConfig) -> bool {
        let apart_s = config
            .preprocessor
            .grid
            .seconds(candidate.origin() - self.origin)
            .abs();
        config
            .settings
            .min_separation_s
            .is_some_and(|least| apart_s < least)
            && {
                let from_template = candidate
                    .master
                    .template
                    .event
                    .position
                    .offset_to(&self.position);
                (from_template - candidate.offset).xy().norm()
                    <= config.settings.separation_radius_km
            }
    }
}

/// The stations that do not show an earthquake which most show clearly.
fn dissenters(event: &Event) -> impl Iterator<Item = &StationId> {
    let mut stations = BTreeMap::<_, Vec<f64>>::new();
    for pick in &event.picks {
        stations.entry(&pick.station).or_default().push(pick.cc);
    }
    let means = stations
        .into_iter()
        .map(|(id, ccs)| (id, ccs.iter().sum::<f64>() / ccs.len() as f64));
    let means: Vec<_> = means.collect();
    let usual = median(means.iter().map(|it| it.1).collect()).filter(|&cc| cc >= CLEAR_CC);
    let dissents = move |(id, cc): (_, f64)| (cc < usual? / 2.0).then_some(id);
    means.into_iter().filter_map(dissents)
}

fn poor_match_magnitude(measured: &Measured) -> Option<f64> {
    measured.event.magnitude.filter(|_| measured.is_poor_match)
}

/// Whether a poor match is a second solution for an earthquake that another
/// template has matched poorly. Such matches can be kilometres and seconds out, so they share no
/// arrivals. But they have the same waves in their windows, and so the same size.
pub fn is_same_energy(
    events: &VecDeque<Claims>,
    candidate: &Candidate,
    measured: &Measured,
    config: &DetectorConfig,
) -> bool {
    let Some(magnitude) = poor_match_magnitude(measured) else {
        return false;
    };
    let half_window = config.window_lengths.longest as f64 / 2.0;
    events.iter().any(|other| {
        let stations = candidate
            .master
            .template
            .stations
            .iter()
            .zip(&candidate.hits);
        let distances = stations.filter_map(|(station, hit)| {
            let (claimed, _) = other.onsets.get(station.station)?[station.phase as usize];
            Some((hit.as_ref()?.start as f64 + station.onset() - claimed).abs())
        });
        other
            .unexplained_magnitude
            .is_some_and(|other| magnitude > other - MAGNITUDE_SCATTER)
            && median(distances.collect()).is_some_and(|apart| apart < half_window)
    })
}

/// For each virtual station, whether the candidate's arrival there belongs to an event.
pub fn lost(events: &VecDeque<Claims>, candidate: &Candidate) -> Vec<bool> {
    let stations = || {
        candidate
            .master
            .template
            .stations
            .iter()
            .zip(&candidate.hits)
    };
    let onsets =
        || stations().map(|(station, hit)| Some(hit.as_ref()?.start as f64 + station.onset()));
    let (first, last) = onsets()
        .flatten()
        .fold((f64::MAX, f64::MIN), |(a, b), t| (a.min(t), b.max(t)));
    let mut lost = vec![false; candidate.hits.len()];
    for event in events
        .iter()
        .filter(|event| first <= event.until && event.origin <= last)
    {
        for ((lost, onset), (station, _)) in lost.iter_mut().zip(onsets()).zip(stations()) {
            // A station that came with a later template has no claims.
            let claimed = event
                .onsets
                .get(station.station)
                .map_or(&[][..], |both| both);
            *lost |= onset
                .is_some_and(|onset| claimed.iter().any(|(at, near)| (onset - at).abs() <= *near));
        }
    }
    lost
}

/// Whether the claims alone rule a candidate out, without a look at the data.
pub fn rule_out(events: &VecDeque<Claims>, candidate: &Candidate, config: &DetectorConfig) -> bool {
    let lost = lost(events, candidate)
        .into_iter()
        .filter(|&lost| lost)
        .count();
    let left = candidate.hits.iter().flatten().count() - lost;
    let settings = &config.settings.association;
    let too_many_lost = match candidate.evidence {
        Evidence::Phases { .. } => lost > settings.max_lost_phases || left < settings.min_phases,
        Evidence::Stack { .. } => lost > left,
    };
    too_many_lost
        || events
            .iter()
            .any(|event| event.is_too_close(candidate, config))
}
