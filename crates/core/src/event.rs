//! What the monitor reports. The JSON form of these types is public and is what the store holds:
//! a field may be added, with a default, but never renamed or removed.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};

use super::{ChannelId, Origin, Phase, Position, Relocation, Repeater, Segment, StationId, Time};

/// A detected earthquake.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Event {
    /// Kept through every revision. Letters and digits only, unless it is a catalogue's.
    pub id: String,
    /// Counts from 1.
    pub revision: u32,
    pub status: Status,
    /// Origin time.
    pub time: Time,
    pub latitude: f64,
    pub longitude: f64,
    /// Below sea level.
    pub depth_km: f64,
    /// The best magnitude that there is, of the type `magnitude_type`. Absent when there is neither
    /// a template with a magnitude nor a channel with a sensitivity, or no channel is fit to measure.
    pub magnitude: Option<f64>,
    /// Absent without a magnitude, for a catalogue's event, and for one that an earlier release
    /// stored.
    #[serde(default)]
    pub magnitude_type: Option<MagnitudeType>,
    /// ML. Absent where no channel has a sensitivity.
    #[serde(default)]
    pub magnitude_local: Option<f64>,
    /// Mean correlation coefficient of the live channels. It is 0 if no template matched.
    pub cc: f64,
    /// Height of `cc` above the stack's median, in unscaled MADs.
    pub mad_ratio: f64,
    /// The least `cc` that would have passed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub threshold_cc: Option<f64>,
    pub method: Method,
    /// Catalogue id of the earthquake that it matched. It is empty if no template matched.
    pub template: String,
    /// The template's stations that had live data. For an association, those with an arrival.
    pub stations: usize,
    /// The stations that show the earthquake. Absent for an event that was not detected, or that
    /// an earlier release stored.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub supporting_stations: Option<usize>,
    /// Template windows with live data: a channel counts once for each phase.
    pub channels: usize,
    /// As `magnitude`, from the mean log ratio of RMS amplitudes (dRM).
    pub magnitude_rms: Option<f64>,
    /// The template's type, such as `quarry blast`.
    pub event_type: Option<String>,
    /// Set when this is an earthquake of the catalogue or the agency.
    pub catalog_id: Option<String>,
    /// The pass band in which it was detected and measured.
    pub band_hz: [f64; 2],
    /// How often noise alone would give the whole bank a match this good.
    pub false_alarms_per_day: f64,
    pub uncertainty: Option<Uncertainty>,
    pub flags: Vec<Flag>,
    pub picks: Vec<Arrival>,
    /// Where it was put before, oldest first. The first is as detected or catalogued.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub origins: Vec<Origin>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub relocation: Option<Relocation>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repeater: Option<Repeater>,
    /// It was first found in the archive, after its time had passed, and so is no news.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub backfilled: bool,
    /// What an operator said of it. No scan changes that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub verdict: Option<Review>,
    /// Only on a deleted event: the id of the event that turned out to be the same earthquake.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub merged_into: Option<String>,
}

impl Event {
    pub fn position(&self) -> Position {
        Position {
            latitude: self.latitude,
            longitude: self.longitude,
            depth_km: self.depth_km,
        }
    }

    /// The epicentre as text, such as `37.500N 140.250E`.
    pub fn place(&self) -> String {
        let north = if self.latitude < 0.0 { 'S' } else { 'N' };
        let east = if self.longitude < 0.0 { 'W' } else { 'E' };
        let (latitude, longitude) = (self.latitude.abs(), self.longitude.abs());
        format!("{latitude:.3}{north} {longitude:.3}{east}")
    }

    /// The magnitude as text, such as `M 2.5` or `M ?`.
    pub fn size(&self) -> String {
        (self.magnitude).map_or("M ?".to_owned(), |magnitude| format!("M {magnitude:.1}"))
    }

    pub fn rms_residual_s(&self) -> Option<f64> {
        let squares: f64 = self.picks.iter().map(|p| p.residual_s.powi(2)).sum();
        (!self.picks.is_empty()).then(|| (squares / self.picks.len() as f64).sqrt())
    }

    /// The id, percent-encoded for use as one segment of a URL's path.
    pub fn id_in_url(&self) -> String {
        const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
            .remove(b'*')
            .remove(b'-')
            .remove(b'.')
            .remove(b'_');
        utf8_percent_encode(&self.id, ESCAPED).to_string()
    }

    /// The URL of the event's page in the dashboard of the server at `base`.
    pub fn page_url(&self, base: &str) -> String {
        format!("{base}/#/event/{}", self.id_in_url())
    }

    pub fn is_rejected(&self) -> bool {
        self.verdict == Some(Review::Rejected)
    }

    /// The event type to export. A rejected event is `not existing`, which is how QuakeML withdraws
    /// an event.
    pub fn stated_type(&self) -> Option<&str> {
        let withdrawn = self.is_rejected().then_some("not existing");
        withdrawn.or(self.event_type.as_deref())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Status {
    Preliminary,
    Final,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    MatchLocate,
    MatchedFilter,
    Weak,
    Association,
    /// Found by its onsets, without a template.
    Backprojection,
    /// Not detected: an earthquake as the catalogue or the agency has it.
    Catalog,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Review {
    Confirmed,
    Rejected,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub enum MagnitudeType {
    /// A template's magnitude plus the log of the median ratio of peak amplitudes.
    #[serde(rename = "Mrel")]
    Relative,
    /// From Wood-Anderson amplitudes.
    #[serde(rename = "ML")]
    Local,
}

/// A phase picked by correlation, or by its onset if no template matched.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Arrival {
    pub station: StationId,
    pub phase: Phase,
    pub time: Time,
    /// Mean over `channels`.
    pub cc: f64,
    /// Picked minus predicted from the event's origin as detected.
    pub residual_s: f64,
    pub channels: Vec<ChannelMatch>,
}

/// How well one component matched at its station's pick.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ChannelMatch {
    pub channel: ChannelId,
    pub cc: f64,
}

/// The region in which a relative location is believed to lie.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Uncertainty {
    pub semi_major_km: f64,
    pub semi_minor_km: f64,
    /// Of the major axis, clockwise from north, 0 to 180.
    pub azimuth_deg: f64,
    /// Half-height. Absent when depth was not searched or cannot be resolved.
    pub depth_km: Option<f64>,
}

/// A reason to read an event's figures with care.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "kebab-case")]
pub enum Flag {
    /// The best node is on the grid's edge, so the source may lie beyond it.
    GridEdge,
    /// Depth was searched, but these stations cannot tell it.
    DepthUnresolved,
    /// The stations cannot tell the epicentre in some direction. In that direction it is the
    /// template's.
    EpicentreUnresolved,
    /// The signal is too near the noise for its amplitude: the magnitude is an upper bound.
    NoiseLimited,
    /// Clipped channels were left out. If hardly any stayed on scale, the magnitude is a lower bound.
    Clipped,
    /// Found or measured after a stronger earthquake in the same seconds was subtracted.
    Overlapping,
    /// Relocation could tie it to no other event, and left it in place.
    Unbonded,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Create,
    Update,
    Delete,
}

/// The creation, revision or deletion of an event, before the store gives it a sequence number.
#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    pub action: Action,
    pub event: Event,
    /// Raw samples to keep with the event. Empty leaves the stored ones as they are.
    pub waveforms: Vec<Segment>,
}

/// Prints a variant as its JSON spells it.
macro_rules! displayed_as_serialized {
    ($($name:ty),*) => {$(
        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.serialize(f)
            }
        }
    )*};
}
pub(super) use displayed_as_serialized;
displayed_as_serialized!(Status, Method, Flag, Action, Review, MagnitudeType);

#[cfg(any(test, feature = "testing"))]
impl Event {
    /// A plausible final event for tests to vary.
    pub fn example(id: &str, time: Time) -> Self {
        let channel = ChannelId::new("XX", "AAA", "", "HHZ");
        Self {
            id: id.to_owned(),
            revision: 1,
            status: Status::Final,
            time,
            latitude: 37.5,
            longitude: 140.25,
            depth_km: 8.0,
            magnitude: Some(0.75),
            magnitude_type: Some(MagnitudeType::Relative),
            magnitude_local: None,
            cc: 0.5,
            mad_ratio: 20.0,
            threshold_cc: None,
            method: Method::MatchLocate,
            template: "known1".to_owned(),
            stations: 1,
            channels: 1,
            magnitude_rms: Some(0.8),
            event_type: None,
            catalog_id: None,
            band_hz: [2.0, 8.0],
            false_alarms_per_day: 1e-9,
            uncertainty: None,
            flags: Vec::new(),
            origins: Vec::new(),
            relocation: None,
            repeater: None,
            backfilled: false,
            verdict: None,
            merged_into: None,
            supporting_stations: Some(1),
            picks: vec![Arrival {
                station: channel.station.clone(),
                phase: Phase::S,
                time: time.plus_seconds(4.0),
                cc: 0.5,
                residual_s: 0.01,
                channels: vec![ChannelMatch { channel, cc: 0.5 }],
            }],
        }
    }
}
