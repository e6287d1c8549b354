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
