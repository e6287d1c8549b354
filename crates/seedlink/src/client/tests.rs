use std::time::Duration;

use aftermatch_core::StationId;
use aftermatch_formats::waveform::miniseed;
use proptest::prelude::*;

use super::LinkStatus;
use super::harness::Harness;
use super::link::Login;
use crate::command::Version::{V3, V4};
use crate::fixtures::{VERSIONS, at, packet, record, segment};
use crate::frame;

const A: &str = "XX.A..HHZ";
const B: &str = "XX.B..HHZ";

#[test]
fn stations_are_asked_for_by_kind_of_sensor() {
    let ids = ["XX.A..EHZ", "XX.A.00.HHN", "XX.A.10.HNZ", "XX.B..U"];
    let mut link = Harness::new(&ids, None);
    link.open(V3);
    let expected = "HELLO;STATION A XX;SELECT ?H?.D;SELECT ?N?.D;DATA;STATION B XX;DATA;END";
    assert_eq!(link.sent.join(";"), expected);
    link.disconnect();
    link.open(V4);
    assert_eq!(link.sent[1], "SLPROTO 4.0");
    let expected = "STATION XX_A;SELECT *_*_H_*;SELECT *_*_N_*;DATA;STATION XX_B;DATA;END";
    assert_eq!(link.sent[3..].join(";"), expected);
}

#[test]
fn a_server_that_offers_v4_and_refuses_it_is_read_on_v3() {
    let mut link = Harness::new(&[A], None);
    link.open_refusing(V4, |command| command.starts_with("SLPROTO"));
    link.receive_record(V3, 1, &segment(A, 0, 1));
    assert_eq!(link.samples, [segment(A, 0, 1)]);
}

#[test]
fn every_stage_of_a_mute_server_has_a_deadline() {
    let greeting = "SeedLink v4.0 :: SLPROTO:4.0\r\ntest\r\n";
    let commands = ["SLPROTO", "USERAGENT", "STATION", "SELECT", "DATA"];
    let stages = commands.iter().enumerate();
    let stages = stages.map(|(oks, &due)| (greeting.to_owned() + &"OK\r\n".repeat(oks), due));
    let mut link = Harness::new(&[A], None);
    assert_eq!([link.wait(), link.wait()], [0, 20]);
    assert_eq!(link.reason(), "no answer to the connection request in 20 s");
    for (said, due) in stages.chain([(String::new(), "HELLO")]) {
        link.connect();
        link.receive(said.as_bytes());
        assert_eq!(link.wait(), 20);
        assert_eq!(link.reason(), format!("no answer to {due} in 20 s"));
    }
}

#[test]
fn a_server_gone_silent_is_probed_and_dropped_though_bytes_trickle() {
    let mut link = Harness::new(&[A], None);
    link.open(V3);
    assert_eq!(link.wait(), 20);
    assert_eq!(link.sent.last().unwrap(), "INFO ID");
    link.now += Duration::from_secs(15);
    link.receive(b"SL0");
    assert_eq!(link.wait(), 5);
    assert_eq!(link.reason(), "no answer to a keepalive in 20 s");
    link.open(V3);
    link.receive_record(V3, 1, &segment(A, 0, 1));
    assert_eq!(link.samples.len(), 1);
}

#[test]
fn a_quiet_server_gets_one_keepalive_in_four_minutes() {
    let mut link = Harness::new(&[A], None);
    link.open(V4);
    let (mut probes_s, mut answer) = (Vec::new(), Vec::new());
    frame::write_v4(&mut answer, *b"JI", 0, "", b"{}");
    while link.now.as_secs() < 600 {
        link.sent.clear();
        link.wait();
        if link.sent == ["INFO ID"] {
            probes_s.push(link.now.as_secs());
            link.receive(&answer);
        }
    }
    assert_eq!(probes_s, [20, 260, 500, 740]);
    assert_eq!(link.reason(), "");
}

#[test]
fn reconnection_backs_off_until_new_samples_come() {
    let mut link = Harness::new(&[A], None);
    let mut waits_s = Vec::new();
    for second in [0, 0, 0, 0, 0, 0, 0, 1, 1] {
        let before = link.now;
        link.open(V3);
        waits_s.push((link.now - before).as_secs());
        link.receive_record(V3, 1, &segment(A, second, second + 1));
        link.disconnect();
    }
    assert_eq!(waits_s, [0, 1, 2, 4, 8, 16, 30, 30, 1]);
}

#[test]
fn a_rejected_station_is_named_and_the_rest_stream() {
    for version in VERSIONS {
        let mut link = Harness::new(&[A, B, "XX.C\r\nBYE..HHZ"], None);
        link.open_refusing(version, |c| c == "STATION A XX" || c == "STATION XX_A");
        let rejected = ["C\r\nBYE", "A"]
            .map(|code| StationId::new("XX", code))
            .into();
        assert_eq!(
            link.status,
            Some(LinkStatus::Connected { version, rejected })
        );
        assert_eq!(link.requests(), ["DATA"]);
        link.receive_record(version, 1, &segment(B, 0, 1));
        assert_eq!(link.samples, [segment(B, 0, 1)]);
    }
}

#[test]
fn a_server_that_rejects_every_station_is_down_and_they_are_named() {
    let mut link = Harness::new(&[A, B], None);
    link.open_refusing(V3, |command| command.starts_with("STATION"));
    let reason = "the server accepts none of the stations".to_owned();
    let rejected = ["A", "B"].map(|code| StationId::new("XX", code)).into();
    assert_eq!(link.status, Some(LinkStatus::Down { reason, rejected }));
    assert_eq!(link.sent, ["HELLO", "STATION A XX", "STATION B XX"]);
}

#[test]
fn a_web_server_and_an_error_after_end_are_reported() {
    let mut link = Harness::new(&[A], None);
    link.connect();
    link.receive(b"HTTP/1.1 400 Bad Request\r\n\r\n");
    assert!(link.reason().contains("`HTTP/1.1 400 Bad Request`"));
    link.open(V4);
    link.receive(b"ERROR AUTH required\r\n");
    assert_eq!(link.reason(), "the server sent `ERROR AUTH required`");
}

#[test]
fn a_backlog_is_asked_for_until_the_station_has_a_position() {
    for (version, backlog, resume) in [
        (
            V3,
            "TIME 2024,01,01,00,00,07",
            "DATA 00001B 2024,01,01,00,00,09",
        ),
        (
            V4,
            "DATA ALL 2024-01-01T00:00:07Z",
            "DATA 27 2024-01-01T00:00:09Z",
        ),
    ] {
        let mut link = Harness::new(&[A, B], Some(at(7).plus_seconds(0.9)));
        link.open(version);
        assert_eq!(link.requests(), [backlog, backlog]);
        link.receive_record(version, 26, &segment(A, 9, 10));
        link.disconnect();
        link.open(version);
        assert_eq!(link.requests(), [resume, backlog]);
    }
}

#[test]
fn a_server_that_refuses_times_or_numbers_is_asked_for_less() {
    let mut link = Harness::new(&[A], None);
    link.open(V3);
    link.receive_record(V3, 0xFF_FFFF, &segment(A, 5, 6));
    let all = [
        "DATA 000000 2024,01,01,00,00,05",
        "DATA 000000",
        "TIME 2024,01,01,00,00,05",
        "DATA",
    ];
    for refused in 0..all.len() {
        link.disconnect();
        link.open_refusing(V3, |command| all[..refused].contains(&command));
        assert_eq!(link.requests(), all[..=refused]);
        assert_eq!(link.reason(), "");
    }
}

#[test]
fn a_number_from_the_other_version_is_not_used() {
    let mut link = Harness::new(&[A], None);
    link.open(V3);
    link.receive_record(V3, 8, &segment(A, 5, 6));
    link.disconnect();
    link.open(V4);
    assert_eq!(link.requests(), ["DATA ALL 2024-01-01T00:00:05Z"]);
}

#[test]
fn records_repeated_under_new_numbers_are_dropped_and_a_hole_stays() {
    for version in VERSIONS {
        let mut link = Harness::new(&[A], None);
        let connections = [(500, [0..10, 10..20]), (1, [10..25, 30..35])];
        for (first_number, spans) in connections {
            link.open(version);
            for (number, second) in (first_number..).zip(spans.into_iter().flatten()) {
                link.receive_record(version, number, &segment(A, second, second + 1));
            }
            link.disconnect();
        }
        let expected = (0..25).chain(30..35).map(|s| segment(A, s, s + 1));
        assert_eq!(link.samples, expected.collect::<Vec<_>>());
    }
}

#[test]
fn a_record_dated_years_ahead_blocks_neither_later_data_nor_resuming() {
    let mut link = Harness::new(&[A], None);
    link.open(V4);
    let mut misdated = segment(A, 1, 2);
    misdated.start = at(100_000_000);
    link.receive_record(V4, 1, &segment(A, 5, 6));
    link.receive_record(V4, 2, &misdated);
    link.disconnect();
    link.open(V4);
    assert_eq!(link.requests(), ["DATA 3"]);
    link.receive_record(V4, 3, &segment(A, 6, 7));
    link.receive_record(V4, 4, &segment(A, 0, 1));
    assert_eq!(link.samples.len(), 4);
}

#[test]
fn records_after_a_clock_is_set_back_are_no_repeats() {
    let mut link = Harness::new(&[A], None);
    link.open(V4);
    for (number, second) in (1..).zip((0..100).chain(10..15)) {
        link.receive_record(V4, number, &segment(A, second, second + 1));
    }
    assert_eq!(link.samples.len(), 105);
}

#[test]
fn records_of_256_512_and_4096_bytes_are_all_read_on_v3() {
    let mut link = Harness::new(&[A], None);
    link.open(V3);
    let sent = [0, 1, 2].map(|second| segment(A, second, second + 1));
    for (segment, size) in sent.iter().zip([256, 4096, 512]) {
        link.receive(&packet(V3, 1, &record(segment, size).bytes));
    }
    assert_eq!(link.samples, sent);
}

#[test]
fn locations_stay_apart_and_a_log_record_is_skipped() {
    let ids = [A, "XX.A.00.HHZ", "XX.A.10.HHZ"];
    let sent = ids.map(|id| segment(id, 0, 1));
    let log = miniseed::encode_text(&"XX.A..LOG".parse().unwrap(), at(0), "GPS lock", 512);
    for version in VERSIONS {
        let mut link = Harness::new(&ids, None);
        link.open(version);
        link.receive(&packet(version, 1, &log.as_ref().unwrap()[0]));
        for segment in &sent {
            link.receive_record(version, 2, segment);
        }
        assert_eq!((&link.samples[..], link.corrupt), (&sent[..], 0));
    }
}

#[test]
fn a_corrupt_header_or_body_costs_one_record_and_not_the_link() {
    for version in VERSIONS {
        for damaged in [0..48, 64..512] {
            let mut link = Harness::new(&[A], None);
            link.open(version);
            let mut bytes = record(&segment(A, 0, 1), 512).bytes;
            bytes[damaged].fill(0xFF);
            link.receive(&packet(version, 1, &bytes));
            link.receive_record(version, 2, &segment(A, 1, 2));
            assert_eq!((link.corrupt, link.reason()), (1, ""));
            assert_eq!(link.samples, [segment(A, 1, 2)]);
        }
    }
}

#[test]
fn the_login_precedes_the_stations_and_is_never_sent_on_v3() {
    let mut link = Harness::new(&[A], None);
    let (command, secret) = ("AUTH USERPASS me hunter2".to_owned(), "hunter2".to_owned());
    link.login = Some(Login { command, secret });
    link.open(V4);
    assert_eq!(
        link.sent[3..5],
        ["AUTH USERPASS me hunter2", "STATION XX_A"]
    );
    assert_eq!(link.anonymous, None);
    link.receive(b"ERROR AUTH hunter2 has expired\r\n");
    assert_eq!(
        link.reason(),
        "the server sent `ERROR AUTH (hidden) has expired`"
    );
    link.open(V3);
    assert!(!link.sent.concat().contains("hunter2"));
    assert_eq!(link.anonymous, Some("SeedLink v3 has no login"));
}

proptest! {
    #![proptest_config(aftermatch_core::testing::seeded(200))]

    #[test]
    fn whatever_a_server_replies_the_next_connection_works(
        greeting in "(SeedLink v4.0( :: SLPROTO:4.0)?\r\n)?",
        replies in "(OK\r\n|ERROR\r\n|ERROR AUTH\r\n|END|SL|SE|\r|\n|.){0,16}",
    ) {
        let mut link = Harness::new(&[A, B], None);
        link.connect();
        link.receive((greeting + &replies).as_bytes());
        prop_assert!(!link.reason().contains(char::is_control));
        link.disconnect();
        link.open(V4);
        link.receive_record(V4, 1, &segment(A, 0, 1));
        prop_assert_eq!(link.samples, [segment(A, 0, 1)]);
    }
}
