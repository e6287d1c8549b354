//! The greatest sum of correlograms over a grid in space and time.
//!
//! A grid fine enough for the waves has some 10⁹ nodes, so it is halved axis by axis instead. No
//! node in a cell can beat the sum of each correlogram's greatest value over the lags that the
//! cell spans, and a cell whose bound is under a value already found is dropped.

use aftermatch_core::{Offset, Ray};

use super::Correlogram;
use super::fit::Shift;
use crate::delay_bound::LocalDelay;
use crate::range_max;
use crate::signal::{median, vectorized};

/// Cells followed in the first descent, which finds a value to beat.
const FIRST_BEAM_WIDTH: usize = 8;
/// Cells followed in the second descent. The result is exact unless more cells than this could hold
/// the maximum. That happens only near the noise level, and then those with the highest bounds are
/// followed.
const SECOND_BEAM_WIDTH: usize = 512;
/// From a node to the edge of its cell, a typical lag changes by this many samples on each axis.
const HALF_STEP: f32 = 0.3;

/// Correlograms that are bounded side by side, in one vector.
const LANES: usize = 8;

/// East, north and down in kilometres, and time in samples.
type Point = [f32; 4];

pub struct Grid {
    terms: Vec<Terms>,
    /// A [`range_max`] table for each correlogram. A zero at either end of its values stands for
    /// all lags beyond.
    maxima: Vec<f32>,
    row_len: u32,
    half_widths: Point,
    /// The axes, in the order in which they are halved.
    cuts: Vec<usize>,
    step_s: f64,
    centre_s: f64,
    /// Time is counted at the average station, so that a deeper source needs no other time, and
    /// peaks do not run diagonally through the cells. This is that station's slowness, in samples.
    mean_slowness: Offset,
}

/// The rays of several correlograms, with times in samples. A spare lane has a table of zeros.
#[derive(Default)]
struct Terms {
    station: [[f32; LANES]; 3],
    slowness: [f32; LANES],
    /// The lag at the grid's centre, less the travel time.
    zero: [f32; LANES],
    /// Where its table begins.
    table: [u32; LANES],
}

impl Grid {
    /// Each correlogram comes with its ray from the first event. There must be at least one, and
    /// all have the same lags.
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
        let row_len = paths[0].0.cc.len() + 2;
        let table_len = row_len * range_max::levels(row_len);
        // The last table stays zero.
        let mut maxima = vec![0.0; (paths.len() + 1) * table_len];
        let mut terms = Vec::new();
        for (number, (correlogram, ray)) in paths.iter().enumerate() {
            let (lane, table) = (number % LANES, number * table_len);
            if lane == 0 {
                terms.push(Terms {
                    table: [(paths.len() * table_len) as u32; LANES],
                    ..Terms::default()
                });
            }
            let terms = &mut terms[number / LANES];
            let slowness = ray.slowness.norm() / step_s;
            let lag = 1.0 + (centre_s - correlogram.first_s) / step_s;
            for (axis, &km) in ray.apparent_station().iter().enumerate() {
                terms.station[axis][lane] = km as f32;
            }
            terms.slowness[lane] = slowness as f32;
            terms.zero[lane] = (lag - slowness * ray.length_km) as f32;
            terms.table[lane] = table as u32;
            fill_maxima(&mut maxima[table..table + table_len], correlogram);
        }
        Self {
            terms,
            maxima,
            row_len: row_len as u32,
            half_widths,
            cuts,
            step_s,
            centre_s,
            mean_slowness: mean_slowness / step_s,
        }
    }

    pub fn nodes(&self) -> f64 {
        (self.cuts.len() as f64).exp2()
    }

    /// The highest node and its sum, if that reaches `floor`.
    pub fn highest(&self, floor: f64) -> Option<(Shift, f64)> {
        let descend = |width, floor| {
            vectorized(
                #[inline(always)]
                || self.descend(width, floor),
            )
        };
        let found = descend(FIRST_BEAM_WIDTH, floor as f32);
        let to_beat = found.map_or(floor as f32, |(sum, _)| sum);
        let (sum, [x, y, z, time]) = descend(SECOND_BEAM_WIDTH, to_beat).or(found)?;
        let offset = Offset::new(x.into(), y.into(), z.into());
        let samples = f64::from(time) + self.mean_slowness.dot(&offset);
        Some((
            offset.push(self.centre_s + samples * self.step_s),
            sum.into(),
        ))
    }

    #[inline(always)]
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
    #[inline(always)]
    fn bound(&self, [x, y, z, time]: Point, [hx, hy, hz, ht]: Point) -> f32 {
        let half_diagonal_squared = 0.5 * (hx * hx + hy * hy + hz * hz);
        let [[mx, my, mz]] = self.mean_slowness.data.0;
        let [mx, my, mz] = [mx as f32, my as f32, mz as f32];
        let (common, top) = (time + mx * x + my * y + mz * z, (self.row_len - 1) as f32);
        let mut sum = 0.0;
        for terms in &self.terms {
            let [sx, sy, sz] = &terms.station;
            let (mut from, mut to) = ([0; LANES], [0; LANES]);
            for lane in 0..LANES {
                let (dx, dy, dz) = (x - sx[lane], y - sy[lane], z - sz[lane]);
                let distance = (dx * dx + dy * dy + dz * dz + 1e-18).sqrt();
                let rate = terms.slowness[lane] / distance;
                let lag = LocalDelay {
                    at_centre: terms.zero[lane] + terms.slowness[lane] * distance + common,
                    separation: [dx, dy, dz],
                    slowness_per_km: rate,
                    linear: [mx, my, mz],
                    curvature: rate * half_diagonal_squared,
                };
                let [least, most] = lag.bounds([hx, hy, hz], ht);
                let (first, last) = (nearest(least, top), nearest(most, top));
                [from[lane], to[lane]] =
                    range_max::covering(terms.table[lane], self.row_len, first, last);
            }
            let mut part = 0.0;
            for lane in 0..LANES {
                let (a, b) = (
                    self.maxima[from[lane] as usize],
                    self.maxima[to[lane] as usize],
                );
                part += if a > b { a } else { b };
            }
            sum += part;
        }
        sum
    }
}

/// The nearest whole number from 0 to `top`. Adding 2²³ leaves it in a float's low bits, which
/// vectorises where a cast does not.
#[inline(always)]
fn nearest(lag: f32, top: f32) -> u32 {
    let lag = if lag > 0.0 { lag } else { 0.0 };
    let lag = if lag < top { lag } else { top };
    (lag + 8_388_608.0).to_bits() & 0x7f_ffff
}

fn fill_maxima(table: &mut [f32], correlogram: &Correlogram) {
    let len = correlogram.cc.len() + 2;
    for (value, cc) in table[1..].iter_mut().zip(&correlogram.cc) {
        *value = cc * correlogram.channels as f32;
    }
    range_max::build::<f32, 1>(table, range_max::levels(len), len, len);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::relocate::Path;
    use aftermatch_core::{Phase, VelocityModel};

    proptest! {
        #![proptest_config(aftermatch_core::testing::seeded(12))]

        #[test]
        fn halving_finds_the_sum_that_visiting_every_node_finds(seed: u64) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut signed = || 2.0 * rng.f64() - 1.0;
            let truth = Offset::new(signed(), signed(), signed()) * 0.15;
            let paths: Vec<_> = (0..10).map(|station| {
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
