//! Joint relocation: bonds between pairs of events, and the places that fit them all.
//!
//! A pair's offset depends on the rays, and the rays on where the events are, which a catalogue
//! knows to kilometres. So the differential times are kept, and offsets and places are worked out
//! in turn until they agree.

use aftermatch_core::{Position, Ray, RelocationMethod, Unbonded};
use nalgebra::Matrix4;
use rayon::prelude::*;

use super::errors::covariances;
use super::fit::{Fit, Observation, Prior, Shift, fit};
use super::inversion::Inversion;
use super::network_correlation::{self, Match, uniform_variance};
use super::region::region;
use super::{Delay, Excerpt, Outcome, Path, Placed, Relocator, s_minus_p};
use crate::signal::median;

/// The number of times that offsets and positions are solved for in turn.
const ROUNDS: usize = 3;
/// The inversions in each round. Each takes its weights from the misfits of the one before.
const REWEIGHTINGS: usize = 3;
/// The misfit expected of a bond, in standard deviations, with four unknowns.
const EXPECTED_MISFIT: f64 = 2.0;
/// A bond with this many times the usual misfit has half its weight.
const HALF_WEIGHT_MISFIT: f64 = 3.0;
/// A bond with this many times the usual misfit is dropped.
const MAX_MISFIT: f64 = 10.0;

pub struct Joint<'a> {
    relocator: &'a Relocator<'a>,
    events: &'a [Excerpt],
    /// This many of the first events stay where they are.
    fixed: usize,
    /// The shift of each event from its given origin.
    shifts: Vec<Shift>,
    positions: Vec<Position>,
    /// The ray for each window of each event, from the event's present position.
    rays: Vec<Vec<Ray>>,
    bonds: Vec<Bond>,
    /// The reason to report for each event if it ends without a bond.
    reasons: Vec<Unbonded>,
}

struct Bond {
    events: [usize; 2],
    /// Its shift is the second event's offset from the first, and the difference between the
    /// corrections to their origin times.
    matched: Match,
    /// The same shift, between the events as they were given.
    given: Shift,
    /// The inverse of the shift's covariance.
    weight: Matrix4<f64>,
    /// In units of the usual misfit.
    misfit: f64,
}

impl<'a> Joint<'a> {
    pub fn new(relocator: &'a Relocator<'a>, events: &'a [Excerpt], fixed: usize) -> Self {
        let reason = |event: &Excerpt| match event.windows.is_empty() {
            true => Unbonded::NoWaveforms,
            false => Unbonded::NoNeighbour,
        };
        let mut joint = Self {
            relocator,
            events,
            fixed,
            shifts: vec![Shift::zeros(); events.len()],
            positions: Vec::new(),
            rays: Vec::new(),
            bonds: Vec::new(),
            reasons: events.iter().map(reason).collect(),
        };
        joint.trace_rays();
        joint
    }

    pub fn positions(&self) -> &[Position] {
        &self.positions
    }

    /// Replaces the bonds by those among `pairs`, and moves the events to fit them.
    pub fn relocate(&mut self, pairs: &[[usize; 2]]) {
        self.bonds.clear();
        let tried: Vec<_> = pairs.par_iter().map(|&pair| self.bond(pair)).collect();
        for (pair, outcome) in pairs.iter().zip(tried) {
            let reason = *outcome.as_ref().err().unwrap_or(&Unbonded::Inconsistent);
            for &event in pair {
                self.reasons[event] = self.reasons[event].max(reason);
            }
            self.bonds.extend(outcome.ok().map(|bond| *bond));
        }
        if self.fixed > 0 {
            self.start_from_most_precise_bond();
        }
        for round in 0..ROUNDS {
            if round > 0 {
                self.refit();
            }
            for _ in 0..REWEIGHTINGS {
                self.invert();
            }
            self.trace_rays();
        }
        self.keep_bonds(|bond| bond.misfit < MAX_MISFIT);
    }

    fn keep_bonds(&mut self, keep: impl FnMut(&Bond) -> bool) {
        self.bonds.retain(keep);
        self.invert();
        self.trace_rays();
    }

    fn bond(&self, events: [usize; 2]) -> Result<Box<Bond>, Unbonded> {
        let settings = self.relocator.settings;
        let [first, second] = events.map(|event| &self.events[event]);
        let correlograms = self.relocator.excerpter.correlate(first, second);
        if correlograms.is_empty() {
            return Err(Unbonded::NoCommonChannel);
        }
        let matched = match settings.method {
            RelocationMethod::NetworkCorrelation => {
                let paths = correlograms.iter();
                let paths = paths.filter_map(|c| Some((c, self.ray(events[0], c.path)?)));
                network_correlation::locate(&paths.collect::<Vec<_>>(), settings)?
            }
            RelocationMethod::SMinusP => s_minus_p::locate(&correlograms, settings.min_cc)?,
        };
        let mut bond = Box::new(Bond {
            events,
            matched,
            given: first.position.offset_to(&second.position).push(0.0),
            weight: Matrix4::zeros(),
            misfit: 0.0,
        });
        self.weigh(&mut bond, false);
        Ok(bond)
    }

    /// Fixed events keep their catalogue positions, and so may disagree by kilometres. The mean of
    /// their bonds would fit none of them, so the first inversion uses only the most precise bond.
    fn start_from_most_precise_bond(&mut self) {
        let precision = |bond: &Bond| bond.weight.determinant();
        let highest = self.bonds.iter().map(precision).fold(0.0, f64::max);
        for bond in self.bonds.iter_mut().filter(|b| precision(b) < highest) {
            bond.misfit = f64::INFINITY;
        }
    }

    fn refit(&mut self) {
        let mut bonds = std::mem::take(&mut self.bonds);
        bonds.par_iter_mut().for_each(|bond| self.weigh(bond, true));
        self.bonds = bonds;
    }

    /// Fits the bond's shift and gives it the weight of Ohta & Ide's eq. 7. A true match is known
    /// better than to a grid's step, so its variance is that of the fit.
    fn weigh(&self, bond: &mut Bond, placed: bool) {
        let (fit, _) = self.fit(bond, placed);
        let chance = bond.matched.chance;
        let covariance = Matrix4::from_diagonal(&uniform_variance(self.relocator.settings))
            * chance
            + fit.covariance * (1.0 - chance);
        bond.matched.shift = fit.shift;
        bond.weight = covariance.try_inverse().unwrap_or_default();
    }

    /// `placed` says that the events are already about as far apart as the bond has them.
    fn fit(&self, bond: &Bond, placed: bool) -> (Fit, Vec<Observation>) {
        let [first, second] = bond.events;
        let present = self.between(bond);
        let observation = |delay: &Delay| match self.relocator.settings.method {
            RelocationMethod::NetworkCorrelation => {
                let (ray, other) = (self.ray(first, delay.path)?, self.ray(second, delay.path)?);
                // What layering adds to the delay along a straight ray.
                let bending_s = other.time_s - ray.time_s - ray.delay_s(present.xyz());
                let mut observation = Observation::timed(delay, ray);
                observation.seconds -= if placed { bending_s } else { 0.0 };
                Some(observation)
            }
            RelocationMethod::SMinusP => {
                let window = self.events[first].window(delay.path)?;
                let to_sensor = self.positions[first].offset_to(&window.sensor);
                s_minus_p::observation(delay, window, to_sensor)
            }
        };
        let observations: Vec<_> = bond.matched.delays.iter().filter_map(observation).collect();
        let prior = Prior {
            mean: bond.given,
            variance: uniform_variance(self.relocator.settings),
        };
        (fit(&observations, &prior, bond.matched.shift), observations)
    }

    /// The bond's shift as the events now lie.
    fn between(&self, bond: &Bond) -> Shift {
        bond.given + self.shifts[bond.events[1]] - self.shifts[bond.events[0]]
    }

    fn ray(&self, event: usize, path: Path) -> Option<Ray> {
        let windows = &self.events[event].windows;
        let index = windows.binary_search_by_key(&path, |window| window.path);
        index.ok().map(|index| self.rays[event][index])
    }

    fn trace_rays(&mut self) {
        let model = self.relocator.model;
        (self.positions, self.rays) = (self.events.par_iter().zip(&self.shifts))
            .map(|(event, shift)| {
                let position = event.position.moved(shift.xyz());
                let windows = event.windows.iter();
                let rays = windows.map(|w| model.ray(w.path.phase, &position, &w.sensor));
                (position, rays.collect())
            })
            .unzip();
    }

    fn inversion(&self) -> Inversion {
        let links = self.bonds.iter().map(|bond| {
            let trust = 1.0 / (1.0 + (bond.misfit / HALF_WEIGHT_MISFIT).powi(2));
            (bond.events, bond.weight * trust)
        });
        Inversion::new(self.events.len(), self.fixed, links.collect())
    }

    fn invert(&mut self) {
        let inversion = self.inversion();
        let residual = |joint: &Self, bond: &Bond| bond.matched.shift - joint.between(bond);
        let differences = self.bonds.iter().map(|bond| residual(self, bond));
        let steps = inversion.solve(differences.enumerate(), 1e-4);
        for (shift, step) in self.shifts.iter_mut().zip(steps) {
            *shift += step;
        }
        inversion.centre(&mut self.shifts);

        let misfit = |bond: &Bond| {
            let error = residual(self, bond);
            error.dot(&(bond.weight * error)).max(0.0).sqrt()
        };
        let misfits: Vec<f64> = self.bonds.iter().map(misfit).collect();
        let usual = median(misfits.clone()).filter(|_| self.fixed == 0);
        let usual = usual.unwrap_or_default().max(EXPECTED_MISFIT);
        for (bond, misfit) in self.bonds.iter_mut().zip(misfits) {
            bond.misfit = misfit / usual;
        }
    }

    /// The result for each event. An event whose epicentre the stations cannot resolve loses its
    /// bonds.
    pub fn outcomes(mut self) -> Vec<Outcome> {
        let limit_km = self.resolved_km();
        loop {
            let outcomes = self.assess();
            let is_loose = |&event: &usize| {
                let placed = outcomes[event].as_ref().ok();
                placed.is_some_and(|placed| placed.uncertainty.semi_major_km > limit_km)
            };
            let is_lost = |bond: &Bond| bond.events.iter().any(is_loose);
            if !self.bonds.iter().any(is_lost) {
                return outcomes;
            }
            for bond in self.bonds.iter().filter(|bond| is_lost(bond)) {
                (bond.events.iter()).for_each(|&event| self.reasons[event] = Unbonded::Unresolved);
            }
            self.keep_bonds(|bond| !is_lost(bond));
        }
    }

    /// A region wider than this says little more than the bounds of the search did.
    fn resolved_km(&self) -> f64 {
        self.relocator.settings.radius_km / 2.0
    }

    fn assess(&self) -> Vec<Outcome> {
        let inversion = self.inversion();
        let influences = self.bonds.par_iter().map(|bond| {
            let (fit, observations) = self.fit(bond, true);
            fit.influences(&observations)
        });
        let covariances = covariances(&inversion, &influences.collect::<Vec<_>>(), &self.shifts);
        let mut bonds: Vec<Vec<&Bond>> = vec![Vec::new(); self.events.len()];
        for bond in &self.bonds {
            bond.events.iter().for_each(|&e| bonds[e].push(bond));
        }
        let settings = self.relocator.settings;
        let unknowns = match settings.method {
            RelocationMethod::NetworkCorrelation => 4,
            RelocationMethod::SMinusP => 3,
        };
        let outcome = |event: usize| {
            let bonds = &bonds[event];
            let paths = bonds.iter().map(|bond| bond.matched.delays.len()).max();
            let paths = paths.ok_or(self.reasons[event])?;
            // The jackknife misses directions that no path resolves, so their variance comes from
            // the prior.
            let weights = bonds.iter().map(|bond| bond.weight);
            let usual = (weights.sum::<Matrix4<f64>>() / bonds.len() as f64).try_inverse();
            let usual = usual.ok_or(Unbonded::Inconsistent)?;
            let unresolved = usual
                * Matrix4::from_diagonal(
                    &uniform_variance(self.relocator.settings).map(f64::recip),
                )
                * usual;
            let (measured, assumed) = (covariances[event], unresolved.fixed_resize(0.0));
            Ok(Placed {
                time: self.events[event].time.plus_seconds(self.shifts[event].w),
                position: self.positions[event],
                standard_error_km: (measured + assumed).diagonal().map(f64::sqrt),
                uncertainty: region(
                    measured,
                    paths.saturating_sub(unknowns),
                    assumed,
                    self.resolved_km(),
                ),
                bonds: bonds.len(),
                group: inversion.groups()[event],
                on_edge: bonds
                    .iter()
                    .all(|bond| bond.matched.shift.xyz().amax() >= settings.radius_km),
            })
        };
        (0..self.events.len()).map(outcome).collect()
    }
}
