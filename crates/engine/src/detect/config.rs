//! The detection settings, worked out for one bank.

use std::ops::Range;

use aftermatch_core::Method;
use serde::{Deserialize, Serialize};

use super::false_alarm::Trials;
use super::noise::NoiseStats;
use super::{Candidate, DetectionSettings, GridSettings, two_tier};
use crate::signal::{Preprocessor, SIGMA_PER_MAD};
use crate::templates::{Template, WindowLengths};

#[derive(Clone, Debug)]
pub struct DetectorConfig {
    pub settings: DetectionSettings,
    pub grid: GridSettings,
    pub preprocessor: Preprocessor,
    pub window_lengths: WindowLengths,
    pub min_stations: usize,
    pub bank_stats: BankStats,
}

/// What the thresholds take from the whole bank, however little of it an engine has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BankStats {
    templates: usize,
    /// See [`two_tier::background`]; present when that criterion is on.
    pub(super) background: Option<f64>,
}

impl BankStats {
    pub fn of(templates: &[&Template], config: &DetectorConfig) -> Self {
        let is_two_tier = config.settings.two_tier.enabled;
        Self {
            templates: templates.len(),
            background: is_two_tier
                .then(|| two_tier::background(templates, &config.two_tier_sides())),
        }
    }
}

/// Detection threshold on the network-mean CC for one noise block: `max(min_cc, level / sqrt(n))`
/// with `n` live windows.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Threshold {
    #[serde(rename = "figure")]
    pub noise_stats: NoiseStats,
    min_cc: f64,
    /// The threshold for one live window. That for `n` is this over the root of `n`.
    level: f64,
}

impl Threshold {
    /// The least mean CC, with this many windows live.
    pub fn cc(&self, windows: usize) -> f64 {
        self.min_cc.max(self.level / (windows as f64).sqrt())
    }

    /// The statistical part of the threshold, in standard deviations of the noise.
    pub fn sigmas(&self) -> f64 {
        self.noise_stats.sigmas(self.level, 1)
    }
}

impl DetectorConfig {
    pub fn new(
        mut settings: DetectionSettings,
        grid: GridSettings,
        preprocessor: Preprocessor,
        window_lengths: WindowLengths,
        min_stations: usize,
    ) -> Self {
        // These settings are the templates', and backprojection has its own.
        settings
            .methods
            .retain(|&method| method != Method::Backprojection);
        settings.methods.sort();
        settings.methods.dedup();
        Self {
            settings,
            grid,
            preprocessor,
            window_lengths,
            min_stations,
            bank_stats: BankStats::default(),
        }
    }

    pub fn uses(&self, method: Method) -> bool {
        self.settings.methods.contains(&method)
    }

    /// How many real stations of `template` must be live for it to detect.
    pub fn stations_needed(&self, template: &Template) -> usize {
        self.min_stations.min(template.real_stations(|_| true))
    }

    /// The width of a correlation peak with its strong side lobes, in samples. Arrivals closer
    /// than this cannot be told apart.
    pub fn resolution(&self, band: usize) -> f64 {
        let [low, high] = self.preprocessor.bands_hz[band];
        (3.0 / (high - low) * self.preprocessor.grid.rate_hz())
            .min(self.window_lengths.longest as f64 / 2.0)
    }

    /// Half a period at the middle of a band, in samples.
    pub fn half_period(&self, band: usize) -> f64 {
        let [low_hz, high_hz] = self.preprocessor.bands_hz[band];
        self.preprocessor.grid.rate_hz() / (low_hz + high_hz)
    }

    /// The distances from a peak, in samples, at which the noise just beside it is measured.
    pub fn local_noise_lags(&self, band: usize) -> Range<i64> {
        let first = self.resolution(band) as i64 + 1;
        first..first + self.window_lengths.longest as i64 / 4
    }

    /// The independent values that one trace has at those lags: twice its bandwidth times their
    /// duration, which is that of both sides.
    pub fn local_noise_freedom(&self, band: usize) -> f64 {
        let [low_hz, high_hz] = self.preprocessor.bands_hz[band];
        let lags = self.local_noise_lags(band);
        let duration_s = self
            .preprocessor
            .grid
            .seconds(2.0 * (lags.end - lags.start) as f64);
        2.0 * (high_hz - low_hz) * duration_s
    }

    /// The standard deviations by which a candidate must stand out: those that give
    /// `false_alarms_per_day`, or fewer if the user has set a lower threshold.
    pub fn needed_sigmas(&self, candidate: &Candidate) -> f64 {
        let (_, trials) = candidate.master.searched(candidate.method);
        let for_rate = self.mads_for_rate(trials, &candidate.threshold.noise_stats) / SIGMA_PER_MAD;
        candidate.threshold.sigmas().min(for_rate)
    }

    /// The candidate's false alarms per day, if it is only `sigmas` above the noise.
    pub fn false_alarms_at(&self, candidate: &Candidate, sigmas: f64) -> f64 {
        let (_, trials) = candidate.master.searched(candidate.method);
        let rate = self.false_alarms_per_day(trials, &candidate.threshold.noise_stats, sigmas);
        rate.max(candidate.false_alarms_per_day)
    }

    /// The distances from a peak, in samples, at which the two-tier criterion measures its sides.
    pub(super) fn two_tier_sides(&self) -> Range<i64> {
        let criterion = &self.settings.two_tier;
        criterion.sides(self.window_lengths, self.preprocessor.grid)
    }

    /// The extra samples of a stack that the two-tier criterion reads on each side of a peak. It is
    /// zero when the criterion is off.
    pub(super) fn two_tier_margin(&self) -> i64 {
        match self.bank_stats.background {
            Some(_) => self.two_tier_sides().end,
            None => 0,
        }
    }

    /// The bank's false alarms per day, if each detector raised `per_sample`.
    /// Each template in each band with each method is one, and they share the rate evenly.
    pub(super) fn per_day(&self, per_sample: f64) -> f64 {
        let ways = self.preprocessor.bands_hz.len() * self.settings.methods.len();
        per_sample
            * self.preprocessor.grid.rate_hz()
            * 86_400.0
            * (self.bank_stats.templates.max(1) * ways) as f64
    }

    /// How often noise would give the bank a stack that is `sigmas` high.
    pub(super) fn false_alarms_per_day(
        &self,
        trials: &Trials,
        noise_stats: &NoiseStats,
        sigmas: f64,
    ) -> f64 {
        let sigmas = sigmas / self.settings.tail_scale;
        self.per_day(trials.per_sample(noise_stats.discounted(sigmas), noise_stats.omega))
    }

    pub(super) fn threshold(
        &self,
        method: Method,
        trials: &Trials,
        noise_stats: NoiseStats,
    ) -> Threshold {
        let DetectionSettings {
            min_cc,
            min_mad,
            weak,
            two_tier,
            ..
        } = &self.settings;
        let in_mads = |mads: f64| noise_stats.median + mads * noise_stats.mad;
        let (level, default_cc) = match (method, self.bank_stats.background) {
            (Method::Weak, _) => (
                in_mads(min_mad.unwrap_or(weak.min_mad())),
                weak.default_cc(),
            ),
            (Method::MatchLocate, Some(background)) => {
                let lower_tier = two_tier.lower_ratio * background;
                (
                    min_mad.map_or(lower_tier, |mads| in_mads(mads).max(lower_tier)),
                    0.0,
                )
            }
            _ => (
                in_mads(min_mad.unwrap_or_else(|| self.mads_for_rate(trials, &noise_stats))),
                0.0,
            ),
        };
        Threshold {
            noise_stats,
            min_cc: min_cc.unwrap_or(default_cc),
            level,
        }
    }

    /// The threshold that gives the wanted false-alarm rate.
    fn mads_for_rate(&self, trials: &Trials, noise_stats: &NoiseStats) -> f64 {
        let wanted = self.settings.false_alarms_per_day / self.per_day(1.0);
        let sigmas = noise_stats.undiscounted(trials.threshold(wanted, noise_stats.omega));
        sigmas * self.settings.tail_scale * SIGMA_PER_MAD
    }
}
