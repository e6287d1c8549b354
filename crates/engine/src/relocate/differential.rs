//! Differential times by cross-correlation, to a small fraction of a sample.

use super::{Excerpt, Excerpter, Path, Window};
use crate::correlate::add_correlation;
use crate::signal::{dot, parabolic_peak, shifted, value_at};

/// Correlograms are interpolated until the band's shortest period has this many samples.
const SAMPLES_PER_PERIOD: f64 = 5.0;
/// No time is trusted to better than a grid of this share of a sample would give it, whose
/// variance is a twelfth of its step squared (Ohta & Ide 2008, eq. 8).
const FINEST_STEP: f64 = 0.05;

/// The CC of two events on one path at each lag, averaged over their common components.
pub struct Correlogram {
    pub path: Path,
    /// The differential time of the first value.
    pub first_s: f64,
    pub step_s: f64,
    pub cc: Vec<f32>,
    pub channels: usize,
    /// The RMS of `cc` over all lags, which estimates the level of chance correlation on this path.
    pub rms: f64,
    /// Half the S-P time. A lag further than this from the middle may be that of the other phase.
    pub own_phase_s: f64,
}

/// The second event's travel time less the first's, each counted from its own origin time.
#[derive(Clone, Copy, Debug)]
pub struct Delay {
    pub path: Path,
    pub seconds: f64,
    pub cc: f64,
    pub variance_s2: f64,
}

impl Excerpter<'_> {
    /// One correlogram for each path on which the events have a channel in common.
    pub fn correlate(&self, first: &Excerpt, second: &Excerpt) -> Vec<Correlogram> {
        let rate_hz = self.grid().rate_hz();
        let factor = (SAMPLES_PER_PERIOD * self.band_hz()[1] / rate_hz).ceil() as usize;
        (first.common(second))
            .filter_map(|windows| Correlogram::new(windows, rate_hz, factor))
            .collect()
    }
}

impl Correlogram {
    fn new([first, second]: [&Window; 2], rate_hz: f64, factor: usize) -> Option<Self> {
        let (core, slack) = (&first.core, first.slack);
        let (mut cc, mut channels) = (vec![0.0; 2 * slack + 1], 0);
        for [pattern, samples] in first.common(second) {
            add_correlation(
                &pattern[core.clone()],
                &samples[core.start - slack..],
                &mut cc,
            );
            channels += 1;
        }
        if channels == 0 {
            return None;
        }
        cc.iter_mut().for_each(|sum| *sum /= channels as f32);
        let rms = f64::from(dot(&cc, &cc) / cc.len() as f32).sqrt();
        if factor > 1 {
            let phases = (0..factor).map(|phase| shifted(&cc, phase as f64 / factor as f64));
            let phases: Vec<_> = phases.collect();
            let values = (0..=2 * slack * factor).map(|i| phases[i % factor][i / factor]);
            cc = values.collect();
        }
        Some(Self {
            path: first.path,
            first_s: second.start_s - first.start_s - slack as f64 / rate_hz,
            step_s: 1.0 / (rate_hz * factor as f64),
            cc,
            channels,
            rms,
            own_phase_s: second.s_minus_p_s / 2.0,
        })
    }

    /// The CC at a differential time; zero beyond the lags.
    pub fn at(&self, seconds: f64) -> f64 {
        let lag = (seconds - self.first_s) / self.step_s;
        match (0.0..=(self.cc.len() - 1) as f64).contains(&lag) {
            true => value_at(&self.cc, lag),
            false => 0.0,
        }
    }

    /// The highest peak that belongs to this phase.
    pub fn best(&self) -> Option<Delay> {
        let (middle, reach) = (self.cc.len() / 2, (self.own_phase_s / self.step_s) as usize);
        let lags = middle.saturating_sub(reach)..=middle + reach.min(middle);
        let highest = lags
            .clone()
            .max_by(|&a, &b| self.cc[a].total_cmp(&self.cc[b]))?;
        let inside = *lags.start() < highest && highest < *lags.end();
        inside.then(|| self.peak(highest))?
    }

    /// The peak on whose flank `seconds` lies.
    pub fn uphill_from(&self, seconds: f64) -> Option<Delay> {
        let start = ((seconds - self.first_s) / self.step_s).round();
        let mut at = usize::try_from(start as i64).ok()?;
        loop {
            match *self.cc.get(at.checked_sub(1)?..at.checked_add(2)?)? {
                [before, here, after] if after > here && after >= before => at += 1,
                [before, here, _] if before > here => at -= 1,
                _ => return self.peak(at),
            }
        }
    }

    fn peak(&self, index: usize) -> Option<Delay> {
        let three = self.cc.get(index.checked_sub(1)?..index + 2)?;
        let rough = index as f64 + parabolic_peak([0, 1, 2].map(|i| f64::from(three[i])));
        // A parabola through whole samples is biased towards them; through close points it is not.
        const CLOSE: f64 = 0.25;
        let close = [-CLOSE, 0.0, CLOSE].map(|by| value_at(&self.cc, rough + by));
        let cc = close[1].min(1.0);
        let bend = (2.0 * close[1] - close[0] - close[2]) / (CLOSE * CLOSE);
        // The Cramér-Rao bound, (1 - cc²) / (cc² ω² n): the peak bends by cc ω², and n independent
        // samples give chance correlations a variance of 1 / n.
        let variance = (1.0 - cc * cc) * self.rms.powi(2) / (cc * bend);
        (cc > 0.0 && bend > 0.0).then(|| Delay {
            path: self.path,
            seconds: self.first_s + (rough + CLOSE * parabolic_peak(close)) * self.step_s,
            cc,
            variance_s2: (variance + FINEST_STEP.powi(2) / 12.0) * self.step_s.powi(2),
        })
    }
}
