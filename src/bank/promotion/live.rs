//! Promotion in `run`: one round for each minute of data, in order.
//!
//! A minute is judged once its events are final and every template promoted before it has searched
//! it. So a round sees the same catalogue however fast the data comes and however slow backfill is.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::{Event, Time};
use anyhow::Result;
use rayon::ThreadPool;
use tokio::sync::watch;
use tracing::info;

use crate::backfill::search_again;
use crate::background::{IDLE, MonitorState, Publish, background_pool};
use crate::bank::cutter;
use crate::project::Project;
use crate::store::sds::Sds;

/// Rounds begin at whole multiples of this since 1970.
const ROUND_S: i64 = 60;
/// A round also knows the events of this long after it, whose waves may be in its events' windows.
const FOLLOWING_S: f64 = 15.0;
/// A search for a round goes on this far if it can, and then serves the next rounds too.
const SEARCH_AHEAD_S: f64 = 600.0;
/// Rounds lag by at most `backfill.hours`, or by this if that is less.
const LEAST_LOOK_BACK_S: f64 = 3600.0;

pub struct Promoter {
    project: Project,
    /// Empty if no archive is kept.
    archive: Arc<Sds>,
    pool: ThreadPool,
    publish: Publish,
    /// The start of the next round, once there is data.
    next: Option<Time>,
    /// How far templates have been searched with here, ahead of their backfill.
    searched: HashMap<String, Time>,
    /// The settled time at which the data last stopped.
    stalled_at: Option<Time>,
}

impl Promoter {
    pub fn new(project: Project, archive: Option<&Arc<Sds>>, publish: Publish) -> Result<Self> {
        let archive = match archive {
            Some(archive) => Arc::clone(archive),
            None => Arc::new(Sds::open_read_only(&project.settings.archive_dir())?),
        };
        Ok(Self {
            pool: background_pool("promote", project.settings.backfill.threads)?,
            project,
            archive,
            publish,
            next: None,
            searched: HashMap::new(),
            stalled_at: None,
        })
    }

    /// Runs the next round, if it is due.
    pub fn turn(&mut self, monitor: &watch::Receiver<MonitorState>) -> Result<Duration> {
        let state = monitor.borrow().clone();
        let Some(settled) = state.settled else {
            return Ok(IDLE);
        };
        let start = self.next_round(settled)?;
        let end = start.plus_seconds(ROUND_S as f64);
        let known_until = end.plus_seconds(FOLLOWING_S);
        let is_complete = known_until <= settled;
        // When the data stops, what there is of the round is judged, and judged again if more comes.
        let is_last = state.is_stalled && self.stalled_at != Some(settled);
        if !(is_complete || is_last) {
            return Ok(IDLE);
        }
        let Some(searching) = self.search(start..known_until.min(settled), settled, monitor)?
        else {
            return Ok(IDLE);
        };
        self.project.network.clone_from(&state.setup.network);
        let events = self
            .project
            .store
            .between(start, if is_complete { end } else { settled })?;
        if !state.is_stalled && events.iter().any(|it| self.awaits_waves(it, &state)) {
            return Ok(IDLE);
        }
        self.project.retire_useless(start)?;
        let Self {
            project,
            archive,
            pool,
            ..
        } = self;
        for id in pool.install(|| project.promote(events, known_until, &searching, &**archive))? {
            info!("{id} becomes a template");
        }
        match is_complete {
            true => self.next = Some(end),
            false => self.stalled_at = Some(settled),
        }
        Ok(Duration::ZERO)
    }

    /// After a restart, or when the data has gone back, rounds go on from the last that promoted.
    fn next_round(&mut self, settled: Time) -> Result<Time> {
        let look_back_s = (3600.0 * self.project.settings.backfill.hours).max(LEAST_LOOK_BACK_S);
        let earliest = round_of(settled.plus_seconds(-look_back_s));
        let next = match self.next.filter(|&next| next <= settled) {
            Some(next) => next,
            None => {
                let times = self.project.promoted()?.into_iter().map(|it| it.event.time);
                let last = times.filter(|&time| time < settled).max();
                last.map_or(earliest, |it| round_of(it).plus_seconds(ROUND_S as f64))
            }
        };
        Ok(*self.next.insert(next.max(earliest)))
    }

    /// Searches `times` with the promoted templates that neither the monitor nor backfill has
    /// searched it with. Returns those whose backfill is unfinished, or `None` if the monitor has
    /// yet to load one.
    fn search(
        &mut self,
        times: Range<Time>,
        settled: Time,
        monitor: &watch::Receiver<MonitorState>,
    ) -> Result<Option<HashSet<String>>> {
        let promoted = self.project.promoted()?.into_iter();
        let promoted: HashSet<_> = promoted.map(|it| it.event.id).collect();
        // A new template is first unwatched, and then has a job and is in the monitor's bank.
        // Reading in that order cannot miss it.
        let store = &mut self.project.store;
        if !store.unwatched()?.is_disjoint(&promoted) {
            return Ok(None);
        }
        let jobs = store.jobs()?;
        let setup = Arc::clone(&monitor.borrow().setup);

        let mut searching = HashSet::new();
        let mut behind = HashSet::new();
        for rescan in jobs.iter().map(|job| &job.rescan) {
            let Some(id) = rescan.template.as_ref().filter(|id| promoted.contains(*id)) else {
                continue;
            };
            let reached = self
                .searched
                .get(id)
                .map_or(rescan.reached, |it| rescan.reached.max(*it));
            if reached < times.end && rescan.until > times.start {
                behind.insert(id.as_str());
            }
            searching.insert(id.clone());
        }
        self.searched.retain(|id, _| searching.contains(id));
        if !behind.is_empty() {
            let end = times.start.plus_seconds(SEARCH_AHEAD_S).min(settled);
            let archive = &*self.archive;
            let search = || search_again(&setup, &behind, times.start..end, archive, store);
            (self.publish)(&self.pool.install(search)?);
            self.searched
                .extend(behind.iter().map(|&id| (id.to_owned(), end)));
        }
        Ok(Some(searching))
    }

    /// Whether a station may still deliver waves that a template of this event would hold.
    fn awaits_waves(&self, event: &Event, state: &MonitorState) -> bool {
        let Project {
            settings, network, ..
        } = &self.project;
        self.project.promotion_rules().screen(event).is_ok() && {
            let spans = cutter(settings, network, &[]).spans(&event.known());
            spans.iter().any(|(_, span)| Some(span.end) > state.settled)
        }
    }
}

/// The start of the round that holds `time`.
fn round_of(time: Time) -> Time {
    let round_ns = ROUND_S * 1_000_000_000;
    Time::from_nanos(time.nanos().div_euclid(round_ns) * round_ns)
}
