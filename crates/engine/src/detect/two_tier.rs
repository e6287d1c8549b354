//! The two-tier criterion of Zhang & Wen 2015, section 2.2: a high stack passes on its CC alone,
//! and a lower one must also stand clear of the stack on its left and on its right.

use std::ops::Range;

use aftermatch_core::{SettingError, within};
use serde::{Deserialize, Serialize};

use crate::correlate::{Correlator, Spectra, Term};
use crate::signal::SampleGrid;
use crate::templates::{Template, WindowLengths};

/// The background varies little between templates, so a large bank is sampled.
const TEMPLATES_SAMPLED: usize = 200;

/// The `[detection.two_tier]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TwoTierSettings {
    pub enabled: bool,
    /// The tiers, in multiples of the background.
    pub lower_ratio: f64,
    pub upper_ratio: f64,
    /// The paper's alpha at the lower and at the upper tier.
    pub alpha: [f64; 2],
    /// The paper's `a` and `b`. By default a quarter and three quarters of the longest window,
    /// and never more than the whole.
    pub side_window_s: Option<[f64; 2]>,
}

impl Default for TwoTierSettings {
    fn default() -> Self {
        Self {
            enabled: false,
            lower_ratio: 7.0,
            upper_ratio: 9.0,
            alpha: [1.5, 0.5],
            side_window_s: None,
        }
    }
}

impl TwoTierSettings {
    pub(super) fn validate(&self) -> Result<(), SettingError> {
        within(
            "detection.two_tier.lower_ratio",
            self.lower_ratio,
            1.0..=100.0,
        )?;
        within(
            "detection.two_tier.upper_ratio",
            self.upper_ratio,
            self.lower_ratio..=100.0,
        )?;
        self.alpha
            .iter()
            .try_for_each(|&alpha| within("detection.two_tier.alpha", alpha, 0.0..=100.0))?;
        self.side_window_s.map_or(Ok(()), |[a, b]| {
            within(
                "the start of detection.two_tier.side_window_s",
                a,
                0.0..=3600.0,
            )?;
            within("the end of detection.two_tier.side_window_s", b, a..=3600.0)
        })
    }

    /// Distances from a peak, in samples, at which its sides are measured (eq. 7).
    pub(super) fn sides(&self, window_lengths: WindowLengths, grid: SampleGrid) -> Range<i64> {
        let longest = window_lengths.longest as i64;
        let [a, b] = self
            .side_window_s
            .map_or([longest / 4, longest * 3 / 4], |window| {
                window.map(|seconds| grid.samples(seconds).clamp(1, longest - 1))
            });
        a..b.max(a + 1)
    }

    /// Whether a peak of `cc` meets the criterion. `stack(lag)` is the mean CC at `lag` samples from
    /// the peak, and `background` is scaled to the number of live windows.
    pub(super) fn passes(
        &self,
        cc: f64,
        background: f64,
        sides: &Range<i64>,
        stack: impl Fn(i64) -> f64,
    ) -> bool {
        self.accepts(
            cc / background,
            side_means(sides, stack).map(|side| side / background),
        )
    }

    /// Eq. 6 and 8: `cc / side >= alpha * cc / background`, in which `cc` cancels. All three are
    /// in multiples of the background.
    fn accepts(&self, cc: f64, sides: [f64; 2]) -> bool {
        let along = (cc - self.lower_ratio) / (self.upper_ratio - self.lower_ratio);
        let alpha = self.alpha[0] + (self.alpha[1] - self.alpha[0]) * along.max(0.0);
        cc >= self.upper_ratio || sides.iter().all(|side| alpha * side <= 1.0)
    }
}

/// The mean of `|stack|` beside the templates' self-detections, scaled to one window.
pub fn background(templates: &[&Template], sides: &Range<i64>) -> f64 {
    const UNIT: f32 = 10_000.0;
    let mut correlator = Correlator::default();
    let mut levels = Vec::new();
    let stride = templates.len().div_ceil(TEMPLATES_SAMPLED).max(1);
    for template in templates.iter().step_by(stride) {
        let traces: Vec<Vec<i16>> = (template.windows().flat_map(|window| &window.waves))
            .map(|wave| {
                let data = &Spectra::new(&wave.padded_counts(), wave.window().len());
                let mut trace = Vec::new();
                let term = Term {
                    data,
                    template: wave.window(),
                    gain: UNIT / wave.norm(),
                };
                correlator.sum([term], &mut trace);
                trace
            })
            .collect();
        let bands = traces.len() / template.windows().count();
        for band in 0..bands {
            let traces = || traces.iter().skip(band).step_by(bands);
            let at = |lag: i64| {
                let values = traces().map(|trace| trace[(trace.len() as i64 / 2 + lag) as usize]);
                values.map(f64::from).sum::<f64>()
                    / f64::from(UNIT)
                    / (traces().count() as f64).sqrt()
            };
            levels.extend(side_means(sides, at));
        }
    }
    levels.iter().sum::<f64>() / levels.len().max(1) as f64
}

/// The mean of `|stack|` to the left and to the right of lag 0 (eq. 6).
fn side_means(sides: &Range<i64>, stack: impl Fn(i64) -> f64) -> [f64; 2] {
    let len = (sides.end - sides.start) as f64;
    [-1, 1].map(|sign| {
        sides
            .clone()
            .map(|lag| stack(sign * lag).abs())
            .sum::<f64>()
            / len
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sides_must_be_quieter_the_lower_the_peak() {
        let settings = TwoTierSettings::default();
        assert!(settings.accepts(7.0, [0.6, 0.6]) && !settings.accepts(7.0, [0.6, 0.7]));
        assert!(settings.accepts(8.0, [0.99, 0.99]) && !settings.accepts(8.0, [1.01, 0.5]));
        assert!(!settings.accepts(8.99, [2.1, 1.0]) && settings.accepts(9.0, [5.0, 5.0]));
    }
}
