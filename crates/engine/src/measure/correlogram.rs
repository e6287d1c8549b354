//! A virtual station's correlation around one match, summed directly and read between samples.

use std::ops::Range;

use aftermatch_core::Method;

use super::Samples;
use crate::correlate::correlation;
use crate::detect::{Candidate, Hit};
use crate::signal::{parabolic_peak, value_at};
use crate::templates::{VirtualStation, Window};

pub struct Correlogram<'a> {
    pub station: &'a VirtualStation,
    pub hit: Hit,
    /// Grid index of the window's start at the first lag.
    first: i64,
    /// The components that are live at the hit.
    components: Vec<(&'a Window, Vec<f32>)>,
    sum: Vec<f32>,
    polarity: f64,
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
            Some((window, correlation(&template, &samples)))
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
            polarity: 1.0,
        })
    }

    /// As [`Self::new`], for an arrival of `candidate`. An association takes a peak of either sign,
    /// since the polarity at a station changes with the mechanism, so its sums are made positive.
    pub fn of(
        candidate: &Candidate,
        station: &'a VirtualStation,
        hit: Hit,
        reach: i64,
        data: &impl Samples,
    ) -> Option<Self> {
        let mut trace = Self::new(station, hit, reach, data)?;
        if candidate.method == Method::Association && trace.sum_at_hit() < 0.0 {
            trace.polarity = -1.0;
            trace.sum.iter_mut().for_each(|cc| *cc = -*cc);
        }
        Some(trace)
    }

    /// -1 if the sums have had their sign changed, and otherwise 1.
    pub fn polarity(&self) -> f64 {
        self.polarity
    }

    /// The components' summed correlation at the hit.
    pub fn sum_at_hit(&self) -> f64 {
        self.sum[self.sum.len() / 2].into()
    }

    /// The largest absolute value of the summed correlation within `radius` lags of the hit.
    pub fn largest_near_hit(&self, radius: usize) -> f64 {
        let middle = self.sum.len() / 2;
        let near = self.sum[middle - radius..=middle + radius].iter();
        near.fold(0.0, |largest, cc| largest.max(cc.abs().into()))
    }

    /// The mean square of the summed correlation at these distances from the hit, on both sides.
    pub fn variance_beside_hit(&self, lags: &Range<i64>) -> f64 {
        let middle = self.sum.len() as i64 / 2;
        let both_sides = lags.clone().flat_map(|lag| [middle - lag, middle + lag]);
        let squares = both_sides.map(|index| f64::from(self.sum[index as usize]).powi(2));
        squares.sum::<f64>() / (2 * (lags.end - lags.start)) as f64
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
