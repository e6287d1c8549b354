//! Access control and size limits. Every request passes through this middleware, so no route makes
//! these checks itself.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::SettingError;
use aftermatch_net::Secret;
use axum::Router;
use axum::body::{Body, Bytes, HttpBody, to_bytes};
use axum::extract::{Request, State};
use axum::http::header::{
    AUTHORIZATION, CONTENT_TYPE, HOST, ORIGIN, SEC_WEBSOCKET_PROTOCOL, UPGRADE, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use subtle::ConstantTimeEq;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tower_http::cors::{AllowMethods, AllowOrigin, CorsLayer};

use super::request::Refusal;
use super::settings::{HttpSettings, web_address};

const MIB: usize = 1 << 20;
pub const MAX_BODY_BYTES: usize = MIB;
pub const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// The memory that replies of a mebibyte or more may hold while their clients read them.
const LARGE_REPLIES_MIB: u32 = 512;
/// A browser cannot set headers on a WebSocket, so it offers this subprotocol followed by the
/// token.
pub const BEARER: &str = "bearer";
/// The characters that a subprotocol's name may not contain.
const SEPARATORS: &str = r#"()<>@,;:\"/[]?={}"#;

/// What the request's token allows. Every request has this as an extension.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Access {
    Nothing,
    Read,
    Write,
}

pub struct Guard {
    token: Option<String>,
    read_token: Option<String>,
    /// The allowed origins, in the form that browsers send. `*` allows all.
    origins: Vec<String>,
    public_host: Option<String>,
    is_on_loopback: bool,
    large_replies: Arc<Semaphore>,
}

impl Guard {
    pub fn new(settings: &HttpSettings) -> Result<Self, SettingError> {
        let token = reveal(settings.token.as_ref(), "http.token")?;
        let read_token = reveal(settings.read_token.as_ref(), "http.read_token")?;
        if token.is_some() && token == read_token {
            let problem = "is the same as http.token; give it another value";
            return Err(SettingError::invalid("http.read_token", problem));
        }
        let origins = settings.origins.iter().chain(&settings.public_url);
        let as_sent = |text: &String| {
            web_address(text).map_or(text.clone(), |url| url.origin().ascii_serialization())
        };
        let public_url = settings.public_url.as_deref().and_then(web_address);
        Ok(Self {
            token,
            read_token,
            origins: origins.map(as_sent).collect(),
            public_host: public_url.and_then(|url| Some(url.host_str()?.to_owned())),
            is_on_loopback: settings.listen.ip().to_canonical().is_loopback(),
            large_replies: Arc::new(Semaphore::new(LARGE_REPLIES_MIB as usize)),
        })
    }

    /// Adds the guard and CORS to `router`. CORS is the outer layer, so that a browser's preflight
    /// request needs no token and its script can read an error reply.
    pub fn wrap(self, router: Router) -> Router {
        let mut tokens = self.read_token.iter().chain(&self.token);
        if self.read_token.is_some() && tokens.any(|it| it.contains(|c| SEPARATORS.contains(c))) {
            tracing::warn!(
                "no browser can open the stream with a token that has any of {SEPARATORS}; make \
                 http.token and http.read_token with `openssl rand -hex 32`"
            );
        }
        let guard = Arc::new(self);
        let router = router.layer(from_fn_with_state(Arc::clone(&guard), middleware));
        let allowed = move |origin: &HeaderValue, _: &_| guard.allows_origin(origin);
        let cors = CorsLayer::new()
            .allow_origin(AllowOrigin::predicate(allowed))
            .allow_methods(AllowMethods::mirror_request())
            .allow_headers([AUTHORIZATION, CONTENT_TYPE])
            .max_age(Duration::from_secs(600));
        router.layer(cors)
    }

    async fn admit(&self, mut request: Request) -> Result<Request, Refusal> {
        let headers = request.headers();
        let is_write = !matches!(*request.method(), Method::GET | Method::HEAD);
        self.check_host(headers)?;
        // For other requests, the browser itself hides the reply from another site's page.
        if is_write || headers.contains_key(UPGRADE) {
            self.check_origin(headers)?;
        }
        let access = self.access(headers);
        self.check_access(access, is_write, request.uri().path())?;
        request.extensions_mut().insert(access);
        if !is_write {
            return Ok(request);
        }
        let (parts, body) = request.into_parts();
        Ok(Request::from_parts(parts, read_body(body).await?.into()))
    }

    /// Prevents DNS rebinding: any site can point its own name at 127.0.0.1, and its pages would
    /// then have the same origin as this server.
    fn check_host(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let Some(host) = headers.get(HOST).filter(|_| self.is_on_loopback) else {
            return Ok(());
        };
        let is_ours = Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let name = authority.host().to_ascii_lowercase();
            name.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
                || name.rsplit('.').next() == Some("localhost")
                || Some(name) == self.public_host
        });
        let message = "this server does not answer to that host name; use its IP address or \
                       localhost, or put the name in http.public_url";
        require(is_ours, StatusCode::FORBIDDEN, message)
    }

    /// Rejects requests from other sites' pages. Browsers always send `Origin`; other clients may
    /// omit it.
    fn check_origin(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let is_own = text(headers, ORIGIN)
            .and_then(|origin| origin.split_once("://"))
            .zip(text(headers, HOST))
            .is_some_and(|((_scheme, origin), host)| origin.eq_ignore_ascii_case(host));
        let is_allowed = is_own || headers.get(ORIGIN).is_none_or(|it| self.allows_origin(it));
        let message = "a page from another site may not do this; add the site to http.origins";
        require(is_allowed, StatusCode::FORBIDDEN, message)
    }

    fn allows_origin(&self, origin: &HeaderValue) -> bool {
        (self.origins.iter()).any(|listed| listed == "*" || listed == origin)
    }

    fn access(&self, headers: &HeaderMap) -> Access {
        let offers = [(AUTHORIZATION, ' '), (SEC_WEBSOCKET_PROTOCOL, ',')];
        let offered = offers.into_iter().find_map(|(name, separator)| {
            let (scheme, token) = text(headers, name)?.split_once(separator)?;
            (scheme.trim().eq_ignore_ascii_case(BEARER)).then_some(token.trim())
        });
        let is = |token: &Option<String>| {
            let pair = token.as_ref().zip(offered);
            pair.is_some_and(|(token, offered)| token.as_bytes().ct_eq(offered.as_bytes()).into())
        };
        if is(&self.token) {
            Access::Write
        } else if self.read_token.is_none() || is(&self.read_token) {
            Access::Read
        } else {
            Access::Nothing
        }
    }

    fn check_access(&self, access: Access, is_write: bool, path: &str) -> Result<(), Refusal> {
        if !is_write {
            let message = "reading needs a token; send `Authorization: Bearer TOKEN` with \
                           http.read_token or http.token";
            let is_allowed = access >= Access::Read || is_public(path);
            return require(is_allowed, StatusCode::UNAUTHORIZED, message);
        }
        let message = "the routes that change things are off; set http.token to turn them on";
        require(self.token.is_some(), StatusCode::FORBIDDEN, message)?;
        let message = "changes need `Authorization: Bearer TOKEN` with http.token";
        require(access == Access::Write, StatusCode::UNAUTHORIZED, message)
    }

    /// Counts a large reply against the limit until its last byte has been sent.
    async fn limit_large_reply(&self, reply: Response) -> Result<Response, Refusal> {
        let mebibytes = reply.body().size_hint().lower() / MIB as u64;
        if mebibytes == 0 {
            return Ok(reply);
        }
        let busy = || {
            let message = "too many large replies are under way; try later, or ask for less";
            Refusal::new(StatusCode::SERVICE_UNAVAILABLE, message)
        };
        let reserved = mebibytes.min(LARGE_REPLIES_MIB.into()) as u32;
        let permit = Arc::clone(&self.large_replies).try_acquire_many_owned(reserved);
        let (parts, body) = reply.into_parts();
        let counted = ReservedBytes {
            _permit: permit.map_err(|_| busy())?,
            bytes: to_bytes(body, usize::MAX).await.map_err(|_| busy())?,
        };
        let body = Bytes::from_owner(counted).into();
        Ok(Response::from_parts(parts, body))
    }
}

/// A reply's body, which counts against [`LARGE_REPLIES_MIB`] until it is dropped.
struct ReservedBytes {
    bytes: Bytes,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for ReservedBytes {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Whether `path` needs no token. The dashboard's files hold no data, and a supervisor's health
/// probes carry no token.
pub fn is_public(path: &str) -> bool {
    matches!(path, "/" | "/healthz" | "/readyz") || path.starts_with("/assets/")
}

async fn middleware(State(guard): State<Arc<Guard>>, request: Request, next: Next) -> Response {
    let reply = async {
        guard
            .limit_large_reply(next.run(guard.admit(request).await?).await)
            .await
    };
    let mut reply = reply.await.into_response();
    if reply.status() == StatusCode::UNAUTHORIZED {
        (reply.headers_mut()).insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    (reply.headers_mut()).insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    reply
}

async fn read_body(body: Body) -> Result<Bytes, Refusal> {
    let too_large = || {
        let message = format!("the body is cut short, or over the limit of {MAX_BODY_BYTES} bytes");
        Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, message)
    };
    if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
        return Err(too_large());
    }
    match tokio::time::timeout(BODY_TIMEOUT, to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(read) => read.map_err(|_| too_large()),
        Err(_) => {
            let message = format!("the body did not arrive within {BODY_TIMEOUT:?}");
            Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, message))
        }
    }
}

fn reveal(secret: Option<&Secret>, key: &str) -> Result<Option<String>, SettingError> {
    let token = secret.map(|secret| secret.reveal(key)).transpose()?;
    let fits_a_header = |token: &String| token.bytes().all(|byte| byte.is_ascii_graphic());
    if !token.iter().all(fits_a_header) {
        let problem = "has a space or a character that is not ASCII; make one with \
                       `openssl rand -hex 32`";
        return Err(SettingError::invalid(key, problem));
    }
    Ok(token)
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

fn require(condition: bool, status: StatusCode, message: &str) -> Result<(), Refusal> {
    condition
        .then_some(())
        .ok_or_else(|| Refusal::new(status, message))
}
