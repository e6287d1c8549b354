//! Scans arbitrary bytes as a miniSEED file, and checks that decoded samples can be encoded again
//! without loss.

#![no_main]

use aftermatch_core::{Segment, Time};
use aftermatch_formats::waveform::miniseed::{self, Header, Payload, Scanner};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut bytes = input.to_vec();
    if let Ok(Some(length)) = miniseed::record_length(input) {
        assert!(length <= input.len().min(miniseed::MAX_RECORD_BYTES));
        // Recompute the version 3 checksum, which would otherwise reject every mutated record.
        if input.starts_with(b"MS") {
            bytes[28..32].fill(0);
            let checksum = crc32c::crc32c(&bytes[..length]);
            bytes[28..32].copy_from_slice(&checksum.to_le_bytes());
        }
    }
    let (mut buffer, mut reached) = (Vec::new(), 0);
    let mut scanner = Scanner::new(&bytes[..], &mut buffer);
    scanner.is_miniseed().unwrap();
    let scanned = scanner.visit_all(|at, record| {
        assert!(at >= reached);
        let Ok(record) = record else { return };
        reached = at + record.bytes.len() as u64;
        assert!(bytes[at as usize..reached as usize] == *record.bytes);
        if let Ok(Payload::Samples(segment)) = record.decode() {
            let header = record.header().unwrap();
            assert!(segment.rate_hz.is_finite() && segment.rate_hz > 0.0);
            assert_eq!(
                (header.sample_count, header.end()),
                (segment.samples.len(), segment.end())
            );
            assert!(segment.samples.len() <= 2 * record.bytes.len());
            write_and_read(&segment);
        }
    });
    scanned.unwrap();
});

fn write_and_read(segment: &Segment) {
    // At a very low sample rate, the segment can end after the last year that a record can store.
    if segment.end() > Time::from_nanos(9_000_000_000_000_000_000) {
        return;
    }
    let Ok(records) = miniseed::encode(segment, 512) else {
        return;
    };
    let mut samples = Vec::new();
    for record in records {
        assert_eq!(Header::parse(&record).unwrap().channel, segment.channel);
        match miniseed::decode(&record) {
            Ok(Payload::Samples(piece)) => samples.extend(piece.samples),
            other => panic!("{other:?}"),
        }
    }
    assert_eq!(samples.len(), segment.samples.len());
    let same = |(a, b): (&f64, &f64)| a == b || (a.is_nan() && b.is_nan());
    assert!(samples.iter().zip(&segment.samples).all(same));
}
