//! The live monitor on a replay: its events, its sources, and its restarts.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use serde_json::Value;

use crate::support::{
    Folder, Follower, Process, difference, eventually, mirror, reference, seconds,
};
use crate::{START_S, await_data_time, scan, swarm};

/// Waits for the replay to end, and for the monitor to show `expected` over HTTP and WebSocket.
#[track_caller]
fn assert_ends_with(monitor: &Process, follower: &mut Follower, expected: &[Value]) {
    monitor.logs("the data has stopped");
    eventually(|| difference(&monitor.events(), expected));
    eventually(|| {
        follower.catch_up(monitor);
        let is_mirrored = mirror(&follower.changes) == monitor.events();
        is_mirrored.then_some(()).ok_or("they differ".to_owned())
    });
    difference(&mirror(&follower.changes), expected).unwrap();
}

/// Monitors a replay to its end, and returns the monitor with the changes that it made.
fn assert_replay_gives(
    folder: &Folder,
    waveforms: impl AsRef<Path>,
    expected: &[Value],
) -> (Process, Vec<Value>) {
    let replay = folder.replay(waveforms, 100);
    let monitor = folder.monitor(&[&replay], "--data-dir live");
    let mut follower = Follower::default();
    follower.follow(&monitor);
    assert_ends_with(&monitor, &mut follower, expected);
    (monitor, follower.changes)
}

#[test]
fn a_replay_gives_the_events_of_a_scan_and_the_metrics_count_them() {
    let folder = swarm(600);
    let (monitor, changes) = assert_replay_gives(&folder, "waveforms", &scan(&folder, "waveforms"));
    let created = changes.iter().filter(|it| it["action"] == "create");
    let early = |change: &Value| change["event"]["status"] == "preliminary";
    assert!(created.clone().any(early));
    let latencies = monitor.metric("detection_latency_seconds_count");
    assert!((1.0..=created.count() as f64).contains(&latencies));
    let records = monitor.metric("records_total");
    assert!(records > 0.0 && monitor.metric("packet_delay_seconds_count") == records);
    assert_eq!(monitor.metric("templates"), 3.0);
    assert!(monitor.metric("step_duration_seconds_count") > 0.0);

    // The replay has gone.
    eventually(|| match monitor.get("/readyz") {
        (503, body) if body.contains("is not connected") => Ok(()),
        (_, body) => Err(body),
    });
    let id = changes[0]["event"]["id"].as_str().unwrap();
    assert!(monitor.stop().stderr.contains(id));
}

#[test]
#[ignore = "needs the reference data"]
fn the_hinet_swarm_replayed_at_speed_100_gives_the_events_of_a_scan() {
    let folder = Folder::with_settings(reference("data/hinet-swarm/monitor.toml"));
    let waveforms = reference("data/hinet-swarm/waveforms");
    let (_, changes) = assert_replay_gives(&folder, waveforms, &scan(&folder, ""));
    let count = |action| changes.iter().filter(|it| it["action"] == action).count();
    println!("{} created, {} deleted", count("create"), count("delete"));
}

#[test]
fn an_event_becomes_final_though_the_stream_ends_just_after_its_last_window() {
    let whole = scan(&swarm(300), "waveforms");
    let last = whole.last().unwrap();
    let picks = last["picks"].as_array().unwrap().iter();
    let last_pick_s = picks.map(|it| seconds(&it["time"])).fold(0.0, f64::max);
    // The S window ends 3 s after its pick.
    let folder = swarm((last_pick_s - START_S + 3.5).ceil() as u32);
    assert_replay_gives(&folder, "waveforms", &whole);
}

#[test]
fn a_second_server_with_the_same_channels_takes_over_and_doubles_nothing() {
    let folder = swarm(600);
    let expected = scan(&folder, "waveforms");
    let [first, second] = [110, 100].map(|speed| folder.replay("waveforms", speed));
    let monitor = folder.monitor(&[&first, &second], "");
    let mut follower = Follower::default();
    follower.follow(&monitor);
    await_data_time(&monitor, START_S + 200.0);
    drop(first);
    assert_ends_with(&monitor, &mut follower, &expected);
    assert_eq!(monitor.get("/readyz").0, 200);
    let status = monitor.json("/api/v1/channels");
    let [lost, kept] = [0, 1].map(|i| &status["monitor"]["sources"][i]);
    assert!(lost["connected"] == false && lost["reconnects"] != 0);
    assert!(kept["connected"] == true && kept["reconnects"] == 0);
}

#[test]
fn twenty_kills_leave_the_catalogue_of_an_undisturbed_run() {
    // Over three times what a restart goes back, so that most begin in mid-stream.
    const DURATION_S: u32 = 2700;
    let folder = swarm(DURATION_S);
    let undisturbed = {
        let replay = folder.replay("waveforms", 10_000);
        let monitor = folder.monitor(&[&replay], "--data-dir undisturbed");
        let scanned = scan(&folder, "waveforms");
        eventually(|| difference(&monitor.events(), &scanned));
        monitor.events()
    };

    let mut random = fastrand::Rng::with_seed(1);
    let mut moments_s: Vec<_> = (0..20).map(|_| random.u32(..DURATION_S - 30)).collect();
    moments_s.sort();
    moments_s[0] = 0;
    let replay = folder.replay("waveforms", 150);
    let (mut follower, mut positions) = (Follower::default(), BTreeSet::new());
    for (life, moment_s) in moments_s.into_iter().enumerate() {
        let monitor = folder.monitor(&[&replay], "");
        // Every fourth is killed while it starts or refills.
        if life % 4 != 3 {
            follower.follow(&monitor);
            await_data_time(&monitor, START_S + f64::from(moment_s));
            positions.extend((life > 0).then(|| monitor.logs("resuming at ")));
        }
        std::thread::sleep(Duration::from_millis(random.u64(..250)));
    }
    assert!(positions.len() > 1, "{positions:?}");

    let monitor = folder.monitor(&[&replay], "");
    follower.follow(&monitor);
    assert_ends_with(&monitor, &mut follower, &undisturbed);
    let mut from_the_start = Follower::default();
    from_the_start.follow(&monitor);
    from_the_start.catch_up(&monitor);
    assert!(from_the_start.changes.starts_with(&follower.changes));
}

#[test]
fn older_data_replayed_into_the_same_folder_is_still_monitored() {
    let folder = Folder::simulated("--stations 4 --templates 20 --duration-s 60");
    {
        let replay = folder.replay("waveforms", 1000);
        await_data_time(&folder.monitor(&[&replay], ""), START_S + 30.0);
    }
    // The templates' own recordings are a day older.
    let replay = folder.replay("templates", 20);
    let monitor = folder.monitor(&[&replay], "");
    monitor.logs("starting afresh");
    eventually(|| {
        let events = monitor.events();
        let found = events.iter().any(|it| it["catalog_id"] == "t000001");
        found.then_some(()).ok_or(monitor.output().stderr)
    });
}

#[test]
fn a_store_that_cannot_be_written_ends_the_monitor_with_the_reason() {
    let folder = swarm(600);
    let replay = folder.replay("waveforms", 20);
    let monitor = folder.monitor(&[&replay], "");
    await_data_time(&monitor, START_S);
    let intruder = rusqlite::Connection::open(folder.path("data/aftermatch.sqlite")).unwrap();
    intruder.execute_batch("BEGIN IMMEDIATE").unwrap();
    let log = monitor.exits(1).stderr;
    assert!(log.contains("keeps the store locked"), "{log}");
}

#[test]
fn a_monitor_keeps_its_folder_and_its_port_to_itself() {
    let folder = swarm(60);
    let replay = folder.replay("waveforms", 1);
    let monitor = folder.monitor(&[&replay], "");
    let same_port = format!("--data-dir other --set http.listen={}", monitor.address());
    for (options, cause) in [("", "another aftermatch"), (&same_port, "http.listen")] {
        let log = folder.monitor(&[&replay], options).exits(1).stderr;
        assert!(log.contains(cause), "{log}");
    }
    folder.run("check");
    monitor.stop();
    folder.run("templates build");
}

#[test]
fn a_signal_stops_a_monitor_that_is_still_loading_its_bank() {
    let folder = swarm(60);
    let replay = folder.replay("waveforms", 1);
    // Reading a pipe that nobody writes to never ends.
    std::fs::remove_file(folder.path("catalog.csv")).unwrap();
    let mut mkfifo = std::process::Command::new("mkfifo");
    let made = mkfifo.arg(folder.path("catalog.csv")).status();
    assert!(made.unwrap().success());
    let monitor = folder.monitor(&[&replay], "");
    let (status, body) = monitor.get("/readyz");
    assert!(status == 503 && body.contains("starting"), "{body}");
    monitor.stop();
}
