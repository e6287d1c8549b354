//! A whole monitor that grows its own bank on a real swarm.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use aftermatch_core::testing::reference;
use aftermatch_core::{Status, Time};
use aftermatch_engine::testing::reference::{ReferenceSet, recovered};
use aftermatch_engine::testing::rig;
use aftermatch_seedlink::{self as seedlink, Pace};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::config::Settings;
use crate::daemon::Daemon;
use crate::project::Project;
use crate::store::Store;

/// Waits until every template has searched up to `end`, and the store has stopped changing.
async fn rest(store: &Store, end: Time) {
    let (started, mut quiet) = (Instant::now(), (None, Instant::now()));
    while quiet.1.elapsed() < Duration::from_secs(2) {
        assert!(
            started.elapsed() < Duration::from_secs(400),
            "{:?}",
            store.jobs()
        );
        tokio::time::sleep(Duration::from_millis(50)).await;
        let state = Some((store.last_seq().unwrap(), store.bank_version().unwrap()));
        let events = store.between(Time::MIN, Time::MAX).unwrap();
        let is_busy = store.position().unwrap() < Some(end.plus_seconds(-120.0))
            || events
                .iter()
                .any(|event| event.status == Status::Preliminary)
            || store
                .jobs()
                .unwrap()
                .iter()
                .any(|job| job.rescan.reached < end.plus_seconds(-120.0))
            || !store.unwatched().unwrap().is_empty();
        if is_busy || state != quiet.0 {
            quiet = (state, Instant::now());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the reference data"]
async fn one_hinet_template_grows_into_a_bank_that_recovers_twenty_more() {
    let rows = std::fs::read_to_string(reference("data/hinet-swarm/catalog.csv")).unwrap();
    let rows = rows
        .lines()
        .filter(|row| row.starts_with("id,") || row.contains("03:24:13"));
    let catalog = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&catalog, rows.collect::<Vec<_>>().join("\n")).unwrap();
    let data_dir = tempfile::tempdir().unwrap();
    let mut settings = Settings::load(&reference("data/hinet-swarm/monitor.toml"), &[]).unwrap();
    settings.data_dir = data_dir.path().into();
    settings.templates.catalog = Some(catalog.path().into());
    settings.templates.promote = true;
    let mut project = Project::open(settings).unwrap();
    let set = ReferenceSet::open("hinet-swarm", &[]);
    let published = set.published();
    let bank = project.bank().unwrap();
    assert_eq!(bank.templates.len(), 1);
    let alone = recovered(
        &published,
        &rig::scan(&mut project.engine(bank), &set.data),
        0.5,
    )
    .len();

    let (files, stop) = (project.waveforms(&[]).unwrap(), CancellationToken::new());
    let server = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let mut settings = project.settings.clone();
    settings.source.seedlink = vec![server.local_addr().unwrap().to_string()];
    settings.http.listen.set_port(0);
    let pace = Pace {
        speed: 200.0,
        head_start_s: 0.0,
    };
    let records = files.records().map(Result::unwrap);
    tokio::spawn(seedlink::serve(
        server,
        files.channels(),
        records,
        pace,
        stop.clone(),
    ));
    let daemon = Daemon::open(settings).await.unwrap();
    let watching = async {
        rest(&project.store, files.span().unwrap().end).await;
        stop.cancel();
    };
    tokio::join!(daemon.run(|_| {}, stop.clone()), watching)
        .0
        .unwrap();

    let events = project.store.between(Time::MIN, Time::MAX).unwrap();
    let bank = project.bank().unwrap();
    let promoted = bank.templates.len() - 1;
    let grown = recovered(&published, &events, 0.5).len();
    let reversed = rig::scan(&mut project.engine(bank), &set.reversed());
    let reversed = reversed.iter().filter(|it| !it.template.is_empty()).count();
    println!(
        "hinet-swarm, one template: {alone} of the 140 alone; with {} more promoted, {} events, \
         {grown} of the 140, and {reversed} reversed",
        promoted,
        events.len()
    );
    assert!(grown >= alone + 20 && reversed <= 1);
}
