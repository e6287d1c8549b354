//! The weak matched filter (Wu, Mao, Ning, Tang & Jiang, sections 1.2 and 2.3-2.4): each channel's
//! high peaks are widened before stacking, so that they add up although the source has moved.

use aftermatch_core::{Method, SettingError, within};
use serde::{Deserialize, Serialize};

use super::trace::Trace;
use super::{BandSpectra, Candidate, DetectorConfig};
use crate::correlate::Correlator;
use crate::signal::SIGMA_PER_MAD;
use crate::templates::Wave;

/// The paper's thresholds, used where `min_cc` and `min_mad` are not set. Sigma is taken from the
/// MAD, since a swarm inflates the plain standard deviation.
const MIN_CC: f64 = 0.27;
const MIN_SIGMAS: f64 = 6.0;

/// The `[detection.weak]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WeakSettings {
    /// A channel's correlation above this is held for `width_s` around it.
    pub peak_cc: f64,
    pub width_s: f64,
    /// A station whose best unwidened correlation is lower gives no pick.
    pub min_station_cc: f64,
}

impl Default for WeakSettings {
    fn default() -> Self {
        Self {
            peak_cc: 0.45,
            width_s: 0.4,
            min_station_cc: 0.2,
        }
    }
}

impl WeakSettings {
    pub(super) fn validate(&self) -> Result<(), SettingError> {
        within("detection.weak.peak_cc", self.peak_cc, 0.0..=1.0)?;
        within("detection.weak.width_s", self.width_s, 0.0..=10.0)?;
        within(
            "detection.weak.min_station_cc",
            self.min_station_cc,
            0.0..=1.0,
        )
    }

    pub(super) fn min_mad(&self) -> f64 {
        MIN_SIGMAS * SIGMA_PER_MAD
    }

    pub(super) fn default_cc(&self) -> f64 {
        MIN_CC
    }
}

/// Samples by which a peak is widened on each side; none when the method is off. It is at most a
/// quarter of a window, so that it fits in what the rings and the resolver allow for.
pub fn half_width(config: &DetectorConfig) -> i64 {
    let half = config
        .preprocessor
        .grid
        .samples(config.settings.weak.width_s / 2.0);
    if config.uses(Method::Weak) {
        half.min(config.window_lengths.longest as i64 / 4)
    } else {
        0
    }
}

/// Extends a station's plain and widened traces, correlating each component once for both.
///
/// The widened one stops half a width short, where the next peak is still unknown, and the next
/// band spectra must repeat a whole width.
pub fn correlate<'a>(
    [plain, widened]: [&mut Trace; 2],
    first: i64,
    components: impl Iterator<Item = (&'a BandSpectra, &'a Wave)> + Clone,
    unit: f32,
    config: &DetectorConfig,
    correlator: &mut Correlator,
) {
    let half = half_width(config) as usize;
    let high = (config.settings.weak.peak_cc as f32 * unit) as i16;
    let spectra = components.clone().map(|(band_spectra, _)| band_spectra);
    let lags = spectra
        .clone()
        .next()
        .map_or(0, |band_spectra| band_spectra.spectra.lags());
    let mut sums = [vec![0i16; lags], vec![0i16; lags]];
    for (band_spectra, wave) in components {
        let mut channel = Vec::new();
        correlator.sum([band_spectra.term(wave, unit)], &mut channel);
        for (sums, values) in sums
            .iter_mut()
            .zip([&channel, &widen(&channel, high, half)])
        {
            sums.iter_mut()
                .zip(values)
                .for_each(|(sum, value)| *sum = sum.wrapping_add(*value));
        }
    }
    plain.append(first, |values| values.extend(&sums[0]), spectra.clone());
    sums[1].truncate(lags.saturating_sub(half));
    widened.append(first, |values| values.extend(&sums[1]), spectra);
}

fn widen(values: &[i16], high: i16, half: usize) -> Vec<i16> {
    let mut widened = values.to_vec();
    for (at, &value) in values
        .iter()
        .enumerate()
        .filter(|&(_, &value)| value > high)
    {
        let around = &mut widened[at.saturating_sub(half)..values.len().min(at + half + 1)];
        around.iter_mut().for_each(|held| *held = value.max(*held));
    }
    widened
}

/// Moves each hit to the peak of its unwidened trace and drops the poor stations. `None` if too
/// few are left.
pub fn pick(
    mut candidate: Candidate,
    traces: &[Trace],
    config: &DetectorConfig,
) -> Option<Candidate> {
    let (master, half) = (candidate.master.clone(), half_width(config));
    let stations = master.template.stations.iter().zip(traces);
    let mut picked = Vec::new();
    for (hit, (station, trace)) in candidate.hits.iter_mut().zip(stations) {
        let peak = candidate.peak as i64;
        let best = (peak - half..=peak + half).max_by_key(|&index| trace.at(index))?;
        let least =
            config.settings.weak.min_station_cc as f32 * master.unit * trace.live_at(best) as f32;
        *hit = hit.filter(|_| f32::from(trace.at(best)) > least);
        if let Some(hit) = hit {
            hit.start = best + station.start;
            picked.push(best as f64);
        }
    }
    // The widened stack's top is flat, so the picks say better where its middle is.
    candidate.peak = crate::signal::median(picked)?;
    let stations = master
        .template
        .real_stations(|station| candidate.hits[station].is_some());
    (stations >= master.stations_needed).then_some(candidate)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_high_peaks_are_widened() {
        let values = [0, 40, 0, -9, 0, 50, 70, 0, 0, 0];
        assert_eq!(widen(&values, 45, 2), [0, 40, 0, 50, 70, 70, 70, 70, 70, 0]);
    }
}
