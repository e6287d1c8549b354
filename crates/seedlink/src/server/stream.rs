//! Sends one client the packets that it requested from the ring buffer.

use std::collections::HashMap;
use std::sync::Arc;

use aftermatch_core::{StationId, Time};

use super::ring::{Packet, Ring};
use super::select::{self, Selector};
use crate::command::{Start, Version};
use crate::frame;

/// The most packets examined in one poll. This limits a client's output buffer, and how long it
/// holds the lock on the ring.
const BATCH: u64 = 256;

/// What a client asked of a station.
#[derive(Clone, Default)]
pub struct Request {
    pub selectors: Vec<Selector>,
    pub start: Start,
    /// The end of a time window.
    pub until: Option<Time>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flow {
    /// Nothing more until the client or the ring has something new.
    Idle,
    /// Poll again at once.
    More,
    /// Close the connection.
    Finished,
}

/// A station's request, with its start resolved to a position in the ring.
struct Filter {
    request: Arc<Request>,
    first: u64,
    /// Packets that end by this time are not wanted.
    after: Time,
}

impl Filter {
    /// The requested sequence number is trusted only if the packet before it starts in the
    /// requested second, because a server restart renumbers the packets. `live` is where a request
    /// with no position starts.
    fn new(request: Arc<Request>, version: Version, ring: &Ring, live: u64) -> Self {
        let Start { sequence, time } = request.start;
        let second = |time: Time| time.nanos().div_euclid(1_000_000_000);
        let confirmed = |number: u64, time| {
            let before = number.checked_sub(1).and_then(|n| ring.get(n));
            before.is_some_and(|packet| second(packet.record.header.start) == second(time))
        };
        let (first, after) = match (
            sequence.and_then(|n| ring.resolve_sequence(version, n)),
            time,
        ) {
            (Some(number), Some(time)) if confirmed(number, time) => (number, Time::MIN),
            (_, Some(time)) => (ring.oldest(), time),
            (number, None) => (number.unwrap_or(live), Time::MIN),
        };
        Self {
            request,
            first: first.max(ring.oldest()),
            after,
        }
    }

    fn wants(&self, sequence: u64, packet: &Packet) -> bool {
        let header = &packet.record.header;
        sequence >= self.first
            && header.end() > self.after
            && self.request.until.is_none_or(|until| header.start <= until)
            && select::passes(&self.request.selectors, packet)
    }
}

pub struct Stream {
    version: Version,
    /// Each station resumes from its own position.
    filters: HashMap<StationId, Filter>,
    /// The next packet to look at.
    pub cursor: u64,
    /// The stream ends once the ring has every packet up to this time. It is `None` in dial-up
    /// mode, where the stream ends as soon as it has caught up.
    until: Option<Time>,
}

impl Stream {
    /// The first client's live data begins with the first packet, so that it misses nothing.
    pub fn new(
        version: Version,
        requests: HashMap<StationId, Arc<Request>>,
        dial_up: bool,
        ring: &Ring,
        first_client: bool,
    ) -> Self {
        let live = if first_client {
            ring.oldest()
        } else {
            ring.next()
        };
        let ends = requests.values().map(|r| r.until.unwrap_or(Time::MAX));
        let until = ends.max().filter(|_| !dial_up);
        let filters: HashMap<_, _> = requests
            .into_iter()
            .map(|(station, request)| (station, Filter::new(request, version, ring, live)))
            .collect();
        Self {
            version,
            cursor: filters.values().map(|f| f.first).min().unwrap_or(live),
            filters,
            until,
        }
    }

    pub fn poll_output(&mut self, ring: &Ring, out: &mut Vec<u8>) -> Flow {
        if self.cursor < ring.oldest() {
            let lost = ring.oldest() - self.cursor;
            tracing::warn!("a slow SeedLink client missed up to {lost} packets");
            self.cursor = ring.oldest();
        }
        for sequence in self.cursor..self.cursor + BATCH {
            let Some(packet) = ring.get(sequence) else {
                if self
                    .until
                    .is_some_and(|until| ring.complete_before() <= until)
                {
                    return Flow::Idle;
                }
                out.extend(b"END");
                return Flow::Finished;
            };
            self.cursor += 1;
            let (station, bytes) = (&packet.record.header.channel.station, &packet.record.bytes);
            let wanted = packet.only_for.is_none_or(|only| only == self.version)
                && (self.filters.get(station)).is_some_and(|f| f.wants(sequence, packet));
            match self.version {
                _ if !wanted => {}
                Version::V3 => frame::write_v3(out, sequence, bytes),
                Version::V4 => {
                    let station = select::station_id(station);
                    frame::write_v4(out, packet.format(), sequence, &station, bytes);
                }
            }
        }
        Flow::More
    }
}
