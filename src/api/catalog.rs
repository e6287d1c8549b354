//! The routes over stored events.

use std::sync::{Arc, Mutex, MutexGuard};

use aftermatch_core::{Event, Family, Review, Time};
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::de::DeserializeOwned;
use serde::de::value::{self, StrDeserializer};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Shared;
use super::request::{JsonBody, Parameters, Refusal};
use crate::store::query::{Index, Page, Search, Selection};
use crate::store::{Error, Store};

const DEFAULT_PAGE: u32 = 100;
/// Some 40 MB of JSON on a network of ten stations.
pub const MAX_PAGE: u32 = 10_000;

/// One index for all of the service's connections to the store.
#[derive(Clone, Default)]
pub struct SharedIndex(Arc<Mutex<Index>>);

impl SharedIndex {
    fn lock(&self) -> MutexGuard<'_, Index> {
        self.0.lock().expect("nothing panics with the lock")
    }
}

impl Shared {
    /// Runs a search, and then `reply`, on a blocking thread: a large page is slow to serialise.
    pub(super) async fn search<T: Send + 'static>(
        &self,
        search: Search,
        reply: impl FnOnce(&Store, Page) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let index = self.index.clone();
        let job = move |store: &Store| {
            let page = index.lock().search(store, &search)?;
            reply(store, page)
        };
        self.pool.read(job).await
    }

    /// Updates the index now, so that the next search does not have to.
    pub(super) async fn refresh_index(&self) -> Result<(), Error> {
        let index = self.index.clone();
        (self.pool.read(move |store| index.lock().refresh(store))).await
    }
}

pub fn routes() -> OpenApiRouter<Arc<Shared>> {
    OpenApiRouter::new()
        .routes(routes!(list_events))
        .routes(routes!(get_event))
        .routes(routes!(put_verdict))
        .routes(routes!(list_families))
}

#[derive(Serialize, ToSchema)]
struct Events {
    #[schema(value_type = Vec<Event>)]
    events: Vec<Box<RawValue>>,
    /// The `cursor` of the next page; null on the last.
    next: Option<String>,
    /// The last change that the page reflects. Open the stream with this as `after`.
    seq: u64,
}

/// The events, newest first.
#[utoipa::path(get, path = "/api/v1/events", tag = "events",
    params(
        Selection,
        ("from" = Option<Time>, Query, description = "The earliest origin time"),
        ("to" = Option<Time>, Query, description = "Origin times are before this"),
        ("cursor" = Option<String>, Query, description = "The `next` of the page before"),
        ("limit" = Option<u32>, Query, description = "1 to 10,000; 100 by default"),
    ),
    responses((status = OK, description = "A page", body = Events)))]
async fn list_events(
    State(shared): State<Arc<Shared>>,
    mut given: Parameters,
) -> Result<Response, Refusal> {
    let search = Search {
        selection: selection(&mut given)?,
        from: given.take("from", str::parse)?,
        to: given.take("to", str::parse)?,
        cursor: given.take("cursor", str::parse)?,
        limit: (given.number("limit", 1..=MAX_PAGE)?).unwrap_or(DEFAULT_PAGE),
        ..Search::default()
    };
    given.finish()?;
    in_order("time", search.from, search.to)?;
    let reply = |store: &Store, page: Page| {
        let events = Events {
            events: store.found_json(&page)?,
            next: page.next.map(|cursor| cursor.to_string()),
            seq: page.seq,
        };
        Ok(Json(events).into_response())
    };
    Ok(shared.search(search, reply).await?)
}

/// One event.
#[utoipa::path(get, path = "/api/v1/events/{id}", tag = "events", params(("id" = String, Path)),
    responses((status = OK, description = "Its newest revision", body = Event)))]
async fn get_event(
    State(shared): State<Arc<Shared>>,
    id: Result<Path<String>, PathRejection>,
    parameters: Parameters,
) -> Result<Json<Event>, Refusal> {
    parameters.finish()?;
    let Path(id) = id.map_err(Refusal::bad_request)?;
    let not_found = no_event(&id);
    let event = shared.pool.read(move |store| store.event(&id)).await?;
    event.map(Json).ok_or(not_found)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewVerdict {
    /// Null withdraws it.
    #[serde(deserialize_with = "Option::deserialize")]
    #[schema(required)]
    verdict: Option<Review>,
}

/// Confirms or rejects an event. No later scan changes the verdict, or deletes the event.
#[utoipa::path(put, path = "/api/v1/events/{id}/verdict", tag = "events",
    params(("id" = String, Path)), request_body = NewVerdict,
    responses((status = OK, description = "The event as it now is", body = Event)))]
async fn put_verdict(
    State(shared): State<Arc<Shared>>,
    id: Result<Path<String>, PathRejection>,
    parameters: Parameters,
    JsonBody(NewVerdict { verdict }): JsonBody<NewVerdict>,
) -> Result<Json<Event>, Refusal> {
    parameters.finish()?;
    let Path(id) = id.map_err(Refusal::bad_request)?;
    let not_found = no_event(&id);
    let set_verdict = move |store: &mut Store| store.set_verdict(&id, verdict);
    let event = shared.pool.write(set_verdict).await?.ok_or(not_found)?;
    let word = verdict.map_or("withdrawn".to_owned(), |verdict| verdict.to_string());
    tracing::info!("the verdict on {} is {word}", event.id.escape_debug());
    shared.feed.refresh(&shared.pool).await?;
    Ok(Json(event))
}

#[derive(Serialize, ToSchema)]
struct Families {
    families: Vec<Family>,
}

/// The families of repeating earthquakes, oldest first.
#[utoipa::path(get, path = "/api/v1/families", tag = "events",
    responses((status = OK, description = "All of them", body = Families)))]
async fn list_families(
    State(shared): State<Arc<Shared>>,
    parameters: Parameters,
) -> Result<Json<Families>, Refusal> {
    parameters.finish()?;
    let families = shared.pool.read(Store::families).await?;
    Ok(Json(Families { families }))
}

pub fn no_event(id: &str) -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, format!("there is no event `{id}`"))
}

pub fn selection(given: &mut Parameters) -> Result<Selection, Refusal> {
    let verdict = |word: &str| match word {
        "none" => Ok(None),
        _ => (variant(word).map(Some)).map_err(|error| format!("{error} or `none`")),
    };
    checked(Selection {
        min_latitude: given.number("min_latitude", -90.0..=90.0)?,
        max_latitude: given.number("max_latitude", -90.0..=90.0)?,
        min_longitude: given.number("min_longitude", -180.0..=180.0)?,
        max_longitude: given.number("max_longitude", -180.0..=180.0)?,
        min_depth_km: given.number("min_depth_km", -1000.0..=1000.0)?,
        max_depth_km: given.number("max_depth_km", -1000.0..=1000.0)?,
        min_magnitude: given.number("min_magnitude", -100.0..=100.0)?,
        max_magnitude: given.number("max_magnitude", -100.0..=100.0)?,
        template: given.take("template", str::parse)?,
        status: given.take("status", variant)?,
        verdict: given.take("verdict", |list| list.split(',').map(verdict).collect())?,
    })
}

fn variant<T: DeserializeOwned>(word: &str) -> Result<T, value::Error> {
    T::deserialize(StrDeserializer::new(word))
}

pub fn checked(selection: Selection) -> Result<Selection, Refusal> {
    in_order("latitude", selection.min_latitude, selection.max_latitude)?;
    in_order("depth", selection.min_depth_km, selection.max_depth_km)?;
    in_order(
        "magnitude",
        selection.min_magnitude,
        selection.max_magnitude,
    )?;
    Ok(selection)
}

pub fn in_order<T: PartialOrd>(name: &str, min: Option<T>, max: Option<T>) -> Result<(), Refusal> {
    if min.zip(max).is_some_and(|(min, max)| min > max) {
        let message = format!("the {name} range ends before it begins; swap its bounds");
        return Err(Refusal::bad_request(message));
    }
    Ok(())
}
