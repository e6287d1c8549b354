//! What each command prints, and how it exits.
#![cfg(unix)]

#[path = "support/fdsn.rs"]
pub mod fdsn;
pub mod support;

use std::fs;
use std::process::Command;

use aftermatch_core::Time;
use aftermatch_formats::waveform::{Archive, miniseed};

use fdsn::{Mock, MockChannel};
use support::{Folder, Process, eventually, seconds};

fn data_set() -> Folder {
    Folder::simulated("--stations 4 --templates 3 --duration-s 300 --events-per-hour 120")
}

#[track_caller]
fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn bad_usage_or_settings_exit_with_2_and_bad_input_with_1() {
    let folder = data_set();
    for (status, arguments, named) in [
        (2, "run", "source.seedlink"),
        (2, "run --role detect --shard 0/2", "[cluster]"),
        (2, "run --role chief", "--role"),
        (2, "run --set source.link.max_version=2", "source.link"),
        (2, "check --connect", "source.seedlink"),
        (2, "check --set grid.radius=1", "grid.radius_km"),
        (2, "serve -c absent.toml", "aftermatch init"),
        (2, "templates", "build"),
        (2, "demo --listen nowhere", "--listen"),
        (2, "init -c new.toml --seedlink a:b", "host:port"),
        (1, "init -c new.toml --picks absent.csv", "absent.csv"),
        (1, "check --set network.stations=model.csv", "model.csv"),
        (1, "check --set templates.min_snr=1e5", "min_snr"),
        (1, "templates build --set templates.min_snr=1e5", "nothing"),
    ] {
        let output = folder.exits(status, arguments);
        assert_says(&(output.stderr + &output.stdout), &[named]);
    }
    assert!(!folder.path("new.toml").exists());
}

#[test]
fn init_finds_the_inputs_by_content_and_never_overwrites() {
    let folder = data_set();
    let (old, expected) = (folder.read("monitor.toml"), folder.run("check").stdout);
    assert_says(&folder.exits(1, "init").stderr, &["exists already"]);
    assert_eq!(folder.read("monitor.toml"), old);

    fs::remove_file(folder.path("monitor.toml")).unwrap();
    fs::rename(folder.path("stations.csv"), folder.path("it's.txt")).unwrap();
    let said = folder.run("init").stdout;
    assert_says(&said, &["it's.txt", "picks.csv", "aftermatch check"]);
    assert_eq!(folder.run("check").stdout, expected);
}

#[test]
fn init_writes_paths_that_hold_from_the_files_folder_and_says_what_it_lacks() {
    let folder = data_set();
    fs::create_dir(folder.path("site")).unwrap();
    let said = folder.run("init -c site/bare.toml").stdout;
    assert_says(&said, &["not found"]);
    let refusal = folder.exits(2, "check -c site/bare.toml").stderr;
    assert_says(&refusal, &["network.stations"]);

    folder.run(
        "init -c site/full.toml --stations stations.csv --catalog catalog.csv \
         --waveforms templates --seedlink 127.0.0.1:1",
    );
    let checked = folder.run("check -c site/full.toml").stdout;
    assert_says(&checked, &["3 templates", "127.0.0.1:1"]);
}

#[test]
fn scan_names_the_channels_of_the_templates_that_had_no_data() {
    let folder = data_set();
    std::fs::remove_file(folder.path("waveforms/XX.S002..HHN.mseed")).unwrap();
    assert_says(
        &folder.run("scan waveforms").stderr,
        &["1 of the 12 channels that the templates use had no data: XX.S002..HHN"],
    );
}

#[test]
fn stored_templates_are_corrected_by_a_later_stations_file_without_their_waveforms() {
    let folder = data_set();
    let magnitudes = |options: &str| -> Vec<f64> {
        let events = folder
            .run(&format!("scan waveforms --format jsonl {options}"))
            .json_lines();
        events
            .iter()
            .map(|it| it["magnitude"].as_f64().unwrap())
            .collect()
    };
    let before = magnitudes("--data-dir plain");
    folder.run("templates build");
    std::fs::remove_dir_all(folder.path("templates")).unwrap();
    // The same counts, at a tenth of the gain, are ten times the motion.
    let stations = folder.read("stations.csv");
    let (header, rows) = stations.split_once('\n').unwrap();
    let visit = "2023-12-31T23:00:00Z";
    let epochs = |row: &str| format!("{row},,{visit},1e9\n{row},{visit},,1e8\n");
    let rows: String = rows.lines().map(epochs).collect();
    folder.write(
        "stations.csv",
        &format!("{header},start,end,sensitivity\n{rows}"),
    );
    let after = magnitudes("");
    assert!(!before.is_empty() && after.len() == before.len());
    assert!(
        after
            .iter()
            .zip(before)
            .all(|(after, before)| (after - before - 1.0).abs() < 0.011)
    );
}

#[test]
fn check_names_what_is_skipped_and_near_misses_and_stores_nothing() {
    let folder = data_set();
    let renamed = folder.read("stations.csv").replace("XX,S004", "YY,S004");
    folder.write("stations.csv", &renamed);
    let unrecorded = "lost,2020-01-01T00:00:00Z,42.5,13.25,8,2\n";
    folder.write("catalog.csv", &(folder.read("catalog.csv") + unrecorded));
    let options = "--set grid.radius_km=1 --set grid.step_km=0.25 --set source.max_wait_s=12";
    assert_says(
        &folder.run(&format!("check {options}")).stdout,
        &[
            "event lost: no waveforms at its time",
            r#"add "XX.S004" = "YY.S004" to network.aliases"#,
            "3 templates on 9 channels of 3 stations",
            "within 1 km of each template, in steps of 0.25 km",
            "up to 12 s",
            "a change of gain cannot be corrected, since there is no sensitivity for any channel",
        ],
    );
    assert!(!folder.path("data").exists());
}

#[test]
fn check_contacts_servers_only_when_asked() {
    let folder = data_set();
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    silent.set_nonblocking(true).unwrap();
    let with = |server: String| format!("check --set source.seedlink=['{server}']");
    let check = with(silent.local_addr().unwrap().to_string());
    folder.run(&check);
    assert!(silent.accept().is_err());
    let output = folder.exits(1, &format!("{check} --connect --set source.max_wait_s=0.2"));
    assert_says(&output.stdout, &["0 of 12", "XX.S001..HHZ sent nothing"]);

    let replay = folder.replay("waveforms", 100);
    let output = folder.run(&format!("{} --connect", with(replay.address())));
    assert_says(&output.stdout, &["12 of 12 channels"]);
}

#[test]
fn built_templates_are_listed_and_outlive_their_waveforms() {
    let folder = data_set();
    assert_says(&folder.run("templates list").stderr, &["templates build"]);
    assert_says(&folder.run("templates build").stdout, &["3 templates"]);
    let listed = folder.run("templates list --format jsonl").json_lines();
    let ids: Vec<_> = listed.iter().map(|it| it["id"].clone()).collect();
    assert_eq!(ids, ["t000001", "t000002", "t000003"]);
    assert_eq!(folder.run("templates list").stdout.lines().count(), 4);

    fs::remove_dir_all(folder.path("templates")).unwrap();
    assert_says(&folder.run("check").stdout, &["3 templates", "stored"]);
    assert_says(&folder.run("templates build").stdout, &["3 templates"]);
    folder.exits(1, "templates build --force");
}

#[test]
fn serve_needs_only_the_store() {
    let folder = data_set();
    let scanned = folder.run("scan waveforms --format jsonl").json_lines();
    folder.write("monitor.toml", "[http]\nlisten = '127.0.0.1:0'");
    let server = folder.start("serve");
    assert!(!scanned.is_empty() && server.events() == scanned);
    assert_eq!(server.get("/readyz").0, 200);
    server.stop();
}

#[test]
fn the_demo_shows_todays_events_and_leaves_no_file() {
    let folder = Folder::empty();
    let mut command = folder.command("demo --listen 127.0.0.1:0");
    command.env("TMPDIR", folder.path(""));
    let demo = Process::spawn(command);
    let event = eventually(|| demo.events().pop().ok_or(demo.output().stderr));
    let now_s = jiff::Timestamp::now().as_second() as f64;
    assert!((0.0..3600.0).contains(&(now_s - seconds(&event["time"]))));
    let url = format!("http://{}/", demo.address());
    assert_says(&demo.stop().stdout, &[&url, event["id"].as_str().unwrap()]);
    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 0);
}

#[test]
fn a_thinned_bank_still_finds_the_earthquakes() {
    let folder = Folder::simulated("--stations 5 --templates 12 --radius-km 0.5 --duration-s 600");
    let ranked = folder.run("templates rank").stdout;
    let represents = |row: &str| row.rsplit(',').next().unwrap().parse::<u32>().unwrap();
    let counts: Vec<_> = ranked.lines().skip(1).map(represents).collect();
    assert!(counts.len() == 12 && counts[0] > 0 && counts.is_sorted_by(|a, b| a >= b));

    let masters = folder.run("templates thin").stdout;
    assert!((2..6).contains(&masters.lines().count()), "{masters}");
    folder.write("masters.csv", &masters);
    let scan = "scan waveforms --format jsonl --set templates.masters=masters.csv";
    let events = folder.run(scan).json_lines();
    assert_eq!(events.len(), folder.read("truth.csv").lines().count() - 1);
    assert!(
        events
            .iter()
            .all(|event| masters.contains(event["template"].as_str().unwrap()))
    );
    folder.write("masters.csv", &folder.read("truth.csv"));
    assert_says(
        &folder.exits(1, scan).stderr,
        &["masters.csv", "not in templates.catalog"],
    );
}

#[test]
fn calibrate_prints_settings_that_can_be_used_and_stores_no_event() {
    let folder = Folder::simulated("--stations 4 --templates 2 --duration-s 1800");
    let proposed = folder
        .run("calibrate waveforms --per-day 0.1 --set grid.radius_km=0.5")
        .stdout;
    assert_says(
        &proposed,
        &[
            "2 time-reversed templates",
            "0.50 hours",
            "false_alarms_per_day = 0.1",
        ],
    );
    let scale: f64 = proposed
        .rsplit("= ")
        .next()
        .unwrap()
        .trim()
        .parse()
        .unwrap();
    assert!(
        (1.0..1.1).contains(&scale),
        "the noise is Gaussian: {proposed}"
    );
    folder.write("monitor.toml", &(folder.read("monitor.toml") + &proposed));
    let exported = folder.run("export --format jsonl").json_lines();
    assert!(
        exported
            .iter()
            .all(|event| event["id"] == event["catalog_id"])
    );
    let brief = Folder::simulated("--stations 4 --templates 2 --duration-s 20");
    assert_says(
        &brief.exits(1, "calibrate waveforms").stderr,
        &["too little"],
    );
}

#[test]
fn capacity_needs_no_settings_file() {
    let output = Folder::empty().run("capacity --set grid.radius_km=0 --set templates.phases=['S'] --set detection.methods=['matched-filter']");
    assert_says(
        &output.stdout,
        &["simulated template", "30 windows", "within 2 s"],
    );
}

#[test]
fn init_sets_up_from_a_data_centre_with_a_seismometer_and_an_accelerometer_at_a_station() {
    let (folder, mock) = (Folder::empty(), Mock::start());
    let init = |place: &str| format!("init --data-center {} --latitude {place}", mock.url());
    let fiji = init("-17 --longitude -179.95 --radius-km 40");
    assert_says(&folder.exits(1, &fiji).stderr, &["no running seismometer"]);
    assert_says(&folder.exits(2, &init("-17")).stderr, &["--radius-km"]);
    assert_says(
        &folder
            .exits(2, &init("97 --longitude 0 --radius-km 9"))
            .stderr,
        &["latitude"],
    );
    let channels = [
        ("XX.A..HNZ", 179.9),
        ("XX.A.00.BHZ", 179.9),
        ("XX.A.00.HHZ", 179.9),
        ("XX.B..HNZ", -179.9),
        ("XX.C..HHZ", 170.0),
    ];
    let channel = |(id, longitude): (&str, f64)| MockChannel {
        id: id.into(),
        latitude: -17.0,
        longitude,
        elevation_m: 12.0,
    };
    mock.set_stations(channels.map(channel).into());
    mock.script(503, &[], b"");
    assert_says(&folder.exits(1, &fiji).stderr, &["fdsnws-station", "503"]);
    assert_eq!(fs::read_dir(folder.path("")).unwrap().count(), 0);

    assert_says(&folder.run(&fiji).stdout, &["2 stations", "0 earthquakes"]);
    let stations = folder.read("stations.csv");
    let rows = [
        "XX,A,,HNZ,-17,179.9,12.0,2000-01-01T00:00:00.000000Z,",
        "XX,A,00,HHZ,-17,179.9,12.0,2000-01-01T00:00:00.000000Z,",
        "XX,B,,HNZ,-17,-179.9,12.0,2000-01-01T00:00:00.000000Z,",
    ];
    assert!(stations.lines().skip(1).eq(rows), "{stations}");
    let settings: toml::Table = folder.read("monitor.toml").parse().unwrap();
    let agency = format!(
        "url = '{}'\nlatitude = -17.0\nlongitude = -179.95\nradius_km = 40.0",
        mock.url()
    );
    assert_eq!(
        settings["agency"].as_table(),
        Some(&agency.parse().unwrap())
    );
    assert_eq!(settings["data_center"]["url"], settings["agency"]["url"]);
    assert!(settings["grid"].as_table().unwrap().is_empty());
    folder.run("check");
    assert_says(
        &folder.exits(1, &format!("{fiji} -c other.toml")).stderr,
        &["stations.csv exists already"],
    );
}

#[test]
fn a_backup_opens_as_a_data_folder_and_a_disk_that_fills_loses_nothing() {
    let folder = data_set();
    assert_says(&folder.exits(1, "backup copy").stderr, &["no store here"]);
    folder.run("templates build");
    let listed = folder.run("templates list").stdout;
    // No file may pass 50 kB or so, and a write beyond that fails as on a full disk.
    for arguments in [
        "backup copy",
        "templates build --force --set templates.max_stations=3",
    ] {
        let mut command = Command::new("sh");
        command.current_dir(folder.path("")).args([
            "-c",
            &format!("trap '' XFSZ; ulimit -f 80; exec \"$0\" {arguments}"),
        ]);
        command.arg(env!("CARGO_BIN_EXE_aftermatch"));
        assert_says(&Process::spawn(command).exits(1).stderr, &["free space"]);
    }
    assert!(!folder.path("copy").exists());

    assert_says(&folder.run("backup copy").stdout, &["--data-dir copy"]);
    assert_says(&folder.exits(1, "backup copy").stderr, &["not empty"]);
    fs::remove_dir_all(folder.path("data")).unwrap();
    assert_eq!(folder.run("templates list --data-dir copy").stdout, listed);
}

#[test]
fn imported_detectors_are_cut_from_raw_data_and_nothing_is_overwritten() {
    let folder = data_set();
    let catalog = folder.read("catalog.csv");
    let row: Vec<_> = catalog.lines().nth(1).unwrap().split(',').collect();
    let values = ["time", "latitude", "longitude", "depth"]
        .iter()
        .zip(&row[1..]);
    let origin: String = values
        .map(|(name, value)| format!("<{name}><value>{value}</value></{name}>"))
        .collect();
    let events = format!(
        "<seiscomp><EventParameters><origin publicID='Origin/a'>{origin}</origin></EventParameters></seiscomp>"
    );
    folder.write("events.scml", &events);
    let detectors = r#"[{"originId": "Origin/a", "filter": "BW(4,3,9)", "triggerOnThreshold": -0.5,
        "streams": [{"waveformId": "XX.S001..HHZ"}, {"waveformId": "XX.S003..HHZ"}, {"waveformId": "XX.GONE..HHZ"}]}]"#;
    folder.write("templates.json", &detectors.replace("XX.GONE", "XX.S004"));
    let import = "import scdetect templates.json --catalog events.scml --stations stations.csv --waveforms templates";
    let said = folder.run(import).stdout;
    assert_says(
        &said,
        &["[[3.0, 9.0]]", "detection.min_cc was left at its default"],
    );
    let built = folder
        .run("templates build -c imported/monitor.toml")
        .stdout;
    assert_says(&built, &["on 3 channels of 3 stations"]);

    folder.write("templates.json", detectors);
    fs::remove_file(folder.path("imported/stations.csv")).unwrap();
    assert_says(
        &folder.exits(1, import).stderr,
        &["catalog.csv", "nothing was written"],
    );
    assert!(!folder.path("imported/stations.csv").exists());
    assert_says(
        &folder.run(&format!("{import} --out new")).stdout,
        &["lacks XX.GONE..HHZ"],
    );
}

#[test]
fn scan_tells_of_strong_shaking_that_its_methods_make_no_event_of() {
    let folder = data_set();
    let scan = "scan waveforms --set detection.methods=['match-locate']";
    assert!(!folder.run(scan).stderr.contains("shaking"));
    for entry in fs::read_dir(folder.path("waveforms")).unwrap() {
        let file = entry.unwrap().path();
        let archive = Archive::open(std::slice::from_ref(&file)).unwrap();
        let mut segment = archive
            .read(&archive.channels()[0], Time::MIN, Time::MAX)
            .unwrap()
            .remove(0);
        let from = (40.0 * segment.rate_hz) as usize;
        segment.samples[from..].fill(8e6);
        fs::write(file, miniseed::encode(&segment, 512).unwrap().concat()).unwrap();
    }
    assert_says(
        &folder.run(scan).stderr,
        &["Strong shaking at", "without one"],
    );
}
