//! The detect role: one shard's templates against the records.
//!
//! A standby is simply a second worker that does the same. The catalog takes whichever is first.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use aftermatch_core::{Segment, StationId, Time};
use aftermatch_engine::detect::Candidate;
use aftermatch_engine::{Engine, NO_FRONTIER, Setup, Step};
use anyhow::{Context, Result};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::{BATCH_QUEUE, HEARTBEAT, WorkerContext};
use crate::api::{MonitorStatus, SourceStatus};
use crate::cluster::{
    Batch, Bookmarks, Findings, Manifest, ManifestStore, Shard, ShardBank, ShardPosition,
    ShardReport, Subscriber, WireCandidate, retry_until_ok,
};
use crate::config;
use crate::daemon::{TICK, pacing};

/// The most reports that wait to be published.
const OUTBOX: usize = 16;

pub fn run(context: &WorkerContext, shard: Shard) -> Result<()> {
    info!("asking the catalog role for the templates of shard {shard}");
    while let Some(mut detector) = Detector::start(context, shard)? {
        while !context.stop.is_cancelled() && detector.turn()? {}
        if !context.stop.is_cancelled() {
            info!("the catalog role's settings have changed; starting again with them");
        }
    }
    Ok(())
}

struct Detector<'a> {
    context: &'a WorkerContext,
    engine: Engine,
    bank: ShardBank,
    /// Each new version of the bank. The channel closes when the layout changes.
    banks: Receiver<ShardBank>,
    stations: watch::Sender<BTreeSet<StationId>>,
    batches: mpsc::Receiver<Batch>,
    outbox: mpsc::Sender<(ShardReport, ShardPosition)>,
    bookmarks: Bookmarks,
    /// The position in its last message. At first, it is the last that any worker of the shard
    /// sent.
    mark: ShardPosition,
    /// The network's time, and whether the data has stopped there.
    network: Option<(Time, bool)>,
    /// The stall that it has reported.
    flushed: Option<Time>,
    heartbeat: Instant,
    _tasks: JoinSet<()>,
}

impl<'a> Detector<'a> {
    /// `None` if the process is stopped first.
    fn start(context: &'a WorkerContext, shard: Shard) -> Result<Option<Self>> {
        let WorkerContext {
            broker, runtime, ..
        } = context;
        let first = async {
            let mut manifests = ManifestStore::new(broker).await;
            (manifests.next().await, manifests)
        };
        let Some((manifest, manifests)) = context.wait_for(first) else {
            return Ok(None);
        };
        if manifest.shards != shard.count {
            let count = manifest.shards;
            let advice = "to change the number, restart the catalog role with it first";
            return Err(config::Error(format!(
                "--shard is {shard}, but the catalog role has {count} shards; {advice}"
            ))
            .into());
        }
        let (findings, start) = (
            Findings {
                broker: broker.clone(),
                layout: manifest.layout(),
            },
            manifest.start,
        );
        let banks = spawn_bank_loader(context, manifest, manifests, shard)?;
        let Ok(bank) = banks.recv() else {
            return Self::start(context, shard);
        };
        let Some(last) = context.wait_for(retry_until_ok("read from NATS", || {
            findings.last_mark(shard.index)
        })) else {
            return Ok(None);
        };
        let mark = ShardPosition {
            frontier: last.map_or(NO_FRONTIER, |it| it.frontier),
            resume: last.map_or(start, |it| it.resume.max(start)),
            stalled_at: None,
        };

        let ((out, batches), (outbox, mut unsent)) =
            (mpsc::channel(BATCH_QUEUE), mpsc::channel(OUTBOX));
        let (stations, mut tasks) = (watch::Sender::new(stations_of(&bank.setup)), JoinSet::new());
        let subscriber = Subscriber {
            broker: broker.clone(),
            after: mark.resume,
            out,
        };
        tasks.spawn_on(subscriber.read_some(stations.subscribe()), runtime);
        let publisher = async move {
            while let Some((found, before)) = unsent.recv().await {
                findings.publish(shard.index, found, before).await;
            }
        };
        tasks.spawn_on(publisher, runtime);
        Ok(Some(Self {
            context,
            engine: Engine::searching(Arc::clone(&bank.setup)),
            bank,
            banks,
            stations,
            batches,
            outbox,
            bookmarks: Bookmarks::after(mark.resume),
            mark,
            network: None,
            flushed: None,
            heartbeat: Instant::now(),
            _tasks: tasks,
        }))
    }

    /// Takes data, searches it and publishes the candidates. Returns `false` if the layout has
    /// changed.
    fn turn(&mut self) -> Result<bool> {
        match self.banks.try_recv() {
            Ok(bank) => {
                self.stations.send_replace(stations_of(&bank.setup));
                self.engine.handle_setup(Arc::clone(&bank.setup));
                self.bank = bank;
            }
            Err(std::sync::mpsc::TryRecvError::Empty) => {}
            Err(std::sync::mpsc::TryRecvError::Disconnected) => return Ok(false),
        }
        let is_behind = self.take()?;
        let mut worked = Duration::ZERO;
        while !self.context.stop.is_cancelled() {
            let started = Instant::now();
            let Some(step) = self.engine.search() else {
                break;
            };
            worked += started.elapsed();
            self.send(step, None);
        }
        if let Some((network, true)) = self.network
            && self.flushed.replace(network) != Some(network)
        {
            self.send(
                Step::empty(NO_FRONTIER),
                Some((network, self.engine.flush_search())),
            );
        }
        if Instant::now() >= self.heartbeat {
            self.send(Step::empty(NO_FRONTIER), None);
        }
        let source = SourceStatus {
            server: "NATS".into(),
            ..SourceStatus::default()
        };
        self.context.service.set_monitor(MonitorStatus {
            shaking: Vec::new(),
            sources: vec![source],
            ..MonitorStatus::default()
        });
        pacing::rest(worked, is_behind);
        Ok(true)
    }

    /// Takes up to a step's worth of batches, and tells whether there is a backlog.
    fn take(&mut self) -> Result<bool> {
        let first = async { tokio::time::timeout(TICK, self.batches.recv()).await };
        let Ok(first) = self.context.runtime.block_on(first) else {
            return Ok(false);
        };
        let first = first.context("the reader of NATS has died")?;
        let step_s = self.engine.step_s();
        let handle = |batch: Batch| {
            for (segment, _) in batch.records {
                let channel = self.bank.setup.network.aliases.resolve(segment.channel);
                self.engine.handle_record(Segment { channel, ..segment });
            }
            if let Some(progress) = batch.tick.progress() {
                self.engine.handle_progress(progress);
                self.bookmarks.note(batch.number, progress.network);
                self.network = Some((progress.network, batch.tick.is_stalled));
                if !batch.tick.is_stalled {
                    self.flushed = None;
                }
            }
        };
        Ok(pacing::take_batches(
            Some(first),
            &mut self.batches,
            step_s,
            handle,
        ))
    }

    /// Queues a step's candidates for publishing. Those before the last frontier are dropped: they
    /// were sent before a restart, and have now been found with incomplete noise statistics.
    fn send(&mut self, step: Step, ending: Option<(Time, Vec<Candidate>)>) {
        let (before, keys) = (self.mark, &self.bank.keys);
        let to_wire = |all: Vec<Candidate>| -> Vec<WireCandidate> {
            let new = all
                .into_iter()
                .filter(|it| it.peak >= before.frontier as f64);
            new.filter_map(|it| {
                keys.get(it.master.id())
                    .map(|&key| WireCandidate::new(it, key))
            })
            .collect()
        };
        if step.frontier > before.frontier {
            let needed = self.bank.setup.config.preprocessor.grid.time(step.frontier);
            self.mark.frontier = step.frontier;
            self.mark.resume = self
                .bookmarks
                .before(needed.plus_seconds(-self.engine.memory_s()));
        }
        let (stalled_at, ending) = ending
            .map(|(time, all)| ((time.nanos(), true), all))
            .unzip();
        let found = ShardReport {
            settled: to_wire(step.settled),
            early: to_wire(step.early),
            ending: to_wire(ending.unwrap_or_default()),
            mark: ShardPosition {
                stalled_at,
                ..self.mark
            },
        };
        self.heartbeat = Instant::now() + HEARTBEAT;
        self.context.wait_for(self.outbox.send((found, before)));
    }
}

/// Prepares the shard's templates on a thread of its own, at each change, while the layout holds.
fn spawn_bank_loader(
    context: &WorkerContext,
    first: Manifest,
    mut manifests: ManifestStore,
    shard: Shard,
) -> Result<Receiver<ShardBank>> {
    let ((settings, network), layout) = (first.settings_and_network()?, first.layout());
    let (mut bank, (out, banks)) = (ShardBank::empty(settings, &network, shard), channel());
    let (runtime, background) = (
        context.runtime.clone(),
        crate::background::background_pool("stock", 1)?,
    );
    std::thread::Builder::new()
        .name("stock".into())
        .spawn(move || {
            let mut manifest = first;
            while manifest.layout() == layout {
                let update = || bank.updated(&manifest, &manifests, &runtime);
                // After the first load, use low-priority threads so that detection comes first.
                let updated = if bank.keys.is_empty() {
                    update()
                } else {
                    background.install(update)
                };
                manifest = match updated {
                    Ok(new) => {
                        bank = new;
                        _ = out.send(bank.clone());
                        runtime.block_on(manifests.next())
                    }
                    Err(error) => {
                        warn!("cannot fetch the templates: {error:#}; will try again");
                        std::thread::sleep(HEARTBEAT);
                        runtime.block_on(manifests.poll()).unwrap_or(manifest)
                    }
                };
            }
        })?;
    Ok(banks)
}

/// The stations of its channels, under each name by which they may arrive.
fn stations_of(setup: &Setup) -> BTreeSet<StationId> {
    let channels = setup.channel_index.channels.iter();
    let names = channels.flat_map(|(id, _)| setup.network.aliases.names_of(id));
    names.map(|id| id.station).collect()
}
