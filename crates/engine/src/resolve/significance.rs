//! How far a candidate stands above the noise that is really around it, and on how many stations.
//!
//! A detector judges its stack against the noise of the last minutes, as if that were Gaussian and
//! steady. Real data breaks this in two ways:
//!
//! - In a coda or a burst, the data has the templates' own spectrum and envelope, and correlates
//!   better by chance. So the noise is measured again just beside the peak.
//! - One station can match very well by itself, and the grid then finds noise to agree with it. So
//!   the best stations count for no more than the next best.

use crate::detect::{Candidate, DetectorConfig, Hit};
use crate::measure::{Correlogram, Samples};
use crate::templates::VirtualStation;

/// No station counts for more than the one at this rank. In a dense sequence two stations often
/// have unrelated earthquakes at the right moments, and three seldom do.
const CAP_RANK: usize = 3;
/// The capped stack must reach this share of the threshold. A real earthquake at the threshold
/// loses about as much to the cap, since its stations differ by their noise.
const CAPPED_SHARE: f64 = 0.85;

/// The summed CC of one real station's windows, and its variance in noise.
struct StationSum {
    station: usize,
    cc: f64,
    variance: f64,
}

/// The height of a candidate's `arrivals` in standard deviations of the noise, by the least
/// favourable of the tests. `None` if that is under `needed`.
pub fn sigmas(
    candidate: &Candidate,
    arrivals: &[(&VirtualStation, Hit)],
    needed: f64,
    data: &impl Samples,
    config: &DetectorConfig,
) -> Option<f64> {
    let traces = |reach: i64| {
        let trace = move |&(station, hit)| Correlogram::of(candidate, station, hit, reach, data);
        arrivals.iter().filter_map(trace)
    };

    // This test is far cheaper, and most false candidates fail it.
    let usual_variance = candidate.threshold.noise_stats.sigma().powi(2);
    let usual = by_station(traces(0), |trace| usual_variance * trace.windows() as f64);
    let capped_usual = capped_sigmas(&usual, config.min_stations);
    if capped_usual < needed {
        return None;
    }

    let sides = config.local_noise_lags(candidate.band);
    let mut squared_variances = 0.0;
    let local = by_station(traces(sides.end), |trace| {
        let variance = trace.variance_beside_hit(&sides);
        squared_variances += variance * variance;
        variance
    });
    let variance: f64 = local.iter().map(|it| it.variance).sum();
    let whole = local.iter().map(|it| it.cc).sum::<f64>() / variance.sqrt();
    // A variance from few stations is uncertain, as in Student's t (Welch-Satterthwaite).
    let freedom =
        config.local_noise_freedom(candidate.band) * variance * variance / squared_variances;
    let whole = whole / (1.0 + whole * whole / (2.0 * freedom)).sqrt();

    let sigmas = whole
        .min(capped_usual)
        .min(capped_sigmas(&local, config.min_stations));
    (whole >= needed && sigmas >= needed).then_some(sigmas)
}

/// The virtual stations of one real station are adjacent.
fn by_station<'a>(
    traces: impl Iterator<Item = Correlogram<'a>>,
    mut variance_of: impl FnMut(&Correlogram<'a>) -> f64,
) -> Vec<StationSum> {
    let mut sums: Vec<StationSum> = Vec::new();
    for trace in traces {
        let station = trace.station.station;
        let cc = trace.sum_at_hit();
        let variance = variance_of(&trace).max(f64::MIN_POSITIVE);
        match sums.last_mut().filter(|last| last.station == station) {
            Some(last) => {
                last.cc += cc;
                last.variance += variance;
            }
            None => sums.push(StationSum {
                station,
                cc,
                variance,
            }),
        }
    }
    sums
}

/// The stack's height when its best stations are capped, divided by [`CAPPED_SHARE`]. Up to six
/// stations give few chance pairs, and must still detect with half of them dead, so only their best
/// is capped. With a `min_stations` of 1,
/// none is.
fn capped_sigmas(stations: &[StationSum], min_stations: usize) -> f64 {
    let height = |it: &StationSum| it.cc / it.variance.sqrt();
    let mut heights: Vec<f64> = stations.iter().map(height).collect();
    heights.sort_by(|a, b| b.total_cmp(a));
    let rank = (stations.len().saturating_sub(1) / 2)
        .clamp(2, CAP_RANK)
        .min(min_stations);
    let Some(&cap) = heights.get(rank - 1).or(heights.last()) else {
        return 0.0;
    };
    let capped = stations
        .iter()
        .map(|it| height(it).min(cap) * it.variance.sqrt());
    let variance: f64 = stations.iter().map(|it| it.variance).sum();
    capped.sum::<f64>() / variance.sqrt() / CAPPED_SHARE
}
