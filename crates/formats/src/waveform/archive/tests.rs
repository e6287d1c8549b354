use std::fs;
use std::sync::Mutex;

use aftermatch_core::testing::seeded;
use proptest::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::waveform::sac::tests::file as sac_file;

fn at(seconds: f64) -> Time {
    let origin: Time = "2020-01-01T00:00:00Z".parse().unwrap();
    origin.plus_seconds(seconds)
}

/// Noise at 100 Hz, about 200 samples to a 512-byte record.
fn noise(station: &str, start_s: f64, count: usize) -> Segment {
    let mut random = fastrand::Rng::with_seed(station.bytes().map(u64::from).sum());
    Segment {
        channel: ChannelId::new("XX", station, "", "HHZ"),
        start: at(start_s),
        rate_hz: 100.0,
        samples: (0..count).map(|_| random.i32(1..9000).into()).collect(),
    }
}

fn records(segment: &Segment) -> Vec<Vec<u8>> {
    miniseed::encode(segment, 512).unwrap()
}

fn folder(files: impl IntoIterator<Item = (impl AsRef<Path>, Vec<u8>)>) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    folder
}

fn open(folder: &TempDir) -> Archive {
    Archive::open(&[folder.path().to_owned()]).unwrap()
}

fn refusal(path: PathBuf) -> String {
    Archive::open(&[path]).err().unwrap().to_string()
}

fn all_segments(archive: &Archive) -> Vec<Segment> {
    let segments: Vec<_> = archive.segments().map(Result::unwrap).collect();
    assert!(segments.is_sorted_by_key(|segment| segment.start));
    segments
}

fn all_records(archive: &Archive) -> Vec<Vec<u8>> {
    let records: Vec<_> = archive.records().map(Result::unwrap).collect();
    assert!(records.is_sorted_by_key(|record| record.header.start));
    records.into_iter().map(|record| record.bytes).collect()
}

#[derive(Clone, Copy, Debug)]
enum Layout {
    ChannelAfterChannel,
    Multiplexed,
    Shuffled,
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn the_layout_of_the_files_changes_nothing(
        layout in prop::sample::select(vec![Layout::ChannelAfterChannel, Layout::Multiplexed, Layout::Shuffled]),
        file_count in 1..4_usize,
        seed: u64,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        let truth = [
            noise("A", 0.0, 30_000),
            noise("B", 7.5, 9_000),
            noise("B", 200.0, 15_000),
            noise("VERSION3", 1.0, 20_000),
        ];
        let mut stored: Vec<_> = truth.iter().flat_map(records).collect();
        match layout {
            Layout::ChannelAfterChannel => {}
            Layout::Multiplexed => stored.sort_by_cached_key(|r| Header::parse(r).unwrap().end()),
            Layout::Shuffled => random.shuffle(&mut stored),
        }
        let files = stored.chunks(stored.len().div_ceil(file_count)).enumerate();
        let folder = folder(files.map(|(i, records)| (format!("{i}/data"), records.concat())));
        let archive = open(&folder);

        prop_assert_eq!(archive.span(), Some(at(0.0)..at(350.0)));
        prop_assert_eq!(archive.channels(), [0, 1, 3].map(|i| truth[i].channel.clone()));
        prop_assert_eq!(&Segment::join(all_segments(&archive), 0.01), &truth);
        let mut replayed = all_records(&archive);
        replayed.sort();
        stored.sort();
        prop_assert_eq!(replayed, stored);
        for channel in archive.channels().iter().cycle().take(60) {
            let from = at(random.f64() * 380.0 - 20.0);
            let to = from.plus_seconds(random.f64() * 150.0);
            let of_channel = truth.iter().filter(|segment| segment.channel == *channel);
            let expected: Vec<_> = of_channel.filter_map(|s| s.slice(from, to)).collect();
            prop_assert_eq!(archive.read(channel, from, to).unwrap(), expected);
        }
        prop_assert_eq!(archive.corrupt_records(), 0);
    }
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn damage_to_one_record_costs_no_other(
        station in prop::sample::select(vec!["A", "VERSION3"]),
        victim in 0..6_usize,
        edits in prop::collection::vec((0..80_usize, any::<u8>()), 0..4),
        kept in prop_oneof![1..500_usize, Just(512)],
    ) {
        let mut stored = records(&noise(station, 0.0, 1500));
        for (at, byte) in edits {
            stored[victim][at] = byte;
        }
        stored[victim].truncate(kept);
        let folder = folder([("data", stored.concat())]);
        let archive = open(&folder);
        all_segments(&archive);
        for channel in archive.channels() {
            archive.read(&channel, Time::MIN, Time::MAX).unwrap();
        }
        let found = all_records(&archive);
        stored.remove(victim);
        prop_assert!(stored.iter().all(|record| found.contains(record)));
    }
}

#[test]
fn corrupt_and_truncated_records_are_skipped_and_counted_once() {
    let segment = noise("A", 0.0, 2500);
    let mut stored = records(&segment);
    stored[0].fill(0xff);
    stored[3].truncate(300);
    stored[6][103] ^= 1;
    stored.last_mut().unwrap().truncate(100);
    let folder = folder([("data", stored.concat())]);
    let archive = open(&folder);
    assert_eq!(archive.corrupt_records(), 3);
    assert_eq!(all_segments(&archive).len(), stored.len() - 4);
    let read = archive
        .read(&segment.channel, Time::MIN, Time::MAX)
        .unwrap();
    assert_eq!(read.len(), 3);
    for piece in read {
        assert_eq!(segment.slice(piece.start, piece.end()), Some(piece));
    }
    assert_eq!(archive.corrupt_records(), 4);
}

#[test]
fn reading_a_window_decodes_no_record_outside_it() {
    let segment = noise("A", 0.0, 2500);
    let mut stored = records(&segment);
    let window = Header::parse(&stored[5]).unwrap();
    stored[4][103] ^= 1;
    stored[6][103] ^= 1;
    let folder = folder([("data", stored.concat())]);
    let archive = open(&folder);
    let read = archive.read(&segment.channel, window.start, window.end());
    assert_eq!(read.unwrap()[0].samples.len(), window.sample_count);
    assert_eq!(archive.corrupt_records(), 0);
}

#[test]
fn a_file_longer_than_the_scan_buffer_is_indexed_in_few_runs_across_a_long_hole() {
    let halves = [noise("A", 0.0, 500_000), noise("A", 6000.0, 500_000)];
    let [first, second] = halves.each_ref().map(|half| records(half).concat());
    let folder = folder([("data", [first, vec![0; 2_000_001], second].concat())]);
    let archive = open(&folder);
    assert_eq!(Segment::join(all_segments(&archive), 0.01), halves);
    assert_eq!(archive.corrupt_records(), 1);
    assert!(archive.0.runs.len() < 100);
}

#[test]
fn a_small_clock_step_is_kept_and_a_duplicate_is_dropped() {
    let parts = [noise("A", 0.0, 1000), noise("A", 10.001, 1000)];
    let stored = [&parts[0], &parts[1], &parts[0]].map(|part| records(part).concat());
    let folder = folder([("data", stored.concat())]);
    let read = open(&folder).read(&parts[0].channel, Time::MIN, Time::MAX);
    assert_eq!(read.unwrap(), parts);
}

#[test]
fn a_long_sac_trace_is_read_in_pieces_and_replayed_as_miniseed() {
    let truth = [noise("A", 3.0, 20_000), noise("SAC", 0.0, 20_000)];
    let folder = folder([
        ("misnamed.sac", records(&truth[0]).concat()),
        ("misnamed.mseed", sac_file(&truth[1].samples)),
    ]);
    let archive = open(&folder);
    let segments = all_segments(&archive);
    assert!(segments.iter().all(|piece| piece.samples.len() <= 512));
    assert_eq!(Segment::join(segments, 0.01), truth);
    for (from, to) in [
        (at(-5.0), at(0.015)),
        (at(81.0), at(170.0)),
        (at(199.99), at(300.0)),
    ] {
        let read = archive.read(&truth[1].channel, from, to).unwrap();
        assert_eq!(read, [truth[1].slice(from, to).unwrap()]);
    }
    let replayed = self::folder([("data", all_records(&archive).concat())]);
    assert_eq!(Segment::join(all_segments(&open(&replayed)), 0.01), truth);
}

#[test]
fn a_truncated_sac_file_gives_the_samples_that_it_has() {
    let mut bytes = sac_file(&[1.0, 2.0, 3.0]);
    bytes.pop();
    let folder = folder([("data", bytes)]);
    let archive = open(&folder);
    assert_eq!(all_segments(&archive)[0].samples, [1.0, 2.0]);
    assert_eq!(archive.corrupt_records(), 1);
}

#[test]
fn log_records_and_a_second_path_to_a_file_add_nothing() {
    let log = miniseed::encode_text(&"XX.A..LOG".parse().unwrap(), at(-99.0), "boot", 512);
    let stored = records(&noise("A", 0.0, 1000));
    let folder = folder([("data", [log.unwrap(), stored.clone()].concat().concat())]);
    let archive = Archive::open(&[folder.path().into(), folder.path().join("./data")]).unwrap();
    assert_eq!(archive.channels().len(), 1);
    assert_eq!(all_records(&archive), stored);
}

#[test]
fn stray_files_are_skipped_with_one_warning() {
    let folder = folder([
        ("README", b"station notes".to_vec()),
        ("empty", Vec::new()),
        (
            "2020/XX/A/HHZ.D/XX.A..HHZ.D.2020.001",
            records(&noise("A", 0.0, 10)).concat(),
        ),
    ]);
    let log = tempfile::NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().with_writer(Mutex::new(log.reopen().unwrap()));
    let archive = tracing::subscriber::with_default(logger.finish(), || open(&folder));
    assert_eq!(archive.channels().len(), 1);
    let log = fs::read_to_string(log).unwrap();
    assert_eq!(log.lines().count(), 1);
    assert!(
        log.contains("2 stray files") && log.contains("README"),
        "{log}"
    );
}

#[test]
fn a_path_without_waveforms_is_an_error_that_names_it() {
    let folder = folder([("in/notes.txt", b"no samples here".to_vec())]);
    let refusal = |name| refusal(folder.path().join(name));
    assert!(refusal("absent").contains("absent: "));
    assert!(refusal("in/notes.txt").contains("notes.txt: neither miniSEED nor"));
    assert!(refusal("in").starts_with("no waveforms in") && refusal("in").contains("notes.txt"));
}

#[test]
fn a_file_rewritten_after_indexing_is_an_error() {
    let segment = noise("A", 0.0, 1000);
    let folder = folder([("data", records(&segment).concat())]);
    let archive = open(&folder);
    for bytes in [
        records(&noise("B", 0.0, 2000)).concat(),
        vec![1; 9000],
        Vec::new(),
    ] {
        fs::write(folder.path().join("data"), bytes).unwrap();
        let read = archive.read(&segment.channel, Time::MIN, Time::MAX);
        assert!(matches!(read, Err(Error::Changed { .. })));
    }
    assert!(matches!(
        archive.segments().next(),
        Some(Err(Error::Changed { .. }))
    ));
}
