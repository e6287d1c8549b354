//! What the unit tests of several crates share.

use std::path::PathBuf;

use proptest::test_runner::{Config, RngSeed};

/// A path inside the reference data, which the `#[ignore]`d tests need.
pub fn reference(path: &str) -> PathBuf {
    let root = std::env::var_os("AFTERMATCH_REFERENCE_DATA")
        .expect("AFTERMATCH_REFERENCE_DATA must name the reference data folder");
    PathBuf::from(root).join(path)
}

/// Property tests try the same cases on every run.
pub fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
