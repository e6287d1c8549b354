//! Picks the onsets near a peak's predicted times, and locates the earthquake on them by Geiger's
//! method with robust weights.

use aftermatch_core::{Offset, Ray, Uncertainty, rounded};
use nalgebra::{Matrix3, Matrix4, Vector4};

use super::grid::{PHASES, SourceGrid};
use super::onsets::OnsetView;
use super::region::MIN_STATIONS;
use super::stack::Peak;
use crate::signal::median;

/// The least energy ratio that is picked.
const PICK_RATIO: f32 = 4.0;
/// The standard error of a pick, in ticks, and that of a travel time, as a share of it.
const PICK_ERROR_TICKS: f64 = 1.0;
const MODEL_ERROR: f64 = 0.015;
/// How far a layered model misplaces a source east, north and down, as a share of the usual
/// distance to its stations.
const SHARED_ERROR: [f64; 3] = [0.02, 0.02, 0.06];
/// An onset is looked for within this many ticks of its predicted time, and this share of its
/// travel time more.
const SEARCH: (f64, f64) = (3.0, 0.03);
/// A pick with a residual of this many standard errors has half its weight.
const HALF_WEIGHT: f64 = 2.0;
const ITERATIONS: usize = 6;
/// The semi-axes of a 95 % region in standard errors, in two dimensions and in one.
const CONFIDENCE: [f64; 2] = [2.45, 1.96];

#[derive(Clone, Copy, Debug)]
pub struct OnsetPick {
    pub station: usize,
    pub phase: usize,
    pub tick: i64,
    pub ratio: f32,
}

#[derive(Clone, Debug)]
pub struct Location {
    pub place: Offset,
    /// The origin time is `origin` ticks after tick `base`.
    pub base: i64,
    pub origin: f64,
    pub picks: Vec<OnsetPick>,
    /// Of east, north and down in km, and of the origin time in ticks.
    covariance: Matrix4<f64>,
}

impl Location {
    pub fn new(grid: &SourceGrid, onsets: OnsetView<'_>, peak: Peak) -> Self {
        let mut location = Self {
            place: grid.place(peak.node),
            base: peak.tick,
            // The onset functions rise before the onset, as their window reaches it.
            origin: 1.5,
            picks: Vec::new(),
            covariance: Matrix4::zeros(),
        };
        // The second round finds the onsets that the node was too far off to predict.
        for _ in 0..2 {
            let wanted = grid.delays(peak.node).flat_map(|it| [(it.0, 0), (it.0, 1)]);
            let pick = |(station, phase)| location.pick(grid, onsets, station, phase);
            location.picks = wanted.filter_map(pick).collect();
            for _ in 0..ITERATIONS {
                location.improve(grid, grid.place(peak.node));
            }
        }
        location
    }

    /// The stations with a pick.
    pub fn stations(&self) -> usize {
        self.picks.chunk_by(|a, b| a.station == b.station).count()
    }

    /// Whether most of its stations, and enough to locate it, have both a P and an S pick.
    pub fn has_both_phases(&self) -> bool {
        let both = self.picks.len() - self.stations();
        both > MIN_STATIONS && 3 * both >= 2 * self.stations()
    }

    /// The tick at which a phase is due at a station, and how many ticks off that may be.
    pub fn predicted(&self, grid: &SourceGrid, station: usize, phase: usize) -> (i64, i64) {
        let travel = self.ray(grid, station, phase).time_s * grid.ticks.rate_hz();
        let reach = SEARCH.0 + SEARCH.1 * travel;
        let tick = self.base + (self.origin + travel).floor() as i64;
        (tick, reach.round() as i64)
    }

    /// Picked minus predicted, in ticks. An onset is taken to be in the middle of its tick.
    pub fn residual(&self, grid: &SourceGrid, pick: &OnsetPick) -> f64 {
        let travel = self.ray(grid, pick.station, pick.phase).time_s * grid.ticks.rate_hz();
        (pick.tick - self.base) as f64 + 0.5 - self.origin - travel
    }

    pub fn uncertainty(&self, grid: &SourceGrid) -> Uncertainty {
        let covariance = self.place_covariance(grid);
        let horizontal = covariance.fixed_view::<2, 2>(0, 0).into_owned();
        let axes = horizontal.symmetric_eigen();
        let major = axes.eigenvalues.imax();
        let semi_axis_km = |axis: usize| CONFIDENCE[0] * axes.eigenvalues[axis].max(0.0).sqrt();
        let direction = axes.eigenvectors.column(major);
        let azimuth_deg = direction.x.atan2(direction.y).to_degrees();
        let depth_km = CONFIDENCE[1] * covariance[(2, 2)].sqrt();
        let [top, bottom] = grid.region.depth_km;
        Uncertainty {
            semi_major_km: rounded(semi_axis_km(major), 3),
            semi_minor_km: rounded(semi_axis_km(1 - major), 3),
            azimuth_deg: rounded(azimuth_deg.rem_euclid(180.0), 0),
            depth_km: (depth_km < (bottom - top) / 2.0).then(|| rounded(depth_km, 3)),
        }
    }

    fn ray(&self, grid: &SourceGrid, station: usize, phase: usize) -> Ray {
        let offset = grid.region.sensors[station] - self.place;
        grid.model.ray_to(PHASES[phase], self.place.z, offset)
    }

    fn pick(
        &self,
        grid: &SourceGrid,
        onsets: OnsetView<'_>,
        station: usize,
        phase: usize,
    ) -> Option<OnsetPick> {
        let [(p, _), (s, _)] = [0, 1].map(|phase| self.predicted(grid, station, phase));
        let (due, reach) = self.predicted(grid, station, phase);
        // Each phase keeps to its own side, so that a near station's P is not picked twice.
        let ticks = (due - reach..=due + reach).filter(|&it| (2 * it > p + s) == (phase == 1));
        let ratio = |tick: i64| onsets.ratio(station, phase, tick);
        let ratios = ticks.filter_map(|tick| Some((tick, ratio(tick)?)));
        let (tick, best) = ratios.max_by(|a, b| a.1.total_cmp(&b.1))?;
        let is_summit = [tick - 1, tick + 1]
            .map(ratio)
            .iter()
            .all(|&it| it <= Some(best));
        (best >= PICK_RATIO && is_summit).then_some(OnsetPick {
            station,
            phase,
            tick,
            ratio: best,
        })
    }

    /// Takes one step towards the least squares. What the picks cannot tell stays near `node`.
    fn improve(&mut self, grid: &SourceGrid, node: Offset) {
        let rate_hz = grid.ticks.rate_hz();
        let [top, bottom] = grid.region.depth_km;
        let scale_km = grid.region.scale_km;
        let prior = Vector4::new(scale_km, scale_km, (bottom - top).max(1e-3) / 2.0, 1e4);
        let prior = prior.map(|spread| spread.powi(-2));
        let mut normal = Matrix4::from_diagonal(&prior);
        let mut gradient = prior.component_mul(&(node - self.place).push(0.0));
        // The S waves of a large earthquake arrive in its P waves, and their picks are poor.
        let clarity = |pick: &OnsetPick| f64::from(pick.ratio).ln();
        let usual = median(self.picks.iter().map(clarity).collect()).unwrap_or(0.0);
        let (mut misfit, mut count) = (0.0, 0.0);
        for pick in &self.picks {
            let ray = self.ray(grid, pick.station, pick.phase);
            let error = (usual / clarity(pick)).max(1.0).powi(2)
                * PICK_ERROR_TICKS.hypot(MODEL_ERROR * ray.time_s * rate_hz);
            let residual = self.residual(grid, pick) / error;
            let weight = 1.0 / (1.0 + (residual / HALF_WEIGHT).powi(2));
            let row = (-ray.slowness * rate_hz).push(1.0) / error;
            normal += weight * row * row.transpose();
            gradient += weight * residual * row;
            misfit += weight * residual * residual;
            count += weight;
        }
        let Some(inverse) = normal.try_inverse() else {
            return;
        };
        let mut step = inverse * gradient;
        // At the top or the bottom, the other three unknowns are solved for with the depth held.
        let beyond = self.place.z + step.z - (self.place.z + step.z).clamp(top, bottom);
        step -= inverse.column(2) * (beyond / inverse[(2, 2)]);
        step *= (2.0 * grid.step_km / step.xyz().norm()).min(1.0);
        self.place += step.xyz();
        self.origin += step.w;
        self.covariance = inverse * (misfit / (count - 4.0_f64).max(1.0)).max(1.0);
    }

    /// The covariance of the place, with the part of the model's error that all picks share and
    /// that no number of them reduces.
    fn place_covariance(&self, grid: &SourceGrid) -> Matrix3<f64> {
        let length_km = |pick: &OnsetPick| (grid.region.sensors[pick.station] - self.place).norm();
        let usual_km = median(self.picks.iter().map(length_km).collect()).unwrap_or(0.0);
        let shared = Offset::from(SHARED_ERROR).map(|share| (share * usual_km).powi(2));
        self.covariance.fixed_view::<3, 3>(0, 0) + Matrix3::from_diagonal(&shared)
    }
}
