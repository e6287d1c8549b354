//! Takes the SeedLink servers' records in turns.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aftermatch_core::{ChannelId, Time};
use aftermatch_engine::Setup;
use aftermatch_seedlink::{Content, Delivery, LinkStatus, Subscription};
use anyhow::{Context, Result};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tracing::{debug, info, warn};

use super::TICK;
use super::intake::{Intake, Record, RecordSource, Turn};
use super::progress::{ProgressTracker, StreamState};
use super::sources::{self, Received};
use super::status::{self, LogLine};
use crate::api::{Service, SourceStatus};
use crate::channel_selection::ChannelSelection;
use crate::cluster::Misdated;
use crate::config::SourceSettings;

/// The records that the queue holds for each channel. The whole stays within the limits below.
const QUEUE_PER_CHANNEL: usize = 128;
const MIN_QUEUE: usize = 1024;
const MAX_QUEUE: usize = 32_768;
/// A station's components, or a server's whole burst, land within this time of each other.
const BURST: Duration = Duration::from_millis(3);

/// The records of all SeedLink servers. Dropping it disconnects them.
pub struct SeedLinkSource {
    runtime: Handle,
    service: Service,
    queue: mpsc::Receiver<Delivery>,
    subscription: watch::Sender<Subscription>,
    received: watch::Sender<Received>,
    sources: Vec<SourceStatus>,
    progress_tracker: ProgressTracker<Record>,
    /// The zero of the progress tracker's clock.
    epoch: Instant,
}

impl SeedLinkSource {
    /// See [`sources::fill_queue`] for `memory_s`.
    pub fn open(
        source: &SourceSettings,
        selection: ChannelSelection,
        since: Option<Time>,
        memory_s: f64,
        service: Service,
        runtime: &Handle,
    ) -> Self {
        let subscription = selection.subscription(since);
        let room = QUEUE_PER_CHANNEL * subscription.channels.len();
        let (out, queue) = mpsc::channel(room.clamp(MIN_QUEUE, MAX_QUEUE));
        let (subscription, received) = (
            watch::Sender::new(subscription),
            watch::Sender::new(Received::Nothing),
        );
        runtime.spawn(sources::fill_queue(
            source.clone(),
            subscription.subscribe(),
            memory_s,
            received.subscribe(),
            out,
        ));
        let status = |server: &String| SourceStatus {
            server: server.clone(),
            ..SourceStatus::default()
        };
        Self {
            runtime: runtime.clone(),
            service,
            queue,
            subscription,
            received,
            sources: source.seedlink.iter().map(status).collect(),
            progress_tracker: ProgressTracker::new(selection, source.max_wait_s, since),
            epoch: Instant::now(),
        }
    }

    /// Reconnects if `selection` adds sensors, asking for data from the time still waited for.
    pub fn select(&mut self, selection: &ChannelSelection) {
        if !selection.is_covered_by(self.progress_tracker.selection()) {
            info!("subscribing to the new stations and sensors");
            let horizon = self
                .progress_tracker
                .last()
                .map(|tick| tick.progress.horizon);
            let since = horizon.or(self.subscription.borrow().since);
            self.subscription
                .send_replace(selection.subscription(since));
        }
        self.progress_tracker.handle_selection(selection.clone());
    }

    /// Waits a moment for records, and gives them to `is_full_after` until it says so.
    pub fn take(
        &mut self,
        mut is_full_after: impl FnMut(Record) -> bool,
    ) -> Result<(Turn, Option<StreamState>)> {
        let first = async { tokio::time::timeout(TICK, self.queue.recv()).await };
        let mut next = match self.runtime.block_on(first) {
            Ok(first) => Some(first.context("the SeedLink clients have died")?),
            Err(_) => None,
        };
        let mut turn = Turn::default();
        if let Some(Content::Samples { read_at, .. }) = next.as_ref().map(|it| &it.content) {
            turn.oldest = Some(*read_at);
            std::thread::sleep(BURST.saturating_sub(read_at.elapsed()));
        }
        let (now, mut room) = (self.epoch.elapsed(), self.queue.max_capacity());
        while let Some(delivery) = next {
            room -= 1;
            turn.is_behind = room == 0;
            for record in self.handle(delivery, now) {
                turn.is_behind |= is_full_after(record);
            }
            next = (!turn.is_behind)
                .then(|| self.queue.try_recv().ok())
                .flatten();
        }
        let (released, state) = self.progress_tracker.poll(now);
        for record in released {
            turn.is_behind |= is_full_after(record);
        }
        self.progress_tracker
            .take_log()
            .into_iter()
            .for_each(LogLine::write);
        Ok((turn, state))
    }

    /// Pauses the lateness clock, so that our own blocking does not mark stations late.
    pub fn pause_clock(&mut self, time: Duration) {
        self.epoch += time;
    }

    fn handle(&mut self, Delivery { server, content }: Delivery, now: Duration) -> Vec<Record> {
        let metrics = self.service.metrics();
        let note_received = |stage| {
            self.received.send_if_modified(|received| {
                *received < stage && {
                    *received = stage;
                    true
                }
            })
        };
        match content {
            Content::Samples {
                segment,
                record,
                read_at,
            } => {
                note_received(Received::Records);

                let record = Record {
                    segment,
                    bytes: record,
                    read_at,
                };
                record.count(metrics);
                return self.progress_tracker.handle_record(record, now);
            }
            Content::Corrupt(cause) => {
                metrics.corrupt_records.inc();
                // A broken digitiser must not flood the log.
                match metrics.corrupt_records.get() {
                    n if n.is_power_of_two() => warn!("{server}: corrupt record {n}: {cause}"),
                    n => debug!("{server}: corrupt record {n}: {cause}"),
                }
            }
            Content::Status(link) => {
                if matches!(link, LinkStatus::Connected { .. }) {
                    note_received(Received::Greeting);
                }
                if let Some(source) = self.sources.iter_mut().find(|s| s.server == *server) {
                    status::update_source(source, link);
                }
            }
        }
        Vec::new()
    }
}

impl RecordSource for SeedLinkSource {
    fn turn(&mut self, intake: &mut Intake) -> Result<Turn> {
        let (mut turn, tick) = self.take(|record| intake.take(record))?;
        turn.has_gone_back = tick.is_some_and(|it| intake.monitor.has_passed(it.progress));
        if let Some(StreamState {
            progress,
            is_stalled,
        }) = tick.filter(|_| !turn.has_gone_back)
        {
            intake
                .monitor
                .handle_progress(progress, is_stalled.then(Vec::new));
        }
        Ok(turn)
    }

    fn handle_bank(&mut self, _: &Arc<Setup>, selection: &ChannelSelection) {
        self.select(selection);
    }

    fn misdated(&self) -> BTreeMap<ChannelId, Misdated> {
        self.progress_tracker.misdated()
    }

    fn sources(&self) -> Vec<SourceStatus> {
        self.sources.clone()
    }
}
