//! The `[templates]` table.

use std::path::PathBuf;

use aftermatch_core::{Phase, SettingError};
use serde::{Deserialize, Serialize};

/// The longest window, in samples. Transforms and rings are sized from it.
const MAX_WINDOW: f64 = 20_000.0;
const MIN_WINDOW: f64 = 16.0;
/// Below this, a quarter of a window's energy or more is noise.
const MIN_SNR: f64 = 2.0;
/// Stacks are summed in 16 bits, which leaves each of this many stations' six windows 41 levels.
const MAX_STATIONS: usize = 128;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TemplateSettings {
    pub catalog: Option<PathBuf>,
    pub picks: Option<PathBuf>,
    /// A catalogue of the events that detect. The others are still relocated.
    pub masters: Option<PathBuf>,
    pub waveforms: Vec<PathBuf>,
    pub phases: Vec<Phase>,
    pub p_window_s: [f64; 2],
    pub s_window_s: [f64; 2],
    /// See [`Self::least_snr`].
    pub min_snr: Option<f64>,
    pub vertical_only: bool,
    /// A template needs this many stations, and a detection this many live ones. In a smaller
    /// network, all stations are needed.
    pub min_stations: usize,
    /// A template is cut from at most this many stations: the nearest that have data.
    pub max_stations: usize,
    pub promote: bool,
}

impl Default for TemplateSettings {
    fn default() -> Self {
        Self {
            catalog: None,
            picks: None,
            masters: None,
            waveforms: Vec::new(),
            phases: vec![Phase::P, Phase::S],
            p_window_s: [-0.5, 1.5],
            s_window_s: [-1.0, 3.0],
            min_snr: None,
            vertical_only: false,
            min_stations: 3,
            max_stations: 64,
            promote: false,
        }
    }
}

impl TemplateSettings {
    /// Start and end, in seconds from the onset.
    pub fn window_s(&self, phase: Phase) -> [f64; 2] {
        match phase {
            Phase::P => self.p_window_s,
            Phase::S => self.s_window_s,
        }
    }

    /// The minimum SNR of a window. By default a picked phase is kept whatever its SNR, because the
    /// pick shows that it is visible, and in a swarm the noise before P is often an earlier
    /// earthquake's coda.
    pub fn least_snr(&self, is_picked: bool) -> f64 {
        self.min_snr
            .unwrap_or(if is_picked { 0.0 } else { MIN_SNR })
    }

    pub fn validate(&self, rate_hz: f64) -> Result<(), SettingError> {
        if self.phases.is_empty() {
            return Err(SettingError::invalid(
                "templates.phases",
                r#"is empty; use ["P", "S"], ["P"] or ["S"]"#,
            ));
        }
        for (key, phase) in [("p_window_s", Phase::P), ("s_window_s", Phase::S)] {
            let [start, end] = self.window_s(phase);
            let samples = (end - start) * rate_hz;
            let fits =
                (MIN_WINDOW..=MAX_WINDOW).contains(&samples) && start.abs() * rate_hz <= MAX_WINDOW;
            if !fits && (self.phases.contains(&phase) || !samples.is_finite()) {
                return Err(SettingError::invalid(
                    format!("templates.{key}"),
                    format!(
                        "is [{start}, {end}]; it is [start, end] in seconds from the \
                     onset, and at {rate_hz} Hz must last {} to {} s",
                        MIN_WINDOW / rate_hz,
                        MAX_WINDOW / rate_hz
                    ),
                ));
            }
        }
        if let Some(snr) = self.min_snr.filter(|snr| !(0.0..=1e6).contains(snr)) {
            return Err(SettingError::invalid(
                "templates.min_snr",
                format!("is {snr}; use 0 or more"),
            ));
        }
        let (least, most) = (self.min_stations, self.max_stations);
        if !(1 <= least && least <= most && most <= MAX_STATIONS) {
            return Err(SettingError::invalid(
                "templates.min_stations",
                format!(
                    "is {least} and max_stations is {most}; they must be in \
                 that order, from 1 to {MAX_STATIONS}"
                ),
            ));
        }
        Ok(())
    }
}
