//! The SeedLink client. [`machine`] is the protocol's state machine, and [`driver`] runs it with a
//! socket and a clock.

mod driver;
mod error;
mod handshake;
mod link;
mod machine;
mod progress;
mod settings;

use std::sync::Arc;
use std::time::Instant;

pub use driver::follow;
pub use link::is_address;
pub use settings::ClientSettings;

use super::Version;
use aftermatch_core::{ChannelId, Segment, StationId, Time};

/// The channels to request from a server, and the time to start from.
#[derive(Clone, Debug)]
pub struct Subscription {
    /// Other channels of the same stations and kinds of sensor are delivered too.
    pub channels: Vec<ChannelId>,
    /// Start with the backlog from this time; `None` starts with live data.
    pub since: Option<Time>,
}

/// A record or a status change from one server.
#[derive(Debug)]
pub struct Delivery {
    /// The server's address, as it was passed to [`follow`].
    pub server: Arc<str>,
    pub content: Content,
}

#[derive(Debug)]
pub enum Content {
    /// One record, and when it was read from the socket.
    Samples {
        segment: Segment,
        /// The miniSEED as it was received.
        record: Vec<u8>,
        read_at: Instant,
    },
    /// A record was skipped, for this reason.
    Corrupt(String),
    Status(LinkStatus),
}

/// Each status replaces the one before. `rejected` holds the stations that the server refused in
/// the handshake that just ended.
#[derive(Clone, Debug, PartialEq)]
pub enum LinkStatus {
    Connected {
        version: Version,
        rejected: Vec<StationId>,
    },
    /// Sent after every failed attempt. Another attempt follows.
    Down {
        reason: String,
        rejected: Vec<StationId>,
    },
}

#[cfg(test)]
mod harness;
#[cfg(test)]
mod loopback;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod transcripts;
