//! Fills gaps in the archive from a data centre.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::{DAY_S, Rescan, RescanCause, Time};
use anyhow::Result;
use tracing::{info, warn};

use crate::background::{IDLE, MonitorState, TRAVEL_S};
use crate::config::Settings;
use crate::fdsn;
use crate::store::Store;
use crate::store::backlog::Hole;
use crate::store::sds::Sds;

/// The most gaps asked for in one request.
const BATCH: u32 = 500;
/// A data centre may get the data later than we would have. With the default first wait, the last
/// attempt is about six hours after the gap.
const ATTEMPTS: u32 = 5;
/// Each answered request multiplies the wait by this. The due time is stored with the gap.
const WAIT_FACTOR: f64 = 4.0;

pub struct GapFiller {
    store: Store,
    archive: Arc<Sds>,
    centre: fdsn::Client,
    wait_s: f64,
    kept_s: f64,
}

impl GapFiller {
    /// Returns `None` if `data_center.url` is not set.
    pub fn new(settings: &Settings, archive: Arc<Sds>) -> Result<Option<Self>> {
        let Some(centre) = crate::bank::data_center(settings) else {
            return Ok(None);
        };
        Ok(Some(Self {
            store: Store::open(&settings.data_dir)?,
            archive,
            centre,
            wait_s: settings.data_center.fill_after_s,
            kept_s: settings.archive.days * DAY_S,
        }))
    }

    pub fn turn(&mut self, state: &MonitorState) -> Result<Duration> {
        let mut holes = self.store.due_holes(Time::now(), BATCH)?;
        let Some(now) = state.data_time.filter(|_| !holes.is_empty()) else {
            return Ok(IDLE);
        };
        let mut windows = Vec::new();
        for hole in &mut holes {
            hole.times.start = hole.times.start.max(now.plus_seconds(-self.kept_s));
            let missing = self.missing(hole)?;
            hole.missing_s.get_or_insert(length_s(&missing));
            windows.extend(missing.into_iter().map(|it| (hole.channel.clone(), it)));
        }
        // Save the gaps first, so that fetched data is searched even if the monitor is killed now.
        (self.store).atomically(|store| holes.iter().try_for_each(|it| store.put_hole(it)))?;

        let mut kept = Ok(());
        let fetched = self.centre.waveforms(&windows, &mut |segment, record| {
            if kept.is_ok() && windows.iter().any(|(asked, _)| *asked == segment.channel) {
                kept = self.archive.append(&segment, record).map(drop);
            }
        });
        self.record_attempt(holes, fetched.is_ok() && kept.is_ok(), state)?;
        kept?;
        let Err(error) = fetched else {
            return Ok(IDLE);
        };
        warn!("{error}; will ask again for the holes in the data");
        Ok(Duration::from_secs_f64(self.wait_s).max(error.retry_after().unwrap_or_default()))
    }

    /// Queues a rescan of each gap that gained data, and keeps the gaps worth asking for again.
    fn record_attempt(
        &mut self,
        holes: Vec<Hole>,
        is_answered: bool,
        state: &MonitorState,
    ) -> Result<()> {
        let left = holes.iter().map(|hole| Ok(length_s(&self.missing(hole)?)));
        let left_s = left.collect::<Result<Vec<_>>>()?;
        let (wait_s, mut gained_s) = (self.wait_s, 0.0);
        self.store.atomically(|store| {
            for (mut hole, left_s) in holes.into_iter().zip(left_s) {
                let before_s = hole.missing_s.replace(left_s).unwrap_or(left_s);
                if left_s < before_s {
                    gained_s += before_s - left_s;
                    // The noise statistics after the gap were also computed without this data.
                    let Range { start, end } = hole.times;
                    let times = start.plus_seconds(-TRAVEL_S)..end.plus_seconds(state.memory_s);
                    store.add_rescan(&Rescan::new(RescanCause::Outage, None, times))?;
                }
                hole.attempts += u32::from(is_answered);
                hole.due = Time::now()
                    .plus_seconds(wait_s * WAIT_FACTOR.powi(hole.attempts.cast_signed()));
                match left_s > 0.0 && hole.attempts < ATTEMPTS {
                    true => store.put_hole(&hole)?,
                    false => store.remove_hole(&hole)?,
                }
            }
            anyhow::Ok(())
        })?;
        if gained_s > 0.0 {
            info!("the data centre filled {gained_s:.0} s of holes, summed over the channels");
        }
        Ok(())
    }

    fn missing(&self, hole: &Hole) -> Result<Vec<Range<Time>>> {
        match hole.times.is_empty() {
            true => Ok(Vec::new()),
            false => Ok(self.archive.missing(&hole.channel, hole.times.clone())?),
        }
    }
}

fn length_s(spans: &[Range<Time>]) -> f64 {
    spans.iter().map(|it| it.end.seconds_since(it.start)).sum()
}
