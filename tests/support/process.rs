//! A running command.

use std::fs;
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use tempfile::NamedTempFile;

use super::{Output, PATIENCE, eventually};

/// Dropping it kills it with SIGKILL.
pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub fn spawn(mut command: Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        command.stdin(Stdio::null());
        command.stdout(stdout.reopen().unwrap());
        command.stderr(stderr.reopen().unwrap());
        Self {
            child: command.spawn().unwrap(),
            stdout,
            stderr,
        }
    }

    /// What it has printed so far.
    pub fn output(&self) -> Output {
        let [stdout, stderr] = [&self.stdout, &self.stderr]
            .map(|file| String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned());
        Output { stdout, stderr }
    }

    /// Waits until its log has `text`, and returns the rest of that line.
    #[track_caller]
    pub fn logs(&self, text: &str) -> String {
        eventually(|| {
            let log = self.output().stderr;
            let rest = (log.split_once(text)).and_then(|(_, rest)| rest.split_once('\n'));
            let rest = rest.map(|(line, _)| line.to_owned());
            assert!(rest.is_some() || !log.contains("\nerror: "), "{log}");
            rest.ok_or(format!("no {text:?} in:\n{log}"))
        })
    }

    /// Where it listens, as `host:port`.
    pub fn address(&self) -> String {
        self.logs("listening on ").replace("http://", "")
    }

    /// The reply's status and body.
    pub fn get(&self, path: &str) -> (u16, String) {
        let request = ureq::get(format!("http://{}{path}", self.address())).config();
        let request = request.http_status_as_error(false).proxy(None);
        let reply = request.timeout_global(Some(PATIENCE)).build().call();
        let mut reply = reply.unwrap();
        let body = reply.body_mut().read_to_string().unwrap();
        (reply.status().as_u16(), body)
    }

    /// A request with a body and a bearer token.
    pub fn send(&self, method: &str, path: &str, token: &str, body: &str) -> (u16, String) {
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.address()));
        let request = request.header("Authorization", format!("Bearer {token}"));
        let agent = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .proxy(None);
        let mut reply = agent
            .build()
            .new_agent()
            .run(request.body(body).unwrap())
            .unwrap();
        (
            reply.status().as_u16(),
            reply.body_mut().read_to_string().unwrap(),
        )
    }

    pub fn json(&self, path: &str) -> Value {
        serde_json::from_str(&self.get(path).1).unwrap()
    }

    /// The catalogue, oldest first.
    pub fn events(&self) -> Vec<Value> {
        let page = self.json("/api/v1/events?limit=10000");
        let events = page["events"].as_array().unwrap();
        events.iter().rev().cloned().collect()
    }

    /// The value of a series, named without `aftermatch_`.
    pub fn metric(&self, series: &str) -> f64 {
        let (text, prefix) = (self.get("/metrics").1, format!("aftermatch_{series} "));
        let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
        value.expect(series).parse().unwrap()
    }

    #[track_caller]
    pub fn exits(mut self, status: i32) -> Output {
        let ended = eventually(|| {
            let ended = self.child.try_wait().unwrap();
            ended.ok_or_else(|| "it is still running".to_owned())
        });
        let output = self.output();
        assert_eq!(ended.code(), Some(status), "{}", output.stderr);
        output
    }

    /// Sends a signal, named without `SIG`.
    #[cfg(unix)]
    #[track_caller]
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id());
        let sent = Command::new("sh").args(["-c", &kill]).status();
        assert!(sent.unwrap().success());
    }

    /// Sends SIGTERM, which must end it with success.
    #[cfg(unix)]
    #[track_caller]
    pub fn stop(self) -> Output {
        self.signal("TERM");
        self.exits(0)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
