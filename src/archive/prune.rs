//! Keeps the archive within `archive.days` and `archive.max_gb`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use aftermatch_core::{DAY_S, Time};
use anyhow::Result;
use prometheus::IntGauge;

use crate::background::MonitorState;
use crate::config::Settings;
use crate::store::sds::Sds;

const PRUNE_EVERY: Duration = Duration::from_secs(10);

/// Returns the task that prunes the archive. Age is measured in data time, so that a replay of old
/// data is archived too.
pub fn pruner(
    settings: &Settings,
    archive: Arc<Sds>,
    size: IntGauge,
) -> impl FnMut(&MonitorState) -> Result<Duration> + use<> {
    let (age_s, max_bytes) = (
        settings.archive.days * DAY_S,
        (settings.archive.max_gb * 1e9) as u64,
    );
    move |state| {
        let oldest = state
            .data_time
            .map_or(Time::MIN, |now| now.min(Time::now()).plus_seconds(-age_s));
        let started = Instant::now();
        archive.prune(oldest, max_bytes)?;
        size.set(archive.bytes().cast_signed());
        // Pruning lists every file, which is slow for a large network, so it gets 1 % of the time.
        Ok(PRUNE_EVERY.max(100 * started.elapsed()))
    }
}
