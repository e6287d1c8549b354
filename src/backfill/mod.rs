//! Works through the jobs that search the archive, an hour at a time.

mod rescan;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use aftermatch_core::{Action, Change, Rescan, Time};
use aftermatch_engine::{RescanMerger, Setup};
use anyhow::{Result, ensure};
use prometheus::Gauge;
use rayon::ThreadPool;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::{debug, info};

use crate::background::{IDLE, MonitorState, Publish, TRAVEL_S, background_pool};
use crate::config::Settings;
use crate::store::backlog::Job;
use crate::store::sds::Sds;
use crate::store::{self, Store};

pub use rescan::{Records, Rescanner, search_again};

/// The data time searched between two saves of progress. Each round also reads about a fifth as
/// much before its start, to estimate the noise.
const ROUND_S: f64 = 3600.0;
/// A job that has caught up with the live monitor waits until it can search this much data, or
/// reach its end.
const MIN_ROUND_S: f64 = 600.0;
/// The most templates that search at once. This bounds the memory.
const BATCH: usize = 2000;
/// Late data is searched once no more has come for this long.
const LATE_DATA_QUIET: Duration = Duration::from_secs(2);
/// Late data that keeps coming is searched after this long.
const LATE_DATA_MAX_WAIT: Duration = Duration::from_secs(60);
/// After searching late data, backfill rests so that such searches take at most this share of a
/// thread. The rest lasts no longer than [`LONGEST_REST`].
const LATE_SHARE: f64 = 0.05;
const LONGEST_REST: Duration = Duration::from_secs(600);

pub struct Backfill {
    store: Store,
    archive: Arc<Sds>,
    pool: ThreadPool,
    remaining_s: Gauge,
    publish: Publish,
    stop: CancellationToken,
    /// Where the last round ended: first for new templates, then for new data.
    cursors: [Time; 2],
    /// The earliest origin time that the archive covers, and the job for which it was looked up.
    /// The lookup is slow, so it is repeated only for a new job.
    archive_start: (Option<Time>, Option<Job>),
    waiting: Option<WaitingJobs>,
    /// New data is not searched before this. See [`LATE_SHARE`].
    rest_until: Instant,
}

/// The jobs for new data that have not been started.
struct WaitingJobs {
    jobs: Vec<Job>,
    changed_at: Instant,
    first_seen_at: Instant,
}

/// What to search next.
#[derive(Debug, PartialEq)]
struct Round {
    times: Range<Time>,
    jobs: Vec<Job>,
}

impl Backfill {
    pub fn new(
        settings: &Settings,
        archive: Arc<Sds>,
        remaining_s: Gauge,
        publish: Publish,
        stop: CancellationToken,
    ) -> Result<Self> {
        Ok(Self {
            store: Store::open(&settings.data_dir)?,
            archive,
            pool: background_pool("backfill", settings.backfill.threads)?,
            remaining_s,
            publish,
            stop,
            cursors: [Time::MIN; 2],
            archive_start: (None, None),
            waiting: None,
            rest_until: Instant::now(),
        })
    }

    /// Runs one round for new data and one for new templates, so that neither starves the other.
    pub fn turn(&mut self, state: &watch::Receiver<MonitorState>) -> Result<Duration> {
        let mut wait = IDLE;
        for is_new_data in [true, false] {
            let mut jobs = self.jobs()?;
            // Read the state after the jobs, so that its bank has every job's template.
            let state = state.borrow().clone();
            jobs.retain(|job| job.rescan.template.is_none() == is_new_data);
            if is_new_data && !self.is_late_data_due(&jobs) {
                jobs.retain(|job| job.is_taken);
            }
            let cursor = self.cursors[usize::from(is_new_data)];
            let Some(round) = state
                .settled
                .and_then(|it| plan(jobs, cursor, it, state.is_stalled))
            else {
                continue;
            };
            let started = Instant::now();
            self.work(&round, &state.setup)?;
            if is_new_data {
                self.rest_until =
                    Instant::now() + started.elapsed().div_f64(LATE_SHARE).min(LONGEST_REST);
            }
            (self.cursors[usize::from(is_new_data)], wait) = (round.times.end, Duration::ZERO);
        }
        Ok(wait)
    }

    fn jobs(&mut self) -> Result<Vec<Job>> {
        let mut jobs = self.store.jobs()?;
        let of_templates = |job: &&Job| job.rescan.template.is_some();
        let newest = jobs
            .iter()
            .filter(of_templates)
            .rfind(|it| !it.is_taken)
            .cloned();
        if newest.is_some() && newest != self.archive_start.1 {
            self.archive_start = (
                self.archive.earliest().map(|it| it.plus_seconds(-TRAVEL_S)),
                newest,
            );
        }
        while let Some(start) = self.archive_start.0
            && jobs
                .iter()
                .filter(of_templates)
                .any(|it| it.rescan.reached < start)
        {
            self.store.clip_jobs(start)?;
            jobs = self.store.jobs()?;
        }
        self.remaining_s
            .set(Rescan::remaining_s(jobs.iter().map(|job| &job.rescan)));
        Ok(jobs)
    }

    fn is_late_data_due(&mut self, jobs: &[Job]) -> bool {
        let waiting: Vec<_> = jobs.iter().filter(|job| !job.is_taken).cloned().collect();
        let now = Instant::now();
        let (changed_at, first_seen_at) = match self.waiting.take() {
            _ if waiting.is_empty() => return false,
            Some(old) if old.jobs == waiting => (old.changed_at, old.first_seen_at),
            Some(old) => (now, old.first_seen_at),
            None => (now, now),
        };
        self.waiting = Some(WaitingJobs {
            jobs: waiting,
            changed_at,
            first_seen_at,
        });
        let is_quiet = now >= changed_at + LATE_DATA_QUIET;
        let is_overdue = now >= first_seen_at + LATE_DATA_MAX_WAIT;
        now >= self.rest_until && (is_quiet || is_overdue)
    }

    fn work(&mut self, Round { times, jobs }: &Round, full_setup: &Setup) -> Result<()> {
        let numbers: Vec<_> = jobs.iter().map(|job| job.number).collect();
        // A job may have been extended since the round was planned. It is then left for the next
        // round.
        let current = self.store.atomically(|store| {
            store.advance_jobs(&numbers, Time::MIN)?;
            store.jobs()
        })?;
        let planned: HashMap<_, _> = jobs.iter().map(|it| (it.number, &it.rescan)).collect();
        let same = current
            .iter()
            .filter(|it| planned.get(&it.number) == Some(&&it.rescan));
        let done: Vec<_> = same.map(|job| job.number).collect();

        let named: Option<HashSet<_>> = jobs
            .iter()
            .map(|it| it.rescan.template.as_deref())
            .collect();
        let ids = full_setup.masters.iter().map(|master| master.id());
        let ids: Vec<_> = ids
            .filter(|id| named.as_ref().is_none_or(|it| it.contains(id)))
            .collect();
        // Overlap the previous round, whose data may have ended within its last events' windows.
        let overlapping = times
            .start
            .plus_seconds(-TRAVEL_S.min(4.0 * RescanMerger::margin_s(&full_setup.config)))
            ..times.end;
        let mut changes = [0; 3];
        // New data is searched by backprojection even if there is no template.
        let alone = (ids.is_empty() && named.is_none()).then_some(&[][..]);
        for batch in ids.chunks(BATCH).chain(alone) {
            let chosen = batch.iter().copied().collect();
            self.search(
                full_setup,
                &chosen,
                overlapping.clone(),
                named.is_none(),
                &mut changes,
            )?;
        }
        self.store.advance_jobs(&done, times.end)?;
        let (count, Range { start, end }) = (ids.len(), times);
        let line = format!("searched {start:.19} to {end:.19} again with {count} templates");
        match changes {
            [0, 0, 0] => debug!("{line}"),
            [new, revised, deleted] => {
                info!("{line}: {new} events new, {revised} revised, {deleted} deleted")
            }
        }
        Ok(())
    }

    /// Counts the changes that it commits in `counts`, by their action.
    fn search(
        &mut self,
        full_setup: &Setup,
        chosen: &HashSet<&str>,
        times: Range<Time>,
        more_data: bool,
        counts: &mut [usize; 3],
    ) -> Result<()> {
        let stored = |times: Range<Time>| Ok(self.store.between(times.start, times.end)?);
        let (mut rescanner, mut merge) =
            Rescanner::new(full_setup, chosen, times, stored, &*self.archive)?;
        loop {
            ensure!(!self.stop.is_cancelled(), "the monitor is stopping");
            rescanner.read(&*self.archive)?;
            match self.pool.install(|| rescanner.search()) {
                Some(finals) if finals.is_empty() => {}
                Some(finals) => self.commit(|store| merge.record(finals, store), counts)?,
                None => return self.commit(|store| merge.finish(more_data, store), counts),
            }
        }
    }

    fn commit(
        &mut self,
        decide: impl FnOnce(&Store) -> Result<Vec<Change>, store::Error>,
        counts: &mut [usize; 3],
    ) -> Result<()> {
        let changes = self.store.amend(decide)?;
        for change in &changes {
            let actions = [Action::Create, Action::Update, Action::Delete];
            counts
                .iter_mut()
                .zip(actions)
                .for_each(|(n, it)| *n += usize::from(it == change.action));
        }
        (self.publish)(&changes);
        Ok(())
    }
}

/// Chooses the next round. Rounds move forward in time from `cursor`, and then return to the
/// earliest job. Jobs added during one sweep therefore share the next, and none waits for ever.
fn plan(mut jobs: Vec<Job>, cursor: Time, settled: Time, is_stalled: bool) -> Option<Round> {
    let is_ready = |Rescan { until, reached, .. }: &Rescan| {
        let behind_s = settled.seconds_since(*reached);
        *until <= settled || behind_s >= MIN_ROUND_S || is_stalled && behind_s > 0.0
    };
    let starts = || {
        jobs.iter()
            .map(|it| &it.rescan)
            .filter(|it| is_ready(it))
            .map(|it| it.reached)
    };
    let start = starts()
        .filter(|&start| start >= cursor)
        .min()
        .or(starts().min())?;
    let limit = start.plus_seconds(ROUND_S).min(settled);
    jobs.retain(|job| (start..limit).contains(&job.rescan.reached));
    let end = jobs.iter().map(|job| job.rescan.until).max()?.min(limit);
    Some(Round {
        times: start..end,
        jobs,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use aftermatch_core::RescanCause;

    fn at(hours: f64) -> Time {
        Time::from_nanos(0).plus_seconds(3600.0 * hours)
    }

    /// The hours that the next round searches, and how many of the jobs it serves.
    fn round(
        jobs: &[[f64; 2]],
        cursor: f64,
        settled: f64,
        is_stalled: bool,
    ) -> Option<(Range<Time>, usize)> {
        let job = |&[from, until]: &[f64; 2]| Job {
            number: 0,
            rescan: Rescan::new(RescanCause::Template, Some("t"), at(from)..at(until)),
            is_taken: false,
        };
        let round = plan(
            jobs.iter().map(job).collect(),
            at(cursor),
            at(settled),
            is_stalled,
        )?;
        Some((round.times, round.jobs.len()))
    }

    #[test]
    fn a_sweep_goes_on_before_it_returns_for_a_job_that_came_later() {
        let jobs = [[5.0, 9.0], [5.5, 9.0], [0.0, 9.0]];
        assert_eq!(round(&jobs, 5.0, 9.0, false), Some((at(5.0)..at(6.0), 2)));
        assert_eq!(round(&jobs, 6.0, 9.0, false), Some((at(0.0)..at(1.0), 1)));
    }

    #[test]
    fn a_job_at_the_live_edge_waits_for_its_end_unless_the_data_has_stopped() {
        let jobs = [[1.0, 1.1]];
        assert_eq!(round(&jobs, 0.0, 1.05, false), None);
        assert_eq!(round(&jobs, 0.0, 1.05, true), Some((at(1.0)..at(1.05), 1)));
        assert_eq!(round(&jobs, 0.0, 1.5, false), Some((at(1.0)..at(1.1), 1)));
    }
}
