//! Earthquakes from an existing catalogue, with their picks and recordings.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Position, Segment, StationId, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum Phase {
    P,
    S,
}

impl fmt::Display for Phase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::P => "P",
            Self::S => "S",
        })
    }
}

/// The onset of a phase at a station.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Pick {
    pub station: StationId,
    pub phase: Phase,
    pub time: Time,
}

/// A row of the user's catalogue, with its picks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct KnownEvent {
    pub id: String,
    /// Origin time.
    pub time: Time,
    pub position: Position,
    pub magnitude: Option<f64>,
    /// QuakeML's word for it, such as `quarry blast`.
    pub event_type: Option<String>,
    pub picks: Vec<Pick>,
}

impl KnownEvent {
    pub fn pick(&self, station: &StationId, phase: Phase) -> Option<Time> {
        // Catalogues made from Nordic files, for one, name no networks.
        let is_of = |named: &StationId| {
            named.code == station.code
                && (named.network.is_empty() || named.network == station.network)
        };
        let pick = self
            .picks
            .iter()
            .find(|p| p.phase == phase && is_of(&p.station))?;
        Some(pick.time)
    }
}

/// An earthquake with the raw samples around its arrivals. Templates are stored in this form, so
/// that another band or rate needs no archive.
#[derive(Clone, Debug, PartialEq)]
pub struct Recording {
    pub event: KnownEvent,
    /// Sorted by channel and time.
    pub segments: Vec<Segment>,
}
