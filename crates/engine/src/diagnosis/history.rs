//! Decides from a run of earthquakes that a channel or a clock is faulty, or well again.

use std::cmp::Reverse;
use std::collections::VecDeque;

use aftermatch_core::{ChannelFault, rounded};

use crate::signal::median;

/// The signs needed for a fault that no earthquake can imitate.
const PLAIN_SIGNS: usize = 3;
/// The signs needed for a fault that an earthquake with another mechanism or place can imitate.
const SUBTLE_SIGNS: usize = 5;
/// The signs of health in a row that end a fault.
const WELL_SIGNS: usize = 2;
/// The earthquakes that are remembered.
const SIGNS_KEPT: usize = 8;
/// A source away from its template can make a station early or late by less than this.
const PLAIN_OFFSET_S: f64 = 0.75;
/// Two offsets this close are the same.
const SAME_OFFSET_S: f64 = 0.15;

/// What one earthquake says.
#[derive(Clone, Copy, Debug)]
pub enum Sign {
    Well,
    /// It is too good to support a fault, and too poor to end one.
    Doubtful,
    Faulty(ChannelFault),
}

#[derive(Clone, Default)]
pub struct History {
    /// For each earthquake since the last good match, the faults that would explain it.
    suspected: VecDeque<Vec<ChannelFault>>,
    well_in_a_row: usize,
    fault: Option<ChannelFault>,
}

impl History {
    pub fn fault(&self) -> Option<ChannelFault> {
        self.fault
    }

    /// Whether the last earthquake showed it as dead. That is seldom wrong, and leaving out a sound
    /// channel costs little, so it is left out before the fault is confirmed and named.
    pub fn seems_dead(&self) -> bool {
        let mut newest = self.suspected.back().into_iter().flatten();
        newest.any(|fault| matches!(fault, ChannelFault::Dead { .. }))
    }

    pub fn add(&mut self, sign: Sign) {
        match sign {
            Sign::Well => {
                self.suspected.clear();
                self.well_in_a_row += 1;
                self.fault.take_if(|_| self.well_in_a_row >= WELL_SIGNS);
            }
            Sign::Doubtful => {
                self.suspected.clear();
                // It rules out every fault but a change of gain.
                self.fault
                    .take_if(|fault| !matches!(fault, ChannelFault::Gain { .. }));
            }
            Sign::Faulty(fault) => self.suspect(vec![fault]),
        }
    }

    /// Takes the faults that would each explain one earthquake, the likeliest first. In a swarm, a
    /// station with a wrong clock also matches the earthquakes before and after, but only the true
    /// offset comes up every time.
    pub fn suspect(&mut self, faults: Vec<ChannelFault>) {
        if faults.is_empty() {
            return;
        }
        self.well_in_a_row = 0;
        if self.suspected.len() == SIGNS_KEPT {
            self.suspected.pop_front();
        }
        self.suspected.push_back(faults.clone());
        let confirmed = faults.into_iter().filter_map(|fault| self.confirmed(fault));
        let best = confirmed.min_by_key(|&(_, signs)| Reverse(signs));
        self.fault = best.map(|(fault, _)| fault).or(self.fault);
    }

    /// The fault with its median size, and the signs that agree with the `newest`, if they are enough.
    fn confirmed(&self, newest: ChannelFault) -> Option<(ChannelFault, usize)> {
        use ChannelFault::*;
        let size_if_alike = |other: &ChannelFault| match (newest, *other) {
            (Clock { offset_s: new }, Clock { offset_s }) => {
                ((new - offset_s).abs() <= SAME_OFFSET_S).then_some(offset_s)
            }
            (Gain { ratio: new }, Gain { ratio }) => {
                ((new > 1.0) == (ratio > 1.0)).then_some(ratio)
            }
            (Dead { .. }, Dead { ratio }) => Some(ratio),
            (Reversed, Reversed) => Some(-1.0),
            _ => None,
        };
        let sizes: Vec<_> = self
            .suspected
            .iter()
            .filter_map(|faults| faults.iter().find_map(size_if_alike))
            .collect();
        let count = sizes.len();
        let size = median(sizes)?;
        let ratio = rounded(size, 6);
        let offset_s = rounded(size, 2);
        let (fault, needed) = match newest {
            Clock { .. } if size.abs() >= PLAIN_OFFSET_S => (Clock { offset_s }, PLAIN_SIGNS),
            Clock { .. } => (Clock { offset_s }, SUBTLE_SIGNS),
            Dead { .. } => (Dead { ratio }, PLAIN_SIGNS),
            Gain { .. } => (Gain { ratio }, SUBTLE_SIGNS),
            Reversed => (Reversed, SUBTLE_SIGNS),
        };
        (count >= needed).then_some((fault, count))
    }
}
