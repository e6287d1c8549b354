//! The OpenAPI document: the routes' annotations, plus the authentication and error replies that
//! they share.

use std::sync::Arc;

use axum::Router;
use axum::body::Bytes;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Content, Info, OpenApi, Ref, RefOr, ResponseBuilder, Server};
use utoipa::{PartialSchema, ToSchema};
use utoipa_axum::router::OpenApiRouter;

use super::guard::{BEARER, is_public};
use super::request::Refusal;
use super::{HttpSettings, Shared};

/// Returns `routes` together with the route that serves their OpenAPI document.
pub fn published(
    routes: OpenApiRouter<Arc<Shared>>,
    settings: &HttpSettings,
) -> Router<Arc<Shared>> {
    let (router, mut document) = routes.split_for_parts();
    complete(&mut document, settings);
    let json = Bytes::from(document.to_json().expect("its keys are text"));
    let reply = ([(CONTENT_TYPE, "application/json")], json);
    router.route("/api/v1/openapi.json", get(reply))
}

fn complete(document: &mut OpenApi, settings: &HttpSettings) {
    document.info = Info::new("aftermatch", env!("CARGO_PKG_VERSION"));
    document.info.description = Some(env!("CARGO_PKG_DESCRIPTION").to_owned());
    document.servers = settings.public_base().map(|base| vec![Server::new(base)]);
    let components = document.components.get_or_insert_default();
    components.add_security_scheme(
        BEARER,
        SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer)),
    );
    (components.schemas).insert(Refusal::name().into(), Refusal::schema());
    let refusal = Content::new(Some(Ref::from_schema_name(Refusal::name())));
    let refusal = (ResponseBuilder::new().description("What is wrong"))
        .content("application/json", refusal)
        .build();

    for (path, item) in &mut document.paths.paths {
        let needs_read_token = settings.read_token.is_some() && !is_public(path);
        for (operation, needs_token) in [
            (&mut item.get, needs_read_token),
            (&mut item.put, true),
            (&mut item.post, true),
            (&mut item.patch, true),
            (&mut item.delete, true),
        ] {
            let Some(operation) = operation else { continue };
            let token = SecurityRequirement::new(BEARER, [""; 0]);
            operation.security = needs_token.then(|| vec![token]);
            // OpenAPI requires a description of each reply, even where its status says all.
            for (status, reply) in &mut operation.responses.responses {
                if let RefOr::T(reply) = reply
                    && reply.description.is_empty()
                {
                    let status = status.parse::<StatusCode>();
                    reply.description = status.map_or("Any other".into(), |it| it.to_string());
                }
            }
            let otherwise = operation.responses.responses.entry("default".to_owned());
            otherwise.or_insert_with(|| refusal.clone().into());
        }
    }
}
