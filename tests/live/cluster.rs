//! The roles of a cluster, around a real NATS server on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde_json::{Value, json};

use crate::no_catalog;
use crate::support::{
    Folder, Follower, PATIENCE, Process, difference, eventually, mirror, reference, seconds,
};
use crate::{START_S, await_data_time, await_rest, data_time_s, scan, stations, swarm};

struct Cluster<'a> {
    folder: &'a Folder,
    nats: Option<Process>,
    address: String,
    /// For every role.
    options: String,
}

impl<'a> Cluster<'a> {
    /// `flags` are the NATS server's.
    fn new(folder: &'a Folder, flags: &str, options: &str) -> Self {
        let nats = start_nats(folder, "-1", flags);
        let address = nats.logs("Listening for client connections on ");
        Self {
            options: format!(
                "--set cluster.nats=['nats://{address}'] --set cluster.max_gb=0.2 --set processing.threads=1 {options}"
            ),
            folder,
            nats: Some(nats),
            address,
        }
    }

    fn restart_nats(&mut self) {
        self.nats = None;
        std::thread::sleep(Duration::from_secs(1));
        self.nats = Some(start_nats(
            self.folder,
            self.address.rsplit(':').next().unwrap(),
            "",
        ));
    }

    fn ingest(&self, replay: &Process) -> Process {
        let source = format!("--set source.seedlink=['{}']", replay.address());
        self.folder
            .start(&format!("run --role ingest {source} {}", self.options))
    }

    /// It is given no file but the settings, and no folder.
    fn detect(&self, shard: &str) -> Process {
        let absent =
            "--set network.stations=absent --set templates.catalog=absent --data-dir absent";
        self.folder.start(&format!(
            "run --role detect --shard {shard} {absent} {}",
            self.options
        ))
    }

    fn catalog(&self, shards: u32) -> Process {
        let own =
            format!("--data-dir live --set cluster.shards={shards} --set http.listen=127.0.0.1:0");
        let catalog = self
            .folder
            .start(&format!("run --role catalog {own} {}", self.options));
        catalog.logs("the bank is on NATS");
        catalog
    }
}

fn start_nats(folder: &Folder, port: &str, flags: &str) -> Process {
    let mut command = Command::new("nats-server");
    command.args(["-js", "-a", "127.0.0.1", "-p", port, "-sd", "nats"]);
    command
        .args(flags.split_whitespace())
        .current_dir(folder.path(""));
    let server = Process::spawn(command);
    server.logs("Server is ready");
    server
}

#[track_caller]
fn assert_ends_with(catalog: &Process, expected: &[Value]) {
    eventually(|| {
        difference(&catalog.events(), expected).map_err(|it| it + &catalog.output().stderr)
    });
    let templates = |events: &[Value]| -> Vec<Value> {
        events.iter().map(|it| it["template"].clone()).collect()
    };
    assert_eq!(templates(&catalog.events()), templates(expected));
}

/// The swarm through one ingest, three shards and a catalog. `disturb` is called with the number of
/// each of six moments, and may replace any process.
fn assert_hinet_equals_one_process(
    speed: u32,
    disturb: impl Fn(usize, &mut Cluster, &mut Vec<Process>, &Process),
) {
    let folder = Folder::with_settings(reference("data/hinet-swarm/monitor.toml"));
    let expected = scan(&folder, "");
    let replay = folder.replay(reference("data/hinet-swarm/waveforms"), speed);
    let mut cluster = Cluster::new(&folder, "", "");
    let mut roles = Vec::from(["0/3", "1/3", "2/3"].map(|shard| cluster.detect(shard)));
    roles.extend([cluster.ingest(&replay), cluster.catalog(3)]);
    let [first_s, last_s] =
        [expected.first(), expected.last()].map(|it| seconds(&it.unwrap()["time"]));
    for moment in 0..6 {
        await_data_time(
            &roles[4],
            first_s + (last_s - first_s) * (moment + 1) as f64 / 8.0,
        );
        let left_s = last_s - data_time_s(&roles[4]);
        println!("moment {moment}: {left_s:.0} s of the swarm to go");
        disturb(moment, &mut cluster, &mut roles, &replay);
    }
    assert_ends_with(&roles[4], &expected);
    let mut follower = Follower::default();
    follower.follow(&roles[4]);
    follower.catch_up(&roles[4]);
    difference(&mirror(&follower.changes), &expected).unwrap();
    assert!(
        follower
            .changes
            .iter()
            .all(|it| it["event"]["backfilled"].is_null())
    );
    assert!(!folder.path("absent").exists());
}

#[test]
#[ignore = "needs the reference data and nats-server"]
fn the_hinet_swarm_through_three_shards_gives_the_catalogue_of_one_process() {
    assert_hinet_equals_one_process(300, |_, _, _, _| {});
}

#[test]
#[ignore = "needs the reference data and nats-server"]
fn it_still_does_when_each_role_and_then_the_broker_is_killed() {
    assert_hinet_equals_one_process(30, |moment, cluster, roles, replay| {
        if moment == 5 {
            assert!(!roles[3].output().stderr.contains("the data has stopped"));
            return cluster.restart_nats();
        }
        drop(roles.remove(moment));
        std::thread::sleep(Duration::from_millis(300));
        let restarted = match moment {
            3 => cluster.ingest(replay),
            4 => cluster.catalog(3),
            shard => cluster.detect(&format!("{shard}/3")),
        };
        roles.insert(moment, restarted);
    });
}

#[track_caller]
fn await_final_after(catalog: &Process, time_s: f64) {
    let is_late = |it: &Value| it["status"] == "final" && seconds(&it["time"]) > time_s;
    eventually(|| {
        catalog
            .events()
            .iter()
            .any(is_late)
            .then_some(())
            .ok_or(catalog.output().stderr)
    });
}

/// Enough templates that every shard has some.
fn spread_swarm(options: &str) -> (Folder, Vec<Value>) {
    let folder = Folder::simulated(
        "--stations 4 --templates 10 --radius-km 1.5 --events-per-hour 120 --duration-s 1500",
    );
    let expected = scan(&folder, &format!("waveforms {options}"));
    (folder, expected)
}

#[test]
#[ignore = "needs nats-server"]
fn a_missing_shard_holds_events_only_so_long_and_catches_up_on_its_return() {
    let (folder, expected) = spread_swarm("");
    let (replay, cluster) = (
        folder.replay("waveforms", 150),
        Cluster::new(&folder, "", "--set cluster.max_wait_s=3"),
    );
    let (lost, _kept) = (cluster.detect("0/2"), cluster.detect("1/2"));
    let (catalog, _ingest) = (cluster.catalog(2), cluster.ingest(&replay));
    await_data_time(&catalog, START_S + 200.0);
    drop(lost);
    await_final_after(&catalog, START_S + 1000.0);
    assert!(catalog.get("/readyz").1.contains("shard 0/2 is missing"));
    assert_eq!(
        ["0", "1"].map(|it| catalog.metric(&format!("shard_up{{shard=\"{it}\"}}"))),
        [0.0, 1.0]
    );
    assert!(difference(&catalog.events(), &expected).is_err());

    let _back = cluster.detect("0/2");
    catalog.logs("shard 0 has caught up");
    assert_ends_with(&catalog, &expected);
}

#[test]
#[ignore = "needs nats-server"]
fn a_standby_new_templates_and_another_number_of_shards_lose_nothing() {
    // A fixed threshold, since the usual one rises with the bank. No earthquake here is near it.
    let options = "--set detection.min_mad=11";
    let (folder, expected) = spread_swarm(options);
    let rows = folder.read("catalog.csv");
    folder.write(
        "catalog.csv",
        &rows.lines().take(7).collect::<Vec<_>>().join("\n"),
    );
    let (replay, cluster) = (
        folder.replay("waveforms", 100),
        Cluster::new(&folder, "", options),
    );
    let (catalog, _ingest) = (cluster.catalog(2), cluster.ingest(&replay));
    let [first, standby, other] = ["0/2", "0/2", "1/2"].map(|shard| cluster.detect(shard));
    await_data_time(&catalog, START_S + 200.0);
    drop(first);
    folder.write("catalog.csv", &rows);
    await_data_time(&catalog, START_S + 800.0);
    await_final_after(&catalog, START_S + 600.0);
    assert!(!catalog.stop().stderr.contains("is missing"));

    let catalog = cluster.catalog(3);
    for old in [standby, other] {
        assert!(
            old.exits(2)
                .stderr
                .contains("the catalog role has 3 shards")
        );
    }
    let _new = ["0/3", "1/3", "2/3"].map(|shard| cluster.detect(shard));
    assert_ends_with(&catalog, &expected);
}

#[test]
#[ignore = "needs nats-server"]
fn a_broker_with_tls_and_a_password_admits_only_those_who_have_both() {
    let folder = swarm(300);
    let issued = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    folder.write("cert.pem", &issued.cert.pem());
    folder.write("key.pem", &issued.signing_key.serialize_pem());
    let flags = "--tls --tlscert cert.pem --tlskey key.pem --user monitor --pass hunter2";
    let mut cluster = Cluster::new(&folder, flags, "--set nats.user=monitor");
    let common = cluster.options.clone();
    for (options, cause) in [
        ("--set nats.password=hunter2", "certificate"),
        (
            "--set nats.password=hunter3 --set nats.ca_file=cert.pem",
            "authorization",
        ),
    ] {
        cluster.options = format!("{common} {options}");
        let log = cluster.detect("0/1").exits(1).stderr.to_lowercase();
        assert!(log.contains(cause) && !log.contains("hunter"), "{log}");
    }
    cluster.options = format!("{common} --set nats.password=hunter2 --set nats.ca_file=cert.pem");
    let replay = folder.replay("waveforms", 300);
    let (catalog, _others) = (
        cluster.catalog(1),
        [cluster.ingest(&replay), cluster.detect("0/1")],
    );
    assert_ends_with(&catalog, &scan(&folder, "waveforms"));
}

/// The messages of a stream, as its server gives them to any client.
fn stored(address: &str, stream: &str) -> Vec<Value> {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let lines = BufReader::new(socket.try_clone().unwrap())
        .lines()
        .map(Result::unwrap);
    let mut bodies = lines.filter_map(|line| serde_json::from_str::<Value>(&line).ok());
    let config =
        json!({"stream_name": stream, "config": {"deliver_subject": "out", "ack_policy": "none"}})
            .to_string();
    let create = format!(
        "PUB $JS.API.CONSUMER.CREATE.{stream} reply {}\r\n{config}\r\n",
        config.len()
    );
    write!(
        socket,
        "CONNECT {{\"verbose\":false}}\r\nSUB reply 1\r\n{create}"
    )
    .unwrap();
    let count = bodies.next().unwrap()["num_pending"].as_u64().unwrap_or(0);
    write!(socket, "SUB out 2\r\n").unwrap();
    bodies.take(count as usize).collect()
}

#[test]
#[ignore = "needs nats-server"]
fn one_machine_publishes_each_change_once_across_a_kill_and_an_outage() {
    let folder = swarm(900);
    let (replay, mut cluster) = (
        folder.replay("waveforms", 200),
        Cluster::new(&folder, "", ""),
    );
    let options = format!(
        "--set nats.subject=quakes.changes --set nats.servers=['{}']",
        cluster.address
    );
    let monitor = folder.monitor(&[&replay], &options);
    await_data_time(&monitor, START_S + 300.0);
    drop(monitor);
    cluster.nats = None;
    let monitor = folder.monitor(&[&replay], &options);
    await_data_time(&monitor, START_S + 600.0);
    cluster.restart_nats();
    await_rest(&monitor);
    let mut follower = Follower::default();
    follower.follow(&monitor);
    follower.catch_up(&monitor);
    eventually(|| match stored(&cluster.address, "quakes_changes") {
        published if published == follower.changes => Ok(()),
        published => Err(format!("{} of {}", published.len(), follower.changes.len())),
    });
}

#[test]
fn an_unreachable_broker_or_a_wrong_shard_is_a_clear_error_that_stores_nothing() {
    let folder = swarm(60);
    let closed = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let cluster =
        format!("--set cluster.nats=['nats://{closed}'] --set source.seedlink=['{closed}']");
    let unreachable = format!("cannot connect to NATS at nats://{closed}");
    for (options, status, cause) in [
        ("--role ingest", 1, &*unreachable),
        ("--role detect --shard 0/2", 1, &unreachable),
        ("--role catalog --set cluster.shards=2", 1, &unreachable),
        ("--role catalog", 2, "cluster.shards is not set"),
        ("--role detect", 2, "--shard"),
        ("--role detect --shard 2/2", 2, "from 0 to N - 1"),
        (
            "--role detect --shard 0/2 --set cluster.shards=3",
            2,
            "cluster.shards is 3",
        ),
        ("--role ingest --shard 0/2", 2, "only for --role detect"),
    ] {
        let log = folder
            .exits(status, &format!("run {cluster} {options}"))
            .stderr;
        assert!(log.contains(cause), "{options}: {log}");
    }
    assert!(
        folder
            .exits(2, "run --role ingest")
            .stderr
            .contains("cluster.nats is not set")
    );
    assert!(!Path::exists(&folder.path("data")));
}

#[test]
#[ignore = "needs nats-server"]
fn a_station_added_at_the_catalog_role_reaches_the_other_roles_without_a_restart() {
    let (folder, stations) = stations::deployment();
    let replay = folder.replay("waveforms", 60);
    let cluster = Cluster::new(&folder, "", stations::PROMOTE);
    let workers = [cluster.detect("0/1"), cluster.ingest(&replay)];
    let catalog = cluster.catalog(1);
    stations::add_station(&folder, &stations, &catalog, "live");
    for worker in workers {
        worker.signal("HUP");
        worker.logs("no setting has changed");
        assert!(!worker.stop().stderr.contains("starting again"));
    }
}

#[test]
#[ignore = "needs nats-server"]
fn a_cluster_without_a_catalogue_grows_the_bank_of_a_scan() {
    let folder = no_catalog::small_sequence();
    let scanned = scan(&folder, "");
    let replay = folder.replay("waveforms", 60);
    let cluster = Cluster::new(&folder, "", "");
    let catalog = cluster.catalog(1);
    let _others = [cluster.detect("0/1"), cluster.ingest(&replay)];
    no_catalog::assert_grows_as_a_scan(&catalog, &scanned);
}

#[test]
#[ignore = "needs nats-server"]
fn a_cluster_alerts_on_a_mainshock_whatever_its_methods() {
    for (methods, expected) in [("", "magnitude"), (no_catalog::TEMPLATES_ONLY, "shaking")] {
        let folder = no_catalog::mainshock();
        let replay = folder.replay("waveforms", 60);
        let cluster = Cluster::new(&folder, "", &format!("{} {methods}", no_catalog::FELT));
        let catalog = cluster.catalog(1);
        let _others = [cluster.detect("0/1"), cluster.ingest(&replay)];
        assert_eq!(
            no_catalog::await_alerts(&folder, &catalog, "live")[0],
            expected
        );
    }
}
