//! The FDSN event service, version 1.2.

mod query;

use std::sync::Arc;

use aftermatch_core::Time;
use aftermatch_formats::text::write::{QuakeMl, write_fdsn_text};
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use quick_xml::escape::escape;
use utoipa::IntoParams;
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::openapi::{Object, Type};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Shared;
use super::catalog::MAX_PAGE;
use super::request::{Parameters, Refusal};
use crate::store::Store;
use crate::store::query::Page;
use query::{PARAMETERS, Query};

const ROOT: &str = "/fdsnws/event/1/";
const VERSION: &str = "1.2.0";
/// Picks make an event's QuakeML ten times as long.
const MAX_WITH_ARRIVALS: u32 = 2000;
const XML: &str = "application/xml";
const TEXT: &str = "text/plain; charset=utf-8";

pub fn routes() -> OpenApiRouter<Arc<Shared>> {
    OpenApiRouter::new()
        .routes(routes!(fdsnws_query))
        .routes(routes!(fdsnws_version))
        .routes(routes!(fdsnws_wadl))
        .routes(routes!(fdsnws_catalogs))
        .routes(routes!(fdsnws_contributors))
        .route(ROOT, get(usage))
        .route(ROOT.trim_end_matches('/'), get(usage))
}

/// Events as QuakeML or text. Errors are plain text too.
#[utoipa::path(get, path = "/fdsnws/event/1/query", tag = "fdsnws", params(Query),
    responses(
        (status = OK, description = "The events",
            content((String = "application/xml"), (String = "text/plain"))),
        (status = NO_CONTENT, description = "Nothing matches"),
        (status = PAYLOAD_TOO_LARGE, description = "Too many match", body = String),
        (status = "default", description = "What is wrong", body = String)))]
async fn fdsnws_query(
    State(shared): State<Arc<Shared>>,
    uri: Uri,
    parameters: Result<Parameters, Refusal>,
) -> Response {
    let submitted = Time::now();
    let answered = async { answer(&shared, Query::read(parameters?)?).await };
    answered
        .await
        .unwrap_or_else(|Refusal { status, message }| {
            let (code, reason) = (status.as_u16(), status.canonical_reason().unwrap_or(""));
            let base = shared.settings.public_base().unwrap_or_default();
            let text = format!(
                "Error {code}: {reason}\n\n{message}\n\nUsage details are available from \
             {base}{ROOT}\n\nRequest:\n{uri}\n\nRequest Submitted:\n{submitted}\n\n\
             Service Version:\n{VERSION}\n"
            );
            (status, text).into_response()
        })
}

async fn answer(shared: &Shared, mut query: Query) -> Result<Response, Refusal> {
    let author = shared.settings.author.clone();
    let nothing = match query.nodata_is_404 {
        true => Err(Refusal::new(StatusCode::NOT_FOUND, "no event matches")),
        false => Ok(StatusCode::NO_CONTENT.into_response()),
    };
    if query.authors.iter().flatten().any(|named| *named != author) {
        return nothing;
    }
    if let Some(name) = query.search.id.clone() {
        let named = shared.pool.read(move |store| store.named(&name)).await?;
        query.search.id = named.map(|event| event.id).or(query.search.id);
    }
    let most = match query.arrivals && !query.is_text {
        true => MAX_WITH_ARRIVALS,
        false => MAX_PAGE,
    };
    let is_capped = query.search.limit > most;
    query.search.limit = query.search.limit.min(most);

    let reply = move |store: &Store, page: Page| {
        if is_capped && page.next.is_some() {
            let message = format!(
                "more than {most} events match; narrow the search, or take them in parts with \
                 limit and offset"
            );
            return Ok(Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message)));
        }
        let found = store.found(&page)?;
        if found.is_empty() {
            return Ok(nothing);
        }
        let quakeml = QuakeMl {
            author: &author,
            all_origins: query.all_origins,
            all_magnitudes: query.all_magnitudes,
            arrivals: query.arrivals,
        };
        let (events, mut body) = (found.iter().map(|(event, at)| (event, *at)), Vec::new());
        let (media_type, written) = match query.is_text {
            true => (
                TEXT,
                write_fdsn_text(events.map(|it| it.0), &author, &mut body),
            ),
            false => (XML, quakeml.write(events, &mut body)),
        };
        written.expect("memory takes every write");
        Ok(Ok(([(CONTENT_TYPE, media_type)], body).into_response()))
    };
    shared.search(query.search, reply).await?
}

impl IntoParams for Query {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        let described = PARAMETERS.map(|(name, _, kind, meaning)| {
            let kind = match kind {
                "double" => Type::Number,
                "int" => Type::Integer,
                "boolean" => Type::Boolean,
                _ => Type::String,
            };
            let parameter = ParameterBuilder::new().name(name);
            (parameter.parameter_in(ParameterIn::Query))
                .description(Some(meaning))
                .schema(Some(Object::with_type(kind)))
                .build()
        });
        described.into()
    }
}

/// The version of the specification.
#[utoipa::path(get, path = "/fdsnws/event/1/version", tag = "fdsnws",
    responses((status = OK, description = "Three numbers", body = String)))]
async fn fdsnws_version() -> &'static str {
    VERSION
}

/// The service's description, by which clients discover it.
#[utoipa::path(get, path = "/fdsnws/event/1/application.wadl", tag = "fdsnws",
    responses((status = OK, description = "WADL", content_type = "application/xml")))]
async fn fdsnws_wadl() -> Response {
    let parameters = PARAMETERS.map(|(name, _, kind, meaning)| {
        format!(
            r#"          <param name="{name}" style="query" type="xs:{kind}"><doc title="{meaning}"/></param>"#
        )
    });
    let others = ["version", "application.wadl", "catalogs", "contributors"]
        .map(|path| format!(r#"    <resource path="{path}"><method name="GET"/></resource>"#));
    // The base is relative, since ObsPy tells a service's kind by the words in it.
    xml(format!(
        r#"<application xmlns="http://wadl.dev.java.net/2009/02" xmlns:xs="http://www.w3.org/2001/XMLSchema">
  <resources base="{ROOT}">
    <resource path="query">
      <method name="GET" id="query">
        <request>
{}
        </request>
        <response status="200">
          <representation mediaType="application/xml"/>
          <representation mediaType="text/plain"/>
        </response>
        <response status="204 400 401 404 413 503"><representation mediaType="text/plain"/></response>
      </method>
    </resource>
{}
  </resources>
</application>"#,
        parameters.join("\n"),
        others.join("\n")
    ))
}

/// The one catalogue, which is `http.author`.
#[utoipa::path(get, path = "/fdsnws/event/1/catalogs", tag = "fdsnws",
    responses((status = OK, description = "A list", content_type = "application/xml")))]
async fn fdsnws_catalogs(State(shared): State<Arc<Shared>>) -> Response {
    list_of_one("Catalog", &shared.settings.author)
}

/// The one contributor, which is `http.author`.
#[utoipa::path(get, path = "/fdsnws/event/1/contributors", tag = "fdsnws",
    responses((status = OK, description = "A list", content_type = "application/xml")))]
async fn fdsnws_contributors(State(shared): State<Arc<Shared>>) -> Response {
    list_of_one("Contributor", &shared.settings.author)
}

fn list_of_one(tag: &str, name: &str) -> Response {
    xml(format!("<{tag}s><{tag}>{}</{tag}></{tag}s>", escape(name)))
}

fn xml(root: String) -> Response {
    let text = format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{root}\n");
    ([(CONTENT_TYPE, XML)], text).into_response()
}

async fn usage() -> String {
    let parameters = PARAMETERS.map(|(name, short, _, meaning)| {
        format!("  {name:<21}{:<9}{meaning}\n", short.unwrap_or(""))
    });
    format!(
        "fdsnws-event {VERSION}: query, version, application.wadl, catalogs and contributors.\n\n\
         Try {ROOT}query?minmagnitude=2&format=text\n\n{}\n\
         A reply holds at most {MAX_PAGE} events, or {MAX_WITH_ARRIVALS} with arrivals.\n",
        parameters.concat()
    )
}
