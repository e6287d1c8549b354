//! Magnitude relative to the template: by the median ratio of peaks (Zhang & Wen 2015, section
//! 2.1), and by the ratio of RMS amplitudes (the Sakhalin study's dRM, eq. 3).

use super::{Correlogram, Samples};
use crate::signal::{median, rms};

/// With a lower median SNR, noise adds more than about 0.1 to the magnitude.
const CLEAR_SNR: f64 = 2.0;

/// One more than a station has, so that no station gives a magnitude alone.
const ENOUGH_UNCLIPPED: usize = 7;

/// One window of the event against the template's.
pub struct Amplitudes {
    log_peak_ratio: f64,
    log_rms_ratio: f64,
    snr: Option<f64>,
    /// The event's window or the template's is saturated.
    is_clipped: bool,
}

pub struct Relative {
    pub by_peak: Option<f64>,
    pub by_rms: Option<f64>,
    pub noise_limited: bool,
}

impl Amplitudes {
    /// Those of a virtual station's components that are whole when its window is at `start`.
    pub fn of(
        trace: &Correlogram<'_>,
        start: f64,
        data: &impl Samples,
    ) -> impl Iterator<Item = Self> {
        let (band, start, len) = (
            trace.hit.band,
            start.round() as i64,
            trace.station.len as i64,
        );
        let quiet = start + trace.station.quiet_until();
        let peak = |samples: &[f32]| {
            samples
                .iter()
                .fold(0.0, |peak: f64, &x| peak.max(x.abs().into()))
        };
        trace.live().filter_map(move |window| {
            let samples = data.read(window.channel, band, start..start + len);
            let template = window.waves[band].counts();
            let size =
                rms(&samples).filter(|&size| size > 0.0 && !samples.iter().any(|x| x.is_nan()))?;
            let noise = rms(&data.read(window.channel, band, quiet - len..quiet));
            Some(Self {
                log_peak_ratio: (peak(&samples) / peak(&template)).log10(),
                log_rms_ratio: (size / rms(&template)?).log10(),
                snr: noise.map(|noise| size / noise),
                is_clipped: window.is_clipped
                    || data.clipped_near(window.channel, start..start + len),
            })
        })
    }
}

/// Saturated windows count only if too few others are left.
pub fn relative(all: &[Amplitudes]) -> Relative {
    let mut windows: Vec<_> = all.iter().filter(|window| !window.is_clipped).collect();
    if windows.len() < ENOUGH_UNCLIPPED.min(all.len().div_ceil(2)) {
        windows = all.iter().collect();
    }
    let mean = windows
        .iter()
        .map(|window| window.log_rms_ratio)
        .sum::<f64>()
        / windows.len() as f64;
    let snr = median(windows.iter().filter_map(|window| window.snr).collect());
    Relative {
        by_peak: median(windows.iter().map(|window| window.log_peak_ratio).collect()),
        by_rms: mean.is_finite().then_some(mean),
        noise_limited: snr.is_some_and(|snr| snr < CLEAR_SNR),
    }
}
