//! Measures what a bank costs live, by running copies of its templates on noise.

use std::time::Instant;

use aftermatch_core::{Method, Network, Segment, Time};
use aftermatch_engine::detect::{BLOCK, WARM_UP};
use aftermatch_engine::templates::Bank;
use aftermatch_engine::{Engine, Progress};

use crate::config::Settings;

/// Template windows in the trial: too many for any cache, as in a large bank.
const WINDOWS: usize = 60_000;
/// Steps that are timed. They span two noise blocks at 50 Hz, so every kind of work is in them.
const STEPS: usize = 21;

/// What one template costs.
pub struct Cost {
    pub templates_tried: usize,
    /// The wall time of a step of one second of data on every station, using all compute threads.
    pub step_s: f64,
    /// The memory used, or `None` if the system does not report it.
    pub bytes: Option<f64>,
}

/// `bank` has at least one template.
pub fn measure(settings: &Settings, network: &Network, bank: &Bank) -> Cost {
    let before = resident_bytes();
    let windows: usize = bank
        .templates
        .iter()
        .map(|template| template.windows().count())
        .sum();
    let count =
        (WINDOWS / settings.processing.bands_hz.len() * bank.templates.len()).div_ceil(windows);
    let stride = bank.templates.len().div_ceil(count);
    let copies = bank
        .templates
        .iter()
        .step_by(stride)
        .cycle()
        .take(count)
        .cloned()
        .collect();
    // What backprojection costs does not grow with the bank.
    let mut config = settings.engine_config();
    (config.detection.methods).retain(|&method| method != Method::Backprojection);
    let mut engine = Engine::with_bank(
        &config,
        network,
        Bank {
            templates: copies,
            channel_index: bank.channel_index.clone(),
        },
        settings.live_mode(),
    );

    let rate_hz = settings.processing.sample_rate_hz;
    let mut rng = fastrand::Rng::with_seed(1);
    // At a template's own time its channels are within their epochs.
    let mut now = bank
        .templates
        .iter()
        .map(|template| template.event.time)
        .max()
        .unwrap_or(Time::MIN);
    let mut step = |samples: usize| {
        for (channel, _) in &bank.channel_index.channels {
            let samples = (0..samples)
                .map(|_| rng.f64() + rng.f64() + rng.f64())
                .collect();
            engine.handle_record(Segment {
                channel: channel.clone(),
                start: now,
                rate_hz,
                samples,
            });
        }
        engine.handle_progress(Progress::sorted(now));
        now = now.plus_seconds(samples as f64 / rate_hz);
        let started = Instant::now();
        while engine.poll().is_some() {}
        started.elapsed().as_secs_f64()
    };
    // Memory peaks while the engine waits for its first noise statistics.
    let mut peak = None;
    for _ in 0..2 * WARM_UP + 2 {
        step(BLOCK);
        peak = peak.max(resident_bytes());
    }
    let second = rate_hz.ceil() as usize;
    let total_s: f64 = (0..STEPS).map(|_| step(second)).sum();
    Cost {
        templates_tried: count,
        step_s: total_s / (STEPS * count) as f64,
        bytes: peak
            .zip(before)
            .map(|(peak, before)| peak.saturating_sub(before) as f64 / count as f64),
    }
}

/// The memory that a new process could have.
pub fn available_bytes() -> Option<u64> {
    let limit = std::fs::read_to_string("/sys/fs/cgroup/memory.max").ok();
    let limit = limit.and_then(|text| text.trim().parse().ok());
    Some(kilobytes("/proc/meminfo", "MemAvailable:")?.min(limit.unwrap_or(u64::MAX)))
}

fn resident_bytes() -> Option<u64> {
    kilobytes("/proc/self/status", "VmRSS:")
}

/// Reads a value that Linux gives in kB, and returns it in bytes.
fn kilobytes(file: &str, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    Some(
        text.split_once(label)?
            .1
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()?
            * 1024,
    )
}
