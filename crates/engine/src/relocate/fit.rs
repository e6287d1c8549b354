//! The offset between two events that best explains their differential times.

use aftermatch_core::{Offset, Ray};
use nalgebra::{Matrix4, Matrix4x3, Vector4};

use super::{Delay, Path};
use crate::signal::median;

/// Kilometres east, north and down, and seconds.
pub type Shift = Vector4<f64>;

const ITERATIONS: usize = 8;
/// A residual of this many standard deviations halves a time's weight, so that a skipped cycle or a
/// wrong clock has almost no effect.
const OUTLIER_SIGMA: f64 = 3.0;

/// One equation: `seconds` is the ray's delay plus, if `timed`, the change of origin time.
pub struct Observation {
    pub path: Path,
    pub ray: Ray,
    pub timed: bool,
    pub seconds: f64,
    pub variance_s2: f64,
}

impl Observation {
    /// The differential time of the phase that leaves the first event along `ray`.
    pub fn timed(delay: &Delay, ray: Ray) -> Self {
        Self {
            path: delay.path,
            ray,
            timed: true,
            seconds: delay.seconds,
            variance_s2: delay.variance_s2,
        }
    }
}

/// The prior distribution of a shift. It constrains the directions that the stations cannot
/// resolve.
pub struct Prior {
    pub mean: Shift,
    pub variance: Shift,
}

pub struct Fit {
    pub shift: Shift,
    pub covariance: Matrix4<f64>,
}

/// An observation's equation near a shift.
struct Row {
    gradient: Shift,
    residual_s: f64,
    weight: f64,
}

/// Gauss-Newton from `start`, with Cauchy's weights.
pub fn fit(observations: &[Observation], prior: &Prior, start: Shift) -> Fit {
    let mut fit = Fit {
        shift: start,
        covariance: Matrix4::from_diagonal(&prior.variance),
    };
    for _ in 0..ITERATIONS {
        let mut information = Matrix4::from_diagonal(&prior.variance.map(f64::recip));
        let mut pull = information * (prior.mean - fit.shift);
        for row in rows(observations, fit.shift) {
            information += row.gradient * (row.gradient * row.weight).transpose();
            pull += row.gradient * (row.weight * row.residual_s);
        }
        fit.covariance = information.try_inverse().unwrap_or(fit.covariance);
        let step = fit.covariance * pull;
        fit.shift += step;
        if step.dot(&pull) < 0.01 {
            break;
        }
    }
    fit
}

/// How a fitted shift depends on what went into it.
pub struct Influences {
    /// Its change without each observation.
    pub without: Vec<(Path, Vector4<f32>)>,
    /// Its change for each kilometre by which both events lie elsewhere, which turns the rays.
    pub per_km: Matrix4x3<f64>,
}

impl Fit {
    pub fn influences(&self, observations: &[Observation]) -> Influences {
        let mut per_km = Matrix4x3::zeros();
        let rows = observations.iter().zip(rows(observations, self.shift));
        let without = rows.map(|(observation, row)| {
            let gain = self.covariance * row.gradient * row.weight;
            per_km -= gain * (row.gradient.xyz() + observation.ray.slowness).transpose();
            let others = (1.0 - gain.dot(&row.gradient)).max(0.01);
            (observation.path, (gain * (-row.residual_s / others)).cast())
        });
        Influences {
            without: without.collect(),
            per_km,
        }
    }
}

fn rows(observations: &[Observation], shift: Shift) -> Vec<Row> {
    let offset: Offset = shift.xyz();
    let row = |o: &Observation| {
        let timed = f64::from(u8::from(o.timed));
        let away = (offset - o.ray.apparent_station()).try_normalize(1e-9);
        Row {
            gradient: (away.unwrap_or_default() * o.ray.slowness.norm()).push(timed),
            residual_s: o.seconds - o.ray.delay_s(offset) - timed * shift.w,
            weight: 1.0 / o.variance_s2,
        }
    };
    let mut rows: Vec<Row> = observations.iter().map(row).collect();
    let misfit = |row: &Row| row.weight * row.residual_s.powi(2);
    // The median of a squared standard normal is 0.455, and a fit takes up four of the residuals.
    let freedom = (1.0 - 4.0 / rows.len() as f64).max(0.2);
    let typical = median(rows.iter().map(misfit).collect()).unwrap_or_default();
    let scale = (typical / (0.455 * freedom)).max(1.0);
    for row in &mut rows {
        row.weight /= scale + misfit(row) / OUTLIER_SIGMA.powi(2);
    }
    rows
}
