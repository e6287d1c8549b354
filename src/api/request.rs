//! Reading a request's parameters, and refusing it.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use axum::Json;
use axum::extract::{FromRequestParts, Query};
use axum::http::StatusCode;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use serde_json::json;

use crate::store;

/// An error reply: `{"error": message}`.
#[derive(Debug)]
pub struct Refusal {
    status: StatusCode,
    message: String,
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

/// The error names paths on this machine, so it goes to the log alone.
impl From<store::Error> for Refusal {
    fn from(error: store::Error) -> Self {
        tracing::error!("{error}");
        let message = "the store cannot be read; the server's log says why";
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.status, Json(json!({"error": self.message}))).into_response()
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
