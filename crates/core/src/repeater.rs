//! Repeating earthquakes: events that ruptured the same patch of a fault.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Time;

/// An event's membership of a family.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Repeater {
    pub family: String,
    /// The event that it repeats most closely.
    pub of: String,
    #[serde(flatten)]
    pub evidence: Evidence,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Family {
    /// The id of one of its events.
    pub family: String,
    /// Oldest first.
    pub events: Vec<String>,
    pub times: Vec<Time>,
    /// From each event to the next.
    pub intervals_s: Vec<f64>,
}

impl Family {
    /// Takes each member's origin time, id and family, and gives the oldest family first.
    pub fn gather(mut members: Vec<(Time, String, String)>) -> Vec<Self> {
        members.sort();
        let mut families: BTreeMap<String, (Vec<String>, Vec<Time>)> = BTreeMap::new();
        for (time, id, family) in members {
            families.entry(family).or_default().extend([(id, time)]);
        }
        let whole = |(family, (events, times)): (String, (Vec<String>, Vec<Time>))| Self {
            family,
            events,
            intervals_s: (times.windows(2).map(|two| two[1].seconds_since(two[0]))).collect(),
            times,
        };
        let mut families: Vec<Self> = families.into_iter().map(whole).collect();
        families.retain(|family| family.events.len() > 1);
        families.sort_by_key(|family| family.times[0]);
        families
    }
}

/// Whether two events broke the same patch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Yes,
    No,
    Undetermined,
}

/// What decided a [`Verdict`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum VerdictReason {
    SamePatch,
    /// The waveforms are similar, which is all that the `similarity` rule requires.
    Similar,
    Dissimilar,
    MagnitudesDiffer,
    TooSoon,
    Apart,
    NoCommonChannel,
    TooFewStations,
    NoMagnitude,
    /// The limit lies within the uncertainty of the separation.
    Unresolved,
}

impl VerdictReason {
    pub fn verdict(self) -> Verdict {
        use VerdictReason::*;
        match self {
            SamePatch | Similar => Verdict::Yes,
            Dissimilar | MagnitudesDiffer | TooSoon | Apart => Verdict::No,
            NoCommonChannel | TooFewStations | NoMagnitude | Unresolved => Verdict::Undetermined,
        }
    }
}

/// What is known of a pair of events. A figure is absent if the verdict came before it was needed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Evidence {
    pub magnitude_difference: Option<f64>,
    /// Median multi-segment CC of the common stations.
    pub cc: Option<f64>,
    /// Those whose CC passed the screen.
    pub similar_stations: Option<usize>,
    /// Those that gave an S-P difference.
    pub timed_stations: Option<usize>,
    pub separation_km: Option<f64>,
    /// Of the separation, at 95 %.
    pub uncertainty_km: Option<f64>,
    /// The greatest separation that the ruptures' sizes allow.
    pub limit_km: Option<f64>,
}
