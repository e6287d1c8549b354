//! A monitor that keeps up by itself, with a mock agency and data centre.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::Value;

use crate::fdsn::{Mock, MockEvent};
use crate::relay::Relay;
use crate::support::{Folder, Process, difference, eventually, seconds};
use crate::{START_S, await_data_time, await_rest, data_time_s, scan, swarm};

const WITHOUT_TEMPLATES: &str =
    "[network]\nstations = 'stations.csv'\nvelocity_model = 'model.csv'\n";

/// The rows of a simulated catalogue.
fn listed(folder: &Folder, file: &str) -> Vec<MockEvent> {
    let event = |row: &str| {
        let cells: Vec<_> = row.split(',').collect();
        let [latitude, longitude, depth_km, magnitude] =
            [2, 3, 4, 5].map(|i| cells[i].parse().unwrap());
        MockEvent {
            id: cells[0].into(),
            time: cells[1].into(),
            latitude,
            longitude,
            depth_km,
            magnitude,
            picks: Vec::new(),
        }
    };
    folder.read(file).lines().skip(1).map(event).collect()
}

fn time_s(event: &MockEvent) -> f64 {
    seconds(&event.time.as_str().into())
}

/// The true earthquakes that `events` hold. Each event stands for the nearest within 0.5 s.
fn recovered(events: &[Value], truth: &[MockEvent]) -> BTreeSet<usize> {
    let times_s: Vec<_> = truth.iter().map(time_s).collect();
    let mut found = BTreeSet::new();
    for event in events {
        let apart_s = |i: usize| (times_s[i] - seconds(&event["time"])).abs();
        let near = (0..truth.len()).filter(|&i| apart_s(i) <= 0.5 && !found.contains(&i));
        found.extend(near.min_by(|&a, &b| apart_s(a).total_cmp(&apart_s(b))));
    }
    found
}

fn monitor(folder: &Folder, server: &str, options: &str) -> Process {
    folder.start(&format!(
        "run --set source.seedlink=['{server}'] --set http.listen=127.0.0.1:0 {options}"
    ))
}

#[test]
#[ignore = "takes long"]
fn a_late_agency_and_no_template_give_the_sequence_that_an_offline_scan_finds() {
    const DURATION_S: f64 = 3600.0;
    let folder = Folder::simulated(&format!(
        "--mainshock 6 --stations 6 --events-per-hour 200 --duration-s {DURATION_S}"
    ));
    let truth = listed(&folder, "truth.csv");
    let is_published =
        |it: &&MockEvent| it.magnitude >= 3.0 && time_s(it) + 330.0 < START_S + DURATION_S;
    let published: Vec<_> = truth.iter().filter(is_published).cloned().collect();
    folder.write("monitor.toml", WITHOUT_TEMPLATES);

    let (agency, replay) = (Mock::start(), folder.replay("waveforms", 400));
    let options = format!(
        "--set agency.url={} --set agency.poll_s=0.1 --set agency.min_magnitude=3",
        agency.url()
    );
    let monitor = folder.monitor(&[&replay], &options);
    for (count, event) in (1..).zip(&published) {
        await_data_time(&monitor, time_s(event) + 300.0);
        agency.set_events(published[..count].to_vec());
    }
    let templates = || {
        monitor.json("/api/v1/templates?state=all")["templates"]
            .as_array()
            .unwrap()
            .len()
    };
    eventually(|| {
        (templates() == published.len())
            .then_some(())
            .ok_or(monitor.output().stderr)
    });
    await_rest(&monitor);
    let events = monitor.events();

    let row = |it: &MockEvent| {
        format!(
            "{},{},{},{},{},{}\n",
            it.id, it.time, it.latitude, it.longitude, it.depth_km, it.magnitude
        )
    };
    let rows: String = published.iter().map(row).collect();
    folder.write(
        "agency.csv",
        &format!("id,time,latitude,longitude,depth_km,magnitude\n{rows}"),
    );
    let inputs = "--set templates.catalog=agency.csv --set templates.waveforms=['waveforms']";
    let (offline, live) = (
        recovered(&scan(&folder, inputs), &truth),
        recovered(&events, &truth),
    );
    let (shared, wrong) = (
        offline.intersection(&live).count(),
        events.len() - live.len(),
    );
    let backfilled = events.iter().filter(|it| it["backfilled"] == true).count();
    println!(
        "{} true, {} published, {} events ({backfilled} backfilled), {shared} of the scan's {}, {wrong} false or duplicate",
        truth.len(),
        published.len(),
        events.len(),
        offline.len()
    );
    assert!(events.len() >= 5 * published.len() && backfilled > 0);
    assert!(shared * 10 >= offline.len() * 9 && wrong * 100 < events.len());
    for theirs in &published {
        let linked = events.iter().filter(|it| it["catalog_id"] == *theirs.id);
        assert_eq!(linked.count(), 1, "{theirs:?}");
    }
}

#[test]
fn an_agencys_templates_come_from_a_data_centre_and_follow_its_revisions_through_outages() {
    let folder = swarm(600);
    let (mut theirs, expected) = (listed(&folder, "catalog.csv"), scan(&folder, "waveforms"));
    folder.write("monitor.toml", WITHOUT_TEMPLATES);
    let (agency, centre) = (Mock::start(), Mock::start());
    agency.set_events(theirs.clone());
    centre.set_waveforms(folder.path("templates"));
    centre.set_outage(true);
    let replay = folder.replay("waveforms", 200);
    let monitor = folder.monitor(&[&replay], &format!(
        "--set agency.url={} --set agency.poll_s=0.1 --set data_center.url={} --set data_center.fill_after_s=0.2",
        agency.url(), centre.url()
    ));
    await_data_time(&monitor, START_S + 580.0);
    assert!(monitor.json("/api/v1/templates")["templates"][0].is_null());
    centre.set_outage(false);
    await_rest(&monitor);
    let of = |template: &str| -> Vec<Value> {
        let events = monitor.events().into_iter();
        events
            .filter(|it| it["template"] == template && it["method"] != "catalog")
            .collect()
    };
    let found: usize = theirs.iter().map(|it| of(&it.id).len()).sum();
    assert!(
        found * 10 >= expected.len() * 9,
        "{found} of {}",
        expected.len()
    );
    assert_eq!(monitor.events().len(), found + theirs.len());

    let (before, deleted) = (of(&theirs[0].id), theirs.pop().unwrap());
    theirs[0].magnitude += 0.5;
    agency.set_events(theirs.clone());
    monitor.logs("the agency has deleted");
    await_rest(&monitor);
    let retired = monitor.json("/api/v1/templates?state=retired");
    assert_eq!(retired["templates"][0]["id"], deleted.id);
    let after = monitor.json(&format!(
        "/api/v1/events/{}",
        before[0]["id"].as_str().unwrap()
    ));
    let larger = after["magnitude"].as_f64().unwrap() - before[0]["magnitude"].as_f64().unwrap();
    assert!((larger - 0.5).abs() < 0.02, "{larger}");
    assert_eq!(monitor.events().len(), found + theirs.len());
}

#[test]
#[ignore = "takes long"]
fn a_two_hour_outage_is_filled_from_the_data_centre() {
    const SPEED: f64 = 800.0;
    let folder = Folder::simulated(
        "--stations 4 --templates 3 --radius-km 0.5 --events-per-hour 30 --duration-s 11000",
    );
    let centre = Mock::start();
    centre.set_waveforms(folder.path("waveforms"));
    let replay = folder.start(&format!(
        "replay waveforms --listen 127.0.0.1:0 --speed {SPEED} --buffer 1800"
    ));
    let link = Relay::to(replay.address());
    let options = format!(
        "--set data_center.url={} --set data_center.fill_after_s=0.5 --set source.link.max_reconnect_s=0.1",
        centre.url()
    );
    let monitor = monitor(&folder, &link.address, &options);
    await_data_time(&monitor, START_S + 900.0);
    link.cut();
    std::thread::sleep(Duration::from_secs_f64(7200.0 / SPEED));
    let cut_s = data_time_s(&monitor);
    link.mend();

    let undisturbed = scan(&folder, "waveforms");
    eventually(|| {
        difference(&monitor.events(), &undisturbed).map_err(|it| it + &monitor.output().stderr)
    });
    let backfilled = monitor
        .events()
        .into_iter()
        .filter(|it| it["backfilled"] == true);
    let times_s: Vec<_> = backfilled.map(|it| seconds(&it["time"])).collect();
    println!(
        "{} of {} events were in the hole",
        times_s.len(),
        undisturbed.len()
    );
    assert!(times_s.last().is_some_and(|last_s| last_s - cut_s > 3600.0));
}

#[test]
fn a_late_station_delays_nothing_and_then_revises_the_events() {
    let folder = swarm(600);
    let whole = scan(&folder, "waveforms");
    std::fs::create_dir(folder.path("slow")).unwrap();
    for code in ["HHE", "HHN", "HHZ"] {
        let [from, to] =
            ["waveforms", "slow"].map(|it| folder.path(&format!("{it}/XX.S001..{code}.mseed")));
        std::fs::rename(from, to).unwrap();
    }
    let [prompt, slow] = ["waveforms", "slow"].map(|it| folder.replay(it, 300));
    let link = Relay::to(slow.address());
    link.cut();
    let servers = format!("{}','{}", prompt.address(), link.address);
    let monitor = monitor(
        &folder,
        &servers,
        "--set source.max_wait_s=1 --set source.link.max_reconnect_s=0.1",
    );
    await_data_time(&monitor, START_S + 580.0);
    await_rest(&monitor);
    let early = monitor.events();
    assert!(
        early.len() * 2 > whole.len()
            && early
                .iter()
                .all(|it| it["status"] == "final" && it["stations"] == 3)
    );

    link.mend();
    eventually(|| {
        difference(&monitor.events(), &whole).map_err(|it| it + &monitor.output().stderr)
    });
    for event in early {
        let revised = monitor.json(&format!("/api/v1/events/{}", event["id"].as_str().unwrap()));
        assert!(
            revised["stations"] == 4 && revised["backfilled"].is_null(),
            "{revised}"
        );
    }
}

#[test]
fn stations_a_catalogue_and_two_addresses_are_enough_to_monitor() {
    let folder = swarm(300);
    let (expected, centre) = (scan(&folder, "waveforms"), Mock::start());
    centre.set_waveforms(folder.path("templates"));
    let (replay, own) = (folder.replay("waveforms", 200), Folder::empty());
    for file in ["stations.csv", "catalog.csv", "picks.csv"] {
        own.write(file, &folder.read(file));
    }
    own.run(&format!(
        "init --seedlink {} --data-center {}",
        replay.address(),
        centre.url()
    ));
    let monitor = own.start("run --set http.listen=127.0.0.1:0");
    eventually(|| {
        let has_most = monitor.events().len() * 10 >= expected.len() * 9;
        has_most
            .then_some(())
            .ok_or_else(|| monitor.output().stderr)
    });
}
