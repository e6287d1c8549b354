//! Joins the shards' findings into one search, and decides which shards to wait for. It owns no
//! socket or clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use aftermatch_core::{Method, Time};
use aftermatch_engine::NO_FRONTIER;
use aftermatch_engine::detect::{Candidate, SLOT};
use tracing::{info, warn};

use super::ShardReport;

/// Identifies a candidate by time slot, template, method and band, so that a standby's copy of it
/// is recognised.
type Identity = (i64, String, Method, usize);

pub struct Shards {
    shards: Vec<ShardState>,
    max_wait: Duration,
    /// A shard that is this many samples behind, or fewer, has caught up.
    near: i64,
}

struct ShardState {
    frontier: i64,
    has_templates: bool,
    silence: Duration,
    /// It is not waited for until it has caught up.
    is_missing: bool,
    /// The settled candidates taken from beyond its frontier.
    taken: BTreeSet<Identity>,
    ending: Option<Ending>,
}

/// The candidates that a shard flushed at the last stall of the data.
struct Ending {
    /// The network's time at the stall, in nanoseconds.
    time_ns: i64,
    /// Whether all the candidates have arrived.
    is_whole: bool,
    candidates: BTreeMap<Identity, Candidate>,
}

/// The candidates of a message that had not been received before.
#[derive(Default)]
pub struct NewCandidates {
    pub settled: Vec<Candidate>,
    pub early: Vec<Candidate>,
    /// Its shard is waited for again from now on.
    pub has_returned: bool,
}

impl Shards {
    pub fn new(count: usize, max_wait: Duration, near: i64) -> Self {
        let initial_state = |_| ShardState {
            frontier: NO_FRONTIER,
            has_templates: true,
            silence: Duration::ZERO,
            is_missing: false,
            taken: BTreeSet::new(),
            ending: None,
        };
        Self {
            shards: (0..count).map(initial_state).collect(),
            max_wait,
            near,
        }
    }

    /// Takes the number of templates in each shard. A shard that has none is not waited for.
    pub fn handle_sizes(&mut self, sizes: &[usize]) {
        (self.shards.iter_mut().zip(sizes)).for_each(|(it, &size)| it.has_templates = size > 0);
    }

    /// Adds time during which the shards' messages could have arrived.
    pub fn handle_time(&mut self, passed: Duration) {
        for (number, shard) in self.shards.iter_mut().enumerate() {
            shard.silence += passed;
            if shard.silence > self.max_wait && !std::mem::replace(&mut shard.is_missing, true) {
                warn!("shard {number} is missing; events become final without it until it returns");
            }
        }
    }

    /// Takes a report from shard `number`. `resolved` is the frontier that the resolver has
    /// reached. If two workers run one shard, the one that is ahead counts.
    pub fn handle(
        &mut self,
        number: usize,
        found: ShardReport<Candidate>,
        resolved: i64,
    ) -> NewCandidates {
        let Some(shard) = self.shards.get_mut(number) else {
            return NewCandidates::default();
        };
        let ShardReport {
            mut settled,
            mut early,
            ending,
            mark,
        } = found;
        let before = shard.frontier as f64;
        settled.retain(|it| it.peak >= before && shard.taken.insert(identity(it)));
        early.retain(|it| it.peak >= before);
        shard.frontier = shard.frontier.max(mark.frontier.min(i64::MAX / 2));
        let passed = shard.frontier.div_euclid(SLOT as i64);
        shard.taken.retain(|identity| identity.0 >= passed);
        if let Some((time, is_whole)) = mark.stalled_at {
            shard.ending.take_if(|held| held.time_ns < time);
            let held = shard.ending.get_or_insert(Ending {
                time_ns: time,
                is_whole: false,
                candidates: BTreeMap::new(),
            });
            if held.time_ns == time {
                held.is_whole |= is_whole;
                held.candidates
                    .extend(ending.into_iter().map(|it| (identity(&it), it)));
            }
        }
        shard.silence = Duration::ZERO;
        let has_returned = shard.is_missing && shard.frontier.saturating_add(self.near) >= resolved;
        if has_returned {
            info!("shard {number} has caught up");
            shard.is_missing = false;
        }
        NewCandidates {
            settled,
            early,
            has_returned,
        }
    }

    /// The earliest frontier of the shards that are waited for.
    pub fn frontier(&self) -> i64 {
        self.awaited()
            .map(|it| it.frontier)
            .min()
            .unwrap_or(i64::MAX / 2)
    }

    /// The last candidates of a stall at `network`, once every shard that is waited for has sent them.
    pub fn ending(&self, network: Time) -> Option<Vec<Candidate>> {
        let mut all = Vec::new();
        for shard in self.awaited() {
            let is_due = |held: &&Ending| held.time_ns == network.nanos() && held.is_whole;
            let is_new = |(identity, it): &(&Identity, &Candidate)| {
                it.peak >= shard.frontier as f64 && !shard.taken.contains(identity)
            };
            let held = shard.ending.as_ref().filter(is_due)?;
            all.extend(
                held.candidates
                    .iter()
                    .filter(is_new)
                    .map(|(_, it)| it.clone()),
            );
        }
        Some(all)
    }

    /// For each shard: whether it is up, and its frontier if it has reported one.
    pub fn states(&self) -> impl Iterator<Item = (bool, Option<i64>)> {
        let frontier = |it: &ShardState| Some(it.frontier).filter(|&it| it > NO_FRONTIER);
        self.shards
            .iter()
            .map(move |it| (!it.is_missing, frontier(it)))
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        let missing = self.shards.iter().enumerate();
        missing
            .filter(|(_, it)| it.is_missing && it.has_templates)
            .map(|(number, it)| {
                let state = if it.silence > self.max_wait {
                    "missing"
                } else {
                    "catching up"
                };
                format!("shard {number}/{} is {state}", self.shards.len())
            })
    }

    fn awaited(&self) -> impl Iterator<Item = &ShardState> {
        self.shards
            .iter()
            .filter(|it| it.has_templates && !it.is_missing)
    }
}

fn identity(it: &Candidate) -> Identity {
    (
        (it.peak as i64).div_euclid(SLOT as i64),
        it.master.id().to_owned(),
        it.method,
        it.band,
    )
}

#[cfg(test)]
mod tests;
