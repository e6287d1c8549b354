//! Following and comparing catalogues.

use std::collections::BTreeMap;
use std::sync::mpsc::{Receiver, channel};

use serde_json::Value;
use tungstenite::Message;

use super::{PATIENCE, Process};

/// A WebSocket client that keeps every change, and can move on to a restarted server.
#[derive(Default)]
pub struct Follower {
    pub changes: Vec<Value>,
    connection: Option<Receiver<Value>>,
}

impl Follower {
    /// Connects with `after` set to the last change seen. The server before must have ended.
    pub fn follow(&mut self, server: &Process) {
        self.changes
            .extend(self.connection.take().into_iter().flatten());
        let (address, after) = (server.address(), self.last_seq());
        let url = format!("ws://{address}/api/v1/stream?after={after}");
        let (mut socket, _) = tungstenite::connect(url).unwrap();
        let (out, connection) = channel();
        self.connection = Some(connection);
        std::thread::spawn(move || {
            while let Ok(message) = socket.read() {
                if let Message::Text(text) = message {
                    let _ = out.send(serde_json::from_str(&text).unwrap());
                }
            }
        });
    }

    /// Waits for every change that the server has made so far.
    pub fn catch_up(&mut self, server: &Process) {
        let last = server.json("/api/v1/events")["seq"].as_u64().unwrap();
        while self.last_seq() < last {
            let next = self.connection.as_ref().unwrap().recv_timeout(PATIENCE);
            self.changes.push(next.unwrap());
        }
    }

    fn last_seq(&self) -> u64 {
        (self.changes.last()).map_or(0, |change| change["seq"].as_u64().unwrap())
    }
}

/// The catalogue that `changes` leave, oldest first. Each change must come once and in order, and
/// no final event may be taken back.
pub fn mirror(changes: &[Value]) -> Vec<Value> {
    let mut events = BTreeMap::<&str, &Value>::new();
    for (seq, change) in (1..).zip(changes) {
        assert_eq!(change["seq"], seq);
        let (action, event) = (&change["action"], &change["event"]);
        let id = event["id"].as_str().unwrap();
        let old = events.remove(id);
        assert_eq!(old.is_none(), action == "create", "{change}");
        let revision = old.map_or(0, |old| old["revision"].as_u64().unwrap());
        assert_eq!(event["revision"], revision + 1, "{change}");
        if old.is_some_and(|old| old["status"] == "final") {
            assert!(action == "update" && event["status"] == "final", "{change}");
        }
        if action != "delete" {
            events.insert(id, event);
        }
    }
    let mut events: Vec<Value> = events.into_values().cloned().collect();
    events.sort_by(|a, b| a["time"].as_str().cmp(&b["time"].as_str()));
    events
}

/// A time, in seconds since 1970.
pub fn seconds(time: &Value) -> f64 {
    let time: jiff::Timestamp = time.as_str().unwrap().parse().unwrap();
    time.as_duration().as_secs_f64()
}

/// `Ok` if the same events are final in both, with times within 0.02 s and CC within 0.001.
pub fn difference(found: &[Value], expected: &[Value]) -> Result<(), String> {
    let is_same = |a: &Value, b: &Value| {
        (seconds(&a["time"]) - seconds(&b["time"])).abs() <= 0.02
            && (a["cc"].as_f64().unwrap() - b["cc"].as_f64().unwrap()).abs() <= 0.001
            && [a, b].iter().all(|event| event["status"] == "final")
    };
    let only_in = |these: &[Value], those: &[Value]| -> Vec<String> {
        let alone = |a: &&Value| !those.iter().any(|b| is_same(a, b));
        let brief = |it: &Value| format!("{} {} CC {}\n", it["status"], it["time"], it["cc"]);
        these.iter().filter(alone).map(brief).collect()
    };
    let (extra, missing) = (only_in(found, expected), only_in(expected, found));
    let (count, wanted) = (found.len(), expected.len());
    match count == wanted && extra.is_empty() && missing.is_empty() {
        true => Ok(()),
        false => Err(format!(
            "{count} events for {wanted}\nextra:\n{}missing:\n{}",
            extra.concat(),
            missing.concat()
        )),
    }
}
