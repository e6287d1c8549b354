//! The service as its clients see it, over loopback.

mod guard;
mod parameters;
mod routes;
mod standards;
mod stream;

use std::net::{Ipv4Addr, SocketAddr};
use std::thread::{self, JoinHandle};

use aftermatch_core::{Action, Change, Event, Time};
use axum::http::{Request, Response};
use serde_json::Value;
use tempfile::TempDir;

use super::*;
use crate::store::Store;

type Reply = Response<String>;

/// A service on a free port, with the store behind it. Dropping it stops it.
struct Server {
    address: SocketAddr,
    service: Service,
    store: Store,
    stop: CancellationToken,
    runtime: tokio::runtime::Handle,
    thread: Option<JoinHandle<()>>,
    folder: TempDir,
}

impl Server {
    fn start() -> Self {
        Self::with("")
    }

    /// Takes lines of the `[http]` table.
    fn with(settings: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let settings = HttpSettings {
            listen: (Ipv4Addr::LOCALHOST, 0).into(),
            ..toml::from_str(settings).unwrap()
        };
        let service = Service::new(folder.path(), settings);
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let runtime = builder.enable_all().build().unwrap();
        let listener = runtime.block_on(service.bind()).unwrap();
        let address = listener.local_addr().unwrap();
        let stop = CancellationToken::new();
        let serving = serve(listener, service.clone(), stop.clone());
        Self {
            address,
            service,
            store: Store::open(&folder).unwrap(),
            stop,
            runtime: runtime.handle().clone(),
            thread: Some(thread::spawn(move || runtime.block_on(serving).unwrap())),
            folder,
        }
    }

    /// Commits as another process would, without telling the service.
    fn commit(&mut self, events: impl IntoIterator<Item = Event>) -> Vec<Numbered> {
        let create = |event| Change {
            action: Action::Create,
            event,
            waveforms: Vec::new(),
        };
        let changes: Vec<_> = events.into_iter().map(create).collect();
        self.store.commit(&changes, None).unwrap()
    }

    fn publish(&mut self, events: impl IntoIterator<Item = Event>) {
        let changes = self.commit(events);
        self.service.publish(&changes);
    }

    /// Moves the service's clock forward.
    fn skip(&self, time: Duration) {
        let skipping = self.runtime.spawn(async move {
            tokio::time::pause();
            let advancing = tokio::time::advance(time);
            // One poll moves the clock. A paused runtime would run it further whenever idle.
            futures_util::FutureExt::now_or_never(advancing);
            tokio::time::resume();
        });
        self.runtime.block_on(skipping).unwrap();
    }

    /// `line` is a method and a path.
    fn send(&self, line: &str, headers: &[(&str, &str)], body: &str) -> Reply {
        let (method, path) = line.split_once(' ').unwrap();
        let mut request = Request::builder().method(method);
        for &(name, value) in headers {
            request = request.header(name, value);
        }
        let request = request.uri(format!("http://{}{path}", self.address));
        let config = ureq::Agent::config_builder().http_status_as_error(false);
        let agent = config.proxy(None).build().new_agent();
        let reply = match body {
            "" => agent.run(request.body(()).unwrap()),
            _ => agent.run(request.body(body).unwrap()),
        };
        (reply.unwrap())
            .map(|mut body| String::from_utf8_lossy(&body.read_to_vec().unwrap()).into())
    }

    fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], "")
    }

    fn text(&self, path: &str) -> String {
        self.get(path).into_body()
    }

    #[track_caller]
    fn json(&self, path: &str, status: u16) -> Value {
        let reply = self.get(path);
        assert_eq!(reply.status(), status, "{path}: {}", reply.body());
        serde_json::from_str(reply.body()).unwrap()
    }

    #[track_caller]
    fn metric(&self, series: &str) -> f64 {
        let (text, prefix) = (self.text("/metrics"), format!("aftermatch_{series} "));
        let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
        value.expect(series).parse().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.cancel();
        let ended = self.thread.take().map(JoinHandle::join);
        assert!(matches!(ended, Some(Ok(()))) || thread::panicking());
    }
}

/// Event `eN`, N seconds into 1970.
fn event(number: u32) -> Event {
    let time = Time::from_nanos(0).plus_seconds(number.into());
    Event::example(&format!("e{number}"), time)
}
