//! Each test goes from a file's bytes to what a caller gets.

mod reference;

use super::*;
use crate::domain::{ChannelId, Phase, StationId, Time};

fn at(text: &str) -> Time {
    text.parse().unwrap()
}
