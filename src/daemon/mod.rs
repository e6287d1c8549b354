//! The long-running tasks, and how they stop.
//!
//! [`sources`] fills a bounded queue. On its own thread, the [`driver`] empties the queue through
//! [`seedlink_source`] into the [`monitor`], commits the events found, and then publishes them. The
//! monitor, [`progress`], [`resume`], [`latency`] and [`status`] make the decisions and do no I/O.
//! In a cluster, that work is divided among the [`roles`].

mod alerts;
mod driver;
mod intake;
mod latency;
mod misdated;
mod monitor;
mod pacing;
mod progress;
mod reload;
mod resume;
mod roles;
mod seedlink_source;
mod shutdown;
mod sources;
mod status;
mod systemd;
mod tasks;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tracing::info;

pub use reload::follow_settings;
pub use roles::Worker;
pub use shutdown::{on_signal, until_signal};
pub use sources::survey;
pub use status::near_miss_advice;

use crate::api::{self, MonitorStatus, Service};
use crate::bank::Reload;
use crate::cluster::{self, Broker};
use crate::config::Settings;
use crate::evidence;
use crate::project::Project;
use crate::store::{Numbered, WriterLock};
use driver::Driver;

/// How long a stop waits for the step or the bank load under way. Every write is a transaction,
/// so leaving either unfinished loses nothing.
const GRACE: Duration = Duration::from_secs(1);

/// The time between turns when nothing arrives, and between updates of the status.
const TICK: Duration = Duration::from_millis(250);

/// A callback that receives each change after it is published.
pub type OnChange = fn(&Numbered);

/// A live monitor that holds its data folder and its port.
pub struct Daemon {
    project: Project,
    lock: WriterLock,
    broker: Option<Broker>,
    service: Service,
    listener: TcpListener,
    reload: Reload,
}

impl Daemon {
    /// Opens the store and binds the port, so that such errors appear before the slow bank load.
    pub async fn open(settings: Settings) -> Result<Self> {
        settings.source.require_servers()?;
        Self::with(settings, None).await
    }

    /// As [`Self::open`], for a cluster's catalog role.
    pub async fn open_catalog(settings: Settings) -> Result<Self> {
        settings.require_shards()?;
        let broker = Broker::join(&settings.cluster, &settings.nats, true).await?;
        Self::with(settings, Some(broker)).await
    }

    async fn with(settings: Settings, broker: Option<Broker>) -> Result<Self> {
        let service = Service::new(&settings.data_dir, settings.http.clone());
        service.set_monitor(MonitorStatus::default());
        let project = Project::open(settings)?;
        evidence::attach_network(&project.settings, project.network.clone(), &service);
        Ok(Self {
            lock: project.store.lock_writer()?,
            listener: listen(&service).await?,
            reload: Reload::default(),
            broker,
            project,
            service,
        })
    }

    /// Has it read its input files again whenever `reload` is requested.
    pub fn with_reload(self, reload: Reload) -> Self {
        Self { reload, ..self }
    }

    pub fn address(&self) -> Result<SocketAddr> {
        Ok(self.listener.local_addr()?)
    }

    /// Monitors until `stop` is cancelled or something fails.
    pub async fn run(self, on_change: OnChange, stop: CancellationToken) -> Result<()> {
        let Self {
            project,
            lock,
            broker,
            service,
            listener,
            reload,
        } = self;
        let settings = project.settings.clone();
        let watched = service.clone();
        cluster::publish_changes(&project.settings, stop.clone(), Handle::current())?;
        let (publisher, runtime, halt) = (service.clone(), Handle::current(), stop.clone());
        let work = move || {
            Driver::load(
                project, lock, broker, publisher, on_change, reload, &runtime,
            )?
            .run(&halt)
        };

        // The service outlives the engine, so that clients receive the last changes.
        let engine_gone = CancellationToken::new();
        let monitoring = async {
            let _gone = engine_gone.drop_guard_ref();
            on_own_thread(&stop, work).await
        };
        let serving = async {
            let _stop = stop.drop_guard_ref();
            api::serve(listener, service, engine_gone.clone()).await
        };
        let reporting = async {
            let _stop = stop.drop_guard_ref();
            alerts::start(settings, &watched, &stop)?;
            systemd::run(watched, stop.clone()).await;
            anyhow::Ok(())
        };
        let (monitored, served, reported) = tokio::join!(monitoring, serving, reporting);
        monitored?;
        reported?;
        Ok(served?)
    }
}

/// Runs `work` on a new thread, and cancels `stop` when it ends. If `stop` is cancelled first,
/// waits for the thread no longer than [`GRACE`].
async fn on_own_thread(
    stop: &CancellationToken,
    work: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<()> {
    let (_stop, (ended, mut end)) = (stop.drop_guard_ref(), oneshot::channel());
    std::thread::Builder::new()
        .name("engine".into())
        .spawn(move || _ = ended.send(work()))?;
    let outcome = match stop.run_until_cancelled(&mut end).await {
        Some(outcome) => outcome,
        None => tokio::time::timeout(GRACE, end).await.unwrap_or(Ok(Ok(()))),
    };
    outcome.context("the engine's thread died; please report the message above")?
}

/// Binds the service's port, and says which it is.
pub async fn listen(service: &Service) -> Result<TcpListener> {
    let listener = service.bind().await?;
    info!("listening on http://{}", listener.local_addr()?);
    Ok(listener)
}

#[cfg(test)]
mod tests;
