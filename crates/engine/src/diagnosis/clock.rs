//! Looks for an earthquake at other times, at a station that lacks it at the right one.

use std::sync::Arc;

use aftermatch_core::ChannelFault;

use super::comparison::{Comparison, TIMING_CC, in_place_lags};
use crate::correlate::correlation;
use crate::detect::{Candidate, DetectorConfig, Master};
use crate::measure::{Measured, Samples};
use crate::signal::{median, parabolic_peak, rms};

/// The largest offset that is sought: a minute, and a margin so that its peak is whole.
const MAX_OFFSET_S: f64 = 61.0;
/// A match whose size differs from the event's by more than this in magnitude is another earthquake.
const SIZE_TOLERANCE: f64 = 0.4;

/// The most offsets that one earthquake suggests.
const MAX_OFFSETS: usize = 4;

/// The samples that the rings must hold for a search, beyond those that the resolver needs.
pub fn memory(config: &DetectorConfig) -> i64 {
    2 * max_lag(config) + config.window_lengths.longest as i64
}

fn max_lag(config: &DetectorConfig) -> i64 {
    config.preprocessor.grid.samples(MAX_OFFSET_S)
}

#[derive(Clone)]
pub struct OffsetSearch {
    /// Index in the bank's stations.
    pub station: usize,
    master: Arc<Master>,
    band: usize,
    peak: i64,
    /// For each virtual station, the grid position at which the event predicts its window.
    predicted: Vec<f64>,
    /// The event's magnitude less the template's.
    size: f64,
}

/// One window's samples at every lag.
struct Stretch {
    samples: Vec<f32>,
    template: Vec<f32>,
}

impl OffsetSearch {
    pub fn new(
        winner: &Candidate,
        measured: &Measured,
        station: usize,
        comparison: &Comparison,
    ) -> Self {
        Self {
            station,
            master: Arc::clone(&winner.master),
            band: winner.band,
            peak: winner.peak as i64,
            predicted: measured.predicted.clone(),
            size: comparison.size,
        }
    }

    /// Once an event at this grid index has its data, so has the search.
    pub fn due(&self, config: &DetectorConfig) -> i64 {
        self.peak + max_lag(config) + config.window_lengths.longest as i64
    }

    /// The offsets at which the station's windows match with the event's size, the likeliest first.
    pub fn run(&self, data: &impl Samples, config: &DetectorConfig) -> Vec<ChannelFault> {
        let reach = max_lag(config);
        let stretches = self.read(reach, data);
        let mut ccs = vec![0.0; 2 * reach as usize + 1];
        for Stretch { samples, template } in &stretches {
            for (mean, cc) in ccs.iter_mut().zip(correlation(template, samples)) {
                *mean += f64::from(cc) / stretches.len() as f64;
            }
        }

        let with_score = |lag: usize| {
            let sizes = stretches.iter().filter_map(|stretch| stretch.size_at(lag));
            let misfit = (median(sizes.collect())? - self.size).abs();
            (misfit <= SIZE_TOLERANCE).then_some((lag, ccs[lag] - misfit))
        };
        let near = in_place_lags(config, self.band);
        let is_main_lobe = |&lag: &usize| {
            let around = lag.saturating_sub(3 * near)..(lag + 3 * near + 1).min(ccs.len());
            ccs[around].iter().all(|&cc| cc <= ccs[lag])
        };
        let peaks = (1..ccs.len() - 1).filter(|&lag| ccs[lag] >= TIMING_CC);
        let mut peaks: Vec<_> = peaks.filter(is_main_lobe).filter_map(with_score).collect();
        if peaks
            .iter()
            .any(|(lag, _)| lag.abs_diff(reach as usize) <= near)
        {
            return Vec::new();
        }
        peaks.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        let fault = |(lag, _): (usize, f64)| {
            let fraction = parabolic_peak([ccs[lag - 1], ccs[lag], ccs[lag + 1]]);
            let offset_s = config
                .preprocessor
                .grid
                .seconds(lag as f64 + fraction - reach as f64);
            ChannelFault::Clock { offset_s }
        };
        peaks.into_iter().take(MAX_OFFSETS).map(fault).collect()
    }

    /// The station's windows that have any data, with masked samples as zero.
    fn read(&self, reach: i64, data: &impl Samples) -> Vec<Stretch> {
        let stations = self.master.template.stations.iter().zip(&self.predicted);
        let mut stretches = Vec::new();
        for (station, start) in stations.filter(|(it, _)| it.station == self.station) {
            let start = start.round() as i64;
            for window in &station.windows {
                let range = start - reach..start + reach + station.len as i64;
                let mut samples = data.read(window.channel, self.band, range);
                if samples.iter().all(|sample| sample.is_nan()) {
                    continue;
                }
                for sample in samples.iter_mut().filter(|sample| sample.is_nan()) {
                    *sample = 0.0;
                }
                let template = window.waves[self.band].counts();
                stretches.push(Stretch { samples, template });
            }
        }
        stretches
    }
}

impl Stretch {
    /// The logarithm of the window's RMS over the template's.
    fn size_at(&self, lag: usize) -> Option<f64> {
        let window = &self.samples[lag..lag + self.template.len()];
        Some((rms(window)? / rms(&self.template)?).log10())
    }
}
