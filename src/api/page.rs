//! The dashboard's files, whose sources are in `dashboards/`.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::http::header::{
    CACHE_CONTROL, CONTENT_ENCODING, CONTENT_SECURITY_POLICY, CONTENT_TYPE, ETAG, IF_NONE_MATCH,
    X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use axum::routing::get;
use url::{Host, Url};

use super::{HttpSettings, Shared};

/// The content security policy: the page runs only this server's scripts, connects only to this
/// server, and cannot turn a string into markup. The hash is that of the empty style elements which
/// Plotly fills from its script. Plotly's heat maps are `data:` images. The host of the map's
/// tiles, if any, is appended.
const POLICY: &str = "default-src 'none'; script-src 'self'; connect-src 'self'; \
    style-src 'self' 'unsafe-hashes' 'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; img-src 'self' data:";

/// The only file that is embedded and sent with gzip, which every browser accepts.
const PLOTLY: &str = "/assets/plotly.js";

macro_rules! files {
    ($($name:literal),* $(,)?) => {
        &[
            ("/", include_bytes!("../../dashboards/index.html")),
            (PLOTLY, include_bytes!(concat!(env!("OUT_DIR"), "/plotly.min.js.gz"))),
            $((
                concat!("/assets/", $name),
                include_bytes!(concat!("../../dashboards/assets/", $name)),
            )),*
        ]
    };
}

/// The route and content of each file.
static FILES: &[(&str, &[u8])] = files![
    "charts/basemap.js",
    "charts/cloud.js",
    "charts/evidence.js",
    "charts/map.js",
    "charts/marks.js",
    "charts/plot.js",
    "charts/sequence.js",
    "data/api.js",
    "data/catalogue.js",
    "data/live.js",
    "data/stations.js",
    "data/token.js",
    "icon.svg",
    "main.js",
    "page.css",
    "parts/controls.js",
    "parts/dom.js",
    "parts/filters.js",
    "parts/format.js",
    "parts/route.js",
    "parts/table.js",
    "science/geo.js",
    "science/magnitudes.js",
    "views.css",
    "views/event.js",
    "views/facts.js",
    "views/families.js",
    "views/overview.js",
    "views/space.js",
    "views/stations.js",
    "views/templates.js",
];

/// A checksum of all the files.
pub fn version() -> &'static str {
    static VERSION: LazyLock<String> = LazyLock::new(|| {
        let sum = (FILES.iter()).fold(0, |sum, (_, bytes)| crc32c::crc32c_append(sum, bytes));
        format!("{sum:08x}")
    });
    &VERSION
}

/// The origin of a map tile URL, if it can be written in a content security policy.
pub fn origin(tiles: &str) -> Option<String> {
    let url = Url::parse(tiles).ok()?;
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-.".contains(c);
    let has_name = match url.host()? {
        Host::Domain(name) => name.chars().all(is_plain),
        Host::Ipv4(_) => true,
        Host::Ipv6(_) => false,
    };
    let has_placeholders = ["{z}", "{x}", "{y}"].iter().all(|key| tiles.contains(key));
    (has_name && has_placeholders && matches!(url.scheme(), "http" | "https"))
        .then(|| url.origin().ascii_serialization())
}

fn media_type(route: &str) -> &'static str {
    match route.rsplit_once('.') {
        Some((_, "js")) => "text/javascript; charset=utf-8",
        Some((_, "css")) => "text/css; charset=utf-8",
        Some((_, "svg")) => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    }
}

pub fn routes(settings: &HttpSettings) -> Router<Arc<Shared>> {
    let tiles = settings.map_tiles.as_deref().map(origin);
    if tiles == Some(None) {
        tracing::warn!(
            "the map will have no tiles: write http.map_tiles like \
             https://tiles.example.org/{{z}}/{{x}}/{{y}}.png, with one host's name"
        );
    }
    let policy = (tiles.flatten()).map_or(POLICY.to_owned(), |host| format!("{POLICY} {host}"));
    // The ETag covers the policy, because browsers cache the policy with the page.
    let tag = format!("\"{}{:08x}\"", version(), crc32c::crc32c(policy.as_bytes()));
    let mut router = Router::new();
    for &(route, bytes) in FILES {
        let headers = [
            (CONTENT_TYPE, media_type(route).to_owned()),
            (CONTENT_SECURITY_POLICY, policy.clone()),
            (X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
            // Browsers must revalidate, so that they do not run old scripts after an upgrade.
            (CACHE_CONTROL, "no-cache".to_owned()),
            (ETAG, tag.clone()),
        ];
        let encoding = (route == PLOTLY).then_some([(CONTENT_ENCODING, "gzip")]);
        let tag = tag.clone();
        let send = move |request: HeaderMap| {
            std::future::ready(match request.get(IF_NONE_MATCH) {
                Some(cached) if *cached == tag => {
                    (StatusCode::NOT_MODIFIED, headers).into_response()
                }
                _ => (headers, encoding, bytes).into_response(),
            })
        };
        router = router.route(route, get(send));
    }
    router
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_source_file_is_served() {
        let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/dashboards");
        let entries = walkdir::WalkDir::new(format!("{folder}/assets")).into_iter();
        let files = entries.map(Result::unwrap).filter(|e| e.path().is_file());
        let mut count = 0;
        for file in files {
            let path = file.path().to_str().unwrap().replace('\\', "/");
            let route = &path[folder.len()..];
            assert!(FILES.iter().any(|file| file.0 == route), "{route}");
            count += 1;
        }
        assert_eq!(count + 2, FILES.len());
    }

    #[test]
    fn only_a_plain_host_of_tiles_enters_the_policy() {
        let origin = |host: &str| origin(&format!("{host}/{{z}}/{{x}}/{{y}}.png?key=1"));
        for host in ["https://tiles.example.org", "http://127.0.0.1:8000"] {
            assert_eq!(origin(host).as_deref(), Some(host));
        }
        for host in [
            "https://{s}.example.org",
            "https://a;b",
            "https://*",
            "ftp://a",
            "tiles",
        ] {
            assert_eq!(origin(host), None, "{host}");
        }
        assert_eq!(super::origin("https://tiles.example.org/"), None);
    }
}
