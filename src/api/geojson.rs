//! The GeoJSON feeds, named as the USGS names its own. They leave out rejected events.

use std::sync::Arc;

use aftermatch_core::{Review, Time};
use aftermatch_formats::text::write::GeoJson;
use axum::Json;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::header::{CONTENT_TYPE, HOST};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Shared;
use super::catalog::{MAX_PAGE, no_event};
use super::request::Refusal;
use crate::store::Store;
use crate::store::query::{Page, Search, Selection};

const SUFFIX: &str = ".geojson";
const MEDIA_TYPE: &str = "application/geo+json";
const PERIODS_H: [(&str, f64); 4] = [
    ("hour", 1.0),
    ("day", 24.0),
    ("week", 168.0),
    ("month", 720.0),
];

// Feed readers add parameters to defeat caches, so these routes ignore any.
pub fn routes() -> OpenApiRouter<Arc<Shared>> {
    OpenApiRouter::new()
        .routes(routes!(list_feeds))
        .routes(routes!(summary_feed))
        .routes(routes!(detail_feed))
}

/// The addresses of the usual feeds.
#[utoipa::path(get, path = "/feeds/", tag = "feeds",
    responses((status = OK, description = "`{\"feeds\": [...]}`", body = Object)))]
async fn list_feeds(State(shared): State<Arc<Shared>>, headers: HeaderMap) -> Json<Value> {
    let base = base(&shared, &headers);
    let feeds = PERIODS_H.map(|(period, _)| {
        ["all", "1.0", "2.5", "4.5"]
            .map(|size| format!("{base}/feeds/summary/{size}_{period}{SUFFIX}"))
    });
    Json(json!({"feeds": feeds.as_flattened()}))
}

/// The recent events, newest first.
#[utoipa::path(get, path = "/feeds/summary/{name}", tag = "feeds",
    params(("name" = String, Path, example = "2.5_day.geojson",
        description = "`all` or a least magnitude, and `hour`, `day`, `week` or `month`")),
    responses((status = OK, description = "A FeatureCollection", body = Object,
        content_type = "application/geo+json")))]
async fn summary_feed(
    State(shared): State<Arc<Shared>>,
    name: Result<Path<String>, PathRejection>,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let Path(name) = name.map_err(Refusal::bad_request)?;
    let (min_magnitude, (period, hours)) = parse_name(&name).ok_or_else(|| {
        let message = format!(
            "there is no feed `{name}`; write `all` or a least magnitude, and hour, day, week or \
             month, as in 2.5_day{SUFFIX}"
        );
        Refusal::new(StatusCode::NOT_FOUND, message)
    })?;
    let (now, author, base) = (
        Time::now(),
        shared.settings.author.clone(),
        base(&shared, &headers),
    );
    let size = min_magnitude.map_or("all".to_owned(), |least| format!("M {least:?}+"));
    let mut metadata = json!({
        "generated": now.millis(),
        "url": format!("{base}/feeds/summary/{name}"),
        "title": format!("{author}: {size} earthquakes, past {period}"),
        "status": 200,
        "api": env!("CARGO_PKG_VERSION"),
    });
    let search = Search {
        from: Some(now.plus_seconds(-3600.0 * hours)),
        ..unrejected(min_magnitude)
    };
    let reply = move |store: &Store, page: Page| {
        if page.next.is_some() {
            metadata["limit"] = MAX_PAGE.into();
        }
        let (found, mut body) = (store.found(&page)?, Vec::new());
        let events = found.iter().map(|(event, at)| (event, *at));
        let written = writer(&author, &base).write(metadata, events, &mut body);
        written.expect("memory takes every write");
        Ok(([(CONTENT_TYPE, MEDIA_TYPE)], body).into_response())
    };
    Ok(shared.search(search, reply).await?)
}

/// One event.
#[utoipa::path(get, path = "/feeds/detail/{name}", tag = "feeds",
    params(("name" = String, Path, description = "Its id and `.geojson`")),
    responses((status = OK, description = "A Feature", body = Object,
        content_type = "application/geo+json")))]
async fn detail_feed(
    State(shared): State<Arc<Shared>>,
    name: Result<Path<String>, PathRejection>,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    let Path(name) = name.map_err(Refusal::bad_request)?;
    let id = name.strip_suffix(SUFFIX).unwrap_or(&name);
    let search = Search {
        id: Some(id.to_owned()),
        ..unrejected(None)
    };
    let found = shared.search(search, |store, page| store.found(&page));
    let (event, revised) = found.await?.pop().ok_or_else(|| no_event(id))?;
    let feature =
        writer(&shared.settings.author, &base(&shared, &headers)).feature(&event, revised);
    Ok(([(CONTENT_TYPE, MEDIA_TYPE)], feature.to_string()).into_response())
}

fn parse_name(name: &str) -> Option<(Option<f64>, (&'static str, f64))> {
    let (size, period) = name.strip_suffix(SUFFIX)?.split_once('_')?;
    let min_magnitude = match size {
        "all" => None,
        _ => Some(size.parse().ok().filter(|least: &f64| least.is_finite())?),
    };
    Some((
        min_magnitude,
        PERIODS_H.into_iter().find(|it| it.0 == period)?,
    ))
}

fn unrejected(min_magnitude: Option<f64>) -> Search {
    Search {
        selection: Selection {
            min_magnitude,
            verdict: Some(vec![None, Some(Review::Confirmed)]),
            ..Selection::default()
        },
        limit: MAX_PAGE,
        ..Search::default()
    }
}

fn writer<'a>(author: &'a str, base: &'a str) -> GeoJson<'a> {
    let base = Some(base);
    GeoJson { author, base }
}

/// The prefix of links: `http.public_url`, or else the request's `Host`.
fn base(shared: &Shared, headers: &HeaderMap) -> String {
    let asked = || Some(format!("http://{}", headers.get(HOST)?.to_str().ok()?));
    (shared.settings.public_base().or_else(asked)).unwrap_or_default()
}
