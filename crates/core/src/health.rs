//! What the monitor says about its own channels. The JSON form is public.

use serde::{Deserialize, Serialize};

use super::{ChannelId, Time};

/// The state of one monitored channel. Counts are since the monitor started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct ChannelHealth {
    pub id: ChannelId,
    pub state: ChannelState,
    /// End of the newest data accepted.
    pub latest: Option<Time>,
    /// While it is not live: a channel that is arriving and may be this one under another name.
    pub near_miss: Option<ChannelId>,
    /// What the earthquakes show to be wrong with it. It is left out of events while this stands.
    pub fault: Option<ChannelFault>,
    pub records: u64,
    /// Records that only repeated samples already held.
    pub duplicates: u64,
    /// Records that came after the monitor had stopped waiting for them.
    pub late: u64,
    /// Records that could not be used: at too slow a rate, outside the channel's epochs, or dated
    /// far ahead of the network.
    pub rejected: u64,
    pub gaps: u64,
    /// Times that its records' clock jumped, back or far ahead.
    pub clock_steps: u64,
    /// Raw samples masked, by cause.
    pub flat_samples: u64,
    pub spike_samples: u64,
    pub clipped_samples: u64,
}

impl ChannelHealth {
    /// Of a channel that has sent nothing yet.
    pub fn waiting(id: ChannelId) -> Self {
        Self {
            id,
            state: ChannelState::Waiting,
            latest: None,
            near_miss: None,
            fault: None,
            records: 0,
            duplicates: 0,
            late: 0,
            rejected: 0,
            gaps: 0,
            clock_steps: 0,
            flat_samples: 0,
            spike_samples: 0,
            clipped_samples: 0,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum ChannelState {
    /// Nothing has arrived yet.
    Waiting,
    Live,
    /// Its newest samples are flat or clipped.
    Masked,
    /// It has fallen behind the network by more than the allowed wait.
    Silent,
}

/// A fault that the metadata does not declare, measured against the templates.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum ChannelFault {
    /// The station's waves are dated this much too late, or too early if it is negative.
    Clock {
        offset_s: f64,
    },
    Reversed,
    /// Its amplitudes are this many times those that the other stations predict.
    Gain {
        ratio: f64,
    },
    /// It sends only a little noise, which is this share of the predicted amplitudes.
    Dead {
        ratio: f64,
    },
}

impl ChannelFault {
    /// As in the JSON form.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Clock { .. } => "clock",
            Self::Reversed => "reversed",
            Self::Gain { .. } => "gain",
            Self::Dead { .. } => "dead",
        }
    }

    /// A sentence that names `channel`, or for a clock its whole station.
    pub fn describe(&self, channel: &ChannelId) -> String {
        match *self {
            Self::Clock { offset_s } => {
                let way = if offset_s > 0.0 { "late" } else { "early" };
                let station = &channel.station;
                format!(
                    "{station} has a wrong clock: its waves are {:.2} s {way}",
                    offset_s.abs()
                )
            }
            Self::Reversed => format!("{channel} is reversed"),
            Self::Gain { ratio } => {
                format!("{channel} has {ratio:.3} times the gain that it had in the templates")
            }
            Self::Dead { ratio } => format!(
                "{channel} is dead: it has only noise, at {:.2} % of the expected amplitude",
                100.0 * ratio
            ),
        }
    }
}
