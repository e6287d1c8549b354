use aftermatch_core::testing::seeded;
use proptest::prelude::*;

use super::*;

const SHORT_CODES: &str = "XX.STA.00.HHZ";
const LONG_CODES: &str = "XX.LONGNAME.00.HHZ";

fn segment(channel: &str, rate_hz: f64, samples: Vec<f64>) -> Segment {
    Segment {
        channel: channel.parse().unwrap(),
        start: "2024-02-29T23:59:58.123456Z".parse().unwrap(),
        rate_hz,
        samples,
    }
}

/// One 512-byte Steim-2 record.
fn record(channel: &str) -> Vec<u8> {
    let samples = (1..200).map(|i| f64::from(i * i % 1000)).collect();
    encode(&segment(channel, 100.0, samples), 512)
        .unwrap()
        .remove(0)
}

fn decode_all(records: &[Vec<u8>]) -> Vec<Segment> {
    let segments = records.iter().map(|record| match decode(record) {
        Ok(Payload::Samples(segment)) => segment,
        other => panic!("expected samples, got {other:?}"),
    });
    Segment::join(segments.collect(), 0.01)
}

/// Samples that call for each encoding, and integers that call for each Steim-2 packing.
fn samples() -> impl Strategy<Value = Vec<f64>> {
    let integer =
        |bits: u32| (any::<i32>(), 0..3u32).prop_map(move |(x, less)| x >> (32 - bits + less));
    let many = |one: BoxedStrategy<f64>| prop::collection::vec(one, 1..600);
    prop_oneof![
        4 => (3..=32u32).prop_flat_map(move |bits| many(integer(bits).prop_map(f64::from).boxed())),
        1 => many(any::<f32>().prop_map(f64::from).boxed()),
        1 => many(any::<f64>().boxed()),
    ]
}

fn any_segment() -> impl Strategy<Value = Segment> {
    let channel = prop::sample::select(vec![SHORT_CODES, LONG_CODES]);
    let rate_hz = prop::sample::select(vec![100.0, 0.1, 100.0 / 3.0, 249.99998]);
    (channel, rate_hz, samples()).prop_map(|(id, rate_hz, samples)| segment(id, rate_hz, samples))
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn what_is_written_reads_back_the_same(segment in any_segment(), exponent in 8..13u32) {
        let records = encode(&segment, 1 << exponent).unwrap();
        for record in &records {
            prop_assert!(record.len() <= 1 << exponent);
            prop_assert_eq!(record_length(record), Ok(Some(record.len())));
        }
        prop_assert_eq!(decode_all(&records), [segment]);
    }

    #[test]
    fn any_ratio_of_small_integers_is_an_exact_rate(samples in 1..32_767, seconds in 1..32_767) {
        let rate_hz = f64::from(samples) / f64::from(seconds);
        let records = encode(&segment(SHORT_CODES, rate_hz, vec![1.0]), 512).unwrap();
        prop_assert_eq!(Header::parse(&records[0]).unwrap().rate_hz, rate_hz);
    }

    #[test]
    fn a_damaged_record_gives_an_error_or_no_more_samples_than_it_can_hold(
        segment in any_segment(),
        seed: u64,
    ) {
        let intact = encode(&segment, 512).unwrap().remove(0);
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..200 {
            let mut bytes = intact.clone();
            for _ in 0..random.usize(1..4) {
                let reach = if random.bool() { 64.min(bytes.len()) } else { bytes.len() };
                let limit = if random.bool() { 32 } else { u8::MAX };
                bytes[random.usize(..reach)] = random.u8(..=limit);
            }
            bytes.truncate(random.usize(..4 * bytes.len()));
            if let Ok(Some(length)) = record_length(&bytes) {
                prop_assert!((40..=bytes.len()).contains(&length));
            }
            if let Ok(header) = Header::parse(&bytes) {
                prop_assert!(header.end() >= header.start);
            }
            if let Ok(Payload::Samples(read)) = decode(&bytes) {
                prop_assert!(read.samples.capacity() <= 2 * bytes.len());
                prop_assert!(read.rate_hz.is_finite() && read.rate_hz > 0.0);
            }
        }
    }
}

#[test]
fn each_kind_of_sample_gets_the_narrowest_encoding() {
    for (samples, encoding) in [
        ([-5.0, 536_870_906.0], samples::STEIM2),
        ([-5.0, 536_870_907.0], samples::INT32),
        ([0.5, f64::NAN], samples::FLOAT32),
        ([0.1, 1.0], samples::FLOAT64),
    ] {
        let records = encode(&segment(SHORT_CODES, 1.0, samples.into()), 512).unwrap();
        assert_eq!(Record::parse(&records[0]).unwrap().encoding, encoding);
    }
}

#[test]
fn unusual_codes_read_back_and_only_long_ones_need_version_3() {
    for (channel, version) in [
        ("...", 2),
        (".A_1..Q", 2),
        ("XXX.STA..Q", 3),
        ("XX.STA..B_HH_Z", 3),
        ("XX.STA..BHZ01", 3),
        ("XX.ARRAY_01..HHZ", 3),
        ("XX.ÖRE..HHZ", 3),
    ] {
        let header = Header::parse(&record(channel)).unwrap();
        assert_eq!(
            (header.channel.to_string().as_str(), header.version),
            (channel, version)
        );
    }
}

#[test]
fn a_large_record_of_quiet_data_does_not_overflow_the_sample_count() {
    let quiet = segment(SHORT_CODES, 100.0, vec![7.0; 70_000]);
    assert_eq!(decode_all(&encode(&quiet, 1 << 16).unwrap()), [quiet]);
}

#[test]
fn impossible_record_sizes_and_codes_are_refused() {
    let short = segment(SHORT_CODES, 1.0, vec![1.0]);
    for size in [0, 128, 500, 2 * MAX_RECORD_BYTES] {
        assert_eq!(encode(&short, size), Err(Error::BadRecordSize(size)));
    }
    let long = segment(&format!("XX.{}..Z", "A".repeat(300)), 1.0, vec![1.0]);
    assert!(matches!(encode(&long, 4096), Err(Error::CodesTooLong(_))));
}

#[test]
fn every_prefix_of_a_record_asks_for_more_bytes() {
    for record in [record(SHORT_CODES), record(LONG_CODES)] {
        for length in 0..record.len() {
            assert_eq!(record_length(&record[..length]), Ok(None));
            assert_eq!(decode(&record[..length]), Err(Error::Truncated));
        }
    }
}

#[test]
fn other_bytes_are_refused_at_once() {
    for bytes in ["ERROR", "MZ", "123456X"] {
        assert_eq!(record_length(bytes.as_bytes()), Err(Error::NotMiniseed));
    }
}

#[test]
fn a_record_that_claims_a_huge_length_is_refused_without_waiting_for_it() {
    for (channel, length_at) in [(SHORT_CODES, 54), (LONG_CODES, 39)] {
        let mut record = record(channel);
        record[length_at] = 21;
        assert_eq!(record_length(&record), Err(Error::TooLong));
    }
}

#[test]
fn a_record_without_blockettes_ends_at_the_next_header() {
    let mut bare = record(SHORT_CODES);
    bare[46..48].fill(0);
    assert_eq!(record_length(&bare), Ok(None));
    assert_eq!(Record::parse(&bare).unwrap().bytes.len(), 512);
    for between in ["", "SL00001A"] {
        let stream = [&bare, between.as_bytes(), &bare[..48]].concat();
        assert_eq!(record_length(&stream), Ok(Some(512)));
    }
}

#[test]
fn a_time_correction_is_added_unless_it_was_already() {
    let mut record = record(SHORT_CODES);
    let stamped = Header::parse(&record).unwrap().start;
    record[40..44].copy_from_slice(&(-1500_i32).to_be_bytes());
    assert_eq!(
        Header::parse(&record).unwrap().start,
        stamped.plus_seconds(-0.15)
    );
    record[36] = 0x02;
    assert_eq!(Header::parse(&record).unwrap().start, stamped);
}

#[test]
fn a_flipped_data_bit_is_caught_in_both_versions() {
    for mut record in [record(SHORT_CODES), record(LONG_CODES)] {
        record[103] ^= 1;
        assert!(matches!(decode(&record), Err(Error::Corrupt(_))));
    }
}

#[test]
fn long_text_is_split_over_records_that_hold_no_waveform() {
    let text = "<station name=\"A\"/>".repeat(50);
    let (channel, time) = ("SL.INFO..INF".parse().unwrap(), Time::from_nanos(0));
    let mut read = Vec::new();
    for record in encode_text(&channel, time, &text, 512).unwrap() {
        let header = Header::parse(&record).unwrap();
        assert_eq!(
            (record.len(), header.rate_hz, header.end()),
            (512, 0.0, time)
        );
        if let Payload::Text(piece) = decode(&record).unwrap() {
            read.extend(piece);
        }
    }
    assert_eq!(read, text.as_bytes());
}
