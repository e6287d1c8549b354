//! Makes templates of well-recorded detections that the bank represents poorly, and retires those
//! that prove useless.

use std::collections::{BTreeMap, HashSet};
use std::time::{Duration, Instant};

use aftermatch_core::{
    Action, Arrival, DAY_S, Entry, Event, Flag, Lineage, Method, Network, Position, Recording,
    Review, Status, TemplateSource, TemplateState, Time,
};
use aftermatch_engine::signal::Preprocessor;
use aftermatch_engine::templates::{Bank, Preparer, TemplateSettings};
use anyhow::Result;
use tokio::sync::watch;
use tracing::{debug, info};

use super::cutting::{ancestors_stations, cutter, with_new_stations};
use crate::background::{IDLE, MonitorState, TRAVEL_S};
use crate::config::{PromotionSettings, Settings};
use crate::project::Project;

/// The most candidates held. It is also how many past changes are read at start-up.
const MAX_CANDIDATES: usize = 2000;
const RETIRE_EVERY: Duration = Duration::from_secs(10);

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

pub struct Promoter {
    project: Project,
    /// The last change that has been looked at.
    seq: u64,
    /// Events that passed [`screen`] when they last changed.
    candidates: BTreeMap<String, Event>,
    /// Promoted templates that may not have searched all of the archive yet.
    searching: Vec<(String, Position)>,
    retired: Instant,
    /// The live monitor, if one is filling the archive.
    monitor: Option<watch::Receiver<MonitorState>>,
}

impl Promoter {
    pub fn new(project: Project) -> Result<Self> {
        let promoted = promoted(&project)?.into_iter();
        Ok(Self {
            seq: project
                .store
                .last_seq()?
                .saturating_sub(MAX_CANDIDATES as u64),
            candidates: BTreeMap::new(),
            searching: promoted
                .map(|it| (it.event.id, it.event.position))
                .collect(),
            retired: Instant::now(),
            monitor: None,
            project,
        })
    }

    /// Has it use the stations that a live monitor lists now, and wait for their data.
    pub fn beside(self, monitor: watch::Receiver<MonitorState>) -> Self {
        Self {
            monitor: Some(monitor),
            ..self
        }
    }

    /// Considers the largest candidate for promotion. It skips those near a new template that has
    /// yet to search their time, since that template may match them well.
    pub fn turn(&mut self) -> Result<Duration> {
        if self.retired.elapsed() >= RETIRE_EVERY {
            self.retired = Instant::now();
            self.retire()?;
        }
        let unsearched = self.unsearched()?;
        self.read_changes()?;
        let is_free = |event: &&Event| {
            let is_near =
                |at: &Position| at.offset_to(&event.position()).norm() < self.wavelength_km(event);
            !(unsearched.iter()).any(|(at, since)| event.time >= *since && is_near(at))
        };
        let size = |event: &Event| event.magnitude.unwrap_or(event.cc);
        let free = self.candidates.values().filter(is_free);
        let Some(id) = free
            .max_by(|a, b| size(a).total_cmp(&size(b)))
            .map(|it| it.id.clone())
        else {
            return Ok(IDLE);
        };
        if self.awaits_new_stations(&id)? {
            return Ok(IDLE);
        }
        self.candidates.remove(&id);
        if let Some(event) = self.project.store.event(&id)? {
            self.consider(&event)?;
        }
        Ok(Duration::ZERO)
    }

    /// Takes the monitor's stations, and tells whether those that are new to this candidate's template
    /// may still deliver its waves.
    fn awaits_new_stations(&mut self, id: &str) -> Result<bool> {
        let Some(state) = self.monitor.as_ref().map(|it| it.borrow().clone()) else {
            return Ok(false);
        };
        let Project {
            settings,
            network,
            store,
        } = &mut self.project;
        network.clone_from(&state.setup.network);
        let event = &self.candidates[id];
        let tried = ancestors_stations(store, &event.template)?;
        let spans = cutter(settings, network, &[]).spans(&event.known());
        let mut new = spans.iter().filter(|(station, _)| !tried.contains(station));
        Ok(!state.is_stalled && new.any(|(_, span)| Some(span.end) > state.settled))
    }

    fn read_changes(&mut self) -> Result<()> {
        let changes = self.project.store.changes_after(self.seq, MAX_CANDIDATES)?;
        for change in changes {
            let event = change.event;
            self.seq = change.seq;
            self.candidates.remove(&event.id);
            let is_fit = screen(&event, &self.project.settings.promotion).is_ok();
            if is_fit && change.action != Action::Delete {
                self.candidates.insert(event.id.clone(), event);
            }
        }
        while self.candidates.len() > MAX_CANDIDATES {
            self.candidates.pop_first();
        }
        Ok(())
    }

    /// Each promoted template's place, with the time from which it has yet to search.
    fn unsearched(&mut self) -> Result<Vec<(Position, Time)>> {
        if self.searching.is_empty() {
            return Ok(Vec::new());
        }
        // A new template is first unwatched and then has a job. Reading in that order cannot miss
        // it.
        let store = &self.project.store;
        let (unwatched, jobs) = (store.unwatched()?, store.jobs()?);
        let mut unsearched = Vec::new();
        for (id, at) in std::mem::take(&mut self.searching) {
            let is_active = || {
                anyhow::Ok(
                    store
                        .entry(&id)?
                        .is_some_and(|it| it.state == TemplateState::Active),
                )
            };
            let own = jobs
                .iter()
                .filter(|job| job.rescan.template.as_ref() == Some(&id));
            let since = match unwatched.contains(&id) && is_active()? {
                true => Some(Time::MIN),
                false => own.map(|job| job.rescan.reached).min(),
            };
            unsearched.extend(since.map(|since| (at, since)));
            self.searching.extend(since.map(|_| (id, at)));
        }
        Ok(unsearched)
    }

    /// Sources closer than this look alike, so one template may do for both.
    fn wavelength_km(&self, event: &Event) -> f64 {
        let layers = self.project.network.model.layers();
        let layer = layers
            .iter()
            .rfind(|it| it.top_km <= event.depth_km)
            .unwrap_or(&layers[0]);
        layer.vs_km_s / (event.band_hz[0] * event.band_hz[1]).sqrt()
    }

    fn consider(&mut self, event: &Event) -> Result<()> {
        let Project {
            settings,
            network,
            store,
        } = &self.project;
        if store.has_template(&event.id)? {
            return Ok(());
        }
        // A method that searches no grid says nothing of the error.
        let own_km = event.uncertainty.map(|it| it.semi_major_km);
        let own_km = own_km.unwrap_or(settings.promotion.max_uncertainty_km / 2.0);
        let lineage = store.lineage_after(event, own_km)?;
        let recording = Recording {
            event: event.known(),
            segments: store.event_waveforms(&event.id)?,
        };
        let neighbours = store.between(
            event.time.plus_seconds(-TRAVEL_S),
            event.time.plus_seconds(TRAVEL_S),
        )?;
        let recording = check_alone(event, &neighbours, &settings.templates)
            .and_then(|()| template_recording(event, &lineage, recording, settings, network));
        let own = match recording {
            Ok(recording) => recording,
            Err(reason) => {
                debug!("{} is not promoted: {reason}", event.id);
                return Ok(());
            }
        };
        if !self.make_room()? {
            debug!(
                "{} is not promoted: promotion.max_templates is reached",
                event.id
            );
            return Ok(());
        }
        let Project {
            settings,
            network,
            store,
        } = &self.project;
        let tried = ancestors_stations(store, &event.template)?;
        let extended = with_new_stations(own.clone(), &tried, settings, network)?;
        let Recording {
            event: known,
            segments,
        } = template_recording(event, &lineage, extended, settings, network).unwrap_or(own);
        info!(
            "{} becomes a template, of generation {}",
            event.id, lineage.generation
        );
        let entry = Entry {
            lineage: Some(lineage),
            ..Entry::pending(known, TemplateSource::Promoted)
        };
        (self.project.store).enlist(entry.with_state(TemplateState::Active, None), segments)?;
        self.searching.push((event.id.clone(), event.position()));

        // The new template will not search before its backfill period. Drop the nearby candidates
        // from that time, or they would be promoted too.
        let Settings {
            archive, backfill, ..
        } = &self.project.settings;
        let searched_s = if archive.is_kept() {
            backfill.hours * 3600.0
        } else {
            0.0
        };
        let newest = self
            .candidates
            .values()
            .map(|it| it.time)
            .fold(event.time, Time::max);
        let near_km = self.wavelength_km(event);
        self.candidates.retain(|_, other| {
            newest.seconds_since(other.time) < searched_s
                || event.position().offset_to(&other.position()).norm() >= near_km
        });
        Ok(())
    }

    /// Returns whether another template may be promoted. At `promotion.max_templates`, it retires
    /// the oldest one that has searched the archive and found nothing.
    fn make_room(&mut self) -> Result<bool> {
        let promoted = promoted(&self.project)?;
        if promoted.len() < self.project.settings.promotion.max_templates {
            return Ok(true);
        }
        for Entry { event, .. } in promoted {
            let has_searched = self.searching.iter().all(|(id, _)| *id != event.id);
            if has_searched && !self.project.store.has_detections(&event.id)? {
                self.switch_off(
                    &event.id,
                    "it found nothing, and promotion.max_templates was reached",
                )?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn retire(&mut self) -> Result<()> {
        let max_idle_s = self.project.settings.promotion.retire_days * DAY_S;
        for Entry { event, added, .. } in promoted(&self.project)? {
            let store = &self.project.store;
            let is_old = Time::now().seconds_since(added) > max_idle_s;
            if (store.event(&event.id)?).is_none_or(|it| it.verdict == Some(Review::Rejected)) {
                self.switch_off(&event.id, "its event was rejected or deleted")?;
            } else if is_old && !store.has_detections(&event.id)? {
                self.switch_off(&event.id, "it found nothing in promotion.retire_days")?;
            }
        }
        Ok(())
    }

    fn switch_off(&mut self, id: &str, reason: &str) -> Result<()> {
        info!("template {id} is retired: {reason}");
        let off = Some((TemplateState::Retired, reason));
        Ok(self.project.store.switch_template(id, off).map(drop)?)
    }
}

/// The active promoted templates, the oldest first.
fn promoted(project: &Project) -> Result<Vec<Entry>> {
    let mut entries = project.store.entries()?;
    entries.retain(|it| it.source == TemplateSource::Promoted && it.state == TemplateState::Active);
    entries.sort_by_key(|entry| entry.added);
    Ok(entries)
}

/// Applies the checks that need no waveforms.
fn screen(event: &Event, limits: &PromotionSettings) -> Result<(), Ineligible> {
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
        && event.verdict != Some(Review::Rejected);
    match event.flags.iter().find(|flag| disqualifying.contains(flag)) {
        _ if !is_ours => Err(Ineligible::NotOwnDetection),
        _ if event.cc >= limits.max_cc => Err(Ineligible::Represented),
        _ if event
            .threshold_cc
            .is_none_or(|it| event.cc < limits.min_margin * it) =>
        {
            Err(Ineligible::Marginal)
        }
        Some(&flag) => Err(Ineligible::Flagged(flag)),
        None => Ok(()),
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

/// The recording without its noisy channels and picks, if the event is fit to be a template.
fn template_recording(
    event: &Event,
    lineage: &Lineage,
    mut recording: Recording,
    settings: &Settings,
    network: &Network,
) -> Result<Recording, Ineligible> {
    let limits = &settings.promotion;
    screen(event, limits)?;
    if lineage.generation > limits.max_generation {
        return Err(Ineligible::TooManyGenerations);
    }
    if lineage.uncertainty_km > limits.max_uncertainty_km {
        return Err(Ineligible::TooUncertain);
    }
    let strict = TemplateSettings {
        min_snr: Some(limits.min_snr),
        min_stations: settings
            .templates
            .min_stations
            .max(event.stations.div_ceil(2)),
        ..settings.templates.clone()
    };
    let preprocessor = Preprocessor::new(&settings.processing);
    let prepared =
        Preparer::new(&strict, &preprocessor, network).prepare(&recording, &mut Vec::new());
    let mut bank = Bank::default();
    bank.push(prepared.ok_or(Ineligible::Noisy)?);
    let phases = bank.templates[0].stations.iter();
    let phases: HashSet<_> = phases
        .map(|it| (&bank.channel_index.stations[it.station].0, it.phase))
        .collect();
    (recording.event.picks).retain(|pick| phases.contains(&(&pick.station, pick.phase)));
    let sources = bank.channel_index.sources(network);
    (recording.segments).retain(|it| sources.contains(&it.channel));
    Ok(recording)
}

#[cfg(test)]
mod tests;
