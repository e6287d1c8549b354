//! Extractors for a request's parameters and body, and the error reply.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use axum::Json;
use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Query, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde::de::DeserializeOwned;
use utoipa::ToSchema;

use crate::store;

/// An error reply.
#[derive(Debug, Serialize, ToSchema)]
pub struct Refusal {
    #[serde(skip)]
    pub(super) status: StatusCode,
    /// What is wrong, and what to do.
    #[serde(rename = "error")]
    pub(super) message: String,
}

impl Refusal {
    pub fn new(status: StatusCode, message: impl Display) -> Self {
        let message = message.to_string();
        Self { status, message }
    }

    pub fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }
}

/// The store's error names paths on this machine, so it is logged and not sent to the client.
impl From<store::Error> for Refusal {
    fn from(error: store::Error) -> Self {
        tracing::error!("{error}");
        let message = "the store cannot be used; the server's log says why";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

/// A JSON body. `Content-Type` is ignored, because `curl -d` does not set it to JSON.
pub struct JsonBody<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = Refusal;

    async fn from_request(request: Request, state: &S) -> Result<Self, Refusal> {
        let bytes = Bytes::from_request(request, state).await;
        let bytes = bytes.map_err(|cause| Refusal::new(cause.status(), cause))?;
        // Windows' editors and shells begin a file with a byte-order mark.
        let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        serde_json::from_slice(json).map(Self).map_err(|cause| {
            Refusal::bad_request(format!(
                "the body is not the JSON that this route takes: {cause}"
            ))
        })
    }
}

/// The query string. A route takes the parameters that it knows and then calls [`Self::finish`],
/// so that a misspelt filter is refused and not ignored.
pub struct Parameters {
    given: Vec<(String, String)>,
    known: Vec<&'static str>,
}

impl<S: Sync> FromRequestParts<S> for Parameters {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Refusal> {
        let Query(given) = Query::try_from_uri(&parts.uri).map_err(Refusal::bad_request)?;
        let known = Vec::new();
        Ok(Self { given, known })
    }
}

impl Parameters {
    /// Accepts `short` as an alias of the parameter `name`.
    pub fn rename(&mut self, short: &str, name: &str) {
        for (key, _) in self.given.iter_mut().filter(|(key, _)| key == short) {
            name.clone_into(key);
        }
    }

    pub fn take<T, E: Display>(
        &mut self,
        name: &'static str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Refusal> {
        self.known.push(name);
        let mut values = self.given.iter().filter(|(key, _)| key == name);
        let first = values.next();
        if values.next().is_some() {
            return Err(Refusal::bad_request(format!("{name} is given twice")));
        }
        let parsed = first.map(|(_, text)| parse(text)).transpose();
        parsed.map_err(|error| Refusal::bad_request(format!("{name}: {error}")))
    }

    pub fn number<T: FromStr + PartialOrd + Display>(
        &mut self,
        name: &'static str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, Refusal> {
        let (min, max) = (range.start(), range.end());
        self.take(name, |text| {
            let number = text.parse().ok().filter(|number| range.contains(number));
            number.ok_or_else(|| format!("`{text}` is not a number from {min} to {max}"))
        })
    }

    pub fn finish(self) -> Result<(), Refusal> {
        let mut names = self.given.iter().map(|(name, _)| name.as_str());
        let Some(unknown) = names.find(|name| !self.known.contains(name)) else {
            return Ok(());
        };
        let known = match self.known[..] {
            [] => "none".to_owned(),
            _ => self.known.join(", "),
        };
        let message = format!("`{unknown}` is not a parameter; this route takes {known}");
        Err(Refusal::bad_request(message))
    }
}
