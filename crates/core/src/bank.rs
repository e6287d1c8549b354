//! The state and history of templates. The JSON form is public, and is stored.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::event::displayed_as_serialized;
use super::{KnownEvent, Time};

/// A template in the bank.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TemplateSummary {
    pub id: String,
    pub time: Time,
    pub latitude: f64,
    pub longitude: f64,
    pub depth_km: f64,
    pub magnitude: Option<f64>,
    pub event_type: Option<String>,
    pub stations: usize,
    /// Windows: a channel counts once for each phase.
    pub channels: usize,
    /// Median over its windows.
    pub snr: f64,
}

/// A template with its standing. Its counts and `snr` are 0 unless it is active.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TemplateListing {
    #[serde(flatten)]
    pub summary: TemplateSummary,
    pub source: TemplateSource,
    pub state: TemplateState,
    /// Why it is not active.
    pub reason: Option<String>,
    pub lineage: Option<Lineage>,
    /// On the wall clock. Absent for a row of the catalogue file.
    pub added: Option<Time>,
    /// Stored events that matched it best.
    pub detections: u64,
}

/// The stored details of a template, without its samples. A template from the catalogue file has an
/// entry only while it is switched off.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    pub event: KnownEvent,
    pub source: TemplateSource,
    pub state: TemplateState,
    pub reason: Option<String>,
    pub lineage: Option<Lineage>,
    pub added: Time,
    /// The event as it last appeared in the agency's event list, where values may be rounded
    /// differently than in the full entry.
    pub listed: Option<KnownEvent>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum TemplateSource {
    /// The catalogue file.
    Catalog,
    /// The API or the `templates add` command.
    Operator,
    Agency,
    Promoted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum TemplateState {
    Active,
    /// Waiting for its waveforms, or for a monitor to take it up.
    Pending,
    Disabled,
    /// Too little of its waveforms is usable.
    Failed,
    /// Removed by an operator, deleted by its agency, or found useless.
    Retired,
}

/// How a template that was made from a detection descends from a catalogue's earthquake or a
/// backprojected one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Lineage {
    /// The template that detected it. It is empty if backprojection did.
    pub parent: String,
    /// 0 if backprojection detected it, and 1 if such an event or a catalogue's earthquake did.
    pub generation: u32,
    /// The root of the summed squares of each generation's semi-major axis.
    pub uncertainty_km: f64,
}

/// Past time that is still to be searched in the archive. All its times are origin times.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Rescan {
    pub cause: RescanCause,
    /// Absent when the whole bank searches.
    pub template: Option<String>,
    pub from: Time,
    pub until: Time,
    /// It is done up to here.
    pub reached: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "kebab-case")]
pub enum RescanCause {
    /// The template is new or changed.
    Template,
    /// Data came after the monitor had stopped waiting for it.
    LateData,
    /// A data centre filled a hole.
    Outage,
    /// The template matched on a shard that the catalogue had stopped waiting for.
    Shard,
}

displayed_as_serialized!(TemplateSource, TemplateState, RescanCause);

impl TemplateSummary {
    /// The summary of a template that has no windows.
    pub fn uncut(event: &KnownEvent) -> Self {
        Self {
            id: event.id.clone(),
            time: event.time,
            latitude: event.position.latitude,
            longitude: event.position.longitude,
            depth_km: event.position.depth_km,
            magnitude: event.magnitude,
            event_type: event.event_type.clone(),
            stations: 0,
            channels: 0,
            snr: 0.0,
        }
    }
}

impl Entry {
    pub fn pending(event: KnownEvent, source: TemplateSource) -> Self {
        Self {
            event,
            source,
            state: TemplateState::Pending,
            reason: None,
            lineage: None,
            added: Time::now(),
            listed: None,
        }
    }

    pub fn with_state(self, state: TemplateState, reason: Option<String>) -> Self {
        Self {
            state,
            reason,
            ..self
        }
    }
}

impl Lineage {
    /// The lineage of a template made from an event that `parent` detected with an uncertainty of
    /// `own_km`. `inherited` is the parent's lineage.
    pub fn of(parent: &str, inherited: Option<&Self>, own_km: f64) -> Self {
        if parent.is_empty() && inherited.is_none() {
            // As with a catalogue's earthquake, its own error is shared by all its descendants,
            // and is no drift.
            return Self {
                parent: String::new(),
                generation: 0,
                uncertainty_km: 0.0,
            };
        }
        let (generation, km) = inherited.map_or((0, 0.0), |it| (it.generation, it.uncertainty_km));
        Self {
            parent: parent.to_owned(),
            generation: generation + 1,
            uncertainty_km: super::rounded(km.hypot(own_km), 3),
        }
    }
}

impl Rescan {
    pub fn new(cause: RescanCause, template: Option<&str>, times: std::ops::Range<Time>) -> Self {
        Self {
            cause,
            template: template.map(str::to_owned),
            from: times.start,
            until: times.end,
            reached: times.start,
        }
    }

    /// The length of the time that any of `rescans` has yet to search.
    pub fn remaining_s<'a>(rescans: impl Iterator<Item = &'a Self>) -> f64 {
        let mut spans: Vec<_> = rescans.map(|it| (it.reached, it.until)).collect();
        spans.sort();
        let (mut seconds, mut counted) = (0.0, Time::MIN);
        for (from, until) in spans {
            seconds += until.seconds_since(from.max(counted)).max(0.0);
            counted = counted.max(until);
        }
        seconds
    }
}
