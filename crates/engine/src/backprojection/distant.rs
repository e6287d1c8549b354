//! Recognises a wavefront that comes from outside the network: a distant earthquake, or a spike or
//! calibration pulse on all stations at once, which is a front of infinite speed.
//!
//! Some node always fits a part of such a front. A local earthquake differs in that its front is
//! curved, or in that a second one follows it.

use std::f64::consts::TAU;

use aftermatch_core::Phase;
use nalgebra::{DVector, Vector2};

use super::grid::SourceGrid;
use super::locate::Location;
use super::onsets::OnsetView;
use super::significance::Term;
use super::stack::{BLOCK, add, highest_above};
use crate::signal::vectorized;

/// The distances of the trial sources from the stations' centre, in multiples of their radius.
const DISTANCES: [f64; 4] = [1.8, 2.8, 6.0, 1000.0];
/// Neighbouring trial fronts differ by about this many ticks at the outermost station.
const SPACING_TICKS: f64 = 4.0;
/// A front from outside explains a peak if it stacks to this share of the peak's better phase.
const FIT_SHARE: f64 = 0.95;
/// A front is taken out within this many ticks before the next is looked for.
const WIDTH_TICKS: usize = 8;
const MAX_FRONTS: usize = 3;
/// Picks are compared with fronts from this many directions. It takes this many picks to show a
/// curve, and a mean misfit of this many ticks beyond twice their own.
const AZIMUTHS: usize = 360;
const CURVED_PICKS: usize = 5;
const CURVED_TICKS: f64 = 0.5;

/// Whether most of the `live` stations have a P pick, and no front from outside fits those picks
/// nearly as well as their location does. This is finer than the stack, in which a strong onset is
/// wide. It keeps an earthquake whose S waves are lost in clipping.
pub fn is_curved(grid: &SourceGrid, location: &Location, live: usize) -> bool {
    let picks: Vec<_> = location.picks.iter().filter(|it| it.phase == 0).collect();
    if picks.len() < CURVED_PICKS.max(2 * live / 3) {
        return false;
    }
    let count = picks.len() as f64;
    let (places, _) = around_centre(grid, picks.iter().map(|it| it.station));
    let less_mean = |values: Vec<f64>| {
        let values = DVector::from_vec(values);
        values.add_scalar(-values.mean())
    };
    let times = less_mean(
        picks
            .iter()
            .map(|it| (it.tick - location.base) as f64)
            .collect(),
    );
    let misfit_from = |source: Vector2<f64>| {
        let ranges = less_mean(places.iter().map(|it| (it - source).norm()).collect());
        let slowness = (ranges.dot(&times) / ranges.norm_squared()).max(0.0);
        (&times - ranges * slowness).abs().mean()
    };
    let outside = sources(AZIMUTHS).map(misfit_from).fold(f64::MAX, f64::min);
    let residuals = picks.iter().map(|pick| location.residual(grid, pick).abs());
    outside > 2.0 * residuals.sum::<f64>() / count + CURVED_TICKS
}

/// The stations' places in radii from their centre, and that radius.
fn around_centre(
    grid: &SourceGrid,
    stations: impl Iterator<Item = usize>,
) -> (Vec<Vector2<f64>>, f64) {
    let places: Vec<_> = stations.map(|it| grid.region.sensors[it].xy()).collect();
    let centre = places.iter().sum::<Vector2<f64>>() / places.len() as f64;
    let radius_km = places
        .iter()
        .map(|it| (it - centre).norm())
        .fold(1e-3, f64::max);
    (
        places.iter().map(|it| (it - centre) / radius_km).collect(),
        radius_km,
    )
}

/// Trial sources all around, in radii from the centre.
fn sources(azimuths: usize) -> impl Iterator<Item = Vector2<f64>> {
    (0..azimuths).flat_map(move |azimuth| {
        let (east, north) = (TAU * azimuth as f64 / azimuths as f64).sin_cos();
        DISTANCES.map(|distance| Vector2::new(east, north) * distance)
    })
}

/// The fronts from outside that fit as well as the P or the S of `terms` does, best first. Each is
/// the tick at which it reaches each station. `terms` has P and then S for each station.
pub fn outside_fronts(
    grid: &SourceGrid,
    onsets: OnsetView<'_>,
    terms: &[Term],
) -> impl Iterator<Item = Vec<(usize, i64)>> {
    let stations: Vec<_> = terms.iter().step_by(2).map(|it| it.station).collect();
    let (places, radius_km) = around_centre(grid, stations.iter().copied());
    let depth_km = grid.depths_km[grid.depths_km.len() / 3];
    // The ticks that the slowest front takes from the centre to the outermost station.
    let slowest = 1.15 * radius_km / grid.model.velocity_km_s(Phase::S, depth_km);
    let slowest = (slowest * grid.ticks.rate_hz()).min(grid.longest as f64);

    // A front raises both onset functions, whichever wave it is.
    let margin = slowest as usize + 2;
    let earliest = terms.iter().map(|it| it.tick).min().unwrap_or(0);
    let latest = terms.iter().map(|it| it.tick).max().unwrap_or(0);
    let blocks = (latest - earliest) as usize / BLOCK + 1;
    let len = blocks * BLOCK + 2 * margin;
    let first = earliest - margin as i64;
    let mut weights = vec![0; stations.len() * len];
    for (&station, trace) in stations.iter().zip(weights.chunks_mut(len)) {
        (0..2).for_each(|phase| onsets.add_weights(station, phase, first, trace));
    }
    let fit_of = |phase: usize| -> i16 {
        let ticks = terms.iter().skip(phase).step_by(2).map(|it| it.tick);
        let traces = weights.chunks(len).zip(ticks);
        traces.map(|(it, tick)| it[(tick - first) as usize]).sum()
    };
    let least = (FIT_SHARE * f64::from(fit_of(0).max(fit_of(1)))) as i16;

    std::iter::from_fn(move || {
        let mut best = None;
        let mut to_beat = least;
        let mut starts = vec![0; stations.len()];
        for (source, crossing) in trial_fronts(slowest) {
            let distance = source.norm();
            for (number, (start, place)) in starts.iter_mut().zip(&places).enumerate() {
                let delay = ((place - source).norm() - distance) * crossing;
                *start = number * len + (margin as f64 + delay + 0.5) as usize;
            }
            if let Some((lag, sum)) = highest(&weights, &starts, blocks, to_beat) {
                to_beat = sum;
                best = Some(starts.iter().map(|it| it % len + lag).collect::<Vec<_>>());
            }
        }
        let best = best?;
        for (trace, &index) in weights.chunks_mut(len).zip(&best) {
            trace[index.saturating_sub(WIDTH_TICKS)..len.min(index + WIDTH_TICKS)].fill(0);
        }
        let ticks = best.into_iter().map(|index| first + index as i64);
        Some(stations.iter().copied().zip(ticks).collect())
    })
    .take(MAX_FRONTS)
}

/// Each source, in radii from the centre, with the ticks that its front takes to cross one radius.
fn trial_fronts(slowest: f64) -> impl Iterator<Item = (Vector2<f64>, f64)> {
    let speeds = (slowest / SPACING_TICKS).ceil() as usize;
    (0..=speeds).flat_map(move |speed| {
        let crossing = slowest * speed as f64 / speeds as f64;
        let azimuths = (TAU * crossing / SPACING_TICKS) as usize + 1;
        sources(azimuths).map(move |source| (source, crossing))
    })
}

/// The lag at which the weights from `starts` on have their greatest sum, and that sum, if it is
/// above `to_beat`.
fn highest(weights: &[i16], starts: &[usize], blocks: usize, to_beat: i16) -> Option<(usize, i16)> {
    vectorized(
        #[inline(always)]
        || {
            let mut best = None;
            for lag in (0..blocks).map(|block| block * BLOCK) {
                let mut sums = [0; BLOCK];
                for start in starts {
                    add(&mut sums, weights, start + lag);
                }
                let to_beat = best.map_or(to_beat, |(_, sum)| sum);
                if let Some((lane, sum)) = highest_above(&sums, to_beat) {
                    best = Some((lag + lane, sum));
                }
            }
            best
        },
    )
}
