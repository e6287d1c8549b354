//! The routes that show and change the template bank. They only write to the store, where a
//! running monitor finds the change within a moment.

use std::sync::Arc;

use aftermatch_core::{
    KnownEvent, Pick, Position, Rescan, TemplateListing, TemplateState, Time, within,
};
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Shared;
use super::request::{JsonBody, Parameters, Refusal};
use crate::store::bank::Denied;
use crate::store::{self, Store};

pub fn routes() -> OpenApiRouter<Arc<Shared>> {
    OpenApiRouter::new()
        .routes(routes!(templates, add))
        .routes(routes!(switch, remove))
        .routes(routes!(backfill))
}

#[derive(Serialize, ToSchema)]
struct Templates {
    templates: Vec<TemplateListing>,
}

/// Either `event` alone, or an earthquake from `id` to `depth_km` at least.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewTemplate {
    /// A final event of this monitor.
    event: Option<String>,
    id: Option<String>,
    time: Option<Time>,
    latitude: Option<f64>,
    longitude: Option<f64>,
    depth_km: Option<f64>,
    magnitude: Option<f64>,
    event_type: Option<String>,
    /// Absent picks are predicted from the model.
    #[serde(default)]
    picks: Vec<Pick>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Switch {
    enabled: bool,
}

/// The template that a request was about.
#[derive(Serialize, ToSchema)]
struct Accepted {
    id: String,
}

#[derive(Serialize, ToSchema)]
struct Backfill {
    /// The length of the time that any job has yet to search.
    remaining_s: f64,
    jobs: Vec<Rescan>,
}

/// The template bank.
#[utoipa::path(get, path = "/api/v1/templates", tag = "templates",
    params(("state" = Option<String>, Query, description = "`all`, or one state. The default is `active`.")),
    responses((status = 200, body = Templates), (status = 400, body = Refusal)))]
async fn templates(
    State(shared): State<Arc<Shared>>,
    mut parameters: Parameters,
) -> Result<Response, Refusal> {
    let state = parameters.take("state", |text| match text {
        "all" => Ok(None),
        _ => serde_json::from_value(text.into()).map(Some),
    })?;
    parameters.finish()?;
    let state = state.unwrap_or(Some(TemplateState::Active));
    let reply = move |store: &Store| {
        let mut templates = store.template_listings()?;
        templates.retain(|it| state.is_none_or(|state| it.state == state));
        Ok(Json(Templates { templates }).into_response())
    };
    Ok(shared.pool.read(reply).await?)
}

/// Adds a template. It is `pending` until the monitor has cut it.
#[utoipa::path(post, path = "/api/v1/templates", tag = "templates", request_body = NewTemplate,
    responses((status = 202, body = Accepted), (status = 400, body = Refusal), (status = 404, body = Refusal), (status = 409, body = Refusal)))]
async fn add(
    State(shared): State<Arc<Shared>>,
    JsonBody(new): JsonBody<NewTemplate>,
) -> Result<Response, Refusal> {
    match (new.event.clone(), &new.id) {
        (Some(id), None) => change(&shared, id, Store::add_detection).await,
        _ => {
            let event = new.into_event()?;
            change(&shared, event.id.clone(), |store, _| store.add_known(event)).await
        }
    }
}

/// Switches a template off, or on again.
#[utoipa::path(patch, path = "/api/v1/templates/{id}", tag = "templates", params(("id" = String, Path)), request_body = Switch,
    responses((status = 202, body = Accepted), (status = 400, body = Refusal), (status = 404, body = Refusal)))]
async fn switch(
    State(shared): State<Arc<Shared>>,
    id: Result<Path<String>, PathRejection>,
    JsonBody(Switch { enabled }): JsonBody<Switch>,
) -> Result<Response, Refusal> {
    let Path(id) = id.map_err(Refusal::bad_request)?;
    let state = if enabled {
        TemplateState::Active
    } else {
        TemplateState::Disabled
    };
    change(&shared, id, move |store, id| store.order(id, state)).await
}

/// Retires a template. Its events and its samples stay.
#[utoipa::path(delete, path = "/api/v1/templates/{id}", tag = "templates", params(("id" = String, Path)),
    responses((status = 202, body = Accepted), (status = 404, body = Refusal)))]
async fn remove(
    State(shared): State<Arc<Shared>>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Response, Refusal> {
    let Path(id) = id.map_err(Refusal::bad_request)?;
    change(&shared, id, |store, id| {
        store.order(id, TemplateState::Retired)
    })
    .await
}

/// The past time that is still to be searched in the archive.
#[utoipa::path(get, path = "/api/v1/backfill", tag = "templates", responses((status = 200, body = Backfill)))]
async fn backfill(
    State(shared): State<Arc<Shared>>,
    parameters: Parameters,
) -> Result<Json<Backfill>, Refusal> {
    parameters.finish()?;
    let jobs = shared.pool.read(Store::jobs).await?.into_iter();
    let jobs: Vec<_> = jobs.map(|job| job.rescan).collect();
    Ok(Json(Backfill {
        remaining_s: Rescan::remaining_s(jobs.iter()),
        jobs,
    }))
}

async fn change(
    shared: &Shared,
    id: String,
    job: impl FnOnce(&mut Store, &str) -> Result<Result<(), Denied>, store::Error> + Send + 'static,
) -> Result<Response, Refusal> {
    let accepted = (StatusCode::ACCEPTED, Json(Accepted { id: id.clone() }));
    match shared.pool.write(move |store| job(store, &id)).await? {
        Ok(()) => Ok(accepted.into_response()),
        Err(denied @ (Denied::NoEvent(_) | Denied::NoTemplate(_))) => {
            Err(Refusal::new(StatusCode::NOT_FOUND, denied))
        }
        Err(denied) => Err(Refusal::new(StatusCode::CONFLICT, denied)),
    }
}

impl NewTemplate {
    fn into_event(self) -> Result<KnownEvent, Refusal> {
        let (None, Some(id), Some(time), Some(latitude), Some(longitude), Some(depth_km)) = (
            self.event,
            self.id,
            self.time,
            self.latitude,
            self.longitude,
            self.depth_km,
        ) else {
            let message = "give either event alone, or id, time, latitude, longitude and depth_km";
            return Err(Refusal::bad_request(message));
        };
        if id.trim().is_empty() || id.len() > 200 || id.contains(char::is_control) {
            let message = "id must have 1 to 200 printable characters";
            return Err(Refusal::bad_request(message));
        }
        within("latitude", latitude, -90.0..=90.0).map_err(Refusal::bad_request)?;
        within("longitude", longitude, -180.0..=180.0).map_err(Refusal::bad_request)?;
        within("depth_km", depth_km, -10.0..=800.0).map_err(Refusal::bad_request)?;
        within("magnitude", self.magnitude, -10.0..=10.0).map_err(Refusal::bad_request)?;
        let position = Position {
            latitude,
            longitude,
            depth_km,
        };
        Ok(KnownEvent {
            id,
            time,
            position,
            magnitude: self.magnitude,
            event_type: self.event_type,
            picks: self.picks,
        })
    }
}
