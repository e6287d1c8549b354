//! The parts of a monitor that is spread over machines.

mod catalog;
mod detect;
mod ingest;

use std::time::Duration;

use anyhow::Result;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

pub use catalog::ShardCollector;

use super::{on_own_thread, systemd};
use crate::api::{MonitorStatus, Service};
use crate::cluster::{Broker, Shard};
use crate::config::{self, Settings};

/// The ingest role and each shard publish a message at least this often.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The most batches of records that wait for an engine.
const BATCH_QUEUE: usize = 64;

/// The roles that store nothing and serve nothing.
#[derive(Clone, Copy)]
pub enum Worker {
    Ingest,
    Detect(Shard),
}

/// What a worker's thread is given.
struct WorkerContext {
    settings: Settings,
    broker: Broker,
    /// It serves no HTTP here. It holds the metrics, and the heartbeats that are reported to
    /// systemd.
    service: Service,
    runtime: Handle,
    stop: CancellationToken,
}

impl Worker {
    /// Works until `stop` is cancelled or something fails.
    pub async fn run(self, settings: Settings, stop: CancellationToken) -> Result<()> {
        match (self, settings.cluster.shards) {
            (Self::Ingest, _) => settings.source.require_servers()?,
            (Self::Detect(shard), Some(count)) if count != shard.count => {
                let message =
                    format!("--shard is {shard}, but cluster.shards is {count}; make them agree");
                return Err(config::Error(message).into());
            }
            (Self::Detect(_), _) => {}
        }
        let context = WorkerContext {
            broker: Broker::join(&settings.cluster, &settings.nats, false).await?,
            service: Service::new(&settings.data_dir, Default::default()),
            settings,
            runtime: Handle::current(),
            stop: stop.clone(),
        };
        context.service.set_monitor(MonitorStatus::default());
        let reporting = systemd::run(context.service.clone(), stop.clone());
        let working = on_own_thread(&stop, move || match self {
            Self::Ingest => ingest::run(&context),
            Self::Detect(shard) => detect::run(&context, shard),
        });
        tokio::join!(working, reporting).0
    }
}

impl WorkerContext {
    /// `None` if the process is stopped first.
    fn wait_for<T>(&self, task: impl Future<Output = T>) -> Option<T> {
        self.runtime.block_on(self.stop.run_until_cancelled(task))
    }
}
