//! Monitors that start without a catalogue, and large earthquakes.

use std::collections::BTreeSet;

use aftermatch_core::{Event, KnownEvent, Offset};
use aftermatch_engine::simulate::{Quake, Scenario};
use aftermatch_engine::testing::reference::ReferenceSet;
use aftermatch_formats::text::stations_csv;
use aftermatch_formats::waveform::miniseed;
use serde_json::Value;

use crate::support::{Folder, Process, difference, eventually, reference};
use crate::{await_rest, scan};

pub const FELT: &str =
    "--set alerts.rules.felt.on=magnitude --set alerts.rules.felt.min_magnitude=5";
/// With no template either, nothing can find an earthquake.
pub const TEMPLATES_ONLY: &str = "--set detection.methods=['match-locate']";

/// Stations, waveforms and the settings that `init` writes for them. Each earthquake is its
/// seconds, kilometres east and magnitude.
fn network_with(quakes: &[[f64; 3]], duration_s: f64) -> Folder {
    let quake = |&[seconds, east_km, magnitude]: &[f64; 3]| {
        Quake::at(seconds, Offset::new(east_km, 0.0, 0.0), magnitude)
    };
    let scenario = Scenario {
        quakes: quakes.iter().map(quake).collect(),
        ..Scenario::ring(1, 6, Scenario::LOCAL_RANGE_KM, 50.0)
    };
    let folder = Folder::empty();
    let inventory = scenario.inventory();
    let mut sites: Vec<_> = inventory
        .stations()
        .flat_map(|id| inventory.sites(id))
        .cloned()
        .collect();
    for site in &mut sites {
        site.instrument.sensitivity = Some(4e8);
    }
    folder.write("stations.csv", &stations_csv(&sites));
    std::fs::create_dir(folder.path("waveforms")).unwrap();
    for segment in scenario.waveforms(Scenario::START, Scenario::START.plus_seconds(duration_s)) {
        let file = folder.path(&format!("waveforms/{}.mseed", segment.channel));
        std::fs::write(file, miniseed::encode(&segment, 512).unwrap().concat()).unwrap();
    }
    folder.run("init");
    folder
}

/// An M 6.8 that clips every channel.
pub fn mainshock() -> Folder {
    network_with(&[[100.0, 0.0, 6.8]], 220.0)
}

/// Two clear earthquakes 3 km apart, and three repeats that are too small for backprojection.
pub fn small_sequence() -> Folder {
    let quakes = [
        [70.0, 0.0, 0.0],
        [100.0, 0.0, 2.0],
        [135.0, 0.0, 0.0],
        [200.0, 3.0, 2.0],
        [260.0, 3.0, 0.0],
    ];
    network_with(&quakes, 340.0)
}

fn alerts(folder: &Folder, data_dir: &str) -> Vec<Value> {
    folder
        .run(&format!("alerts list --format jsonl --data-dir {data_dir}"))
        .json_lines()
}

/// Waits for the monitor's first alert, and returns the types of all.
pub fn await_alerts(folder: &Folder, monitor: &Process, data_dir: &str) -> Vec<Value> {
    monitor.logs("alert felt: ");
    alerts(folder, data_dir)
        .iter()
        .map(|it| it["type"].clone())
        .collect()
}

/// Waits until the monitor has the events and the templates of a scan.
pub fn assert_grows_as_a_scan(monitor: &Process, scanned: &[Value]) {
    eventually(|| {
        difference(&monitor.events(), scanned).map_err(|it| it + &monitor.output().stderr)
    });
    eventually(|| {
        let bank = monitor.json("/api/v1/templates")["templates"].take();
        (bank.as_array().unwrap().len() == 2)
            .then_some(())
            .ok_or(bank.to_string())
    });
}

#[test]
fn a_scan_and_a_monitor_at_any_speed_and_across_a_kill_grow_the_same_bank_from_nothing() {
    let folder = small_sequence();
    assert!(!folder.run("check").stdout.contains("warning"));
    let scanned = scan(&folder, "");
    let is_root = |it: &&Value| it["method"] == "backprojection" && it["magnitude_type"] == "ML";
    assert_eq!(
        (scanned.len(), scanned.iter().filter(is_root).count()),
        (5, 2),
        "{scanned:?}"
    );
    assert_eq!(scan(&folder, ""), scanned);

    let replay = folder.replay("waveforms", 1000);
    assert_grows_as_a_scan(&folder.monitor(&[&replay], "--data-dir fast"), &scanned);

    let replay = folder.replay("waveforms", 60);
    let killed = folder.monitor(&[&replay], "");
    eventually(|| {
        (killed.get("/readyz").0 == 200)
            .then_some(())
            .ok_or(killed.output().stderr)
    });
    killed.logs("becomes a template");
    drop(killed);
    assert_grows_as_a_scan(&folder.monitor(&[&replay], ""), &scanned);
}

#[test]
fn a_mainshock_that_clips_everything_gives_one_event_and_an_alert() {
    let folder = mainshock();
    let replay = folder.replay("waveforms", 50);
    let monitor = folder.monitor(&[&replay], FELT);
    await_rest(&monitor);
    let types = await_alerts(&folder, &monitor, "data");
    assert!(
        types[0] == "magnitude" && types[1..].iter().all(|it| it == "revised"),
        "{types:?}"
    );
    assert!(monitor.output().stderr.contains("lower bound"));
    let [event] = &monitor.events()[..] else {
        panic!("{:?}", monitor.events())
    };
    let id = event["id"].as_str().unwrap();
    let shown = monitor.json(&format!("/api/v1/dashboard/events/{id}/evidence"));
    assert!(shown["evidence"]["channels"][0].is_object(), "{shown}");
    let found = |kind| {
        monitor.get(&format!(
            "/fdsnws/event/1/query?minmag=5&magtype={kind}&format=text"
        ))
    };
    assert!(found("ML").1.contains("|ML|"));
    assert_eq!(found("Mrel").0, 204);
}

#[test]
fn shaking_without_an_event_raises_one_alert_across_a_kill() {
    let folder = mainshock();
    let replay = folder.replay("waveforms", 200);
    let options = format!("{FELT} {TEMPLATES_ONLY}");
    let monitor = folder.monitor(&[&replay], &options);
    assert_eq!(await_alerts(&folder, &monitor, "data"), ["shaking"]);
    drop(monitor);

    let monitor = folder.monitor(&[&replay], &options);
    monitor.logs("Strong shaking at 2024-01-01 00:01:4");
    await_rest(&monitor);
    assert_eq!(
        monitor.json("/api/v1/channels")["monitor"]["shaking"][0]["clipped"],
        true
    );
    assert_eq!(alerts(&folder, "data").len(), 1);
}

/// Scans a reference set with `settings`, and returns the events and the published ones.
fn scan_reference(set: &str, settings: std::path::PathBuf) -> (Vec<Event>, Vec<KnownEvent>) {
    let folder = Folder::with_settings(settings);
    let mut command = folder.command("scan --format jsonl --data-dir data");
    let output = command
        .arg(reference(&format!("data/{set}/waveforms")))
        .output()
        .unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success() && !log.contains("Strong shaking"),
        "{log}"
    );
    let events = serde_json::Deserializer::from_slice(&output.stdout)
        .into_iter()
        .map(Result::unwrap);
    (events.collect(), ReferenceSet::open(set, &[]).published())
}

/// Each published event that has an event within `within_s` and 10 km, with the nearest in time.
fn recovered<'a>(
    published: &'a [KnownEvent],
    events: &'a [Event],
    within_s: f64,
) -> Vec<(&'a KnownEvent, &'a Event)> {
    let with_match = |known: &'a KnownEvent| {
        let apart_s = |event: &Event| event.time.seconds_since(known.time).abs();
        let near = events.iter().filter(|it| {
            apart_s(it) <= within_s && it.position().epicentral_km(&known.position) <= 10.0
        });
        Some((
            known,
            near.min_by(|a, b| apart_s(a).total_cmp(&apart_s(b)))?,
        ))
    };
    published.iter().filter_map(with_match).collect()
}

#[test]
#[ignore = "needs the reference data"]
fn a_scan_of_ridgecrest_without_a_catalogue_recovers_most_of_the_agencys_and_as_many_again() {
    let set = "ridgecrest-mainshock";
    let (events, published) =
        scan_reference(set, reference(&format!("data/{set}/no-catalog.toml")));
    let pairs = recovered(&published, &events, 2.0);
    let from = |magnitude| {
        pairs
            .iter()
            .filter(move |(known, _)| known.magnitude >= Some(magnitude))
    };
    let errors = from(2.5).filter_map(|(known, event)| Some(event.magnitude? - known.magnitude?));
    let close = errors.filter(|it| it.abs() <= 0.5).count();
    let large: Vec<_> = events
        .iter()
        .filter(|it| it.magnitude >= Some(5.0))
        .map(|it| (it.time, it.magnitude))
        .collect();
    println!(
        "Ridgecrest: {} events, {} of the 120, {} of the 51; {close} of {} magnitudes within 0.5; {large:?}",
        events.len(),
        pairs.len(),
        from(3.0).count(),
        from(2.5).count()
    );
    assert!(events.len() >= 250 && pairs.len() >= 102 && from(3.0).count() >= 42);
    assert!(10 * close >= 9 * from(2.5).count());
    assert!(large.iter().any(|it| it.1 >= Some(5.9)));
}

#[test]
#[ignore = "needs the reference data"]
fn a_scan_of_the_hinet_swarm_without_a_catalogue_recovers_120_of_the_140() {
    let folder = Folder::empty();
    let [stations, model] =
        ["stations", "model"].map(|name| reference(&format!("data/hinet-swarm/{name}.csv")));
    let settings = format!(
        "network = {{ stations = {stations:?}, velocity_model = {model:?} }}\ntemplates.promote = true"
    );
    folder.write("monitor.toml", &settings);
    let (events, published) = scan_reference("hinet-swarm", folder.path("monitor.toml"));
    let found: BTreeSet<_> = recovered(&published, &events, 1.0)
        .iter()
        .map(|(_, event)| &event.id)
        .collect();
    println!(
        "Hi-net: {} events, {} of the 140",
        events.len(),
        found.len()
    );
    assert!(found.len() >= 120);
}

#[test]
#[ignore = "needs the reference data"]
fn a_scan_of_the_hinet_swarm_grows_one_template_into_a_bank_that_recovers_twenty_more() {
    let folder = Folder::empty();
    let file = |name: &str| reference(&format!("data/hinet-swarm/{name}"));
    let rows = std::fs::read_to_string(file("catalog.csv")).unwrap();
    let rows = rows
        .lines()
        .filter(|row| row.starts_with("id,") || row.contains("03:24:13"));
    folder.write("catalog.csv", &rows.collect::<Vec<_>>().join("\n"));
    let mut settings = std::fs::read_to_string(file("monitor.toml")).unwrap();
    for name in ["stations.csv", "model.csv", "waveforms"] {
        settings = settings.replace(&format!("{name:?}"), &format!("{:?}", file(name)));
    }

    let [alone, grown] = [false, true].map(|promote| {
        let table = format!("[templates]\npromote = {promote}");
        folder.write("monitor.toml", &settings.replace("[templates]", &table));
        let (events, published) = scan_reference("hinet-swarm", folder.path("monitor.toml"));
        recovered(&published, &events, 0.5).len()
    });
    println!("Hi-net, one template: {alone} of the 140 alone, and {grown} with promotion");
    // The docs' 64 and 94. A template near a limit of promotion can go either way, and takes several
    // events with it.
    assert!(alone >= 62 && grown >= alone + 20);
}
