//! Why a request to an FDSN service failed.

use std::time::Duration;

#[derive(Debug, thiserror::Error)]
#[error("{service}: {cause}")]
pub struct Error {
    /// The service's name and URL.
    pub(super) service: String,
    pub(super) cause: Cause,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("its address {0}")]
    Address(&'static str),
    #[error("no such service is there; give the address that comes before /fdsnws/")]
    NoSuchService,
    #[error("it gave no full reply in {} s", .0.as_secs_f64())]
    Timeout(Duration),
    #[error("the connection failed: {0}")]
    Connection(String),
    #[error("it answered {status}{detail}")]
    Status {
        status: ureq::http::StatusCode,
        /// Either empty, or a colon followed by the start of the response body.
        detail: String,
        retry_after: Option<Duration>,
    },
    #[error("its reply is over the limit of {} MiB; ask for less", .0 >> 20)]
    TooLarge(u64),
    #[error("its reply cannot be used: {0}")]
    Unusable(String),
}

impl Error {
    /// The delay that the service asked for with `Retry-After`, up to a day.
    pub fn retry_after(&self) -> Option<Duration> {
        match self.cause {
            Cause::Status { retry_after, .. } => retry_after,
            _ => None,
        }
    }
}

impl Cause {
    pub fn status(&self) -> Option<u16> {
        match self {
            Self::Status { status, .. } => Some(status.as_u16()),
            _ => None,
        }
    }

    /// Whether a smaller request may succeed.
    pub fn is_too_large(&self) -> bool {
        matches!(self, Self::TooLarge(_)) || self.status() == Some(413)
    }

    /// Whether a request without an optional parameter may succeed.
    pub fn is_bad_request(&self) -> bool {
        matches!(self.status(), Some(400 | 422 | 501))
    }
}
