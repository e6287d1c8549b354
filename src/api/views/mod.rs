//! The routes that only the dashboard needs. They change with it, and are no part of the API's
//! promises.

mod events;
pub mod evidence;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use aftermatch_core::{Inventory, Time};
use axum::Json;
use axum::extract::State;
use serde::Serialize;
use tokio::sync::{Semaphore, watch};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::request::{Parameters, Refusal};
use super::{Service, Shared, page};
use crate::store::Store;
use evidence::Examiner;

type ShownNetwork = (Vec<Station>, Arc<dyn Examiner>);

pub struct Views {
    started: Time,
    /// Absent without a stations file.
    network: watch::Sender<Option<ShownNetwork>>,
    /// Evidence is computed for one event at a time, so that clients cannot starve the detector.
    evidence_permit: Arc<Semaphore>,
    /// The catalogue is listed for one dashboard at a time, so that many dashboards reconnecting at
    /// once do not take all the store's connections.
    listing_permit: Arc<Semaphore>,
}

impl Default for Views {
    fn default() -> Self {
        Self {
            started: Time::now(),
            network: watch::Sender::new(None),
            evidence_permit: Arc::new(Semaphore::new(1)),
            listing_permit: Arc::new(Semaphore::new(1)),
        }
    }
}

impl Service {
    /// Gives the dashboard its stations, and the [`Examiner`] that computes an event's evidence.
    pub fn show_network(&self, inventory: &Inventory, examiner: Arc<dyn Examiner>) {
        let stations = inventory.stations().filter_map(|id| {
            let sites = inventory.sites(id).iter();
            let at = sites.max_by_key(|site| site.epoch.end)?.position;
            Some(Station {
                id: id.to_string(),
                latitude: at.latitude,
                longitude: at.longitude,
                depth_km: at.depth_km,
            })
        });
        (self.0.views.network).send_replace(Some((stations.collect(), examiner)));
    }
}

/// Where a station stood last.
#[derive(Clone, Serialize, ToSchema)]
#[schema(as = DashboardStation)]
struct Station {
    id: String,
    latitude: f64,
    longitude: f64,
    depth_km: f64,
}

#[derive(Serialize, ToSchema)]
struct Dashboard {
    /// Changes with the page's files.
    page: String,
    /// When this server started. After a restart its store may be another.
    started: Time,
    /// The number of the newest change.
    seq: u64,
    /// Whether an operator's token is configured.
    editable: bool,
    map_tiles: Option<String>,
    map_credit: Option<String>,
    stations: Vec<Station>,
}

pub(super) fn routes() -> OpenApiRouter<Arc<Shared>> {
    OpenApiRouter::new()
        .routes(routes!(dashboard))
        .routes(routes!(events::dashboard_events))
        .routes(routes!(events::dashboard_event))
        .routes(routes!(evidence::dashboard_evidence))
}

/// The dashboard's settings and stations.
#[utoipa::path(get, path = "/api/v1/dashboard", tag = "dashboard",
    responses((status = OK, description = "Shaped for the page", body = Dashboard)))]
async fn dashboard(
    State(shared): State<Arc<Shared>>,
    parameters: Parameters,
) -> Result<Json<Dashboard>, Refusal> {
    parameters.finish()?;
    let (settings, views) = (&shared.settings, &shared.views);
    let stations = views
        .network
        .borrow()
        .as_ref()
        .map(|(stations, _)| stations.clone());
    Ok(Json(Dashboard {
        page: page::version().to_owned(),
        started: views.started,
        seq: shared.pool.read(Store::last_seq).await?,
        editable: settings.token.is_some(),
        map_tiles: (settings.map_tiles.clone()).filter(|tiles| page::origin(tiles).is_some()),
        map_credit: settings.map_credit.clone(),
        stations: stations.unwrap_or_default(),
    }))
}
