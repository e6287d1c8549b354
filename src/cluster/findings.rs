//! The stream of the shards' candidates and progress.

use std::sync::Arc;

use aftermatch_core::{Method, Offset};
use aftermatch_engine::detect::{Candidate, Evidence, Hit, Threshold};
use anyhow::Result;
use serde::{Deserialize, Serialize};
use tracing::warn;

use super::MasterIndex;
use super::broker::{Broker, Outgoing, Topic, decode, encode};
use super::reader::Reader;

/// The most candidates in one message. With the largest network, that stays under NATS's 1 MB
/// limit.
const PER_MESSAGE: usize = 200;
const CHECKPOINT: &str = "checkpoint";

/// What a shard found in one step, or a part of that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardReport<C = WireCandidate> {
    /// Candidates from times whose data is complete.
    pub settled: Vec<C>,
    /// Candidates from times whose data is still arriving.
    pub early: Vec<C>,
    /// The remaining candidates, assuming that the data has ended at `mark.stalled_at`.
    pub ending: Vec<C>,
    pub mark: ShardPosition,
}

/// How far a shard has come.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct ShardPosition {
    /// It has sent every settled candidate before this grid index.
    pub frontier: i64,
    /// The number of the records message after which the shard must resume reading.
    pub resume: u64,
    /// The network's time at a stall, in nanoseconds, and whether its `ending` is now whole.
    pub stalled_at: Option<(i64, bool)>,
}

/// A [`Candidate`] as it is sent over NATS. The fields are its master's key, method, band, peak,
/// offset, hits (each a start and a band), evidence, threshold and false alarms a day.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WireCandidate(
    u64,
    Method,
    usize,
    f64,
    [f64; 3],
    Vec<Option<(i64, usize)>>,
    Evidence,
    Threshold,
    f64,
);

/// From where the catalog role must read again after a restart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The time from which those messages hold everything, in nanoseconds.
    pub since_ns: i64,
    pub records: u64,
    pub findings: u64,
    /// The number of the last findings message that the catalog role had processed.
    pub seen: u64,
}

impl WireCandidate {
    pub fn new(it: Candidate, key: u64) -> Self {
        let hits = it
            .hits
            .iter()
            .map(|hit| hit.map(|hit| (hit.start, hit.band)));
        Self(
            key,
            it.method,
            it.band,
            it.peak,
            it.offset.into(),
            hits.collect(),
            it.evidence,
            it.threshold,
            it.false_alarms_per_day,
        )
    }

    /// `None` if its template has left the bank or changed.
    fn candidate(self, index: &MasterIndex) -> Option<Candidate> {
        let Self(key, method, band, peak, offset, hits, evidence, threshold, false_alarms_per_day) =
            self;
        let master = index.masters.get(&key)?;
        let bands = master.template.windows().next()?.waves.len();
        let fits = hits.len() == master.template.stations.len()
            && hits
                .iter()
                .flatten()
                .map(|hit| hit.1)
                .chain([band])
                .all(|band| band < bands);
        let hits = hits
            .into_iter()
            .map(|hit| hit.map(|(start, band)| Hit { start, band }));
        fits.then(|| Candidate {
            master: Arc::clone(master),
            method,
            band,
            peak,
            offset: Offset::from(offset),
            hits: hits.collect(),
            evidence,
            threshold,
            false_alarms_per_day,
        })
    }
}

impl ShardReport {
    /// Converts the candidates, and drops those whose template is not in `index`.
    pub fn resolved(self, index: &MasterIndex) -> ShardReport<Candidate> {
        let resolve = |all: Vec<WireCandidate>| {
            all.into_iter()
                .filter_map(|it| it.candidate(index))
                .collect()
        };
        ShardReport {
            settled: resolve(self.settled),
            early: resolve(self.early),
            ending: resolve(self.ending),
            mark: self.mark,
        }
    }

    /// Splits the report into messages that fit. All but the last carry the position `before`.
    fn split(mut self, before: ShardPosition) -> Vec<Self> {
        let mut parts = Vec::new();
        while self.settled.len() + self.early.len() + self.ending.len() > PER_MESSAGE {
            let take = |all: &mut Vec<WireCandidate>| {
                all.split_off(all.len().saturating_sub(PER_MESSAGE / 3))
            };
            parts.push(Self {
                settled: take(&mut self.settled),
                early: take(&mut self.early),
                ending: take(&mut self.ending),
                mark: ShardPosition {
                    stalled_at: self.mark.stalled_at.map(|(time, _)| (time, false)),
                    ..before
                },
            });
        }
        parts.push(self);
        parts
    }
}

/// The stream of the shards' reports, for one layout (see [`super::Manifest::layout`]).
#[derive(Clone)]
pub struct Findings {
    pub broker: Broker,
    pub layout: u64,
}

impl Findings {
    /// The last position that any worker of this shard published.
    pub async fn last_mark(&self, shard: usize) -> Result<Option<ShardPosition>> {
        let last = self
            .broker
            .last(&self.broker.stream(Topic::Findings), &self.subject(shard))
            .await?;
        last.map(|it| Ok(decode::<ShardReport>(&it)?.mark))
            .transpose()
    }

    pub async fn publish(&self, shard: usize, found: ShardReport, before: ShardPosition) {
        // Send one part at a time, so that a frontier cannot arrive before the candidates it
        // covers.
        for part in found.split(before) {
            let id = format!("{:x}", fastrand::u128(..));
            self.broker
                .send(&[Outgoing {
                    subject: self.subject(shard),
                    id,
                    payload: encode(&part),
                }])
                .await;
        }
    }

    /// Forwards each message after `number` to `out`, with its own number and its shard.
    pub async fn read(
        self,
        number: u64,
        out: tokio::sync::mpsc::Sender<(u64, usize, ShardReport)>,
    ) {
        let mut reader = Reader::new(
            &self.broker,
            Topic::Findings,
            &format!("{:016x}.*", self.layout),
            number,
        );
        while !out.is_closed() {
            let message = reader.next().await;
            let shard = message
                .subject
                .rsplit('.')
                .next()
                .and_then(|it| it.parse().ok());
            match (shard, decode(&message.payload)) {
                (Some(shard), Ok(found)) => _ = out.send((reader.reached, shard, found)).await,
                _ => warn!(
                    "a message on {} is not a shard's, and is skipped",
                    message.subject
                ),
            }
        }
    }

    fn subject(&self, shard: usize) -> String {
        self.broker
            .subject(Topic::Findings, &format!("{:016x}.{shard}", self.layout))
    }
}

impl Checkpoint {
    pub async fn load(broker: &Broker) -> Result<Option<Self>> {
        broker
            .state()
            .await?
            .get(CHECKPOINT)
            .await?
            .map(|it| decode(&it))
            .transpose()
    }

    pub async fn save(self, broker: &Broker) -> Result<()> {
        Ok(broker
            .state()
            .await?
            .put(CHECKPOINT, encode(&self).into())
            .await
            .map(drop)?)
    }
}
