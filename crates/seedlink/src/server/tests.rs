//! Sessions against a ring, without sockets.

use std::collections::BTreeSet;

use aftermatch_core::{ChannelId, Segment};
use aftermatch_formats::waveform::miniseed::{self, Payload};
use proptest::prelude::*;

use super::ring::Ring;
use super::schedule::Schedule;
use super::session::Session;
use super::stream::Flow;
use crate::command::Version::{self, V3, V4};
use crate::fixtures::{channels, record, segment};
use crate::frame::{Frame, Framer};

const IDS: [&str; 2] = ["XX.A..HHZ", "XX.B..HHZ"];

/// Four 5-second records of each station: A has the odd numbers and B the even.
fn ring(capacity_bytes: usize) -> Ring {
    let segments = (0..4).flat_map(|i| IDS.map(|id| segment(id, 5 * i, 5 * i + 5)));
    let mut ring = Ring::new(capacity_bytes);
    for scheduled in Schedule::new(segments.map(|segment| record(&segment, 512))) {
        ring.push(scheduled.packet, scheduled.complete_before);
    }
    ring
}

/// All that the server has to say to `commands`, which are separated by semicolons.
fn output(ring: &Ring, first_client: bool, commands: &str) -> Vec<u8> {
    let channels: BTreeSet<ChannelId> = channels(&IDS).into_iter().collect();
    let mut session = Session::new(&channels);
    session.handle_bytes((commands.replace(';', "\r\n") + "\r").as_bytes());
    let mut out = Vec::new();
    while session.poll_output(ring, first_client, &mut out) == Flow::More {}
    out
}

fn frames(version: Version, framer: &mut Framer) -> Vec<Frame> {
    std::iter::from_fn(|| framer.frame(version).unwrap()).collect()
}

/// The first word of each of `lines` replies, then each packet's number.
fn summary(ring: &Ring, first_client: bool, commands: &str, lines: usize) -> String {
    let mut framer = Framer::default();
    framer.push(&output(ring, first_client, commands));
    let replies = (0..lines).map(|_| framer.line().unwrap().unwrap());
    let mut words: Vec<_> = replies
        .map(|l| l.split(' ').next().unwrap().to_owned())
        .collect();
    let version = if commands.starts_with("SLPROTO 4") {
        V4
    } else {
        V3
    };
    words.extend(
        frames(version, &mut framer)
            .iter()
            .map(|frame| match frame {
                Frame::Record { sequence, .. } => sequence.to_string(),
                other => format!("{other:?}"),
            }),
    );
    words.join(" ")
}

fn check(cases: &[(&str, &str)]) {
    for (commands, expected) in cases {
        let lines = expected.matches("OK").count() + expected.matches("ERROR").count();
        let said = summary(&ring(usize::MAX), false, commands, lines);
        assert_eq!(said, *expected, "{commands}");
    }
}

#[test]
fn only_the_first_client_gets_the_past_unasked() {
    let (ring, commands) = (ring(usize::MAX), "STATION A XX;DATA;END");
    assert_eq!(summary(&ring, true, commands, 2), "OK OK 1 3 5 7");
    assert_eq!(summary(&ring, false, commands, 2), "OK OK");
}

#[test]
fn each_station_resumes_from_its_own_number() {
    check(&[
        (
            "STATION A XX;DATA 0x2;STATION B XX;DATA 000007;END",
            "OK OK OK OK 3 5 7 8",
        ),
        (
            "SLPROTO 4.0;STATION XX_A;DATA 6;STATION *;DATA ALL;END",
            "OK OK OK OK OK 2 4 6 7 8",
        ),
    ]);
}

#[test]
fn a_number_that_disagrees_with_its_time_gives_way_to_the_time() {
    check(&[
        ("STATION A XX;DATA 4 2024,1,1,0,0,5;END", "OK OK 5 7"),
        ("STATION A XX;DATA 8 2024,1,1,0,0,5;END", "OK OK 3 5 7"),
        (
            "SLPROTO 4.0;STATION XX_A;DATA 900 2024-01-01T00:00:12Z;END",
            "OK OK OK 5 7",
        ),
    ]);
}

#[test]
fn dial_up_and_finished_windows_end_and_an_unfinished_window_stays_open() {
    check(&[
        ("BATCH;STATION A XX;SELECT HHZ;FETCH 4;END", "OK 5 7 End"),
        (
            "SLPROTO 4.0;USERAGENT t/1;STATION XX_B;DATA 5;ENDFETCH",
            "OK OK OK OK 6 8 End",
        ),
        (
            "STATION A XX;TIME 2024,1,1,0,0,7 2024,1,1,0,0,12;END",
            "OK OK 3 5 End",
        ),
        (
            "STATION A XX;TIME 2024,1,1,0,0,12 2024,1,1,0,1,0;END",
            "OK OK 5 7",
        ),
        ("CAPABILITIES EXTREPLY;SELECT HHZ;fetch 7", "OK OK 7 8 End"),
    ]);
}

#[test]
fn a_refused_command_starts_no_flow_and_spoils_no_other() {
    check(&[
        ("STATION C XX;DATA 1;END", "ERROR ERROR ERROR"),
        ("BATCH;STATION C XX;DATA 1;STATION B XX;DATA 7;END", "OK 8"),
        (
            "STATION A XX;SELECT TOOLONGX;DATA Z;TIME 2024;DATA 7;END",
            "OK ERROR ERROR ERROR OK 7",
        ),
        (
            "SLPROTO 4.0;DATA;BATCH;STATION XX_A;SELECT *:3",
            "OK ERROR ERROR OK ERROR",
        ),
        ("SLPROTO 5.0;BYE;STATION A XX", "ERROR"),
        (&"X".repeat(255), "ERROR"),
    ]);
}

#[test]
fn only_info_is_answered_once_data_flows() {
    check(&[
        ("STATION A XX;DATA 7;END;HELLO;INFO ID", "OK OK Other 7"),
        (
            "SLPROTO 4.0;STATION XX_A;DATA 7;END;DATA;INFO ID",
            "OK OK OK Other 7",
        ),
    ]);
}

#[test]
fn info_lists_the_chosen_streams_and_refuses_an_unknown_item() {
    let json = |command| {
        let out = output(&ring(usize::MAX), false, &format!("SLPROTO 4.0;{command}"));
        serde_json::from_slice::<serde_json::Value>(&out["OK\r\n".len() + 17..]).unwrap()
    };
    let expected = serde_json::json!([{
        "id": "XX_B", "description": "", "start_seq": 1, "end_seq": 9,
        "stream": [{
            "id": "_H_H_Z", "format": "2", "subformat": "D",
            "start_time": "2024-01-01T00:00:00.000000Z", "end_time": "2024-01-01T00:00:20.000000Z",
        }],
    }]);
    assert_eq!(json("INFO STREAMS *_B")["station"], expected);
    assert_eq!(json("INFO GAPS")["error"]["code"], "ARGUMENTS");
}

#[test]
fn a_full_ring_drops_its_oldest_and_wants_half_of_the_rest_read() {
    assert_eq!(ring(usize::MAX).must_be_read_before_push(), None);
    let ring = ring(3000);
    assert_eq!(summary(&ring, false, "DATA 1", 0), "5 6 7 8");
    assert_eq!(ring.must_be_read_before_push(), Some(7));
}

#[test]
fn a_large_record_is_repacked_for_v3_and_untouched_for_v4() {
    let whole = segment(IDS[0], 0, 200);
    let original = record(&whole, 4096);
    let bytes = original.bytes.clone();
    let mut ring = Ring::new(usize::MAX);
    for scheduled in Schedule::new(std::iter::once(original)) {
        ring.push(scheduled.packet, scheduled.complete_before);
    }
    let records = |version, commands, skip| {
        let mut framer = Framer::default();
        framer.push(&output(&ring, true, commands)[skip..]);
        frames(version, &mut framer)
            .into_iter()
            .map(|frame| match frame {
                Frame::Record { bytes, .. } => bytes,
                other => panic!("{other:?}"),
            })
    };
    assert!(records(V4, "SLPROTO 4.0;STATION *;END", 8).eq([bytes]));
    let pieces = records(V3, "DATA", 0).map(|bytes| match miniseed::decode(&bytes) {
        Ok(Payload::Samples(piece)) if bytes.len() == 512 => piece,
        other => panic!("{} bytes: {other:?}", bytes.len()),
    });
    let pieces: Vec<_> = pieces.collect();
    assert_eq!(pieces.iter().map(|p| p.samples.len()).sum::<usize>(), 4000);
    assert_eq!(Segment::join(pieces, 1e-6), [whole]);
}

proptest! {
    #![proptest_config(aftermatch_core::testing::seeded(300))]

    #[test]
    fn any_commands_get_replies_that_are_lines_or_whole_packets(
        commands in "((STATION|SELECT|DATA|FETCH|TIME|INFO|BATCH|END|ENDFETCH|AUTH)\
            ( (A|XX|XX_A|[*?!_.:é]{1,4}|HHZ|ALL|STREAMS|-?[0-9A-F]{1,21}|2024,1,1,0,0,[0-9]{1,2}|2024-01-01T00:00:0[0-9]Z)){0,3};){1,8}",
    ) {
        let ring = ring(usize::MAX);
        output(&ring, true, &commands);
        let said = output(&ring, true, &format!("SLPROTO 4.0;{commands}"));
        let mut rest = &said[..];
        while let [first, ..] = rest {
            let length = match first {
                b'S' => 17 + usize::from(rest[16]) + u32::from_le_bytes(rest[4..8].try_into().unwrap()) as usize,
                _ if rest == b"END" => 3,
                _ => {
                    prop_assert!(rest.starts_with(b"OK\r\n") || rest.starts_with(b"ERROR "));
                    rest.iter().position(|&byte| byte == b'\n').unwrap() + 1
                }
            };
            rest = &rest[length..];
        }
    }
}
