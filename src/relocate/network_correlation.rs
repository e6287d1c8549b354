//! The offset between two events from their network correlation coefficient (Ohta & Ide 2008).

use super::fit::Shift;
use super::grid_search::Grid;
use super::{Correlogram, Delay, RelocationSettings};
use crate::domain::{Ray, Unbonded};

const LEAST_STATIONS: usize = 3;
/// One more than the unknowns, without which no error could be stated.
const LEAST_PATHS: usize = 5;
/// Chance lifts about one correlogram in a hundred this far above its RMS.
const CLEAR_PEAK: f64 = 3.5;

/// What the waveforms of a pair say, before any inversion.
pub struct Match {
    /// Of the second event from the first.
    pub shift: Shift,
    pub delays: Vec<Delay>,
    /// The probability that it is noise.
    pub chance: f64,
}

/// Finds the greatest NCC (eq. 3), and on each path the peak that adds to it. Each correlogram
/// comes with its ray from the first event.
pub fn locate(
    paths: &[(&Correlogram, Ray)],
    settings: &RelocationSettings,
) -> Result<Match, Unbonded> {
    enough(paths.iter().map(|(c, _)| c.path.station)).ok_or(Unbonded::TooFewStations)?;
    // Across the grid the paths' lags vary independently, so their variances add.
    let variances = paths
        .iter()
        .map(|(c, _)| (c.rms * c.channels as f64).powi(2));
    let sigma = variances.sum::<f64>().sqrt();
    let grid = Grid::new(paths, settings.radius_km);
    let found = grid.highest((settings.min_sigma * sigma).max(f64::EPSILON));
    let (shift, ncc) = found.ok_or(Unbonded::NotSignificant)?;

    // Side lobes of like events are significant too, and win when the true offset is off the grid.
    // They give themselves away by missing most of the peaks that are clear on their own.
    let (mut delays, mut votes) = (Vec::new(), 0);
    for (correlogram, ray) in paths {
        let delay = correlogram.uphill_from(shift.w + ray.delay_s(shift.xyz()));
        let clear = |best: &Delay| best.cc >= CLEAR_PEAK * correlogram.rms;
        if let Some(best) = correlogram.best().filter(clear) {
            let met = delay.is_some_and(|delay| delay.seconds == best.seconds);
            votes += if met { 1 } else { -1 };
        }
        delays.extend(delay);
    }
    if votes < 0 || enough(delays.iter().map(|delay| delay.path.station)).is_none() {
        return Err(Unbonded::Inconsistent);
    }
    Ok(Match {
        shift,
        delays,
        chance: chance(ncc / sigma, grid.nodes()),
    })
}

/// `stations` has each path's station, in order.
fn enough(stations: impl Iterator<Item = u32>) -> Option<()> {
    let mut stations: Vec<u32> = stations.collect();
    let paths = stations.len();
    stations.dedup();
    (paths >= LEAST_PATHS && stations.len() >= LEAST_STATIONS).then_some(())
}

/// The probability that noise exceeds `ratio` standard deviations at one of `nodes` (eq. 6).
pub fn chance(ratio: f64, nodes: f64) -> f64 {
    let tail = 0.5 * libm::erfc(ratio / std::f64::consts::SQRT_2);
    -(nodes * (-tail).ln_1p()).exp_m1()
}

/// The variance of a value that may lie anywhere within `half_width` of zero (eq. 8).
pub fn uniform_variance(half_width: f64) -> f64 {
    (2.0 * half_width).powi(2) / 12.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_passes_six_sigma_one_time_in_ten_on_the_papers_grid() {
        let nodes = 100_f64.powi(4);
        assert!(chance(5.0, nodes) > 0.999);
        assert!((chance(6.0, nodes) - 0.094).abs() < 0.001);
        // Section 3.2 searches 200 x 200 x 200 x 100 nodes: 0.1 % at 7 sigma, and 3 % at 6.5.
        assert!((chance(7.0, 8e8) - 0.001).abs() < 1e-4);
        assert!((chance(6.5, 8e8) - 0.03).abs() < 0.003);
    }
}
