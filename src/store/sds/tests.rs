use std::io::Write;

use aftermatch_formats::waveform::miniseed::Payload;
use proptest::prelude::*;
use tempfile::TempDir;

use super::*;

const DAY_S: i64 = 86_400;
const YEAR_S: i64 = 365 * DAY_S;
const ALL: Range<Time> = Time::MIN..Time::MAX;
const NO_HOLE: Appended = Appended::New { hole: None };

/// Seconds after 2012-12-31T00:00:00Z, the last day of a leap year.
fn time(seconds: i64) -> Time {
    Time::from_nanos((1_356_912_000 + seconds) * 1_000_000_000)
}

fn span(seconds: Range<i64>) -> Range<Time> {
    time(seconds.start)..time(seconds.end)
}

fn id() -> ChannelId {
    ChannelId::new("XX", "A", "", "HHZ")
}

fn segment(seconds: Range<i64>) -> Segment {
    Segment {
        channel: id(),
        start: time(seconds.start),
        rate_hz: 10.0,
        samples: (seconds.start * 10..seconds.end * 10)
            .map(|i| (i % 1000) as f64)
            .collect(),
    }
}

fn record(segment: &Segment) -> Vec<u8> {
    let [record] = miniseed::encode(segment, 512).unwrap().try_into().unwrap();
    record
}

fn put(sds: &Sds, seconds: Range<i64>) -> Appended {
    let segment = segment(seconds);
    sds.append(&segment, &record(&segment)).unwrap()
}

fn hole(seconds: Range<i64>) -> Appended {
    Appended::New {
        hole: Some(span(seconds)),
    }
}

fn archive() -> (TempDir, Sds) {
    let root = TempDir::new().unwrap();
    let sds = Sds::open(root.path()).unwrap();
    (root, sds)
}

fn first_file(root: &TempDir) -> std::path::PathBuf {
    root.path().join("2012/XX/A/HHZ.D/XX.A..HHZ.D.2012.366")
}

#[test]
fn a_record_over_midnight_is_filed_unchanged_under_its_start_and_found_from_both_days() {
    let (root, sds) = archive();
    let over = segment(DAY_S - 5..DAY_S + 5);
    sds.append(&over, &record(&over)).unwrap();
    assert_eq!(fs::read(first_file(&root)).unwrap(), record(&over));
    assert_eq!(put(&sds, DAY_S + 5..DAY_S + 9), NO_HOLE);
    assert_eq!(put(&sds, DAY_S + 1..DAY_S + 8), Appended::Duplicate);
    assert_eq!(sds.read(&id(), span(DAY_S..DAY_S + 5)).unwrap(), [over]);
    assert_eq!((sds.earliest(), sds.bytes()), (Some(time(DAY_S - 5)), 1024));
}

#[test]
fn holes_and_repeats_are_known_across_a_restart() {
    let (root, sds) = archive();
    assert_eq!(put(&sds, 0..10), NO_HOLE);
    assert_eq!(put(&sds, 30..40), hole(10..30));
    assert_eq!(put(&sds, 15..20), NO_HOLE);
    let sds = Sds::open(root.path()).unwrap();
    assert_eq!(put(&sds, 3 * DAY_S..3 * DAY_S + 10), hole(40..3 * DAY_S));
    assert_eq!(put(&sds, 15..20), Appended::Duplicate);
    assert_eq!((sds.channels(), sds.bytes()), (vec![id()], 4 * 512));
}

#[test]
fn a_misdated_record_neither_makes_a_hole_nor_hides_one() {
    for wrong in [5 * YEAR_S, 60 * YEAR_S, -40 * YEAR_S] {
        let (root, sds) = archive();
        put(&sds, 0..10);
        assert_eq!(put(&sds, wrong..wrong + 10), NO_HOLE);
        assert_eq!(put(&sds, 20..30), hole(10..20));
        put(&sds, wrong + 10..wrong + 20);
        assert_eq!(put(&Sds::open(root.path()).unwrap(), 40..50), hole(30..40));
    }
}

#[test]
fn a_live_record_dated_tomorrow_hides_no_hole() {
    let (_root, sds) = archive();
    let now = Time::now().seconds_since(time(0)) as i64 - 60;
    put(&sds, now..now + 10);
    assert_eq!(put(&sds, now + DAY_S..now + DAY_S + 10), NO_HOLE);
    assert_eq!(put(&sds, now + 20..now + 30), hole(now + 10..now + 20));
}

#[test]
fn what_a_crash_left_of_a_record_is_cut_off_and_can_come_again() {
    let torn = record(&segment(10..20));
    for remains in [&torn[..7], &torn[..300], &[0; 700]] {
        let (root, sds) = archive();
        put(&sds, 0..10);
        let mut file = File::options()
            .append(true)
            .open(first_file(&root))
            .unwrap();
        file.write_all(remains).unwrap();
        let sds = Sds::open(root.path()).unwrap();
        assert_eq!(sds.read(&id(), ALL).unwrap(), [segment(0..10)]);
        assert_eq!(put(&sds, 10..20), NO_HOLE);
        let whole = [record(&segment(0..10)), torn.clone()].concat();
        assert_eq!(fs::read(first_file(&root)).unwrap(), whole);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_is_named_and_its_record_is_not_counted_as_held() {
    let (root, sds) = archive();
    fs::create_dir_all(first_file(&root).parent().unwrap()).unwrap();
    std::os::unix::fs::symlink("/dev/full", first_file(&root)).unwrap();
    let error = sds
        .append(&segment(0..10), &record(&segment(0..10)))
        .unwrap_err();
    assert!(
        error.to_string().contains("2012.366: the disk is full"),
        "{error}"
    );
    fs::remove_file(first_file(&root)).unwrap();
    assert_eq!(put(&sds, 0..10), NO_HOLE);
}

#[test]
fn version_3_is_stored_as_version_2() {
    let (root, sds) = archive();
    // A long code makes the encoder write version 3. It is then shortened, by padding.
    let mut long = segment(0..10);
    long.channel.station.code = "AAAAAA".into();
    let mut bytes = record(&long);
    let code = bytes.windows(6).position(|six| six == b"AAAAAA").unwrap();
    bytes[code + 1..code + 6].fill(b' ');
    bytes[28..32].fill(0);
    let checksum = crc32c::crc32c(&bytes);
    bytes[28..32].copy_from_slice(&checksum.to_le_bytes());
    assert_eq!(
        miniseed::decode(&bytes),
        Ok(Payload::Samples(segment(0..10)))
    );

    assert_eq!(sds.append(&segment(0..10), &bytes).unwrap(), NO_HOLE);
    assert_eq!(
        sds.append(&segment(0..10), &bytes).unwrap(),
        Appended::Duplicate
    );
    assert_eq!(
        fs::read(first_file(&root)).unwrap(),
        record(&segment(0..10))
    );
}

#[test]
fn odd_codes_stay_in_the_tree_and_keep_their_names() {
    let outer = TempDir::new().unwrap();
    let sds = Sds::open(&outer.path().join("archive")).unwrap();
    for [network, station] in [["..", ".."], ["/", "/A/B"], ["", "A B"], ["%41", "É&=+\\"]] {
        let mut odd = segment(0..10);
        odd.channel = ChannelId::new(network, station, "", "D");
        sds.append(&odd, &record(&odd)).unwrap();
        assert_eq!(sds.channels(), [odd.channel.clone()]);
        assert_eq!(sds.read(&odd.channel, ALL).unwrap(), [odd]);
        sds.prune(Time::MAX, u64::MAX).unwrap();
    }
    assert_eq!(walkdir::WalkDir::new(outer.path()).into_iter().count(), 2);
}

#[test]
fn pruning_goes_by_age_then_by_size_and_spares_other_files() {
    let (root, sds) = archive();
    for start in [0, DAY_S, 2 * DAY_S, 3 * DAY_S, 80 * YEAR_S] {
        put(&sds, start..start + 10);
    }
    let notes = first_file(&root).with_file_name("notes.txt");
    fs::write(&notes, "mine").unwrap();
    sds.prune(time(DAY_S + 5), u64::MAX).unwrap();
    assert_eq!((sds.earliest(), sds.bytes()), (Some(time(DAY_S)), 4 * 512));
    sds.prune(Time::MIN, 1024).unwrap();
    let starts: Vec<_> = sds
        .read(&id(), ALL)
        .unwrap()
        .iter()
        .map(|s| s.start)
        .collect();
    assert_eq!(starts, [time(2 * DAY_S), time(3 * DAY_S)]);
    assert!(notes.exists());
}

#[test]
fn a_day_over_the_bound_keeps_its_latest_records_and_another_process_follows() {
    let (root, sds) = archive();
    let other = Sds::open_read_only(root.path()).unwrap();
    (0..20).for_each(|i| _ = put(&sds, 10 * i..10 * i + 10));
    assert_eq!(other.missing(&id(), span(0..200)).unwrap(), []);
    sds.prune(Time::MIN, 8 * 512).unwrap();
    assert_eq!(sds.bytes(), 6 * 512);
    (20..40).for_each(|i| assert_eq!(put(&sds, 10 * i..10 * i + 10), NO_HOLE));
    for sds in [&sds, &other] {
        assert_eq!(sds.missing(&id(), span(0..400)).unwrap(), [span(0..140)]);
        assert_eq!(
            sds.read(&id(), span(145..146)).unwrap(),
            [segment(140..150)]
        );
    }
    assert!(other.prune(Time::MAX, 0).is_err());
}

#[test]
fn two_servers_and_a_reader_at_once_leave_each_record_once() {
    let (_root, sds) = archive();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..300).for_each(|i| _ = put(&sds, 10 * i..10 * i + 10)));
        }
        for _ in 0..20 {
            let read = sds.read(&id(), span(0..3000)).unwrap();
            assert!(
                (0..)
                    .zip(read)
                    .all(|(i, it)| it == segment(10 * i..10 * i + 10))
            );
        }
    });
    assert_eq!(sds.bytes(), 300 * 512);
    let across_blocks = sds.read(&id(), span(1275..1285)).unwrap();
    assert_eq!(across_blocks, [segment(1270..1280), segment(1280..1290)]);
}

proptest! {
    #![proptest_config(aftermatch_core::testing::seeded(32))]

    #[test]
    fn records_in_any_order_match_a_set_of_seconds(
        records in prop::collection::vec((DAY_S - 40..DAY_S + 40, 1..12_i64), 1..25),
    ) {
        let (_root, sds) = archive();
        let (mut held, mut written) = (std::collections::BTreeSet::new(), Vec::new());
        for (start, length) in records {
            let seconds = start..start + length;
            let expected = match held.last() {
                _ if seconds.clone().all(|second| held.contains(&second)) => Appended::Duplicate,
                Some(&last) if last + 1 < start => hole(last + 1..start),
                _ => NO_HOLE,
            };
            written.extend((expected != Appended::Duplicate).then(|| segment(seconds.clone())));
            prop_assert_eq!(put(&sds, seconds.clone()), expected);
            held.extend(seconds);
        }
        written.sort_by_key(|segment| segment.start);
        prop_assert_eq!(sds.read(&id(), span(0..2 * DAY_S)).unwrap(), written);
        let asked = DAY_S - 20..DAY_S + 20;
        let missing = sds.missing(&id(), span(asked.clone())).unwrap();
        for second in asked {
            let is_missing = missing.iter().any(|hole| hole.contains(&time(second)));
            prop_assert_eq!(is_missing, !held.contains(&second));
        }
    }
}
