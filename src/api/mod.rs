//! The HTTP and WebSocket service. `docs/api.md` describes what it promises.

mod bank;
mod catalog;
mod connections;
mod fdsnws;
mod feed;
mod geojson;
mod guard;
mod health;
mod metrics;
mod openapi;
mod page;
mod pool;
mod request;
mod settings;
mod stream;
pub mod views;

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::StationId;
use aftermatch_engine::shaking::Shaking;
use axum::Router;
use axum::http::StatusCode;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use utoipa_axum::routes;

use crate::store::{Error, Numbered};
use catalog::SharedIndex;
use feed::Feed;
use guard::Guard;
use health::Monitor;
pub use health::{MonitorStatus, SourceStatus};
pub use metrics::Metrics;
use pool::StorePool;
use request::Refusal;
pub use settings::HttpSettings;
use stream::Clients;

/// How long a shutdown waits for replies in progress and for WebSockets to close.
const SHUTDOWN_GRACE: Duration = Duration::from_secs(2);
/// How often the store is checked for what other processes have committed.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// The state that the routes share with the monitor. Clones are cheap, and no method waits for a
/// client.
#[derive(Clone)]
pub struct Service(Arc<Shared>);

pub struct Shared {
    settings: HttpSettings,
    pool: StorePool,
    index: SharedIndex,
    feed: Feed,
    clients: Clients,
    monitor: Monitor,
    metrics: Metrics,
    views: views::Views,
}

impl Service {
    pub fn new(data_dir: impl Into<PathBuf>, settings: HttpSettings) -> Self {
        Self(Arc::new(Shared {
            settings,
            pool: StorePool::new(data_dir.into()),
            index: SharedIndex::default(),
            feed: Feed::default(),
            clients: Clients::default(),
            monitor: Monitor::default(),
            metrics: Metrics::new(),
            views: views::Views::default(),
        }))
    }

    /// Binds the address in `http.listen`.
    pub async fn bind(&self) -> io::Result<TcpListener> {
        let address = self.0.settings.listen;
        TcpListener::bind(address).await.map_err(|error| {
            let advice = "set http.listen to a free port on an address of this machine";
            let message = format!("cannot listen on {address}: {error}; {advice}");
            io::Error::new(error.kind(), message)
        })
    }

    /// Sends committed changes to the stream's clients.
    pub fn publish(&self, changes: &[Numbered]) {
        for change in changes {
            self.0.metrics.count_change(change.action);
        }
        self.0.feed.push(changes);
    }

    /// Updates the monitor's status. Until the first call, the service assumes that no monitor runs
    /// and reports ready. So a monitor calls this before [`serve`], and whenever its status
    /// changes.
    pub fn set_monitor(&self, status: MonitorStatus) {
        self.0.monitor.set(status);
    }

    /// How many times [`Self::set_monitor`] has been called.
    pub fn heartbeats(&self) -> u64 {
        self.0.monitor.get().map_or(0, |report| report.number)
    }

    /// Why the monitor could not detect an earthquake now; empty if it could, or if there is none.
    pub fn problems(&self) -> Vec<String> {
        self.0
            .monitor
            .get()
            .map_or_else(Vec::new, |it| it.problems())
    }

    /// The faults that the earthquakes show, in words, for each station that has any.
    pub fn sensor_faults(&self) -> BTreeMap<StationId, Vec<String>> {
        let report = self.0.monitor.get();
        report.map(|it| it.sensor_faults()).unwrap_or_default()
    }

    /// The monitor's recent strong shaking that has no event.
    pub fn shaking(&self) -> Vec<Shaking> {
        let report = self.0.monitor.get();
        report
            .map(|it| it.status.shaking.clone())
            .unwrap_or_default()
    }

    pub fn metrics(&self) -> &Metrics {
        &self.0.metrics
    }
}

/// Serves until `stop` is cancelled. Changes published before then still reach the clients.
pub async fn serve(
    listener: TcpListener,
    service: Service,
    stop: CancellationToken,
) -> io::Result<()> {
    let Service(shared) = service;
    refresh(&shared).await.map_err(io::Error::other)?;
    let guard = Guard::new(&shared.settings).map_err(io::Error::other)?;
    let router = guard.wrap(router(&shared, &stop));
    let limit = connections::MAX_CONNECTIONS;
    tokio::select! {
        () = connections::accept(listener, router, limit, stop.clone()) => Ok(()),
        () = shutdown_deadline(&stop) => Ok(()),
        never = poll_store(&shared) => match never {},
    }
}

async fn refresh(shared: &Shared) -> Result<(), Error> {
    shared.feed.refresh(&shared.pool).await?;
    shared.refresh_index().await
}

async fn poll_store(shared: &Shared) -> Infallible {
    let mut failing = false;
    loop {
        tokio::time::sleep(POLL_INTERVAL).await;
        let result = refresh(shared).await;
        if let (Err(error), false) = (&result, failing) {
            tracing::error!("{error}");
        }
        failing = result.is_err();
    }
}

async fn shutdown_deadline(stop: &CancellationToken) {
    stop.cancelled().await;
    tokio::time::sleep(SHUTDOWN_GRACE).await;
}

fn router(shared: &Arc<Shared>, stop: &CancellationToken) -> Router {
    let described = catalog::routes()
        .routes(routes!(stream::stream_changes))
        .routes(routes!(metrics::scrape_metrics))
        .merge(health::routes())
        .merge(fdsnws::routes())
        .merge(geojson::routes())
        .merge(bank::routes())
        .merge(views::routes());
    page::routes(&shared.settings)
        .merge(openapi::published(described, &shared.settings))
        .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "there is no such route"))
        .method_not_allowed_fallback(async || {
            let message = "this route does not take that method";
            Refusal::new(StatusCode::METHOD_NOT_ALLOWED, message)
        })
        .layer(axum::Extension(stop.clone()))
        .with_state(Arc::clone(shared))
}

#[cfg(test)]
mod tests;
