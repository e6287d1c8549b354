//! The monitor's status, and the routes for health, readiness and channels.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::{ChannelHealth, ChannelState, StationId, Time};
use aftermatch_engine::shaking::Shaking;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::Instant;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Shared;
use super::guard::Access;
use super::request::{Parameters, Refusal};
use crate::store::Store;

/// The monitor is not ready if its data time stands still for this long. A channel is late only
/// relative to the others, so if all stop at once, or the monitor hangs, only the wall clock shows
/// it. This is longer than any usable channel's record.
const MAX_DATA_PAUSE: Duration = Duration::from_secs(120);

/// The live monitor's state. The default is one that is starting up.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct MonitorStatus {
    pub channels: Vec<ChannelHealth>,
    pub sources: Vec<SourceStatus>,
    /// The time that the network's data has reached.
    pub data_time: Option<Time>,
    /// Further reasons why it may be missing earthquakes now, such as a shard that is down.
    pub problems: Vec<String>,
    /// Recent strong shaking that has no event, oldest first.
    pub shaking: Vec<Shaking>,
}

/// One SeedLink server. Every field is shown to clients, so none may hold a password.
#[derive(Clone, Debug, Default, PartialEq, Serialize, serde::Deserialize, ToSchema)]
pub struct SourceStatus {
    pub server: String,
    pub connected: bool,
    /// Connections lost or failed since the monitor started. Another attempt follows each.
    pub reconnects: u64,
    pub last_error: Option<String>,
    pub rejected_stations: Vec<StationId>,
}

/// The latest report of the monitor in this process, if there is one.
#[derive(Default)]
pub struct Monitor(watch::Sender<Option<Report>>);

#[derive(Clone)]
pub struct Report {
    pub status: Arc<MonitorStatus>,
    /// When the data time last changed.
    advanced_at: Instant,
    /// The number of reports so far, including this one.
    pub number: u64,
}

impl Monitor {
    pub fn set(&self, status: MonitorStatus) {
        self.0.send_modify(|report| {
            let stalled = (report.as_ref()).filter(|old| old.status.data_time == status.data_time);
            *report = Some(Report {
                advanced_at: stalled.map_or_else(Instant::now, |old| old.advanced_at),
                number: report.as_ref().map_or(0, |old| old.number) + 1,
                status: Arc::new(status),
            });
        });
    }

    pub fn get(&self) -> Option<Report> {
        self.0.borrow().clone()
    }
}

impl Report {
    /// Why the monitor could not detect an earthquake now; empty if it could.
    pub fn problems(&self) -> Vec<String> {
        let (sources, channels) = (&self.status.sources, &self.status.channels);
        if *self.status == MonitorStatus::default() {
            return vec!["the monitor is starting".to_owned()];
        }
        let mut problems = self.status.problems.clone();
        if !sources.iter().any(|source| source.connected) {
            problems.extend(sources.iter().map(|source| {
                let cause = source.last_error.as_deref().unwrap_or("no answer yet");
                format!("{} is not connected: {cause}", source.server)
            }));
        }
        let pause = self.advanced_at.elapsed();
        if !channels.iter().any(|c| c.state == ChannelState::Live) {
            problems.push(format!("none of the {} channels is live", channels.len()));
        } else if pause > MAX_DATA_PAUSE {
            problems.push(format!("no new data for {} s", pause.as_secs()));
        }
        problems
    }

    /// The faults that the earthquakes show, in words, for each station that has any.
    pub fn sensor_faults(&self) -> BTreeMap<StationId, Vec<String>> {
        let mut stations = BTreeMap::<_, Vec<_>>::new();
        for channel in &self.status.channels {
            if let Some(fault) = channel.fault {
                let faults = stations.entry(channel.id.station.clone()).or_default();
                faults.push(fault.describe(&channel.id));
                faults.dedup();
            }
        }
        stations
    }

    /// The servers, stations and channels that are unavailable.
    fn degraded(&self) -> Vec<String> {
        let mut faults = Vec::new();
        for source in &self.status.sources {
            let server = &source.server;
            faults.extend((!source.connected).then(|| format!("{server} is not connected")));
            let rejected = source.rejected_stations.iter();
            faults.extend(rejected.map(|station| format!("{station} is rejected by {server}")));
        }
        faults.extend(self.status.channels.iter().filter_map(|channel| {
            let fault = match channel.state {
                ChannelState::Live => return None,
                ChannelState::Waiting => "has had no data",
                ChannelState::Masked => "is flat or clipped",
                ChannelState::Silent => "is silent or late",
            };
            Some(format!("{} {fault}", channel.id))
        }));
        faults.extend(self.sensor_faults().into_values().flatten());
        faults
    }
}

pub fn routes() -> OpenApiRouter<Arc<Shared>> {
    OpenApiRouter::new()
        .routes(routes!(list_channels))
        .routes(routes!(healthz))
        .routes(routes!(readyz))
}

#[derive(Default, Serialize, ToSchema)]
struct Channels {
    channels: Vec<Channel>,
    /// Null under `serve`.
    monitor: Option<MonitorSummary>,
}

#[derive(Serialize, ToSchema)]
struct Channel {
    #[serde(flatten)]
    health: ChannelHealth,
    /// The age of its newest data, by the wall clock.
    delay_s: Option<f64>,
}

#[derive(Serialize, ToSchema)]
struct MonitorSummary {
    data_time: Option<Time>,
    sources: Vec<SourceStatus>,
    problems: Vec<String>,
    /// Strong shaking in the last six hours of data that no event explains, oldest first.
    shaking: Vec<UnexplainedShaking>,
}

#[derive(Serialize, ToSchema)]
struct UnexplainedShaking {
    time: Time,
    /// Whether the stations clipped, or only jumped.
    clipped: bool,
    text: String,
}

/// The age of a channel's newest data.
pub fn delay_s(channel: &ChannelHealth) -> Option<f64> {
    Some(Time::now().seconds_since(channel.latest?))
}

/// The state of the monitor, its sources and its channels.
#[utoipa::path(get, path = "/api/v1/channels", tag = "health",
    responses((status = OK, description = "As of now", body = Channels)))]
async fn list_channels(
    State(shared): State<Arc<Shared>>,
    parameters: Parameters,
) -> Result<Json<Channels>, Refusal> {
    parameters.finish()?;
    let Some(report) = shared.monitor.get() else {
        return Ok(Json::default());
    };
    let channels = report.status.channels.iter().map(|health| Channel {
        health: health.clone(),
        delay_s: delay_s(health),
    });
    Ok(Json(Channels {
        channels: channels.collect(),
        monitor: Some(MonitorSummary {
            data_time: report.status.data_time,
            sources: report.status.sources.clone(),
            problems: report.problems(),
            shaking: (report.status.shaking.iter())
                .map(|it| UnexplainedShaking {
                    time: it.time,
                    clipped: it.is_clipped,
                    text: it.to_string(),
                })
                .collect(),
        }),
    }))
}

/// Whether the process answers.
#[utoipa::path(get, path = "/healthz", tag = "health",
    responses((status = OK, description = "It does", body = Object)))]
async fn healthz() -> Json<Value> {
    Json(json!({"alive": true}))
}

/// The lists are empty for a client that may not read.
#[derive(Serialize, ToSchema)]
struct Readiness {
    ready: bool,
    /// Why it could not detect an earthquake now.
    problems: Vec<String>,
    /// The servers, stations and channels that it is working without.
    degraded: Vec<String>,
}

/// Whether the store can be read and the monitor, if there is one, could detect an earthquake.
#[utoipa::path(get, path = "/readyz", tag = "health",
    responses(
        (status = OK, description = "Ready", body = Readiness),
        (status = SERVICE_UNAVAILABLE, description = "Not ready", body = Readiness)))]
async fn readyz(
    State(shared): State<Arc<Shared>>,
    Extension(access): Extension<Access>,
) -> Response {
    let report = shared.monitor.get();
    let mut problems = report.as_ref().map(Report::problems).unwrap_or_default();
    if shared.pool.read(Store::last_seq).await.is_err() {
        problems.push("the store cannot be read".to_owned());
    }
    let ready = problems.is_empty();
    let status = if ready {
        StatusCode::OK
    } else {
        StatusCode::SERVICE_UNAVAILABLE
    };
    let mut degraded = report.as_ref().map(Report::degraded).unwrap_or_default();
    if access < Access::Read {
        (problems, degraded) = Default::default();
    }
    let readiness = Readiness {
        ready,
        problems,
        degraded,
    };
    (status, Json(readiness)).into_response()
}
