//! The HTTP handling that the three services share: URLs, status codes, retries and size limits.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::sync::Mutex;
use std::time::Duration;

use aftermatch_core::Time;
use aftermatch_net::{header_text, http_agent, retry_after};
use ureq::http::Response;
use ureq::{Agent, Body};
use url::Url;

use super::error::{Cause, Error};

/// The client sleeps and retries for a `Retry-After` up to this. A longer one is returned to the
/// caller in the error.
const LONGEST_SLEEP: Duration = Duration::from_secs(3);
const MAX_RETRIES: usize = 2;
const MAX_REDIRECTS: usize = 5;
/// An XML reply is read into memory whole. A page of events takes a few megabytes.
const MAX_XML_BYTES: u64 = 64 << 20;

/// A query's parameters.
pub(super) type Parameters = Vec<(&'static str, String)>;

/// A blocking client of one data centre or agency.
pub struct Client {
    agent: Agent,
    base: Result<Url, &'static str>,
    timeout: Duration,
    /// The prefixes seen before the short id in events' `publicID`s.
    pub(super) id_prefixes: Mutex<BTreeSet<String>>,
}

/// Parses a service's URL, and drops `/fdsnws/` and anything after it. The error never quotes the
/// URL, which may hold a password.
pub(super) fn base_url(text: &str) -> Result<Url, &'static str> {
    let is_web = |url: &Url| matches!(url.scheme(), "http" | "https");
    let mut url = (Url::parse(text).ok().filter(is_web))
        .ok_or("is not a URL like https://data.example.org")?;
    if !url.username().is_empty() || url.password().is_some() {
        return Err("holds a user or a password; remove it, as only open data is asked for");
    }
    let path = format!("{}/", url.path().trim_end_matches('/'));
    let before = path.split("/fdsnws/").next().unwrap_or_default();
    url.set_path(&format!("{}/", before.trim_end_matches('/')));
    url.set_query(None);
    url.set_fragment(None);
    Ok(url)
}

/// Formats a time as the FDSN specifications require: in UTC, with no zone suffix.
pub(super) fn format_time(time: Time) -> String {
    time.to_string().trim_end_matches('Z').to_owned()
}

impl Client {
    /// `url` is what comes before `/fdsnws/`. `timeout` bounds each request with its reply.
    pub fn new(url: &str, timeout: Duration) -> Self {
        Self {
            agent: http_agent(timeout),
            base: base_url(url),
            timeout,
            id_prefixes: Mutex::default(),
        }
    }

    pub(super) fn error(&self, service: &str, cause: Cause) -> Error {
        let service = match &self.base {
            Ok(base) => format!("fdsnws-{service} at {base}"),
            Err(_) => format!("fdsnws-{service}"),
        };
        Error { service, cause }
    }

    /// The reply to a query by GET; `None` if nothing matches.
    pub(super) fn get(&self, service: &str, query: &Parameters) -> Result<Option<Vec<u8>>, Cause> {
        let mut url = self.url(service, "query")?;
        url.query_pairs_mut().extend_pairs(query);
        let Some(reply) = self.query(service, &url, None)? else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        let mut reader = decoded_body(reply).take(MAX_XML_BYTES);
        reader
            .read_to_end(&mut bytes)
            .map_err(|error| self.transport_error(error))?;
        if reader.limit() == 0 {
            return Err(Cause::TooLarge(MAX_XML_BYTES));
        }
        // Some services answer 200 with no body, where they should answer 204.
        Ok(Some(bytes).filter(|bytes| !bytes.trim_ascii().is_empty()))
    }

    /// The reply to a query by POST; `None` if nothing matches.
    pub(super) fn post(&self, service: &str, lines: &str) -> Result<Option<Box<dyn Read>>, Cause> {
        let reply = self.query(service, &self.url(service, "query")?, Some(lines))?;
        Ok(reply.map(decoded_body))
    }

    pub(super) fn transport_error(&self, error: impl Into<ureq::Error>) -> Cause {
        match error.into() {
            ureq::Error::Timeout(_) => Cause::Timeout(self.timeout),
            ureq::Error::Io(error) if error.kind() == io::ErrorKind::TimedOut => {
                Cause::Timeout(self.timeout)
            }
            ureq::Error::Io(error) => Cause::Connection(error.to_string()),
            error => Cause::Connection(error.to_string()),
        }
    }

    fn url(&self, service: &str, method: &str) -> Result<Url, Cause> {
        let mut url = self.base.clone().map_err(Cause::Address)?;
        url.set_path(&format!("{}fdsnws/{service}/1/{method}", url.path()));
        Ok(url)
    }

    fn query(
        &self,
        service: &str,
        url: &Url,
        lines: Option<&str>,
    ) -> Result<Option<Response<Body>>, Cause> {
        let mut retries = 0;
        loop {
            let reply = self.send(url.clone(), lines)?;
            let wait = retry_after(reply.headers());
            match (reply.status().as_u16(), wait) {
                (200, _) => return Ok(Some(reply)),
                (204, _) => return Ok(None),
                // 404 means either "no data" or a wrong URL. Asking for the version shows which.
                (404, _) => {
                    let version = self.send(self.url(service, "version")?, None)?;
                    return match version.status().as_u16() {
                        200 => Ok(None),
                        404 => Err(Cause::NoSuchService),
                        _ => Err(status_error(version)),
                    };
                }
                (429 | 503, Some(wait)) if wait <= LONGEST_SLEEP && retries < MAX_RETRIES => {
                    retries += 1;
                    std::thread::sleep(wait);
                }
                _ => return Err(status_error(reply)),
            }
        }
    }

    /// Follows redirects itself, since the agent would not send a POST's body again.
    fn send(&self, mut url: Url, lines: Option<&str>) -> Result<Response<Body>, Cause> {
        for _ in 0..=MAX_REDIRECTS {
            let reply = match lines {
                Some(lines) => {
                    let request = self.agent.post(url.as_str()).content_type("text/plain");
                    request.config().max_redirects(0).build().send(lines)
                }
                None => {
                    let request = self
                        .agent
                        .get(url.as_str())
                        .header("accept-encoding", "gzip");
                    request.config().max_redirects(0).build().call()
                }
            };
            let reply = reply.map_err(|error| self.transport_error(error))?;
            let target = header_text(reply.headers(), "location").and_then(|to| url.join(to).ok());
            match (reply.status().as_u16(), target) {
                (301 | 302 | 307 | 308, Some(target)) => url = target,
                _ => return Ok(reply),
            }
        }
        Err(Cause::Connection("it is redirected without end".into()))
    }
}

fn decoded_body(reply: Response<Body>) -> Box<dyn Read> {
    let is_gzipped = header_text(reply.headers(), "content-encoding") == Some("gzip");
    let reader = reply.into_body().into_reader();
    match is_gzipped {
        true => Box::new(flate2::read::GzDecoder::new(reader)),
        false => Box::new(reader),
    }
}

fn status_error(reply: Response<Body>) -> Cause {
    let status = reply.status();
    let retry_after = retry_after(reply.headers());
    let mut bytes = Vec::new();
    // The body only adds detail to the status, so a failure to read it is ignored.
    drop(decoded_body(reply).take(400).read_to_end(&mut bytes));
    let text = String::from_utf8_lossy(&bytes).replace(char::is_control, " ");
    // A standard FDSN error body starts with the status and ends by repeating the request.
    let text = text.trim_start_matches(&format!("Error {}:", status.as_u16()));
    let text = text
        .trim_start()
        .trim_start_matches(status.canonical_reason().unwrap_or(" "));
    let message = text.split("Usage details").next().unwrap_or_default();
    let words: Vec<_> = message.split_whitespace().collect();
    let detail = match words.first() {
        Some(first) if !first.starts_with('<') => format!(": {}", words.join(" ")),
        _ => String::new(),
    };
    Cause::Status {
        status,
        detail,
        retry_after,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(256))]

        #[test]
        fn an_address_ends_before_fdsnws_however_much_of_it_is_given(
            base in "https?://[a-z]{1,5}(:8[1-9])?(/[a-z]{1,4}){0,2}",
            rest in "(/|/fdsnws(/event(/1(/query)?)?)?/?)?([?#][a-z=/]{0,9})?",
        ) {
            prop_assert_eq!(base_url(&(base.clone() + &rest)).map(String::from), Ok(base + "/"));
        }
    }
}
