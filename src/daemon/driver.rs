//! Gives the monitor its data, its store and its clock.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aftermatch_core::{Action, Network, Status, Time};
use aftermatch_engine::shaking::Shaking;
use aftermatch_engine::{Engine, Setup};
use anyhow::{Context, Result};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::intake::{Intake, RecordSource};
use super::monitor::Monitor;
use super::resume::{Commit, SavedState};
use super::roles::ShardCollector;
use super::seedlink_source::SeedLinkSource;
use super::status::{ChannelLog, LogLine, UsableStations};
use super::{OnChange, TICK, pacing};
use crate::api::{MonitorStatus, Service};
use crate::archive::ArchiveWriter;
use crate::background::Publish;
use crate::bank::{BankUpdater, Reload};
use crate::channel_selection::ChannelSelection;
use crate::cluster::Broker;
use crate::daemon::tasks::MonitorTasks;
use crate::evidence;
use crate::postprocess::LiveRelocator;
use crate::project::Project;
use crate::recorder::Recorder;
use crate::store::{Store, WriterLock};

pub struct Driver {
    project: Project,
    intake: Intake,
    source: Box<dyn RecordSource>,
    recorder: Recorder,
    tasks: MonitorTasks,
    relocator: LiveRelocator,
    service: Service,
    publish: Publish,
    status_due: Instant,
    channel_log: ChannelLog,
    usable_stations: UsableStations,
    /// The recent strong shaking that has no event.
    shaking: Vec<Shaking>,
}

impl Driver {
    /// Builds and loads the bank, which may take minutes, and connects. With a `broker`, this is a
    /// cluster's catalog role.
    pub fn load(
        project: Project,
        lock: WriterLock,
        broker: Option<Broker>,
        service: Service,
        on_change: OnChange,
        reload: Reload,
        runtime: &Handle,
    ) -> Result<Self> {
        let bank_updater = BankUpdater::load(project.reopen()?, reload)?;
        let (settings, setup) = (&project.settings, Arc::clone(bank_updater.setup()));
        let selection = ChannelSelection::new(settings, &project.network, &setup.channel_index);
        let engine = if broker.is_some() {
            Engine::resolving
        } else {
            Engine::new
        };
        let monitor = Monitor::new(engine(Arc::clone(&setup)), settings, saved(&project.store)?);
        let (since, memory_s) = (monitor.since(), monitor.engine().memory_s());
        let source: Box<dyn RecordSource> = match broker {
            Some(broker) => Box::new(ShardCollector::open(
                broker,
                &project,
                &monitor,
                &selection,
                service.clone(),
                runtime,
            )?),
            None => Box::new(SeedLinkSource::open(
                &settings.source,
                selection,
                since,
                memory_s,
                service.clone(),
                runtime,
            )),
        };

        let (publisher, refiner) = (service.clone(), service.clone());
        let publish: Publish = Arc::new(move |changes| {
            publisher.publish(changes);
            changes.iter().for_each(on_change);
        });
        let archive_writer = ArchiveWriter::open(settings)?;
        let mut driver = Self {
            tasks: MonitorTasks::start(
                bank_updater,
                monitor.state(),
                archive_writer.archive(),
                service.metrics(),
                &publish,
            )?,
            relocator: LiveRelocator::start(&project, move |changes| refiner.publish(changes))?,
            recorder: Recorder::new(lock, monitor.engine()),
            intake: Intake {
                monitor,
                archive_writer,
                epoch: Instant::now(),
                first_record: None,
            },
            project,
            source,
            service,
            publish,
            status_due: Instant::now(),
            channel_log: ChannelLog::default(),
            usable_stations: UsableStations::default(),
            shaking: Vec::new(),
        };
        let unwatched = driver.project.store.unwatched()?;
        let ids = setup.masters.iter().map(|master| master.id());
        driver.schedule_backfill(&ids.filter(|&id| unwatched.contains(id)).collect::<Vec<_>>())?;
        Ok(driver)
    }

    /// Takes data, runs the engine and commits its reports, until `stop` is cancelled.
    pub fn run(mut self, stop: &CancellationToken) -> Result<()> {
        while !stop.is_cancelled() {
            if let Some(setup) = self.tasks.setups.try_iter().last() {
                self.change_bank(setup)?;
            }
            self.update_status();
            let turn = self.source.turn(&mut self.intake)?;
            if turn.has_gone_back {
                self.intake.monitor = self.intake.monitor.afresh(&self.project.settings);
                self.recorder.restart(self.intake.monitor.engine());
            }
            self.intake.archive_writer.flush(&mut self.project.store)?;
            let worked = self.work(stop)?;
            let lag_s = turn.oldest.map_or(0.0, |it| it.elapsed().as_secs_f64());
            self.service.metrics().processing_lag_s.set(lag_s);
            self.tasks.state.send_replace(self.intake.monitor.state());
            pacing::rest(worked, turn.is_behind);
        }
        Ok(())
    }

    fn change_bank(&mut self, setup: Arc<Setup>) -> Result<()> {
        let added = setup.masters_not_in(self.intake.monitor.engine().setup());
        if self
            .intake
            .monitor
            .engine()
            .setup()
            .channel_index
            .channels
            .is_empty()
        {
            // The first templates' channels are given the usual wait before they are logged as absent.
            self.intake.first_record = None;
        }
        let Project {
            settings, network, ..
        } = &mut self.project;
        if network.inventory != setup.network.inventory {
            *network = Network::clone(&setup.network);
            evidence::attach_network(settings, network.clone(), &self.service);
            self.relocator.handle_network(network.clone());
        }
        let selection = ChannelSelection::new(settings, network, &setup.channel_index);
        self.source.handle_bank(&setup, &selection);
        self.intake.monitor.handle_setup(setup);
        self.tasks.state.send_replace(self.intake.monitor.state());
        self.schedule_backfill(&added.iter().map(|it| it.id()).collect::<Vec<_>>())
    }

    /// Updates the bank's metrics, and queues a search of past data with the `new` templates.
    fn schedule_backfill(&mut self, new: &[&str]) -> Result<()> {
        let Intake {
            monitor,
            archive_writer,
            ..
        } = &mut self.intake;
        let (masters, metrics) = (&monitor.engine().setup().masters, self.service.metrics());
        let windows = masters.iter().flat_map(|it| it.template.windows());
        metrics.templates.set(masters.len() as i64);
        metrics.template_channels.set(windows.count() as i64);
        archive_writer.backfill(
            new,
            monitor.times_missed_by_new_templates(),
            &mut self.project.store,
        )
    }

    /// Works through all that the monitor has, and returns the time that the engine took.
    fn work(&mut self, stop: &CancellationToken) -> Result<Duration> {
        let mut worked = Duration::ZERO;
        while !stop.is_cancelled() {
            let started = Instant::now();
            let Some(commit) = self.intake.monitor.poll(Time::now()) else {
                break;
            };
            if !commit.report.is_flushed {
                let took = started.elapsed();
                self.service
                    .metrics()
                    .step_duration_s
                    .observe(took.as_secs_f64());
                worked += took;
            }
            self.commit(commit)?;
            self.update_status();
        }
        Ok(worked)
    }

    /// Stores the report's changes, and only then publishes them.
    fn commit(&mut self, Commit { report, position }: Commit) -> Result<()> {
        let recorded = (self.recorder).record(&mut self.project.store, report, position);
        let changes = recorded.context("cannot record events")?.changes;
        (self.publish)(&changes);
        let Intake { monitor, epoch, .. } = &self.intake;
        let created = changes.iter().filter(|it| it.action == Action::Create);
        for latency in created.filter_map(|it| monitor.latency(&it.event, epoch.elapsed())) {
            self.service
                .metrics()
                .detection_latency_s
                .observe(latency.as_secs_f64());
        }
        if let Some(position) = position {
            self.source
                .handle_restart_time(position.plus_seconds(-monitor.engine().memory_s()));
        }
        Ok(())
    }

    /// Asks the catalogue every time, since backfill or an agency may supply the event later.
    fn update_shaking(&mut self) {
        // A store that cannot be read stops the monitor at its next commit.
        let Ok(unexplained) = self
            .project
            .unexplained(&self.intake.monitor.settled_shaking())
        else {
            return;
        };
        for shaking in &unexplained {
            if !self.shaking.iter().any(|it| it.is_same_as(shaking.time)) {
                warn!("{shaking}");
            }
        }
        self.shaking = unexplained;
    }

    fn update_status(&mut self) {
        if Instant::now() < self.status_due {
            return;
        }
        self.status_due = Instant::now() + TICK;
        self.update_shaking();
        let Intake {
            monitor,
            first_record,
            epoch,
            ..
        } = &self.intake;
        let (mut channels, state) = (monitor.engine().health(), monitor.state());
        let too_few =
            self.usable_stations
                .problem(&channels, &self.project.settings, epoch.elapsed());
        let misdated = self.source.misdated();
        for channel in &mut channels {
            let lost = misdated.get(&channel.id).copied().unwrap_or_default();
            channel.records += lost.records;
            channel.rejected += lost.records;
            channel.clock_steps += lost.steps;
        }
        // Until the wait is over, a channel without data may only be filling its first record.
        let wait_s = self.project.settings.source.max_wait_s;
        if first_record.is_some_and(|first| first.elapsed().as_secs_f64() > wait_s) {
            self.channel_log
                .lines(&channels)
                .into_iter()
                .for_each(LogLine::write);
        }
        let mut problems = self.source.problems();
        problems.extend(too_few);
        if state.setup.masters.is_empty() && state.setup.source_grid.is_none() {
            problems.push("there is no template yet".to_owned());
        }
        self.service.set_monitor(MonitorStatus {
            channels,
            sources: self.source.sources(),
            data_time: state.data_time,
            problems,
            shaking: self.shaking.clone(),
        });
    }
}

fn saved(store: &Store) -> Result<Option<SavedState>> {
    /// No preliminary event lies further than this beyond the position. Scans may have stored
    /// years of events there.
    const UNSETTLED_S: f64 = 7200.0;
    let Some(position) = store.position()? else {
        return Ok(None);
    };
    info!("resuming at {position}");
    let mut preliminary = store.between(position, position.plus_seconds(UNSETTLED_S))?;
    preliminary.retain(|event| event.status == Status::Preliminary);
    Ok(Some(SavedState {
        position,
        preliminary,
    }))
}
