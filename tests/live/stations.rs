//! Changing the stations and the settings of a running monitor.

use serde_json::{Value, json};

use crate::support::{Folder, Process, eventually, seconds};
use crate::{START_S, await_data_time, data_time_s, swarm};

const TOKEN: &str = "a-token-for-the-tests";
/// Every detection that is clear enough becomes a template.
pub const PROMOTE: &str = "--set templates.promote=true --set promotion.max_cc=0.999 --set promotion.max_templates=1000 --set backfill.hours=0";

/// A network whose fifth station was installed after the templates, and is not yet listed. Also
/// returns the station file that lists it.
pub fn deployment() -> (Folder, String) {
    let folder = Folder::simulated(
        "--stations 5 --templates 2 --radius-km 0.5 --events-per-hour 120 --duration-s 2400",
    );
    for code in ["HHE", "HHN", "HHZ"] {
        std::fs::remove_file(folder.path(&format!("templates/XX.S005..{code}.mseed"))).unwrap();
    }
    let all = folder.read("stations.csv");
    let earlier: Vec<_> = all.lines().filter(|row| !row.contains("S005")).collect();
    folder.write("stations.csv", &earlier.join("\n"));
    (folder, all)
}

/// Lists the fifth station, and waits until a promoted template has detected with it.
pub fn add_station(folder: &Folder, stations: &str, monitor: &Process, data_dir: &str) {
    let archived = folder.path(data_dir).join("archive/2024/XX/S005");
    await_data_time(monitor, START_S + 100.0);
    assert!(!archived.exists());
    folder.write("stations.csv", stations);
    monitor.logs("XX.S005 added");
    let added_s = data_time_s(monitor);
    let log = || monitor.output().stderr;
    eventually(|| archived.exists().then_some(()).ok_or_else(log));
    // The template of a faint event rightly leaves out the stations that did not record it well.
    eventually(|| {
        let bank = monitor.json("/api/v1/templates")["templates"].take();
        let is_later = |it: &&Value| {
            it["source"] == "promoted" && seconds(&it["time"]) > added_s && it["stations"] == 5
        };
        bank.as_array()
            .unwrap()
            .iter()
            .find(is_later)
            .cloned()
            .ok_or_else(|| format!("{bank}"))
    });

    eventually(|| {
        monitor
            .events()
            .iter()
            .any(|it| it["stations"] == 5)
            .then_some(())
            .ok_or_else(log)
    });
    // The templates that were there came out the same, and were left running.
    assert!(
        log()
            .lines()
            .filter(|it| it.contains(" added and "))
            .all(|it| it.ends_with("and 0 removed")),
        "{}",
        log()
    );
    assert!(monitor.get("/api/v1/dashboard").1.contains("XX.S005"));
}

#[test]
fn a_station_added_while_running_is_archived_and_joins_the_promoted_templates() {
    let (folder, stations) = deployment();
    let replay = folder.replay("waveforms", 60);
    let monitor = folder.monitor(&[&replay], PROMOTE);
    add_station(&folder, &stations, &monitor, "data");
}

#[test]
fn a_listed_station_without_templates_is_archived_and_joins_a_template_made_of_an_event() {
    let (folder, stations) = deployment();
    folder.write("stations.csv", &stations);
    let replay = folder.replay("waveforms", 150);
    let monitor = folder.monitor(&[&replay], &format!("--set http.token={TOKEN}"));
    await_data_time(&monitor, START_S + 400.0);
    let size = |event: &Value| event["magnitude"].as_f64().unwrap();
    let finals = monitor
        .events()
        .into_iter()
        .filter(|it| it["status"] == "final");
    let largest = finals.max_by(|a, b| size(a).total_cmp(&size(b))).unwrap();
    assert_eq!(largest["stations"], 4);
    let request = json!({"event": largest["id"]}).to_string();
    assert_eq!(
        monitor.send("POST", "/api/v1/templates", TOKEN, &request).0,
        202
    );
    eventually(|| {
        let bank = monitor.json("/api/v1/templates")["templates"].take();
        let has_all = |it: &Value| it["id"] == largest["id"] && it["stations"] == 5;
        bank.as_array()
            .unwrap()
            .iter()
            .any(has_all)
            .then_some(())
            .ok_or(format!("{bank}"))
    });
}

#[test]
fn sighup_reads_the_files_again_and_a_bad_one_changes_nothing() {
    let folder = swarm(1200);
    let replay = folder.replay("waveforms", 60);
    let monitor = folder.monitor(&[&replay], "");
    await_data_time(&monitor, START_S + 30.0);
    monitor.signal("HUP");
    monitor.logs("the stations have not changed");
    monitor.logs("no setting has changed");

    let stations = folder.read("stations.csv");
    folder.write("stations.csv", "not,a\nstation,\"file");
    assert!(
        monitor
            .logs("the stations stay as they were")
            .contains("stations.csv")
    );
    let settings = folder.read("monitor.toml");
    folder.write(
        "monitor.toml",
        &format!("{settings}\n[archive]\ndays = 3.5\n"),
    );
    assert_eq!(
        monitor.logs("these changes need a restart: "),
        "archive.days"
    );
    folder.write(
        "monitor.toml",
        &format!("{settings}\n[archive]\ndais = 3.5\n"),
    );
    assert!(
        monitor
            .logs("a restart would fail")
            .contains("archive.dais")
    );

    let await_event = |stations: u32| {
        let since_s = data_time_s(&monitor);
        let is_new = |it: &Value| {
            seconds(&it["time"]) > since_s && it["stations"] == stations && it["status"] == "final"
        };
        eventually(|| {
            monitor
                .events()
                .iter()
                .any(is_new)
                .then_some(())
                .ok_or_else(|| monitor.output().stderr)
        });
    };
    await_event(4);
    let fewer: Vec<_> = stations
        .lines()
        .filter(|row| !row.contains("S004"))
        .collect();
    folder.write("stations.csv", &fewer.join("\n"));
    monitor.logs("XX.S004 removed");
    await_event(3);
    monitor.stop();
}
