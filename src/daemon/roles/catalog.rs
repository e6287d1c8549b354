//! The catalog role. It is a whole monitor, except that its records and candidates come from NATS.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use aftermatch_core::{ChannelId, Rescan, RescanCause, Time};
use aftermatch_engine::detect::{Candidate, bucket};
use aftermatch_engine::{Setup, Step};
use anyhow::{Context, Result};
use prometheus::{GaugeVec, Opts};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tracing::{error, info};

use super::{BATCH_QUEUE, HEARTBEAT};
use crate::api::{Service, SourceStatus};
use crate::channel_selection::ChannelSelection;
use crate::cluster::{
    BankPublisher, Batch, Bookmarks, Broker, Checkpoint, Findings, MasterIndex, Misdated,
    NewCandidates, ShardReport, Shards, Subscriber, Tick, retry_until_ok,
};
use crate::daemon::intake::{Intake, Record, RecordSource, Turn};
use crate::daemon::monitor::Monitor;
use crate::daemon::{TICK, pacing};
use crate::project::Project;

/// A shard within this time of the resolver has caught up. It is also the half-width of the rescan
/// around a late candidate.
const NEAR_S: f64 = 60.0;
/// The most shard messages that are queued, and the most taken in one turn.
const FINDINGS_QUEUE: usize = 256;
const INGEST_TIMEOUT: Duration = Duration::from_secs(10);

type ShardMessage = (u64, usize, ShardReport);

pub struct ShardCollector {
    broker: Broker,
    runtime: Handle,
    service: Service,
    banks: Sender<(Arc<Setup>, ChannelSelection)>,
    index: watch::Receiver<Arc<MasterIndex>>,
    batches: mpsc::Receiver<Batch>,
    findings: mpsc::Receiver<ShardMessage>,
    shards: Shards,
    record_bookmarks: Bookmarks,
    finding_bookmarks: Bookmarks,
    checkpoint: watch::Sender<Checkpoint>,
    /// The number of the last findings message processed by this run or the previous one.
    seen: u64,
    tick: Tick,
    sources: Vec<SourceStatus>,
    misdated: BTreeMap<ChannelId, Misdated>,
    last_tick: Instant,
    last_turn: Instant,
    shard_up: GaugeVec,
    shard_lag_s: GaugeVec,
    _tasks: JoinSet<()>,
}

impl ShardCollector {
    pub fn open(
        broker: Broker,
        project: &Project,
        monitor: &Monitor,
        selection: &ChannelSelection,
        service: Service,
        runtime: &Handle,
    ) -> Result<Self> {
        let (cluster, setup) = (&project.settings.cluster, monitor.engine().setup());
        let count = project.settings.require_shards()?;
        let saved = runtime.block_on(retry_until_ok("read from NATS", || {
            Checkpoint::load(&broker)
        }));
        // A store that is new, or restored from a backup, needs all that the broker still has.
        let is_enough = |it: &Checkpoint| {
            monitor
                .since()
                .is_some_and(|since| it.since_ns <= since.plus_seconds(NEAR_S).nanos())
        };
        let checkpoint = saved.filter(is_enough).unwrap_or_default();

        let mut publisher = BankPublisher::new(
            &broker,
            project,
            count,
            monitor.since(),
            checkpoint.records,
            runtime,
        )?;
        let findings = Findings {
            broker: broker.clone(),
            layout: publisher.layout(),
        };
        let (indexed, index) = watch::channel(Arc::new(publisher.index(setup)?));
        let memory_s = monitor.engine().memory_s();
        publisher.publish(setup, selection.clone(), memory_s)?;
        info!("the bank is on NATS, in {count} shards");
        let (banks, changed) = channel::<(Arc<Setup>, ChannelSelection)>();
        std::thread::Builder::new()
            .name("library".into())
            .spawn(move || {
                while let Ok(first) = changed.recv() {
                    let (setup, selection) = changed.try_iter().last().unwrap_or(first);
                    while let Err(cause) = publisher.index(&setup).and_then(|index| {
                        indexed.send_replace(Arc::new(index));
                        publisher.publish(&setup, selection.clone(), memory_s)
                    }) {
                        error!("cannot publish the bank: {cause:#}; will try again");
                        std::thread::sleep(INGEST_TIMEOUT);
                    }
                }
            })?;

        let ((out, batches), (reports, found)) =
            (mpsc::channel(BATCH_QUEUE), mpsc::channel(FINDINGS_QUEUE));
        let (mut tasks, saver) = (JoinSet::new(), watch::Sender::new(checkpoint));
        let subscriber = Subscriber {
            broker: broker.clone(),
            after: checkpoint.records,
            out,
        };
        tasks.spawn_on(subscriber.read_all(), runtime);
        tasks.spawn_on(findings.read(checkpoint.findings, reports), runtime);
        tasks.spawn_on(save(broker.clone(), saver.subscribe()), runtime);
        let gauge = |name, help| {
            service
                .metrics()
                .add(GaugeVec::new(Opts::new(name, help), &["shard"]))
        };
        let near = setup.config.preprocessor.grid.samples(NEAR_S);
        Ok(Self {
            shard_up: gauge("shard_up", "1 while final events wait for the shard."),
            shard_lag_s: gauge(
                "shard_lag_seconds",
                "From the shard's last complete origin time to the network's time.",
            ),
            shards: Shards::new(count, Duration::from_secs_f64(cluster.max_wait_s), near),
            record_bookmarks: Bookmarks::after(checkpoint.records),
            finding_bookmarks: Bookmarks::after(checkpoint.findings),
            seen: checkpoint.seen,
            checkpoint: saver,
            broker,
            runtime: runtime.clone(),
            service,
            banks,
            index,
            batches,
            findings: found,
            tick: Tick::default(),
            sources: Vec::new(),
            misdated: BTreeMap::new(),
            last_tick: Instant::now(),
            last_turn: Instant::now(),
            _tasks: tasks,
        })
    }

    /// Waits briefly for either stream. Records stay with the broker unless `wants_records`.
    fn wait(&mut self, wants_records: bool) -> Result<(Option<Batch>, Option<ShardMessage>)> {
        let either = async {
            tokio::select! {
                batch = self.batches.recv(), if wants_records => batch.map(|it| (Some(it), None)),
                message = self.findings.recv() => message.map(|it| (None, Some(it))),
                () = tokio::time::sleep(TICK) => Some((None, None)),
            }
        };
        self.runtime
            .block_on(either)
            .context("a reader of NATS has died")
    }

    /// Takes up to a step's worth of batches.
    fn take_records(&mut self, first: Option<Batch>, intake: &mut Intake) -> Turn {
        let step_s = intake.monitor.engine().step_s();
        let mut oldest = None;
        let handle = |batch: Batch| {
            let Batch {
                records,
                tick,
                number,
                read_at,
            } = batch;
            for (segment, bytes) in records {
                let record = Record {
                    segment,
                    bytes,
                    read_at,
                };
                oldest.get_or_insert(read_at);
                record.count(self.service.metrics());
                intake.take(record);
            }
            if let Some(progress) = tick.progress() {
                self.record_bookmarks.note(number, progress.network);
                if !tick.is_stalled {
                    intake.monitor.handle_progress(progress, None);
                }
            }
            self.tick = tick;
            self.last_tick = Instant::now();
            if let Some(sources) = self.tick.sources.take() {
                self.sources = sources;
                self.misdated = std::mem::take(&mut self.tick.misdated);
            }
        };
        let is_behind = pacing::take_batches(first, &mut self.batches, step_s, handle);
        Turn {
            oldest,
            is_behind,
            has_gone_back: false,
        }
    }

    /// Adds a shard's candidates to `step`. For those that come too late, it queues a rescan of the
    /// archive with the best one's template.
    fn take_findings(
        &mut self,
        (number, shard, found): ShardMessage,
        step: &mut Step,
        intake: &mut Intake,
    ) {
        let (found, engine) = (
            found.resolved(&self.index.borrow()),
            intake.monitor.engine(),
        );
        let (grid, resolved) = (engine.setup().config.preprocessor.grid, engine.frontier());
        let peaks = found
            .settled
            .iter()
            .chain(&found.ending)
            .map(|it| it.peak as i64);
        self.finding_bookmarks
            .note(number, grid.time(peaks.fold(found.mark.frontier, i64::max)));
        let NewCandidates {
            mut settled,
            early,
            has_returned,
        } = self.shards.handle(shard, found, resolved);
        // Events that were flushed during a stall without this shard must be flushed again.
        if let Some(progress) = self.tick.progress().filter(|_| has_returned) {
            intake.monitor.handle_progress(progress, None);
        }

        let mut late = BTreeMap::<_, &Candidate>::new();
        for candidate in settled.iter().filter(|_| number > self.seen) {
            let peak = candidate.peak as i64;
            if peak < resolved || intake.monitor.is_committed(grid.time(peak)) {
                let best = late
                    .entry(bucket(peak, &candidate.master))
                    .or_insert(candidate);
                *best = std::cmp::max_by(*best, candidate, |a, b| a.rank(b));
            }
        }
        for candidate in late.into_values() {
            let [from, until] =
                [-NEAR_S, NEAR_S].map(|it| grid.time(candidate.peak as i64).plus_seconds(it));
            intake.archive_writer.note(Rescan::new(
                RescanCause::Shard,
                Some(candidate.master.id()),
                from..until,
            ));
        }
        self.seen = self.seen.max(number);
        settled.retain(|it| it.peak >= resolved as f64);
        step.settled.append(&mut settled);
        step.early.extend(early);
    }

    fn update_gauges(&self, monitor: &Monitor) {
        let grid = monitor.engine().setup().config.preprocessor.grid;
        for (shard, (is_up, frontier)) in self.shards.states().enumerate() {
            let labels = [shard.to_string()];
            let up = self.shard_up.with_label_values(&labels);
            let lag = self.shard_lag_s.with_label_values(&labels);
            up.set(is_up.into());
            let lag_s = self
                .tick
                .progress()
                .zip(frontier)
                .map(|(now, it)| now.network.seconds_since(grid.time(it)));
            lag.set(lag_s.unwrap_or_default().max(0.0));
        }
    }
}

impl RecordSource for ShardCollector {
    fn turn(&mut self, intake: &mut Intake) -> Result<Turn> {
        let wants_records = !intake.monitor.engine().awaits_search();
        let (batch, mut message) = self.wait(wants_records)?;
        let mut turn = Turn::default();
        match wants_records {
            true => turn = self.take_records(batch, intake),
            false => self.last_tick = Instant::now(),
        }
        // Cap the time, so that a long step of our own does not mark the shards as missing.
        let passed = std::mem::replace(&mut self.last_turn, Instant::now())
            .elapsed()
            .min(HEARTBEAT);
        if self.broker.problem().is_none() {
            self.shards.handle_time(passed);
        }
        self.shards.handle_sizes(&self.index.borrow().sizes);
        let mut step = Step::empty(0);
        for _ in 0..FINDINGS_QUEUE {
            let Some(next) = message.take().or_else(|| self.findings.try_recv().ok()) else {
                break;
            };
            self.take_findings(next, &mut step, intake);
        }
        let monitor = &mut intake.monitor;
        step.frontier = self.shards.frontier().max(monitor.engine().frontier());
        monitor.handle_step(step);
        if let Some(progress) = self.tick.progress() {
            let ending = self
                .tick
                .is_stalled
                .then(|| self.shards.ending(progress.network));
            monitor.handle_progress(progress, ending.flatten());
        }
        self.update_gauges(monitor);
        Ok(turn)
    }

    fn handle_bank(&mut self, setup: &Arc<Setup>, selection: &ChannelSelection) {
        _ = self.banks.send((Arc::clone(setup), selection.clone()));
    }

    fn handle_restart_time(&mut self, since: Time) {
        let records = self.record_bookmarks.before(since);
        let findings = self.finding_bookmarks.before(since);
        self.checkpoint.send_replace(Checkpoint {
            since_ns: since.nanos(),
            records,
            findings,
            seen: self.seen,
        });
    }

    fn sources(&self) -> Vec<SourceStatus> {
        let unheard = || SourceStatus {
            server: "the ingest role".into(),
            ..SourceStatus::default()
        };
        match &self.sources[..] {
            [] => vec![unheard()],
            sources => sources.to_vec(),
        }
    }

    fn misdated(&self) -> BTreeMap<ChannelId, Misdated> {
        self.misdated.clone()
    }

    fn problems(&self) -> Vec<String> {
        let silence = self.last_tick.elapsed();
        let ingest = || {
            (silence > INGEST_TIMEOUT).then(|| {
                format!(
                    "the ingest role has been silent for {} s",
                    silence.as_secs()
                )
            })
        };
        self.broker
            .problem()
            .or_else(ingest)
            .into_iter()
            .chain(self.shards.problems())
            .collect()
    }
}

/// Saves the latest checkpoint, at most once a second. An older checkpoint only makes a restart
/// begin earlier.
async fn save(broker: Broker, mut checkpoint: watch::Receiver<Checkpoint>) {
    while checkpoint.changed().await.is_ok() {
        let latest = *checkpoint.borrow_and_update();
        retry_until_ok("save the catalog role's place on NATS", || {
            latest.save(&broker)
        })
        .await;
        tokio::time::sleep(HEARTBEAT).await;
    }
}
