//! What relocation adds to an event.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::event::displayed_as_serialized;
use super::{Event, Flag, KnownEvent, Method, Position, Status, Time, Uncertainty};

/// An event lists its first origin and the latest of the rest. The store's log has them all.
const ORIGINS_KEPT: usize = 8;

/// The fields of an event that relocation replaces.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Origin {
    pub time: Time,
    #[serde(flatten)]
    pub position: Position,
    pub uncertainty: Option<Uncertainty>,
    pub flags: Vec<Flag>,
}

/// How an event's last relocation went.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Relocation {
    pub method: RelocationMethod,
    /// Other events whose offsets from this one were measured and used.
    pub bonds: usize,
    /// An event to which bonds join it. Only within a group are relative places precise.
    pub group: Option<String>,
    /// East, north and down.
    pub standard_error_km: Option<[f64; 3]>,
    pub reason: Option<Unbonded>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum RelocationMethod {
    #[serde(rename = "network-correlation")]
    NetworkCorrelation,
    #[serde(rename = "s-p")]
    SMinusP,
}

/// Why an event was left in place. Of its neighbours, the one that came furthest down this list
/// gives the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Unbonded {
    NoWaveforms,
    NoNeighbour,
    NoCommonChannel,
    TooFewStations,
    /// Noise alone could give a network correlation as high.
    NotSignificant,
    /// The stations, or the event's bonds, contradict each other.
    Inconsistent,
    /// The stations are so placed that the epicentre would be uncertain by kilometres.
    Unresolved,
}

displayed_as_serialized!(RelocationMethod, Unbonded);

impl Event {
    /// The event for a catalogue earthquake that has not been detected.
    pub fn catalogued(known: &KnownEvent, band_hz: [f64; 2]) -> Self {
        Self {
            id: known.id.clone(),
            revision: 1,
            status: Status::Final,
            time: known.time.round_to_micros(),
            latitude: known.position.latitude,
            longitude: known.position.longitude,
            depth_km: known.position.depth_km,
            magnitude: known.magnitude,
            cc: 1.0,
            mad_ratio: 0.0,
            threshold_cc: None,
            magnitude_type: None,
            magnitude_local: None,
            method: Method::Catalog,
            template: known.id.clone(),
            stations: 0,
            channels: 0,
            magnitude_rms: None,
            event_type: known.event_type.clone(),
            catalog_id: Some(known.id.clone()),
            band_hz,
            false_alarms_per_day: 0.0,
            uncertainty: None,
            flags: Vec::new(),
            picks: Vec::new(),
            origins: Vec::new(),
            relocation: None,
            repeater: None,
            backfilled: false,
            verdict: None,
            merged_into: None,
            supporting_stations: None,
        }
    }

    /// The id used in relocation groups and repeater families: the catalogue's, if it has one.
    pub fn name(&self) -> &str {
        self.catalog_id.as_ref().unwrap_or(&self.id)
    }

    /// The origin as it was detected or catalogued, before any relocation.
    pub fn first_origin(&self) -> Origin {
        (self.origins.first().cloned()).unwrap_or_else(|| self.origin())
    }

    /// The event as it was before any relocation or search for repeaters.
    pub fn unrefined(&self) -> Self {
        let mut event = Self {
            origins: Vec::new(),
            relocation: None,
            repeater: None,
            ..self.clone()
        };
        event.set_origin(self.first_origin());
        event
    }

    /// Sets a new origin. If the present one differs, it is added to `origins`.
    pub fn relocate(&mut self, origin: Origin, relocation: Relocation) {
        let present = self.origin();
        if present != origin {
            self.origins.push(present);
            if self.origins.len() > ORIGINS_KEPT {
                self.origins.remove(1);
            }
        }
        self.set_origin(origin);
        if relocation.reason.is_some() {
            self.flags.push(Flag::Unbonded);
        }
        self.relocation = Some(relocation);
    }

    fn origin(&self) -> Origin {
        let flags = self.flags.iter().copied();
        Origin {
            time: self.time,
            position: self.position(),
            uncertainty: self.uncertainty,
            flags: flags.filter(|&flag| flag != Flag::Unbonded).collect(),
        }
    }

    fn set_origin(&mut self, origin: Origin) {
        Position {
            latitude: self.latitude,
            longitude: self.longitude,
            depth_km: self.depth_km,
        } = origin.position;
        (self.time, self.uncertainty, self.flags) = (origin.time, origin.uncertainty, origin.flags);
    }
}
