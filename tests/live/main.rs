//! `replay` into `run`, through the real binary.
#![cfg(unix)]

#[allow(dead_code, reason = "the unit tests use the rest")]
#[path = "../support/fdsn.rs"]
mod fdsn;
#[path = "../support/mod.rs"]
pub mod support;

mod bank;
mod cluster;
mod instruments;
mod no_catalog;
mod promotion;
mod relay;
mod sequence;
mod stations;
mod stream;

use std::time::{Duration, Instant};

use serde_json::Value;

use support::{Folder, Process, eventually, seconds};

/// Where simulated data starts: 2024-01-01, in seconds since 1970.
const START_S: f64 = 1_704_067_200.0;

fn swarm(duration_s: u32) -> Folder {
    Folder::simulated(&format!(
        "--stations 4 --templates 3 --radius-km 0.5 --events-per-hour 120 --duration-s {duration_s}"
    ))
}

/// What `scan` finds, in a store of its own.
fn scan(folder: &Folder, waveforms: &str) -> Vec<Value> {
    let arguments = format!("scan {waveforms} --format jsonl --data-dir scanned");
    let events = folder.run(&arguments).json_lines();
    assert!(!events.is_empty());
    events
}

fn data_time_s(monitor: &Process) -> f64 {
    let time = &monitor.json("/api/v1/channels")["monitor"]["data_time"];
    if time.is_null() { 0.0 } else { seconds(time) }
}

fn await_data_time(monitor: &Process, time_s: f64) {
    eventually(|| match data_time_s(monitor) {
        now_s if now_s < time_s => Err(format!(
            "{} s short:\n{}",
            time_s - now_s,
            monitor.output().stderr
        )),
        _ => Ok(()),
    });
}

/// Waits until the data has stopped, every template has searched it all, and nothing follows.
fn await_rest(monitor: &Process) {
    monitor.logs("the data has stopped");
    let mut quiet = (Value::Null, Instant::now());
    eventually(|| {
        let (jobs, end_s) = (
            monitor.json("/api/v1/backfill")["jobs"].take(),
            data_time_s(monitor),
        );
        let is_due = |job: &Value| seconds(&job["reached"]) < end_s - 0.001;
        let pending = monitor.json("/api/v1/templates?state=pending")["templates"].take();
        let state = Value::from([
            monitor.json("/api/v1/events?limit=1")["seq"].take(),
            jobs.clone(),
        ]);
        if state != quiet.0 || jobs.as_array().unwrap().iter().any(is_due) || pending[0].is_object()
        {
            quiet = (state, Instant::now());
        }
        let has_rested = quiet.1.elapsed() > Duration::from_secs(1);
        has_rested
            .then_some(())
            .ok_or_else(|| format!("{jobs} {pending}\n{}", monitor.output().stderr))
    });
}
