//! The client against conversations recorded with ringserver.
//!
//! The recorder sent other commands than ours, so the recorded lines answer our handshake by
//! kind. Then every recorded packet is fed in, a few bytes at a time.

use aftermatch_core::Time;
use aftermatch_core::testing::reference;

use super::harness::Harness;
use super::{ClientSettings, LinkStatus};
use crate::command::Version;

/// What the server sent, piece by piece, with the recorder's summary of each.
fn recorded(name: &str) -> Vec<(String, Vec<u8>)> {
    let path = |ending| reference(&format!("seedlink/transcripts/{name}.{ending}"));
    let mut bytes = std::fs::read(path("server.bin")).unwrap().into_iter();
    let text = std::fs::read_to_string(path("jsonl")).unwrap();
    let entries = text.lines().map(|line| serde_json::from_str(line).unwrap());
    let pieces = entries.filter_map(|entry: serde_json::Value| {
        let summary = entry["summary"].as_str()?.to_owned();
        let length = entry["hex"].as_str()?.len() / 2;
        Some((summary, bytes.by_ref().take(length).collect()))
    });
    pieces.collect()
}

/// The channel and start that a summary such as `SL000007 FDSN:XX_AAA_00_B_H_Z 2024-...` names.
fn named_in(summary: &str) -> Option<(String, Time)> {
    let mut words = summary.split_once("FDSN:")?.1.split(' ');
    let channel = words.next()?.replacen('_', ".", 3).replace('_', "");
    Some((channel, words.next()?.parse().ok()?))
}

/// Checks the deliveries against the summaries, and gives what the client asks for next time.
fn play(name: &str, version: Version, record_count: usize) -> Vec<String> {
    let pieces = recorded(name);
    // One conversation skips HELLO. The server is the same in all.
    let greeting = recorded("v3-batch-fetch").into_iter().take(2);
    let greeting: Vec<u8> = greeting.flat_map(|piece| piece.1).collect();
    let line = |start: &[u8]| pieces.iter().find(|piece| piece.1.starts_with(start));
    let reply = |command: &str| {
        let refusal = line(b"ERROR").filter(|_| command.starts_with("SELECT"));
        refusal.or(line(b"OK")).unwrap().1.clone()
    };
    let settings = ClientSettings {
        max_version: if version == Version::V3 { 3 } else { 4 },
        ..ClientSettings::default()
    };
    let mut link = Harness::with(&["XX.AAA.00.BHZ", "XX.BBB.00.BHZ"], None, settings);
    link.run_handshake(&greeting, reply);
    let rejected = Vec::new();
    assert_eq!(
        link.status,
        Some(LinkStatus::Connected { version, rejected })
    );

    let is_packet = |summary: &str| !summary.starts_with('\'') || summary == "'END'";
    for (_, bytes) in pieces.iter().filter(|piece| is_packet(&piece.0)) {
        bytes.chunks(7).for_each(|chunk| link.receive(chunk));
    }
    let expected: Vec<_> = pieces
        .iter()
        .filter_map(|piece| named_in(&piece.0))
        .collect();
    let delivered = link
        .samples
        .iter()
        .map(|s| (s.channel.to_string(), s.start));
    assert_eq!(delivered.collect::<Vec<_>>(), expected);
    assert_eq!((expected.len(), link.corrupt), (record_count, 0));
    assert!(
        link.samples
            .iter()
            .all(|s| s.samples.len() == 100 && s.rate_hz == 20.0)
    );

    if line(b"END").is_some() {
        assert_eq!(link.reason(), "the server ended the stream");
    } else {
        assert_eq!(link.reason(), "");
        link.disconnect();
    }
    link.run_handshake(&greeting, reply);
    link.requests().into_iter().map(str::to_owned).collect()
}

#[test]
#[ignore = "needs the reference data"]
fn every_recorded_v3_conversation_is_read_and_resumed() {
    for (name, record_count, next) in [
        ("v3-batch-fetch", 2, ["DATA 00000E :30", "TIME :25"]),
        (
            "v3-info-unknown-timewindow",
            3,
            ["DATA 000008 :15", "TIME :05"],
        ),
        (
            "v3-multistation-resume",
            7,
            ["DATA 00000E :30", "DATA 00000D :25"],
        ),
        ("v3-sequence-wrap", 6, ["DATA 000003 :35", "TIME :10"]),
        (
            "v3-uneven-resume",
            2,
            ["DATA 00000C :25", "DATA 00000D :25"],
        ),
        (
            "v3-variable-record-sizes",
            5,
            ["DATA 000007 :25", "TIME :05"],
        ),
    ] {
        let next = next.map(|command| command.replace(':', "2024,01,01,00,00,"));
        assert_eq!(play(name, Version::V3, record_count), next, "{name}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn every_recorded_v4_conversation_is_read_and_resumed() {
    for (name, record_count, next) in [
        (
            "v4-info-unknown-timewindow",
            3,
            ["DATA 8 :15Z", "DATA ALL :05Z"],
        ),
        (
            "v4-multistation-resume",
            4,
            ["DATA 14 :30Z", "DATA 15 :30Z"],
        ),
    ] {
        let next = next.map(|command| command.replace(':', "2024-01-01T00:00:"));
        assert_eq!(play(name, Version::V4, record_count), next, "{name}");
    }
}
