//! The formats' public test files, against the values that other readers get from them.

use std::fs;
use std::path::{Path, PathBuf};

use aftermatch_core::testing::reference;
use aftermatch_core::{ChannelId, Segment, Time};
use serde_json::Value;

use super::Archive;
use super::miniseed::{Payload, Record};

/// Each file of a format, with what it should hold.
fn cases(format: &str) -> Vec<(PathBuf, Value)> {
    let folder = reference("formats").join(format);
    let json = fs::read(folder.join("expected.json")).unwrap();
    let cases: serde_json::Map<_, _> = serde_json::from_slice(&json).unwrap();
    assert!(!cases.is_empty());
    cases
        .into_iter()
        .map(|(name, expected)| (folder.join(name), expected))
        .collect()
}

fn channel(expected: &Value) -> ChannelId {
    let id = expected["id"].as_str().unwrap();
    let dotted = match id.strip_prefix("FDSN:") {
        Some(codes) => codes.replacen('_', ".", 3).replace('_', ""),
        None => id.to_owned(),
    };
    dotted.parse().unwrap()
}

fn start(expected: &Value) -> Time {
    expected["start"].as_str().unwrap().parse().unwrap()
}

/// Joins segments that follow on within half a sample, and keeps duplicates, as `expected.json` does.
fn chain(mut segments: Vec<Segment>) -> Vec<Segment> {
    segments.sort_by_key(|segment| (segment.channel.clone(), segment.start));
    segments.dedup_by(|next, last| {
        let tear = next.start.seconds_since(last.end()) * last.rate_hz;
        let follows = next.channel == last.channel && tear.abs() <= 0.5;
        if follows {
            last.samples.append(&mut next.samples);
        }
        follows
    });
    segments
}

fn assert_segments(read: Vec<Segment>, expected: &Value) {
    let listed = expected["segments"].as_array().unwrap();
    let expected: Vec<_> = listed.iter().filter(|s| s["count"] != 0).collect();
    let read = chain(read);
    assert_eq!(read.len(), expected.len());
    for (segment, expected) in read.iter().zip(expected) {
        let number = |value: &Value| value.as_f64().unwrap();
        let first: Vec<_> = expected["first3"]
            .as_array()
            .unwrap()
            .iter()
            .map(number)
            .collect();
        assert_eq!(segment.channel, channel(expected));
        assert_eq!(segment.start, start(expected));
        assert_eq!(segment.rate_hz, expected["rate"]);
        assert_eq!(segment.samples.len(), expected["count"]);
        assert_eq!(segment.samples[..first.len()], first);
        assert_eq!(segment.samples.last(), Some(&number(&expected["last"])));
        // The expected sum is exact, and ours is rounded at each step.
        let rounding = 1e-14 * segment.samples.iter().map(|x| x.abs()).sum::<f64>();
        let sum: f64 = segment.samples.iter().sum();
        assert!(
            (sum - number(&expected["sum"])).abs() <= rounding,
            "sum {sum}"
        );
    }
}

#[test]
#[ignore = "needs the reference data"]
fn every_miniseed_file_decodes_to_its_expected_values() {
    for (path, expected) in cases("miniseed") {
        println!("{}", path.display());
        let file = fs::read(path).unwrap();
        let (mut segments, mut texts, mut empty) = (Vec::new(), Vec::new(), 0);
        let mut rest = &file[..];
        while !rest.is_empty() {
            let record = Record::parse(rest).unwrap();
            rest = &rest[record.bytes.len()..];
            match record.decode().unwrap() {
                Payload::Samples(segment) => segments.push(segment),
                Payload::Text(text) => texts.push((record.header().unwrap(), text)),
                Payload::Empty => empty += 1,
            }
        }
        assert_eq!(segments.len() + texts.len() + empty, expected["records"]);
        assert_eq!(empty, expected["empty_records"]);
        assert_segments(segments, &expected);
        let expected_texts = expected["text_records"].as_array().unwrap();
        assert_eq!(texts.len(), expected_texts.len());
        for ((header, text), expected) in texts.into_iter().zip(expected_texts) {
            assert_eq!(
                (header.channel, header.start),
                (channel(expected), start(expected))
            );
            assert_eq!(text.len(), expected["count"]);
            assert_eq!(
                text.into_iter().map(u64::from).sum::<u64>(),
                expected["byte_sum"]
            );
        }
    }
}

/// Checks a file through the archive, which refuses one that holds no samples.
fn assert_archived(path: &Path, expected: &Value) {
    println!("{}", path.display());
    match Archive::open(&[path.to_owned()]) {
        Ok(archive) => {
            assert_segments(archive.segments().map(Result::unwrap).collect(), expected);
            assert_eq!(archive.corrupt_records(), 0);
        }
        Err(error) => {
            assert_segments(Vec::new(), expected);
            let reason = match expected["note"].as_str() {
                Some(note) if note.contains("leven=0") => "unevenly sampled",
                Some(_) => "spectrum",
                None => "no waveforms",
            };
            assert!(error.to_string().contains(reason), "{error}");
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn every_file_of_both_formats_gives_its_expected_values_through_the_archive() {
    for (path, expected) in ["miniseed", "sac"].into_iter().flat_map(cases) {
        assert_archived(&path, &expected);
    }
}

#[test]
#[ignore = "needs the reference data"]
fn real_recordings_read_the_same_by_channel_as_in_time_order() {
    for set in [
        "hinet-swarm",
        "bardarbunga-dike",
        "ncsn-repeaters",
        "utah-swarm",
    ] {
        let archive = Archive::open(&[reference("data").join(set).join("waveforms")]).unwrap();
        let streamed: Vec<_> = archive.segments().map(Result::unwrap).collect();
        assert!(streamed.is_sorted_by_key(|segment| segment.start), "{set}");
        let read = |channel| archive.read(&channel, Time::MIN, Time::MAX).unwrap();
        let by_channel: Vec<_> = archive.channels().into_iter().flat_map(read).collect();
        assert!(by_channel == Segment::join(streamed, 0.01), "{set}");
        assert_eq!(archive.corrupt_records(), 0, "{set}");
    }
}
