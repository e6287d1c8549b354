//! The catalogue in columns, and one event with its revisions.

use std::sync::Arc;

use aftermatch_core::{Event, Review, Status};
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::api::Shared;
use crate::api::request::{Parameters, Refusal};
use crate::store::overview::Brief;
use crate::store::{Numbered, Store};

/// Some 10 MB of JSON, and as many as a browser draws without a stutter.
const MAX_EVENTS: u32 = 100_000;
const MAX_REVISIONS: u32 = 100;

/// The newest events, oldest first, with one array for each field.
#[derive(Default, Serialize, ToSchema)]
#[schema(as = DashboardEvents)]
struct Columns {
    /// Stream from here.
    seq: u64,
    /// The most that are listed.
    limit: u32,
    id: Vec<String>,
    /// Since 1970.
    time_ms: Vec<i64>,
    latitude: Vec<f64>,
    longitude: Vec<f64>,
    depth_km: Vec<f64>,
    magnitude: Vec<Option<f64>>,
    template: Vec<String>,
    status: Vec<Status>,
    cc: Vec<f64>,
    stations: Vec<usize>,
    verdict: Vec<Option<Review>>,
    event_type: Vec<Option<String>>,
    catalog_id: Vec<Option<String>>,
}

impl Columns {
    fn push(&mut self, event: Brief) {
        self.id.push(event.id);
        self.time_ms.push(event.time.nanos().div_euclid(1_000_000));
        self.latitude.push(event.latitude);
        self.longitude.push(event.longitude);
        self.depth_km.push(event.depth_km);
        self.magnitude.push(event.magnitude);
        self.template.push(event.template);
        self.status.push(event.status);
        self.cc.push(event.cc);
        self.stations.push(event.stations);
        self.verdict.push(event.verdict);
        self.event_type.push(event.event_type);
        self.catalog_id.push(event.catalog_id);
    }
}

/// The newest events in brief, for the dashboard's charts.
#[utoipa::path(get, path = "/api/v1/dashboard/events", tag = "dashboard",
    responses((status = OK, description = "Shaped for the page", body = Columns)))]
pub(super) async fn dashboard_events(
    State(shared): State<Arc<Shared>>,
    parameters: Parameters,
) -> Result<Response, Refusal> {
    parameters.finish()?;
    let permit = Arc::clone(&shared.views.listing_permit)
        .acquire_owned()
        .await;
    let reply = move |store: &Store| {
        let _permit = permit;
        let mut columns = Columns {
            // Read first, so that the page may get a change twice but misses none.
            seq: store.last_seq()?,
            limit: MAX_EVENTS,
            ..Columns::default()
        };
        for event in store.briefs(MAX_EVENTS)?.into_iter().rev() {
            columns.push(event);
        }
        Ok(Json(columns).into_response())
    };
    Ok(shared.pool.read(reply).await?)
}

#[derive(Serialize, ToSchema)]
#[schema(as = DashboardEvent)]
pub(super) struct History {
    /// Null if it was deleted, or never was.
    event: Option<Event>,
    /// As the stream told them, newest first.
    #[schema(value_type = Vec<Object>)]
    revisions: Vec<Numbered>,
}

/// An event and its revisions, for the dashboard.
#[utoipa::path(get, path = "/api/v1/dashboard/events/{name}", tag = "dashboard",
    params(("name" = String, Path, description = "The event's id, or its catalogue id")),
    responses((status = OK, description = "Shaped for the page", body = History)))]
pub(super) async fn dashboard_event(
    State(shared): State<Arc<Shared>>,
    name: Result<Path<String>, PathRejection>,
    parameters: Parameters,
) -> Result<Json<History>, Refusal> {
    parameters.finish()?;
    let Path(name) = name.map_err(Refusal::bad_request)?;
    let reply = move |store: &Store| {
        let event = store.named(&name)?;
        let id = event.as_ref().map_or(&name, |event| &event.id);
        let revisions = store.history(id, MAX_REVISIONS)?;
        Ok(Json(History { event, revisions }))
    };
    Ok(shared.pool.read(reply).await?)
}
