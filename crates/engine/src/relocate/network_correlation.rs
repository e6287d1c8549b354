//! The offset between two events from their network correlation coefficient (Ohta & Ide 2008).

use aftermatch_core::{Offset, Ray, Unbonded};

use super::fit::{Observation, Prior, Shift, fit};
use super::grid_search::Grid;
use super::{Correlogram, Delay, RelocationSettings};
use crate::signal::{gaussian_tail, median};

const MIN_STATIONS: usize = 3;
/// One more than the unknowns, without which no error could be stated.
const MIN_PATHS: usize = 5;
/// A peak this many times the RMS is clear. Noise reaches that in about one correlogram in a
/// hundred.
const CLEAR_PEAK: f64 = 3.5;
/// The grid search is skipped if a fitted shift collects this share of the sum of the highest
/// peaks. Side lobes reach about 0.6.
const MIN_SHARE_OF_PEAKS: f64 = 0.85;

/// The offset and differential times measured for a pair, before any inversion.
pub struct Match {
    /// The shift of the second event from the first.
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
    if !has_enough_paths(paths.iter().map(|(c, _)| c.path.station)) {
        return Err(Unbonded::TooFewStations);
    }
    // Across the grid the paths' lags vary independently, so their variances add.
    let variances = paths
        .iter()
        .map(|(c, _)| (c.rms * c.channels as f64).powi(2));
    let sigma = variances.sum::<f64>().sqrt();
    let grid = Grid::new(paths, settings.radius_km);
    let floor = (settings.min_sigma * sigma).max(f64::EPSILON);
    let fitted = fit_highest_peaks(paths, settings).filter(|&(_, ncc)| ncc >= floor);
    let found = fitted.or_else(|| grid.highest(floor));
    let (shift, ncc) = found.ok_or(Unbonded::NotSignificant)?;

    // Side lobes of similar events are significant too, and win when the true offset is outside the
    // grid. They are recognised because they miss most of the peaks that are clear on their own.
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
    if votes < 0 || !has_enough_paths(delays.iter().map(|delay| delay.path.station)) {
        return Err(Unbonded::Inconsistent);
    }
    Ok(Match {
        shift,
        delays,
        chance: chance(ncc / sigma, grid.nodes()),
    })
}

/// Fits a shift to the highest peak of each path, and returns it with its NCC if it explains nearly
/// all of them. For two clear events this picks the same peaks as the grid search, at a fraction of
/// the cost.
fn fit_highest_peaks(
    paths: &[(&Correlogram, Ray)],
    settings: &RelocationSettings,
) -> Option<(Shift, f64)> {
    let peak = |&(correlogram, ray): &(&Correlogram, Ray)| {
        Some(Observation::timed(&correlogram.best()?, ray))
    };
    let peaks: Vec<_> = paths.iter().filter_map(peak).collect();
    let start = Offset::zeros().push(median(peaks.iter().map(|peak| peak.seconds).collect())?);
    let prior = Prior {
        mean: start,
        variance: uniform_variance(settings),
    };
    let shift = fit(&peaks, &prior, start).shift;
    let (mut ncc, mut met, mut most) = (0.0, 0.0, 0.0);
    for (correlogram, ray) in paths {
        let (channels, seconds) = (
            correlogram.channels as f64,
            shift.w + ray.delay_s(shift.xyz()),
        );
        ncc += channels * correlogram.at(seconds);
        met += channels * correlogram.uphill_from(seconds).map_or(0.0, |peak| peak.cc);
        most += channels * f64::from(correlogram.cc.iter().copied().fold(0.0, f32::max));
    }
    (met >= MIN_SHARE_OF_PEAKS * most && shift.xyz().amax() < settings.radius_km)
        .then_some((shift, ncc))
}

/// `stations` has each path's station, in order.
fn has_enough_paths(stations: impl Iterator<Item = u32>) -> bool {
    let mut stations: Vec<u32> = stations.collect();
    let paths = stations.len();
    stations.dedup();
    paths >= MIN_PATHS && stations.len() >= MIN_STATIONS
}

/// The probability that noise exceeds `ratio` standard deviations at one of `nodes` (eq. 6).
pub fn chance(ratio: f64, nodes: f64) -> f64 {
    let tail = gaussian_tail(ratio);
    -(nodes * (-tail).ln_1p()).exp_m1()
}

/// The variance of a shift that may be anywhere in the space searched (eq. 8).
pub fn uniform_variance(settings: &RelocationSettings) -> Shift {
    let half_widths = Offset::repeat(settings.radius_km).push(settings.max_lag_s);
    half_widths.map(|half| (2.0 * half).powi(2) / 12.0)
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
