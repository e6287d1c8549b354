//! A virtual station's correlation around one match, summed directly and read between samples.

use super::Samples;
use crate::detect::Hit;
use crate::signal::{dot, parabolic_peak, value_at, vectorized};
use crate::templates::{VirtualStation, Window};

pub struct Correlogram<'a> {
    pub station: &'a VirtualStation,
    pub hit: Hit,
    /// Grid index of the window's start at the first lag.
    first: i64,
    /// The components that are live at the hit.
    components: Vec<(&'a Window, Vec<f32>)>,
    sum: Vec<f32>,
}

impl<'a> Correlogram<'a> {
    /// Covers `reach` lags on each side of `hit`. `None` if no component is live there.
    pub fn new(
        station: &'a VirtualStation,
        hit: Hit,
        reach: i64,
        data: &impl Samples,
    ) -> Option<Self> {
        let first = hit.start - reach;
        let range = first..hit.start + reach + station.len as i64;
        let components = station.windows.iter().filter_map(|window| {
            let mut samples = data.read(window.channel, hit.band, range.clone());
            if samples[reach as usize..][..station.len]
                .iter()
                .any(|sample| sample.is_nan())
            {
                return None;
            }
            // A mask just beside the window only trims the outer lags.
            samples
                .iter_mut()
                .filter(|sample| sample.is_nan())
                .for_each(|sample| *sample = 0.0);
            let template = window.waves[hit.band].counts();
            Some((window, correlate(&template, &samples)))
        });
        let components: Vec<_> = components.collect();
        let lags = 0..components.first()?.1.len();
        let sum = lags
            .map(|lag| components.iter().map(|(_, trace)| trace[lag]).sum())
            .collect();
        Some(Self {
            station,
            hit,
            first,
            components,
            sum,
        })
    }

    pub fn windows(&self) -> usize {
        self.components.len()
    }

    pub fn live(&self) -> impl Iterator<Item = &'a Window> {
        self.components.iter().map(|(window, _)| *window)
    }

    /// The components' summed correlation at every lag; the hit's is in the middle.
    pub fn sums(&self) -> &[f32] {
        &self.sum
    }

    /// The components' summed correlation for a window that starts at grid position `start`.
    pub fn sum_at(&self, start: f64) -> f64 {
        value_at(&self.sum, start - self.first as f64)
    }

    /// Each live channel's number and correlation.
    pub fn channels_at(&self, start: f64) -> impl Iterator<Item = (usize, f64)> {
        let lag = start - self.first as f64;
        self.components
            .iter()
            .map(move |(window, trace)| (window.channel, value_at(trace, lag)))
    }

    /// The start that correlates best, within about `radius` samples of `start`.
    pub fn peak_near(&self, start: f64, radius: f64) -> f64 {
        let whole =
            ((start - radius).round() as i64..=(start + radius).round() as i64).map(|i| i as f64);
        let best = whole.max_by(|&a, &b| self.sum_at(a).total_cmp(&self.sum_at(b)));
        [0.5, 0.1]
            .into_iter()
            .fold(best.unwrap_or(start), |at, step| {
                at + step * parabolic_peak([-step, 0.0, step].map(|by| self.sum_at(at + by)))
            })
    }
}

fn correlate(template: &[f32], data: &[f32]) -> Vec<f32> {
    let (template, data) = (normalised(template), normalised(data));
    let mut trace = vec![0.0; data.len() + 1 - template.len()];
    vectorized(
        #[inline(always)]
        || {
            for (cc, window) in trace.iter_mut().zip(data.windows(template.len())) {
                *cc = dot(&template, window) / dot(window, window).sqrt().max(f32::MIN_POSITIVE);
            }
        },
    );
    trace
}

/// The correlation of two windows at zero lag; zero if either is empty.
pub fn cosine(a: &[f32], b: &[f32]) -> f64 {
    dot(&normalised(a), &normalised(b)).into()
}

fn normalised(samples: &[f32]) -> Vec<f32> {
    let energy: f64 = samples
        .iter()
        .map(|&sample| f64::from(sample).powi(2))
        .sum();
    let gain = if energy > 1e-70 {
        energy.sqrt().recip() as f32
    } else {
        0.0
    };
    samples.iter().map(|sample| sample * gain).collect()
}
