//! What one phase looks like at one station: a train of pulses.
//!
//! The direct wave and the reverberations under the station keep their lags wherever the source
//! is, so even distant events stay somewhat alike. Each scattered wave leaves the source with its
//! own slowness, so its lag changes as the source moves, and likeness fades with separation.
//!
//! Lags are in periods of the dominant frequency, so that the picture is the same at any scale.

use std::f64::consts::TAU;
use std::ops::Range;

use aftermatch_core::{Offset, Phase};
use fastrand::Rng;
use nalgebra::Vector3;

/// Counts east, north and up.
pub type Motion = Vector3<f64>;

const REVERBERATIONS: usize = 40;
const REVERBERATION_PERIODS: f64 = 24.0;
const SCATTERED_WAVES: usize = 96;
/// Nothing arrives later than this after the direct wave.
pub const CODA_PERIODS: f64 = 60.0;

/// How far a scattered wave's take-off slowness lies from the direct wave's. Most are scattered
/// nearly forward and keep their lag for kilometres; a few, like slow waves in a fault zone, lose
/// it within tens of metres.
const SLOWNESS_CHANGE_S_KM: Range<f64> = 0.028..1.6;

/// Heights of the direct and the first scattered waves over that of the first reverberations.
/// A taller direct wave would make every phase at every station look like the same lone pulse.
const DIRECT_HEIGHT: f64 = 1.6;
const SCATTERED_HEIGHT: f64 = 1.0;

/// The length of [`pulse`] in periods of the frequency at which its spectrum peaks.
pub const PULSE_PERIODS: f64 = 1.42;
/// The fewest samples a period at which under 1e-5 of the pulse's energy is aliased.
pub const SAMPLES_PER_PERIOD: f64 = 6.5;

/// One cycle on `-1..=1` with a height of 1: nearly a Gaussian's derivative, but with a true
/// onset. Being a polynomial, it is exact and cheap at any fraction of a sample.
fn pulse(x: f64) -> f64 {
    let mut taper = 1.0 - x * x;
    taper *= taper;
    taper *= taper;
    -6.7 * x * taper * taper
}

struct Wave {
    /// For a source at the station.
    lag_periods: f64,
    /// Its take-off slowness less the direct wave's; `None` unless it is scattered.
    slowness_change_s_km: Option<Offset>,
    motion: Motion,
    /// Further motion away from the source.
    radial: f64,
}

pub struct Train {
    waves: Vec<Wave>,
    dominant_hz: f64,
}

impl Train {
    pub fn new(rng: &mut Rng, phase: Phase, dominant_hz: f64, coda_strength: f64) -> Self {
        let (components, radial) = match phase {
            Phase::P => (Motion::new(0.16, 0.16, 0.45), 0.25),
            Phase::S => (Motion::new(1.0, 1.0, 0.5), 0.0),
        };
        let wave = |rng: &mut Rng, lag_periods, height: f64| {
            let mut signed = |size: f64| height * if rng.bool() { size } else { -size };
            Wave {
                lag_periods,
                slowness_change_s_km: None,
                motion: components.map(&mut signed),
                radial: signed(radial),
            }
        };

        let mut direct = wave(rng, 0.0, DIRECT_HEIGHT);
        // P pushes up and away, or pulls down and back.
        direct.radial = direct.radial.copysign(direct.motion.z);
        let mut waves = vec![direct];
        for i in 0..REVERBERATIONS {
            let age = (i as f64 + 0.5 + rng.f64()) / (REVERBERATIONS + 1) as f64;
            waves.push(wave(rng, age * REVERBERATION_PERIODS, (1.0 - age).powi(3)));
        }
        let Range { start, end } = SLOWNESS_CHANGE_S_KM;
        for _ in 0..SCATTERED_WAVES {
            let lag_periods = rng.f64() * CODA_PERIODS;
            let change = direction(rng) * start * (end / start).powf(rng.f64().powi(2));
            waves.push(Wave {
                slowness_change_s_km: Some(change),
                ..wave(rng, lag_periods, SCATTERED_HEIGHT * coda_strength)
            });
        }
        Self { waves, dominant_hz }
    }

    /// Seconds after the direct wave and motion of every pulse, at a station `to_station` from the
    /// source.
    pub fn pulses(&self, to_station: Offset) -> impl Iterator<Item = (f64, Motion)> {
        // Shrinks smoothly to nothing for a source straight below.
        let ray = to_station.try_normalize(1e-9).unwrap_or_default();
        let away = Motion::new(ray.x, ray.y, 0.0);
        self.waves.iter().map(move |wave| {
            let (lag_periods, height) = match wave.slowness_change_s_km {
                Some(change) => {
                    scattered(wave.lag_periods + change.dot(&to_station) * self.dominant_hz)
                }
                None => (wave.lag_periods, 1.0),
            };
            let motion = (wave.motion + away * wave.radial) * height;
            (lag_periods / self.dominant_hz, motion)
        })
    }
}

/// Lag and height of a scattered wave. One that drifts out of the coda comes in again at its other
/// end, where the envelope is also zero: so none outruns the direct wave, and every source,
/// however far away, has a coda of the same kind.
fn scattered(lag_periods: f64) -> (f64, f64) {
    let turns = lag_periods / CODA_PERIODS;
    let age = turns - turns.floor();
    let lag_periods = age * CODA_PERIODS;
    (lag_periods, lag_periods.min(1.0) * (1.0 - age).powi(4))
}

/// A unit vector, equally likely to point anywhere.
fn direction(rng: &mut Rng) -> Offset {
    let down = 2.0 * rng.f64() - 1.0;
    let (east, north) = (TAU * rng.f64()).sin_cos();
    let level = (1.0 - down * down).sqrt();
    Offset::new(level * east, level * north, down)
}

/// Adds a pulse to the components, whose first sample has the number `first`. `onset` and `length`
/// are in samples, and `onset` is counted from the same zero as `first`.
pub fn add_pulse(
    [east, north, up]: &mut [Vec<f64>; 3],
    first: i64,
    onset: f64,
    length: f64,
    motion: Motion,
) {
    let index = |at: f64| (at.ceil() as i64 - first).clamp(0, up.len() as i64) as usize;
    let [to_east, to_north, to_up] = motion.into();
    let step = 2.0 / length;
    for i in index(onset)..index(onset + length) {
        let height = pulse(((first + i as i64) as f64 - onset) * step - 1.0);
        east[i] += height * to_east;
        north[i] += height * to_north;
        up[i] += height * to_up;
    }
}
