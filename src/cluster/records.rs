//! The stream of records, and of the ticks that say how far they have come.
//!
//! Only the ingest role has a clock. A tick follows each turn's records and lists them, so every
//! reader takes the same records before the same tick, however long it has been away.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use aftermatch_core::{ChannelId, Segment, StationId, Time};
use aftermatch_engine::Progress;
use aftermatch_formats::waveform::miniseed::{self, Payload};
use anyhow::Result;
use async_nats::Message;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};
use tracing::warn;

use super::broker::{Broker, Outgoing, Topic, decode, encode};
use super::reader::Reader;
use crate::api::SourceStatus;

const TICKS: &str = "tick";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tick {
    /// The network's time and the horizon, in nanoseconds.
    times: Option<[i64; 2]>,
    pub is_stalled: bool,
    /// The number of each station's last record, for those that had any since the tick before.
    stations: BTreeMap<StationId, u64>,
    /// The state of the SeedLink servers. It is sent about once a second.
    pub sources: Option<Vec<SourceStatus>>,
    /// The records that the ingest role has dropped for their dates. It is sent with `sources`.
    #[serde(default)]
    pub misdated: BTreeMap<ChannelId, Misdated>,
}

/// What a channel has lost to a wrong clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Misdated {
    pub records: u64,
    /// The runs of such records.
    pub steps: u64,
}

/// A tick with the records before it, each decoded and as it came.
pub struct Batch {
    pub records: Vec<(Segment, Vec<u8>)>,
    pub tick: Tick,
    /// The tick's number in the stream.
    pub number: u64,
    pub read_at: Instant,
}

impl Tick {
    pub fn progress(&self) -> Option<Progress> {
        let [network, horizon] = self.times?.map(Time::from_nanos);
        Some(Progress { network, horizon })
    }

    /// Advances both times. Neither moves backwards, even after the ingest role restarts.
    pub fn advance(&mut self, Progress { network, horizon }: Progress) {
        let [was_network, was_horizon] = self.times.unwrap_or([i64::MIN; 2]);
        self.times = Some([
            network.nanos().max(was_network),
            horizon.nanos().max(was_horizon),
        ]);
    }

    /// Returns the last tick that any ingest role published.
    pub async fn last(broker: &Broker) -> Result<Option<Self>> {
        let (stream, subject) = (
            broker.stream(Topic::Records),
            broker.subject(Topic::Records, TICKS),
        );
        broker
            .last(&stream, &subject)
            .await?
            .map(|it| decode(&it))
            .transpose()
    }
}

/// Stores each record once, whichever server or ingest it came from, and then the tick.
pub async fn publish_records(broker: &Broker, records: Vec<(Segment, Vec<u8>)>, mut tick: Tick) {
    let outgoing = |(segment, payload): (Segment, Vec<u8>)| {
        let Segment {
            channel,
            start,
            samples,
            ..
        } = segment;
        let message = Outgoing {
            subject: broker.subject(Topic::Records, &token(&channel.station)),
            id: format!(
                "{}/{}/{}",
                escaped(&channel.to_string()),
                start.nanos(),
                samples.len()
            ),
            payload,
        };
        (channel.station, message)
    };
    let (stations, messages): (Vec<_>, Vec<_>) = records.into_iter().map(outgoing).unzip();
    tick.stations.clear();
    for (station, number) in stations.into_iter().zip(broker.send(&messages).await) {
        let last = tick.stations.entry(station).or_default();
        *last = number.max(*last);
    }
    let message = Outgoing {
        subject: broker.subject(Topic::Records, TICKS),
        id: format!("{:x}", fastrand::u128(..)),
        payload: encode(&tick),
    };
    broker.send(&[message]).await;
}

/// Turns the stream into batches.
pub struct Subscriber {
    pub broker: Broker,
    /// The number of the message after which it starts.
    pub after: u64,
    pub out: mpsc::Sender<Batch>,
}

impl Subscriber {
    /// Reads every station, until `out` is closed.
    pub async fn read_all(self) {
        let mut reader = Reader::new(&self.broker, Topic::Records, "*", self.after);
        let (ticks, mut records) = (self.broker.subject(Topic::Records, TICKS), Vec::new());
        while !self.out.is_closed() {
            let message = reader.next().await;
            if message.subject.as_str() != ticks {
                records.extend(record(message));
            } else if let Some(tick) = tick(&message) {
                self.deliver(std::mem::take(&mut records), tick, reader.reached)
                    .await;
            }
        }
    }

    /// Reads only the given `stations`, each through its own consumer.
    pub async fn read_some(self, stations: watch::Receiver<BTreeSet<StationId>>) {
        let mut ticks = Reader::new(&self.broker, Topic::Records, TICKS, self.after);
        let mut readers: BTreeMap<StationId, Reader> = BTreeMap::new();
        // A station's reader is created at its first record. It starts after the records that
        // passed while the station was not selected.
        let mut skipped: BTreeMap<StationId, u64> = BTreeMap::new();
        while !self.out.is_closed() {
            let Some(tick) = tick(&ticks.next().await) else {
                continue;
            };
            let mut records = Vec::new();
            for (station, &last) in &tick.stations {
                if !stations.borrow().contains(station) {
                    skipped.insert(station.clone(), last);
                    continue;
                }
                let after = skipped
                    .get(station)
                    .map_or(self.after, |&it| it.max(self.after));
                let reader = readers.entry(station.clone());
                let reader = reader.or_insert_with(|| {
                    Reader::new(&self.broker, Topic::Records, &token(station), after)
                });
                while let Some(message) = reader.next_until(last).await {
                    records.extend(record(message));
                }
            }
            self.deliver(records, tick, ticks.reached).await;
        }
    }

    async fn deliver(&self, records: Vec<(Segment, Vec<u8>)>, tick: Tick, number: u64) {
        let read_at = Instant::now();
        _ = self
            .out
            .send(Batch {
                records,
                tick,
                number,
                read_at,
            })
            .await;
    }
}

fn record(message: Message) -> Option<(Segment, Vec<u8>)> {
    match miniseed::decode(&message.payload) {
        Ok(Payload::Samples(segment)) => Some((segment, message.payload.into())),
        _ => {
            warn!(
                "a message on {} is no waveform record, and is skipped",
                message.subject
            );
            None
        }
    }
}

fn tick(message: &Message) -> Option<Tick> {
    decode(&message.payload)
        .inspect_err(|error| warn!("{error:#}"))
        .ok()
}

/// The station's token in a subject. It always has a `_`, so it cannot equal [`TICKS`].
fn token(station: &StationId) -> String {
    format!("{}_{}", escaped(&station.network), escaped(&station.code))
}

/// Percent-escapes all but letters and digits, because dots, spaces and wildcards are special in a
/// subject, and line ends in a header.
fn escaped(code: &str) -> String {
    utf8_percent_encode(code, NON_ALPHANUMERIC).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_station_code_can_reach_another_subject() {
        let token = |network, code| token(&StationId::new(network, code));
        assert_eq!(token("XX", "S001"), "XX_S001");
        assert_eq!(token("", "a.b >*"), "_A%5FB%20%3E%2A");
        assert_ne!(token("A_B", "C"), token("A", "B_C"));
    }
}
