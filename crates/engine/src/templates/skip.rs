//! What was left out of the bank, and why.

use std::fmt;

use aftermatch_core::Phase;

#[derive(Clone, Debug, PartialEq)]
pub struct Skip {
    pub event: String,
    /// The station or channel; absent when the whole event is left out.
    pub part: Option<String>,
    pub reason: Reason,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Reason {
    #[error("{0}")]
    Catalogue(String),
    #[error("no waveforms at its time")]
    NoData,
    #[error("the stations file has no epoch for it at that time")]
    NoEpoch,
    #[error("its rate of {0} Hz does not cover the pass band")]
    Rate(f64),
    #[error("the {0} window has a gap, or is flat, spiked or clipped")]
    Masked(Phase),
    #[error("the {phase} window's SNR of {snr:.1} is under templates.min_snr")]
    LowSnr { phase: Phase, snr: f64 },
    #[error("the P window would reach the S wave, so only S is used")]
    PReachesS,
    #[error("another sensor at the station is used")]
    OtherSensor,
    #[error("{found} usable stations, and templates.min_stations needs {needed}")]
    TooFewStations { found: usize, needed: usize },
}

impl Skip {
    pub fn whole(event: &str, reason: Reason) -> Self {
        Self {
            event: event.to_owned(),
            part: None,
            reason,
        }
    }

    pub fn part(event: &str, part: &impl ToString, reason: Reason) -> Self {
        Self {
            part: Some(part.to_string()),
            ..Self::whole(event, reason)
        }
    }
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            event,
            part,
            reason,
        } = self;
        match part {
            Some(part) => write!(f, "event {event}, {part}: {reason}"),
            None => write!(f, "event {event}: {reason}"),
        }
    }
}
