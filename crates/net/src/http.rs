//! The blocking HTTP client.

use std::sync::Arc;
use std::time::Duration;

use ureq::Agent;
use ureq::http::HeaderMap;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::tls::crypto_provider;

const USER_AGENT: &str = concat!("aftermatch/", env!("CARGO_PKG_VERSION"));

/// A blocking client that trusts the system's certificate authorities, and gives up on a request
/// after `timeout`. A 4xx or 5xx status is returned as a response, not as an error.
pub fn http_agent(timeout: Duration) -> Agent {
    let roots = rustls_native_certs::load_native_certs().certs;
    let roots = roots
        .iter()
        .map(|der| Certificate::from_der(der).to_owned());
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(crypto_provider())
        .root_certs(RootCerts::Specific(Arc::new(roots.collect())));
    let config = Agent::config_builder()
        .tls_config(tls.build())
        .user_agent(USER_AGENT)
        .timeout_global(Some(timeout))
        .http_status_as_error(false);
    config.build().into()
}

/// A header's value without surrounding spaces, or `None` if it is absent or is not ASCII text.
pub fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    Some(headers.get(name)?.to_str().ok()?.trim())
}
