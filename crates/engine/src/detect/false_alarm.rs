//! How often noise alone tops a threshold somewhere on a grid.
//!
//! A stack of noise is close to a smooth Gaussian field in time and space. The expected number of
//! its peaks above `z` standard deviations is the chance `Q(z)` at one point, times the number of
//! points, times the chance along each axis that a point so high is the top of its hill:
//!
//! ```text
//! erf(z * phase / sqrt(8))
//! ```
//!
//! where `phase` is the RMS change of phase in one step. On a coarse axis this is 1 and every node
//! is a trial of its own. On a fine one it becomes Rice's formula, and more nodes add nothing.

use std::f64::consts::SQRT_2;

use crate::signal::gaussian_tail;

/// One template's search grid, as its noise sees it.
#[derive(Clone, Debug, Default)]
pub struct Trials {
    /// For each axis, its steps, and the RMS change in the stations' delays, in samples, that one
    /// step makes and that no change of time or of an earlier axis can undo.
    pub axes: Vec<(f64, f64)>,
}

impl Trials {
    /// Peaks above `z` in each sample of time, for a stack of `omega` radians per sample (RMS).
    pub fn per_sample(&self, z: f64, omega: f64) -> f64 {
        let on_top = |delay: f64| chance_on_top(z, omega * delay);
        let nodes: f64 = self
            .axes
            .iter()
            .map(|&(steps, delay)| 1.0 + steps * on_top(delay))
            .product();
        gaussian_tail(z) * on_top(1.0) * nodes
    }

    /// The `z` at which [`Self::per_sample`] is `wanted`.
    pub fn threshold(&self, wanted: f64, omega: f64) -> f64 {
        // The rate is exp(-z^2 / 2) times something that varies slowly, so this settles at once.
        (0..3).fold(7.0, |z: f64, _| {
            (z * z + 2.0 * (self.per_sample(z, omega) / wanted).ln())
                .clamp(1.0, 900.0)
                .sqrt()
        })
    }

    /// Places that arrivals timed to within `width` samples can tell apart.
    pub fn places(&self, width: f64) -> f64 {
        self.axes
            .iter()
            .map(|&(steps, delay)| 1.0 + steps * (2.0 * delay / width).min(1.0))
            .product()
    }
}

pub fn chance_on_top(z: f64, phase: f64) -> f64 {
    libm::erf(z.max(1.0) * phase / (2.0 * SQRT_2))
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;

    #[test]
    fn a_finely_sampled_trace_follows_rices_formula() {
        let rice = 0.01 / TAU * (-18.0_f64).exp();
        assert!((Trials::default().per_sample(6.0, 0.01) / rice - 1.0).abs() < 0.03);
    }

    #[test]
    fn the_threshold_gives_the_rate_asked_for() {
        let trials = Trials {
            axes: vec![(40.0, 1.0), (40.0, 1.0), (20.0, 0.2)],
        };
        for wanted in [1e-4, 1e-8, 1e-14] {
            let rate = trials.per_sample(trials.threshold(wanted, 0.6), 0.6);
            assert!((rate / wanted - 1.0).abs() < 0.02, "{rate} for {wanted}");
        }
    }
}
