//! What every outgoing connection shares: TLS, the HTTP client, credentials and retry delays.
//!
//! This crate is internal to aftermatch, and its interface may change in any release.

mod http;
mod retry;
mod secret;
mod tls;

pub use http::{header_text, http_agent};
pub use retry::{retry_after, retry_delay};
pub use secret::Secret;
pub use tls::{TlsError, crypto_provider, tls_config};
