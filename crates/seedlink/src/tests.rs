//! The client against the server, on loopback.

use std::net::SocketAddr;
use std::time::Duration;

use aftermatch_core::{Segment, StationId, Time};
use aftermatch_formats::waveform::RawRecord;
use aftermatch_formats::waveform::miniseed::{Payload, decode};
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::fixtures::{VERSIONS, at, channels, packet, record, segment};
use super::*;

const IDS: [&str; 3] = ["XX.A..HHN", "XX.A..HHZ", "XX.B.00.HHZ"];
const AT_ONCE: Pace = Pace {
    speed: 1e9,
    head_start_s: 0.0,
};
/// Long enough that only a hung test reaches it.
const TEST_TIMEOUT: Duration = Duration::from_secs(120);

/// Records of `step_s` for each channel, in order.
fn records(step_s: i64, record_bytes: usize) -> impl Iterator<Item = RawRecord> {
    let segments = (0..).flat_map(move |i| IDS.map(|id| segment(id, i * step_s, (i + 1) * step_s)));
    segments.map(move |segment| record(&segment, record_bytes))
}

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

async fn server(
    records: impl Iterator<Item = RawRecord> + Send + 'static,
    pace: Pace,
) -> (SocketAddr, DropGuard) {
    let (listener, address) = listen().await;
    let stop = CancellationToken::new();
    tokio::spawn(serve(listener, channels(&IDS), records, pace, stop.clone()));
    (address, stop.drop_guard())
}

/// Forwards to `server`, and cuts each connection after `limit_bytes` from it.
async fn flaky_link(server: SocketAddr, limit_bytes: u64) -> SocketAddr {
    let (listener, address) = listen().await;
    tokio::spawn(async move {
        while let Ok((mut client_side, _)) = listener.accept().await {
            let mut server_side = TcpStream::connect(server).await.unwrap();
            let (mut from_near, mut to_near) = client_side.split();
            let (from_far, mut to_far) = server_side.split();
            let mut from_far = from_far.take(limit_bytes);
            tokio::select! {
                _ = copy(&mut from_near, &mut to_far) => {}
                _ = copy(&mut from_far, &mut to_near) => {}
            }
        }
    });
    address
}

fn settings(version: Version) -> ClientSettings {
    ClientSettings {
        max_version: if version == Version::V3 { 3 } else { 4 },
        max_reconnect_s: 0.01,
        ..ClientSettings::default()
    }
}

struct TestClient {
    deliveries: mpsc::Receiver<Delivery>,
    statuses: Vec<LinkStatus>,
}

impl TestClient {
    fn new(
        server: SocketAddr,
        ids: &[&str],
        since: Option<Time>,
        settings: ClientSettings,
    ) -> Self {
        let (out, deliveries) = mpsc::channel(1);
        let channels = channels(ids);
        let (subscription, stop) = (Subscription { channels, since }, CancellationToken::new());
        tokio::spawn(follow(
            server.to_string(),
            subscription,
            settings,
            out,
            stop,
        ));
        let statuses = Vec::new();
        Self {
            deliveries,
            statuses,
        }
    }

    async fn next(&mut self) -> Content {
        let delivery = timeout(TEST_TIMEOUT, self.deliveries.recv()).await;
        delivery.unwrap().unwrap().content
    }

    /// Receives as many samples as the span holds, and checks that none is duplicated or lost.
    async fn expect(&mut self, from_s: i64, to_s: i64) {
        let expected = IDS.map(|id| segment(id, from_s, to_s));
        let mut missing: usize = expected.iter().map(|s| s.samples.len()).sum();
        let mut received = Vec::new();
        while missing > 0 {
            match self.next().await {
                Content::Samples {
                    segment, record, ..
                } => {
                    assert!(decode(&record) == Ok(Payload::Samples(segment.clone())));
                    missing -= segment.samples.len();
                    received.push(segment);
                }
                Content::Status(status) => self.statuses.push(status),
                Content::Corrupt(cause) => panic!("{cause}"),
            }
        }
        assert!(Segment::join(received, 1e-6) == expected);
    }
}

#[tokio::test]
async fn every_sample_comes_once_over_a_link_that_keeps_breaking() {
    for version in VERSIONS {
        for (step_s, record_bytes) in [(10, 512), (100, 4096)] {
            let records = records(step_s, record_bytes).take_while(|r| r.header.start < at(600));
            let (server, _running) = server(records, AT_ONCE).await;
            let link = flaky_link(server, 9_000).await;
            let mut client = TestClient::new(link, &IDS, None, settings(version));
            client.expect(0, 600).await;
            let rejected = Vec::new();
            assert_eq!(
                client.statuses[0],
                LinkStatus::Connected { version, rejected }
            );
            assert!(client.statuses.len() > 5);
        }
    }
}

#[tokio::test]
async fn a_restarted_monitor_gets_its_backlog_a_renamed_channel_and_the_missing_station_named() {
    for version in VERSIONS {
        let (server, _running) = server(records(10, 512).take(30), AT_ONCE).await;
        TestClient::new(server, &IDS, None, settings(version))
            .expect(0, 100)
            .await;
        let ids = ["XX.A..EHZ", "XX.B..EHZ", "XX.GONE..EHZ"];
        let mut client = TestClient::new(server, &ids, Some(at(45)), settings(version));
        client.expect(40, 100).await;
        let rejected = vec![StationId::new("XX", "GONE")];
        assert_eq!(
            client.statuses,
            [LinkStatus::Connected { version, rejected }]
        );
    }
}

#[tokio::test]
async fn an_endless_source_gives_its_head_start_and_then_waits_for_the_clock() {
    let pace = Pace {
        speed: 1e-6,
        head_start_s: 35.0,
    };
    let (server, _running) = server(records(10, 512), pace).await;
    let mut client = TestClient::new(server, &IDS, None, settings(Version::V4));
    client.expect(0, 30).await;
    assert!(
        timeout(Duration::from_millis(100), client.next())
            .await
            .is_err()
    );
}

#[tokio::test]
async fn a_client_that_never_reads_holds_up_nobody() {
    // 12 MB, which is more than the sockets' buffers hold.
    let (server, _running) = server(records(1, 4096).take(3000), AT_ONCE).await;
    let mut stuck = TcpStream::connect(server).await.unwrap();
    stuck
        .write_all(b"SLPROTO 4.0\rSTATION *\rDATA ALL\rEND\r")
        .await
        .unwrap();
    let mut client = TestClient::new(server, &IDS, Some(at(0)), settings(Version::V4));
    client.expect(0, 1000).await;
}

#[tokio::test]
async fn waiting_for_a_slow_monitor_is_not_taken_for_silence() {
    let (listener, address) = listen().await;
    let mut client = TestClient::new(address, &IDS[..1], None, settings(Version::V3));
    let (mut socket, _) = listener.accept().await.unwrap();
    let mut script = b"SeedLink v3.3\r\ntest\r\nOK\r\nOK\r\nOK\r\n".to_vec();
    for record in records(10, 512).take(3) {
        script.extend(packet(Version::V3, 1, &record.bytes));
    }
    socket.write_all(&script).await.unwrap();
    // A day passes while the records are queued behind the full channel.
    while client.deliveries.is_empty() {
        sleep(Duration::from_millis(1)).await;
    }
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(86_400)).await;
    tokio::time::resume();
    client.expect(0, 10).await;
    assert!(
        timeout(Duration::from_millis(100), client.next())
            .await
            .is_err()
    );
    drop(client);
    let mut commands = String::new();
    socket.read_to_string(&mut commands).await.unwrap();
    assert!(commands.ends_with("END\r\n"), "{commands}");
}

#[tokio::test]
async fn a_server_that_never_answers_is_reported_and_tried_again_until_the_stop() {
    let (listener, address) = listen().await;
    let (out, mut deliveries) = mpsc::channel(1);
    let (channels, since) = (channels(&IDS), None);
    let settings = ClientSettings {
        timeout_s: 0.05,
        ..settings(Version::V4)
    };
    let (subscription, stop) = (Subscription { channels, since }, CancellationToken::new());
    let task = tokio::spawn(follow(
        address.to_string(),
        subscription,
        settings,
        out,
        stop.clone(),
    ));
    for _ in 0..2 {
        let _open = listener.accept().await.unwrap();
        let Delivery { server, content } = deliveries.recv().await.unwrap();
        assert_eq!(*server, address.to_string());
        assert!(
            matches!(content, Content::Status(LinkStatus::Down { reason, .. })
            if reason.starts_with("no answer"))
        );
    }
    stop.cancel();
    timeout(TEST_TIMEOUT, task).await.unwrap().unwrap();
}

#[tokio::test]
async fn a_server_with_a_short_buffer_has_only_its_newest_records() {
    let (listener, address) = listen().await;
    let (stop, (out, all_read)) = (
        CancellationToken::new(),
        tokio::sync::oneshot::channel::<()>(),
    );
    let _stop = stop.clone().drop_guard();
    // The iterator, and the sender in it, is dropped once every record has been taken.
    let records = records(10, 512).take(30).inspect(move |_| _ = &out);
    let pace = Pace {
        speed: 1.0,
        head_start_s: 100.0,
    };
    tokio::spawn(serve_recent(
        listener,
        channels(&IDS),
        records,
        pace,
        25.0,
        stop,
    ));
    all_read.await.unwrap_err();
    let mut client = TestClient::new(address, &IDS, Some(at(0)), settings(Version::V4));
    client.expect(70, 100).await;
}

#[tokio::test]
async fn one_client_too_many_is_told_the_limit() {
    let (address, _stop) = server(records(10, 512).take(3), AT_ONCE).await;
    let mut admitted = Vec::new();
    for _ in 0..server::MAX_CLIENTS {
        admitted.push(TcpStream::connect(address).await.unwrap());
    }
    let (mut last, mut said) = (TcpStream::connect(address).await.unwrap(), String::new());
    timeout(TEST_TIMEOUT, last.read_to_string(&mut said))
        .await
        .unwrap()
        .unwrap();
    assert_eq!(said, "ERROR LIMIT this server takes 200 clients\r\n");
}
