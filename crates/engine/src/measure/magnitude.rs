//! Magnitude relative to the template: by the median ratio of peaks (Zhang & Wen 2015, section
//! 2.1), and by the ratio of RMS amplitudes (the Sakhalin study's dRM, eq. 3).
//!
//! Both papers measure the whole of a window, which gives an earthquake in a coda the size of the
//! coda. Here the energy of the noise before P is taken out first, in the event and the template.

use super::{Correlogram, Samples};
use crate::signal::{median, rms};

/// Two measurements of one earthquake differ by less than this in magnitude.
pub const MAGNITUDE_SCATTER: f64 = 0.3;
/// Noise varies too much for a signal to be measured by its energy when it makes up less than this
/// share of a window's amplitude. That is at an SNR of 1.2.
const LEAST_MEASURABLE_SHARE: f64 = 0.55;
/// Below that, the share follows from the CC. The result is an upper bound for any earthquake that
/// would match the template this well without noise.
const LEAST_LIKENESS: f64 = 0.6;

/// One more than a station has, so that no station gives a magnitude alone.
const ENOUGH_UNCLIPPED: usize = 7;

/// One window of the event against the template's.
pub struct Amplitudes {
    log_peak_ratio: f64,
    pub log_rms_ratio: f64,
    cc: f64,
    /// Against the window of noise before P.
    snr: Option<f64>,
    /// The event's window or the template's is saturated.
    is_clipped: bool,
    template_snr: Option<f64>,
    /// The RMS of that noise over the RMS of the window before it.
    noise_trend: Option<f64>,
}

/// Magnitudes less the template's.
pub struct Relative {
    pub by_peak: Option<f64>,
    pub by_rms: Option<f64>,
    /// They are upper bounds.
    pub is_noise_limited: bool,
    /// The CC that the event would have without its noise. Absent if it is noise-limited.
    pub likeness: Option<f64>,
}

impl Amplitudes {
    /// Those of a virtual station's components that are whole when its window is at `start`.
    pub fn of(
        trace: &Correlogram<'_>,
        start: f64,
        data: &impl Samples,
    ) -> impl Iterator<Item = Self> {
        let band = trace.hit.band;
        let len = trace.station.len as i64;
        let first = start.round() as i64;
        let noise_end = first + trace.station.quiet_until();
        trace
            .live()
            .zip(trace.channels_at(start))
            .filter_map(move |(window, (_, cc))| {
                let read = |from: i64| data.read(window.channel, band, from..from + len);
                let samples = read(first);
                let template = window.waves[band].counts();
                let is_whole = !samples.iter().any(|sample| sample.is_nan());
                let size = rms(&samples).filter(|&size| size > 0.0 && is_whole)?;
                let noise = rms(&read(noise_end - len));
                let earlier_noise = rms(&read(noise_end - 2 * len)).filter(|&it| it > 0.0);
                Some(Self {
                    log_peak_ratio: (peak(&samples) / peak(&template)).log10(),
                    log_rms_ratio: (size / rms(&template)?).log10(),
                    cc: cc.abs(),
                    is_clipped: window.is_clipped
                        || data.clipped_near(window.channel, first..first + len),
                    snr: noise.map(|noise| size / noise),
                    template_snr: window.snr.map(f64::from),
                    noise_trend: noise
                        .zip(earlier_noise)
                        .map(|(noise, earlier)| noise / earlier),
                })
            })
    }
}

fn peak(samples: &[f32]) -> f64 {
    samples
        .iter()
        .fold(0.0, |peak, &sample| peak.max(sample.abs().into()))
}

/// The share of a window's amplitude that is signal, when noise and signal add in energy.
fn signal_share(snr: f64) -> f64 {
    (1.0 - snr.powi(-2)).max(0.0).sqrt()
}

/// `cc` is the event's mean over all its windows. Saturated windows count only if too few others
/// are left.
pub fn relative(all: &[Amplitudes], cc: f64) -> Relative {
    let mut windows: Vec<_> = all.iter().filter(|window| !window.is_clipped).collect();
    if windows.len() < ENOUGH_UNCLIPPED.min(all.len().div_ceil(2)) {
        windows = all.iter().collect();
    }

    // A coda goes on falling until the event's windows begin.
    let trends = windows.iter().filter_map(|window| window.noise_trend);
    let decay = median(trends.collect()).map_or(1.0, |trend| trend.min(1.0));
    let share_by_energy = |window: &Amplitudes| match window.snr {
        Some(snr) => signal_share(snr / decay),
        // The time before P is masked, as when a larger earthquake has just clipped the sensor.
        None => (window.cc.max(cc) / LEAST_LIKENESS).min(1.0),
    };

    let shares = windows.iter().map(|it| share_by_energy(it).max(it.cc));
    let usual_share = median(shares.collect()).unwrap_or(1.0);
    let is_noise_limited = usual_share < LEAST_MEASURABLE_SHARE;
    let likeness = (!is_noise_limited).then_some(cc / usual_share);

    let correction = |window: &Amplitudes| {
        let share = match share_by_energy(window) {
            measured if measured >= LEAST_MEASURABLE_SHARE => measured,
            // One window's CC is uncertain, so it is not taken for less than half of the mean.
            _ => {
                let by_cc = window.cc.max(cc / 2.0) / likeness.unwrap_or(LEAST_LIKENESS);
                by_cc.clamp(f64::MIN_POSITIVE, LEAST_MEASURABLE_SHARE)
            }
        };
        // The part that matches the template is signal, so where it all matches none is noise.
        let share = share.max(window.cc);
        let template_share = window
            .template_snr
            .map_or(1.0, signal_share)
            .max(window.cc)
            .max(LEAST_MEASURABLE_SHARE);
        (share / template_share).log10()
    };

    // Another earthquake in a window raises its amplitude and lowers its CC, so each window counts
    // by the share of its energy that the template explains.
    let weighted = |log_ratio: fn(&Amplitudes) -> f64| {
        windows
            .iter()
            .map(move |it| (log_ratio(it) + correction(it), it.cc * it.cc))
    };
    let total_weight: f64 = windows.iter().map(|it| it.cc * it.cc).sum();
    let by_rms = weighted(|it| it.log_rms_ratio).map(|(value, weight)| value * weight);
    let by_rms = by_rms.sum::<f64>() / total_weight;
    Relative {
        by_peak: weighted_median(weighted(|it| it.log_peak_ratio).collect()),
        by_rms: by_rms.is_finite().then_some(by_rms),
        is_noise_limited,
        likeness,
    }
}

/// Takes pairs of a value and its weight.
fn weighted_median(mut pairs: Vec<(f64, f64)>) -> Option<f64> {
    pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut remaining = pairs.iter().map(|&(_, weight)| weight).sum::<f64>() / 2.0;
    let middle = pairs.into_iter().find(|&(_, weight)| {
        remaining -= weight;
        remaining <= 0.0
    });
    middle.map(|(value, _)| value)
}
