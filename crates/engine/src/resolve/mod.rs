//! Makes one event of all the candidates for one earthquake, and keeps two earthquakes two.
//!
//! The best candidate of a stretch of time wins. Its event claims its arrivals at every station,
//! and its template is subtracted from the data. A candidate is dropped if it leans on claimed
//! arrivals, or does not hold up in what is left. What is left is also searched again, for
//! earthquakes that the winner was hiding.

mod arbiter;
mod claims;
mod pool;
mod residual;
mod side_lobes;
mod significance;

use std::collections::VecDeque;
use std::sync::Arc;

use aftermatch_core::{Event, Flag, Method, VelocityModel};
use rayon::prelude::*;

use crate::detect::{self, Candidate, DetectorConfig, Master, SLOT};
use crate::diagnosis::{Diagnosis, SoundChannels, silent_channels};
use crate::measure::{Measured, Samples, measure, rounded_rate};
use crate::signal::median;
use crate::templates::ChannelIndex;
pub use arbiter::Arbiter;
use claims::Claims;
use pool::{Entry, Pool};
use residual::Subtracted;

/// Times that the choice may move on to a better, later candidate before it is made. Without a
/// limit, a rising sequence would put it off for ever.
const MAX_MOVES: usize = 6;
/// The winner's template and its runners-up, with which the residual is searched.
const RESCANNED: usize = 4;
/// Earthquakes found under earthquakes found under this many others are not looked beneath.
const GENERATIONS: u8 = 2;

/// What the resolver reads but does not own.
pub struct Context<'a, S> {
    pub data: &'a S,
    pub config: &'a DetectorConfig,
    pub channel_index: &'a ChannelIndex,
    pub model: &'a VelocityModel,
}

#[derive(Clone)]
pub struct Resolver {
    /// Candidates within this many samples of each other may be rivals.
    reach: i64,
    /// Settled candidates of slots that some template has yet to search.
    incoming: Pool,
    /// Candidates from incomplete data, until their slots are searched for good.
    early: Pool,
    /// Candidates of complete slots that no event has yet ruled out.
    pool: Pool,
    /// Of recent events.
    claims: VecDeque<Claims>,
    subtracted: Subtracted,
    diagnosis: Diagnosis,
    /// All settled candidates before this grid index have been handed in.
    frontier: i64,
}

impl Default for Resolver {
    fn default() -> Self {
        Self {
            reach: 0,
            incoming: Pool::default(),
            early: Pool::default(),
            pool: Pool::default(),
            claims: VecDeque::new(),
            subtracted: Subtracted::default(),
            diagnosis: Diagnosis::default(),
            frontier: i64::MIN / 2,
        }
    }
}

impl Resolver {
    /// Call it before any candidate of these masters comes.
    pub fn allow_for(&mut self, masters: &[Arc<Master>], config: &DetectorConfig) {
        let separation = config
            .preprocessor
            .grid
            .samples(config.settings.min_separation_s.unwrap_or(0.0));
        let drift = masters
            .iter()
            .map(|master| master.widest().common_reach())
            .max()
            .unwrap_or(0);
        // A template's S windows can match an earthquake's P waves, S-P too early. It takes
        // several stations with about the same S-P, so the median is the one to allow for.
        let s_minus_p = masters.iter().filter_map(|master| {
            median(
                master
                    .template
                    .stations
                    .iter()
                    .map(|s| s.onsets[1] - s.onsets[0])
                    .collect(),
            )
        });
        let overlap = s_minus_p.fold(config.window_lengths.longest as f64, f64::max) as i64;
        self.reach = self
            .reach
            .max(separation.max(overlap) + 2 * drift + SLOT as i64);
    }

    /// Undoes [`Self::allow_for`]. Call that again with the masters that stay.
    pub fn forget_reach(&mut self) {
        self.reach = 0;
    }

    /// How far behind the frontier an event may still be made.
    pub fn look_back(&self) -> i64 {
        (MAX_MOVES as i64 + 2 + i64::from(GENERATIONS)) * (self.reach + SLOT as i64)
    }

    /// No event is still to be made with its origin before this grid index.
    pub fn settled(&self) -> i64 {
        self.pool.earliest().unwrap_or(self.frontier) - (1 + i64::from(GENERATIONS)) * self.reach
    }

    pub fn diagnosis(&self) -> &Diagnosis {
        &self.diagnosis
    }

    /// Takes what the detectors found in complete time, and in time that is still filling.
    pub fn take(&mut self, settled: Vec<Candidate>, early: Vec<Candidate>) {
        self.incoming.extend(settled.into_iter().map(Entry::new));
        self.early.extend(early.into_iter().map(Entry::new));
    }

    /// Returns the events that nothing can now change. `memory` is how long before the frontier an
    /// origin's windows can still matter.
    pub fn advance<S: Samples>(
        &mut self,
        frontier: i64,
        memory: i64,
        context: &Context<'_, S>,
    ) -> Vec<Event> {
        self.frontier = frontier;
        self.early.take_before(frontier);
        let complete = self.incoming.take_before(frontier);
        self.admit(complete, context.config);
        let events = self.decide(context);
        self.diagnosis
            .advance(self.settled(), context.data, context.config);
        let forgotten = self.settled() - memory;
        self.claims.retain(|claims| claims.peak as i64 >= forgotten);
        self.subtracted.forget_before(forgotten);
        events
    }

    /// The events that would be made if nothing more came.
    pub fn preview<S: Samples>(&self, context: &Context<'_, S>) -> Vec<Event> {
        if [&self.incoming, &self.early, &self.pool]
            .iter()
            .all(|pool| pool.earliest().is_none())
        {
            return Vec::new();
        }
        let mut draft = Self {
            frontier: i64::MAX / 2,
            ..self.clone()
        };
        draft.diagnosis.freeze();
        let waiting = [
            draft.incoming.take_before(i64::MAX),
            draft.early.take_before(i64::MAX),
        ];
        draft.admit(waiting.concat(), context.config);
        draft.decide(context)
    }

    /// The candidates, claims and subtracted pieces that it holds.
    #[cfg(test)]
    pub fn load(&self) -> usize {
        let pools = [&self.incoming, &self.early, &self.pool];
        let candidates = pools.map(|pool| pool.clone().take_before(i64::MAX).len());
        candidates.iter().sum::<usize>() + self.claims.len() + self.subtracted.pieces()
    }

    fn admit(&mut self, mut entries: Vec<Entry>, config: &DetectorConfig) {
        entries.retain(|entry| !claims::rule_out(&self.claims, &entry.candidate, config));
        self.pool.admit(entries);
    }

    fn decide<S: Samples>(&mut self, context: &Context<'_, S>) -> Vec<Event> {
        let mut events = Vec::new();
        while let Some(choice) = self.pool.next_choice(self.reach, MAX_MOVES, self.frontier) {
            if let Some(next) = self.pool.best_of(choice.bucket) {
                self.diagnosis
                    .advance(next.peak as i64, context.data, context.config);
            }
            let mut later_claims = VecDeque::new();
            if let Some(bucket) = choice.better {
                let better = self.pool.best_of(bucket);
                later_claims.extend(better.and_then(|it| self.claims_of(it, context)));
                if later_claims.is_empty() {
                    self.pool.take_best_of(bucket);
                    continue;
                }
            }
            let Some(winner) = self.pool.take_best_of(choice.bucket) else {
                break;
            };
            if claims::rule_out(&later_claims, &winner.candidate, context.config) {
                continue;
            }
            let Some(measured) = self.examine(&winner.candidate, context) else {
                continue;
            };
            let Context { data, config, .. } = *context;
            let residual = self.subtracted.residual(data);
            self.diagnosis
                .observe(&winner.candidate, &measured, &residual, config);
            self.subtracted.subtract(&winner.candidate, &measured, data);
            self.claims
                .push_back(Claims::new(&winner.candidate, &measured, context));
            let beaten = self
                .pool
                .remove(|rival| claims::rule_out(&self.claims, rival, config));
            if winner.generation < GENERATIONS {
                self.search_beneath(winner, beaten, context);
            }
            events.push(measured.event);
        }
        events
    }

    /// What a candidate would claim if it won now. `None` if it would make no event.
    fn claims_of<S: Samples>(
        &self,
        candidate: &Candidate,
        context: &Context<'_, S>,
    ) -> Option<Claims> {
        let measured = self.examine(candidate, context)?;
        Some(Claims::new(candidate, &measured, context))
    }

    /// Measures a winner, unless it is only an effect of the events already made.
    fn examine<S: Samples>(
        &self,
        candidate: &Candidate,
        context: &Context<'_, S>,
    ) -> Option<Measured> {
        let Context {
            data,
            config,
            channel_index,
            ..
        } = *context;
        if claims::rule_out(&self.claims, candidate, config) {
            return None;
        }
        // Whatever else is in these windows is in the template too.
        if candidate.is_at_template_time() {
            let own = measure(candidate, data, config, channel_index);
            if own.as_ref().is_some_and(|it| it.event.catalog_id.is_some()) {
                return own;
            }
        }

        let residual = self.subtracted.residual(data);
        let mut left_out = self.diagnosis.left_out(candidate, channel_index);
        let sound = SoundChannels {
            data: &residual,
            left_out: &left_out,
        };
        let lost = claims::lost(&self.claims, candidate);
        let stations = candidate
            .master
            .template
            .stations
            .iter()
            .zip(&candidate.hits);
        let unclaimed: Vec<_> = stations
            .zip(&lost)
            .filter_map(|((station, hit), is_lost)| Some((station, hit.filter(|_| !is_lost)?)))
            .collect();
        let needed = config.needed_sigmas(candidate);
        let sigmas = significance::sigmas(candidate, &unclaimed, needed, &sound, config)?;
        let overlaps = self.subtracted.touches(candidate);
        if (overlaps || lost.contains(&true))
            && !side_lobes::is_independent_event(candidate, &unclaimed, &residual)
        {
            return None;
        }

        let mut measured = measure(candidate, &sound, config, channel_index)?;
        let silent = silent_channels(candidate, &measured, &sound);
        if !silent.is_empty() {
            left_out.extend(silent);
            let sound = SoundChannels {
                data: &residual,
                left_out: &left_out,
            };
            measured = measure(candidate, &sound, config, channel_index).unwrap_or(measured);
        }
        if claims::is_same_energy(&self.claims, candidate, &measured, config) {
            return None;
        }
        let rate = match candidate.method {
            Method::Association => candidate.false_alarms_per_day,
            _ => config.false_alarms_at(candidate, sigmas),
        };
        measured.event.false_alarms_per_day = rounded_rate(rate);
        let near = |claims: &Claims| {
            (claims.peak - candidate.peak).abs() < config.window_lengths.longest as f64
        };
        measured
            .event
            .flags
            .extend((overlaps && self.claims.iter().any(near)).then_some(Flag::Overlapping));
        Some(measured)
    }

    /// Searches what a winner's subtraction left, with the templates that matched it best. They
    /// are the likeliest to match its neighbours, and their number does not grow with the bank.
    fn search_beneath<S: Samples>(
        &mut self,
        winner: Entry,
        mut beaten: Vec<Candidate>,
        context: &Context<'_, S>,
    ) {
        let config = context.config;
        let window = config.window_lengths.longest as i64;
        if config
            .preprocessor
            .grid
            .samples(config.settings.min_separation_s.unwrap_or(0.0))
            >= window
        {
            return;
        }
        // Only those of the winner's own time are sure to be here, however the data arrived.
        beaten.retain(|rival| (rival.peak - winner.candidate.peak).abs() < window as f64);
        beaten.sort_by(|a, b| b.rank(a));
        let mut chosen: Vec<&Candidate> = Vec::new();
        for candidate in [&winner.candidate]
            .into_iter()
            .chain(&beaten)
            .filter(|c| !c.is_picked())
        {
            let is_new = !chosen
                .iter()
                .any(|other| std::ptr::eq(&*other.master, &*candidate.master));
            if is_new && chosen.len() < RESCANNED {
                chosen.push(candidate);
            }
        }
        let residual = self.subtracted.residual(context.data);
        let around = winner.candidate.peak as i64;
        let found = chosen.par_iter().flat_map_iter(|like| {
            let read = |channel, band, range| residual.read(channel, band, range);
            detect::rescan(
                like,
                config,
                around - window..around + window + SLOT as i64,
                read,
            )
        });
        let entries = found.map(|candidate| Entry {
            candidate,
            generation: winner.generation + 1,
        });
        self.admit(entries.collect(), config);
    }
}
