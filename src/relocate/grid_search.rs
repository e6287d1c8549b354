//! The greatest sum of correlograms over a grid in space and time.
//!
//! A grid fine enough for the waves has some 10⁹ nodes, so it is halved axis by axis instead. No
//! node in a cell can beat the sum of each correlogram's greatest value over the lags that the
//! cell spans, and a cell whose bound is under a value already found is dropped.

use super::Correlogram;
use super::fit::Shift;
use crate::domain::{Offset, Ray};
use crate::signal::median;

/// Cells followed in the first descent, which finds a value to beat.
const NARROW: usize = 8;
/// Cells followed in the second. The result is exact unless more than this many could hold it,
/// which happens only near the level of noise, and then the likeliest are followed.
const WIDE: usize = 512;
/// From a node to the edge of its cell, a typical lag changes by this many samples on each axis.
const HALF_STEP: f32 = 0.3;

/// East, north and down in kilometres, and time in samples.
type Point = [f32; 4];

pub struct Grid {
    terms: Vec<Term>,
    half_widths: Point,
    /// The axes, in the order in which they are halved.
    cuts: Vec<usize>,
    step_s: f64,
    centre_s: f64,
    /// Time is counted at the average station, so that a deeper source needs no other time, and
    /// peaks do not run askew through the cells. This is that station's slowness.
    mean_slowness: Offset,
}

/// One correlogram, with times in its samples.
struct Term {
    station: [f32; 3],
    slowness: f32,
    mean_slowness: [f32; 3],
    /// The lag at the grid's centre, less the travel time.
    zero: f32,
    len: usize,
    /// Row `r` holds the greatest of the `2^r` values from each lag on. A zero at either end
    /// stands for all lags beyond.
    maxima: Vec<f32>,
}

impl Grid {
    /// Each correlogram comes with its ray from the first event. There must be at least one.
    pub fn new(paths: &[(&Correlogram, Ray)], radius_km: f64) -> Self {
        let step_s = paths[0].0.step_s;
        let half_lags = (paths[0].0.cc.len() / 2) as f64;
        let middles = paths.iter().map(|(c, _)| c.first_s + half_lags * step_s);
        let centre_s = median(middles.collect()).unwrap_or_default();
        let slownesses = paths.iter().map(|(_, ray)| ray.slowness);
        let mean_slowness = slownesses.clone().sum::<Offset>() / paths.len() as f64;
        let spread: Offset = slownesses.map(|s| (s - mean_slowness).abs()).sum();
        let samples_per_km = spread / (paths.len() as f64 * step_s);

        let half_widths = [radius_km, radius_km, radius_km, half_lags].map(|half| half as f32);
        let mut reach: Point = (samples_per_km * radius_km).push(half_lags).cast().into();
        let widest = |reach: &Point| (0..4).max_by(|&a, &b| reach[a].total_cmp(&reach[b]));
        let mut cuts = Vec::new();
        while let Some(axis) = widest(&reach).filter(|&axis| reach[axis] > HALF_STEP) {
            reach[axis] /= 2.0;
            cuts.push(axis);
        }
        let term = |(correlogram, ray): &(&Correlogram, Ray)| {
            let slowness = ray.slowness.norm() / step_s;
            let lag = (centre_s - correlogram.first_s) / step_s;
            Term {
                station: ray.apparent_station().cast().into(),
                slowness: slowness as f32,
                mean_slowness: (mean_slowness / step_s).cast().into(),
                // One for the leading zero, and a half to round.
                zero: (lag - slowness * ray.length_km + 1.5) as f32,
                len: correlogram.cc.len() + 2,
                maxima: maxima(correlogram),
            }
        };
        Self {
            terms: paths.iter().map(term).collect(),
            half_widths,
            cuts,
            step_s,
            centre_s,
            mean_slowness,
        }
    }

    pub fn nodes(&self) -> f64 {
        (self.cuts.len() as f64).exp2()
    }

    /// The highest node and its sum, if that reaches `floor`.
    pub fn highest(&self, floor: f64) -> Option<(Shift, f64)> {
        let found = self.descend(NARROW, floor as f32);
        let to_beat = found.map_or(floor as f32, |(sum, _)| sum);
        let (sum, [x, y, z, time]) = self.descend(WIDE, to_beat).or(found)?;
        let offset = Offset::new(x.into(), y.into(), z.into());
        let time_s = self.centre_s + f64::from(time) * self.step_s;
        Some((
            offset.push(time_s + self.mean_slowness.dot(&offset)),
            sum.into(),
        ))
    }

    fn descend(&self, width: usize, floor: f32) -> Option<(f32, Point)> {
        let (mut cells, mut halves) = (vec![(0.0, [0.0; 4])], Vec::new());
        let mut half_widths = self.half_widths;
        for &axis in &self.cuts {
            half_widths[axis] /= 2.0;
            for (_, centre) in cells.drain(..) {
                for side in [-1.0, 1.0] {
                    let mut centre: Point = centre;
                    centre[axis] += side * half_widths[axis];
                    let bound = self.bound(centre, half_widths);
                    if bound >= floor {
                        halves.push((bound, centre));
                    }
                }
            }
            if halves.len() > width {
                halves.select_nth_unstable_by(width, |a, b| b.0.total_cmp(&a.0));
                halves.truncate(width);
            }
            std::mem::swap(&mut cells, &mut halves);
        }
        (cells.into_iter())
            .map(|(_, node)| (self.bound(node, [0.0; 4]), node))
            .filter(|&(sum, _)| sum >= floor)
            .max_by(|a, b| a.0.total_cmp(&b.0))
    }

    /// For a cell of no size, this is the sum at its centre.
    fn bound(&self, [x, y, z, time]: Point, [hx, hy, hz, ht]: Point) -> f32 {
        let diagonal_squared = hx * hx + hy * hy + hz * hz;
        let mut sum = 0.0;
        for term in &self.terms {
            let ([sx, sy, sz], [mx, my, mz]) = (term.station, term.mean_slowness);
            let (dx, dy, dz) = (x - sx, y - sy, z - sz);
            let distance = (dx * dx + dy * dy + dz * dz).sqrt().max(1e-9);
            let lag = term.zero + time + term.slowness * distance + mx * x + my * y + mz * z;
            // Distance lies above its tangent plane, by no more than `bend`.
            let rate = term.slowness / distance;
            let slope = (rate * dx + mx).abs() * hx
                + (rate * dy + my).abs() * hy
                + (rate * dz + mz).abs() * hz
                + ht;
            let bend = 0.5 * rate * diagonal_squared;
            let last = ((lag + slope + bend) as usize).min(term.len - 1);
            let first = ((lag - slope) as usize).min(last);
            let row = (last - first + 1).ilog2();
            let maxima = &term.maxima[row as usize * term.len..];
            sum += maxima[first].max(maxima[last + 1 - (1 << row)]);
        }
        sum
    }
}

fn maxima(correlogram: &Correlogram) -> Vec<f32> {
    let len = correlogram.cc.len() + 2;
    let rows = len.ilog2() as usize + 1;
    let mut table = vec![0.0; rows * len];
    for (value, cc) in table[1..].iter_mut().zip(&correlogram.cc) {
        *value = cc * correlogram.channels as f32;
    }
    for row in 1..rows {
        let (above, rest) = table[(row - 1) * len..].split_at_mut(len);
        for ((both, near), far) in rest.iter_mut().zip(&*above).zip(&above[1 << (row - 1)..]) {
            *both = near.max(*far);
        }
    }
    table
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::domain::{Phase, VelocityModel};
    use crate::relocate::Path;

    proptest! {
        #![proptest_config(crate::testing::seeded(12))]

        #[test]
        fn halving_finds_the_sum_that_visiting_every_node_finds(seed: u64) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut signed = || 2.0 * rng.f64() - 1.0;
            let truth = Offset::new(signed(), signed(), signed()) * 0.15;
            let paths: Vec<_> = (0..8).map(|station| {
                let sensor = Offset::new(2.0 * signed(), 2.0 * signed(), -1.0);
                let ray = VelocityModel::default().ray_to(Phase::S, 1.0, sensor);
                let cc = (-7..=7).map(|lag| {
                    let off = f64::from(lag) - ray.delay_s(truth) / 0.02;
                    (0.6 * (0.8 * off).cos() * (-off * off / 30.0).exp() + 0.2 * signed()) as f32
                });
                let path = Path { station, phase: Phase::S };
                let cc = cc.collect();
                (Correlogram { path, first_s: -0.14, step_s: 0.02, cc, channels: 1, rms: 0.3, own_phase_s: 1.0 }, ray)
            }).collect();
            let paths: Vec<_> = paths.iter().map(|(c, ray)| (c, *ray)).collect();
            let grid = Grid::new(&paths, 0.2);

            let (mut nodes, mut half) = (vec![[0.0; 4]], grid.half_widths);
            for &axis in &grid.cuts {
                half[axis] /= 2.0;
                nodes = nodes.iter().flat_map(|node| [-1.0, 1.0].map(|side| {
                    let mut node: Point = *node;
                    node[axis] += side * half[axis];
                    node
                })).collect();
            }
            let sums = nodes.iter().map(|&node| grid.bound(node, [0.0; 4]));
            let (shift, sum) = grid.highest(0.0).unwrap();
            prop_assert_eq!(sum, f64::from(sums.fold(0.0, f32::max)));
            prop_assert!((shift.xy() - truth.xy()).norm() < 0.15);
        }
    }
}
