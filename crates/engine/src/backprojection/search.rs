//! Turns the stack's peaks into earthquakes, one at a time.
//!
//! One earthquake gives many peaks, where its P waves line up with the S times of another place and
//! so on. The highest peak of a stretch of time is therefore taken first. It claims its onsets at
//! every station, and the stretch is stacked again without them.
//!
//! Each decision waits for all the data that it reads, so the order of the decisions does not
//! depend on how the data arrives.

use std::collections::VecDeque;
use std::ops::Range;

use aftermatch_core::DAY_S;

use super::distant::{is_curved, outside_fronts};
use super::grid::SourceGrid;
use super::locate::Location;
use super::onsets::{BEFORE, LOOK_AHEAD, OnsetView, Onsets};
use super::significance::{Significance, Term, significance};
use super::stack::{self, BLOCK, Peak};

/// The ticks before an arrival whose levels say what chance alone would give.
pub const HISTORY: i64 = 3000;
/// The ticks that a decision reads beyond the last arrival of its block.
const TAIL: i64 = 32;
/// Times that the choice may move on to a higher, later peak before it is made.
const HOPS: usize = 2;
/// Neighbouring nodes and ticks share their onsets, and the significance is a cautious bound. With
/// one trial for this many of them, the false-alarm rate is about that of scrambled real data.
const SAMPLES_PER_TRIAL: f64 = 1500.0;
/// A front from outside is a peak's own if it leaves less than this share of the significance.
const EXPLAINED_SHARE: f64 = 0.75;
/// A peak with such a front is still local if the rest reaches this share of the threshold.
const SECOND_PHASE_SHARE: f64 = 0.4;
/// The search for the highest peak gives a phase that is not there up to this significance.
const CHANCE_NEPERS: f64 = 2.5;
/// An onset's claim lasts while its station's level stays at least this high, for at most
/// [`TAIL`] ticks. The energy of a large earthquake goes on rising for seconds.
const RISING_LEVEL: u8 = 7;

/// What a peak needs to be an earthquake.
#[derive(Clone, Copy)]
pub struct Criteria {
    /// The least [`Significance::nepers`].
    pub nepers: f64,
    /// The least number of stations with a pick.
    pub stations: usize,
    /// Every so many nodes are searched, each way.
    pub stride: i32,
    /// The least share of those stations that has a P pick.
    pub p_share: f64,
}

/// The logarithm of the number of independent trials in a day.
pub fn log_trials_per_day(grid: &SourceGrid) -> f64 {
    (DAY_S * grid.ticks.rate_hz() * (grid.nodes() as f64 / SAMPLES_PER_TRIAL).max(1.0)).ln()
}

pub struct Found {
    pub location: Location,
    pub significance: Significance,
}

#[derive(Clone, Copy)]
enum Block {
    /// Not stacked since its onsets last changed. Its peak is no higher than this.
    Stale(i16),
    Significant(Peak, Significance),
    Quiet,
}

#[derive(Clone)]
pub struct Search {
    pub onsets: Onsets,
    /// The first tick of the first of `blocks`. All earlier origin times are decided.
    first: i64,
    blocks: VecDeque<Block>,
}

impl Search {
    /// For data that begins at tick `start`.
    pub fn new(grid: &SourceGrid, start: i64) -> Self {
        Self {
            onsets: Onsets::new(grid.stations.len(), start),
            first: (start - grid.longest).div_euclid(BLOCK as i64) * BLOCK as i64,
            blocks: VecDeque::new(),
        }
    }

    /// Every peak before this tick has been decided.
    pub fn frontier(&self) -> i64 {
        self.first
    }

    /// The ticks of data after an origin time that the search of it reads.
    pub fn look_ahead(grid: &SourceGrid) -> i64 {
        BLOCK as i64 + grid.longest + TAIL
    }

    /// The most ticks by which the frontier can trail the onsets.
    pub fn longest_lag(grid: &SourceGrid) -> i64 {
        Self::look_ahead(grid) + ((HOPS + 1) * Self::rivals(grid) * BLOCK) as i64
    }

    /// The blocks after a peak's own in which a higher one may have the same onsets.
    fn rivals(grid: &SourceGrid) -> usize {
        (grid.ticks.samples(grid.s_minus_p_s()).max(1) as usize).div_ceil(BLOCK)
    }

    /// Decides the peaks before tick `until`, as far as it can with the onsets before `complete`.
    pub fn run(
        &mut self,
        grid: &SourceGrid,
        criteria: Criteria,
        until: i64,
        complete: i64,
    ) -> Vec<Found> {
        let mut found = Vec::new();
        while self.first < until {
            if self.start_of(0) + Self::look_ahead(grid) > complete {
                break;
            }
            if self.peak(grid, criteria, 0, 0).is_none() {
                self.blocks.pop_front();
                self.first += BLOCK as i64;
                continue;
            }
            let Some(winner) = self.winner(grid, criteria, complete) else {
                break;
            };
            found.extend(self.examine(grid, criteria, winner));
        }
        self.onsets.forget_before(self.first - HISTORY);
        found
    }

    fn start_of(&self, block: usize) -> i64 {
        self.first + (block * BLOCK) as i64
    }

    fn view(&self, grid: &SourceGrid, block: usize) -> OnsetView<'_> {
        (self.onsets).before(self.start_of(block) + Self::look_ahead(grid))
    }

    /// The height of a block's peak, if it is significant and above `to_beat`.
    fn peak(
        &mut self,
        grid: &SourceGrid,
        criteria: Criteria,
        block: usize,
        to_beat: i16,
    ) -> Option<i16> {
        let len = self.blocks.len().max(block + 1);
        self.blocks.resize(len, Block::Stale(i16::MAX));
        if matches!(self.blocks[block], Block::Stale(bound) if bound > to_beat) {
            let onsets = self.view(grid, block);
            let peak = stack::highest(grid, onsets, self.start_of(block), criteria.stride);
            let judged = peak.map(|peak| (peak, judge(&terms(grid, peak), onsets)));
            self.blocks[block] = match judged {
                Some((peak, it)) if it.nepers >= criteria.nepers => Block::Significant(peak, it),
                _ => Block::Quiet,
            };
        }
        match self.blocks[block] {
            Block::Significant(peak, _) if peak.sum > to_beat => Some(peak.sum),
            _ => None,
        }
    }

    /// The block to decide next, given that the first has a peak. `None` until its rivals' data is
    /// complete.
    fn winner(&mut self, grid: &SourceGrid, criteria: Criteria, complete: i64) -> Option<usize> {
        let (mut leader, mut height, mut next) = (0, 0, 0);
        for _ in 0..=HOPS {
            let last = leader + Self::rivals(grid);
            if self.start_of(last) + Self::look_ahead(grid) > complete {
                return None;
            }
            for block in next..=last {
                if let Some(sum) = self.peak(grid, criteria, block, height) {
                    (leader, height) = (block, sum);
                }
            }
            next = last + 1;
        }
        Some(leader)
    }

    /// Claims the onsets of a block's peak, and returns its earthquake if it is a local one.
    fn examine(&mut self, grid: &SourceGrid, criteria: Criteria, block: usize) -> Option<Found> {
        let Block::Significant(peak, significance) = self.blocks[block] else {
            return None;
        };
        let onsets = self.view(grid, block);
        let terms = terms(grid, peak);
        let claim = |station, tick, reach| (station, claimed(onsets, station, tick, reach));
        let mut claims: Vec<_> = terms
            .iter()
            .map(|it| claim(it.station, it.tick, 0))
            .collect();

        let location = Location::new(grid, onsets, peak);
        let distant =
            match location.has_both_phases() || is_curved(grid, &location, significance.stations) {
                true => None,
                false => distant_onsets(grid, onsets, &terms, criteria),
            };
        let p_picks = location.picks.iter().filter(|it| it.phase == 0).count();
        let is_event = distant.is_none()
            && location.stations() >= criteria.stations
            && p_picks as f64 >= criteria.p_share * location.stations() as f64;
        if is_event {
            for (station, phase) in (0..grid.stations.len()).flat_map(|it| [(it, 0), (it, 1)]) {
                let (tick, reach) = location.predicted(grid, station, phase);
                claims.push(claim(station, tick, reach));
            }
        }
        claims.extend(distant.into_iter().flatten());
        for (station, ticks) in claims {
            self.onsets.claim(station, ticks);
        }
        // A peak that keeps all its onsets is still the highest of its block.
        for number in 0..self.blocks.len() {
            if let Block::Significant(peak, before) = self.blocks[number] {
                let onsets = self.view(grid, number);
                let terms = self::terms(grid, peak).into_iter();
                let left = terms.filter(|it| onsets.level(it.station, it.phase, it.tick).is_some());
                if left.count() < before.terms {
                    self.blocks[number] = Block::Stale(peak.sum);
                }
            }
        }
        is_event.then_some(Found {
            location,
            significance,
        })
    }
}

/// The ticks of the wavefronts from outside the network, by station, if those explain a peak.
fn distant_onsets(
    grid: &SourceGrid,
    onsets: OnsetView<'_>,
    terms: &[Term],
    criteria: Criteria,
) -> Option<Vec<(usize, Range<i64>)>> {
    let nepers_of = |keeps: &dyn Fn(&Term) -> bool| {
        let kept: Vec<_> = terms.iter().copied().filter(keeps).collect();
        judge(&kept, onsets).nepers
    };
    let whole = nepers_of(&|_| true);
    let mut claims: Vec<(usize, Range<i64>)> = Vec::new();
    let mut rest = whole;
    for front in outside_fronts(grid, onsets, terms) {
        let claim = |(station, tick)| (station, claimed(onsets, station, tick, 2));
        claims.extend(front.into_iter().map(claim));
        rest = nepers_of(&|term| {
            let mut own = claims
                .iter()
                .filter(|(station, _)| *station == term.station);
            !own.any(|(_, ticks)| ticks.contains(&term.tick))
        });
        if rest < EXPLAINED_SHARE * whole {
            break;
        }
    }
    // A peak of one phase, beside a front that is as strong, is a distant earthquake's other wave.
    let weaker_phase = nepers_of(&|it| it.phase == 0).min(nepers_of(&|it| it.phase == 1));
    let is_local = rest >= SECOND_PHASE_SHARE * criteria.nepers && weaker_phase >= CHANCE_NEPERS;
    (!claims.is_empty() && !is_local).then_some(claims)
}

/// P and then S at each of a peak's stations.
fn terms(grid: &SourceGrid, peak: Peak) -> Vec<Term> {
    let both = |(station, delays): (usize, [i64; 2])| {
        [0, 1].map(|phase| Term {
            station,
            phase,
            tick: peak.tick + delays[phase],
        })
    };
    grid.delays(peak.node).flat_map(both).collect()
}

fn judge(terms: &[Term], onsets: OnsetView<'_>) -> Significance {
    significance(terms, onsets, -HISTORY..BEFORE)
}

/// The ticks whose onset functions are raised by an arrival within `reach` of `tick`.
fn claimed(onsets: OnsetView<'_>, station: usize, tick: i64, reach: i64) -> Range<i64> {
    let is_rising =
        |&tick: &i64| (0..2).any(|it| onsets.level(station, it, tick) >= Some(RISING_LEVEL));
    let end = tick + reach + 2;
    let rising = (end..end + TAIL).take_while(is_rising).count();
    tick - reach - LOOK_AHEAD..end + rising as i64
}
