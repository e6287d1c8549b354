//! What relocation and the search for repeaters add to an event.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RelocationMethod {
    #[serde(rename = "network-correlation")]
    NetworkCorrelation,
    #[serde(rename = "s-p")]
    SMinusP,
}

/// Why an event was left in place. Of its neighbours, the one that came furthest down this list
/// gives the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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
}

impl fmt::Display for Unbonded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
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
pub enum Ground {
    SamePatch,
    /// The rule asks for no more than that.
    Similar,
    Dissimilar,
    MagnitudesDiffer,
    TooSoon,
    Apart,
    NoCommonChannel,
    TooFewStations,
    NoMagnitude,
    /// The separation's uncertainty reaches to both sides of the limit.
    Unresolved,
}

impl Ground {
    pub fn verdict(self) -> Verdict {
        use Ground::*;
        match self {
            SamePatch | Similar => Verdict::Yes,
            Dissimilar | MagnitudesDiffer | TooSoon | Apart => Verdict::No,
            NoCommonChannel | TooFewStations | NoMagnitude | Unresolved => Verdict::Undetermined,
        }
    }
}

/// What is known of a pair of events. A figure is absent if the verdict came before it was needed.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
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
