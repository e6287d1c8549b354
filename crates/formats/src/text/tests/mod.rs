//! Each test goes from a file's bytes to what a caller gets.

mod as_saved;
mod events;
mod properties;
mod reference;
mod stations;
mod writers;

use std::fmt::Debug;

use aftermatch_core::{ChannelId, KnownEvent, Phase, Position, StationId, Time};

use super::*;

type Reader<T> = fn(&Path) -> Result<T, Error>;

const CATALOG: &str = "\
id,time,latitude,longitude,depth_km,magnitude
a1,2020-03-04T05:06:07.25Z,38.5,-112.75,2.5,-0.5
b2,2020-03-25T15:00:00Z,38.25,-112.5,7.125,
";

fn at(text: &str) -> Time {
    text.parse().unwrap()
}

fn saved<T>(read: Reader<T>, bytes: impl AsRef<[u8]>) -> Result<T, Error> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("input");
    std::fs::write(&path, bytes).unwrap();
    read(&path)
}

#[track_caller]
fn assert_refused<T: Debug>(read: Reader<T>, bytes: impl AsRef<[u8]>, expected: &str) {
    let message = saved(read, bytes).unwrap_err().to_string();
    assert!(message.contains("input: "), "no file in: {message}");
    assert!(message.contains(expected), "no {expected:?} in: {message}");
}
