//! Reads a component from filtered channels, and fills its holes and clipping from other sensors.

use std::ops::Range;

use aftermatch_core::ChannelId;

use super::SensorKind;
use crate::signal::{Clip, Conditioner};

/// Finds a channel's filtered samples.
pub trait Channels {
    fn conditioner(&self, channel: &ChannelId) -> Option<&Conditioner>;
}

/// A weighted sum of one sensor's channels.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Mix {
    /// Never empty.
    pub terms: Vec<Term>,
    pub kind: SensorKind,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Term {
    pub channel: ChannelId,
    pub weight: f32,
    pub is_integrated: bool,
}

/// A component's samples in one band.
pub(super) struct Reading<'a> {
    pub samples: Vec<f32>,
    /// Some clipping was not replaced.
    pub is_clipped: bool,
    /// The mixes that gave samples, and the first even if it gave none.
    pub used: Vec<&'a Mix>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Good,
    Missing,
    Clipped,
}

impl Mix {
    pub fn sensor(&self) -> (&str, &str) {
        self.terms[0].channel.sensor()
    }

    pub fn scaled(mut self, gain: f64) -> Self {
        self.terms
            .iter_mut()
            .for_each(|term| term.weight *= gain as f32);
        self
    }

    fn read(&self, channels: &impl Channels, band: usize, range: &Range<i64>) -> Vec<f32> {
        let weighted = self.terms.iter().map(|term| {
            let Some(conditioner) = channels.conditioner(&term.channel) else {
                return masked(range);
            };
            let mut samples = conditioner
                .ring(band, term.is_integrated)
                .read(range.clone());
            if term.weight != 1.0 {
                samples.iter_mut().for_each(|sample| *sample *= term.weight);
            }
            samples
        });
        let sum = weighted.reduce(|mut sum, samples| {
            sum.iter_mut()
                .zip(samples)
                .for_each(|(sum, sample)| *sum += sample);
            sum
        });
        sum.unwrap_or_else(|| masked(range))
    }

    fn conditioners<'a>(
        &'a self,
        channels: &'a impl Channels,
    ) -> impl Iterator<Item = &'a Conditioner> {
        self.terms
            .iter()
            .filter_map(|term| channels.conditioner(&term.channel))
    }

    fn clips(&self, channels: &impl Channels, range: &Range<i64>) -> Vec<Clip> {
        self.conditioners(channels)
            .flat_map(|it| it.clips(range))
            .cloned()
            .collect()
    }

    /// One past the newest sample that all its channels have.
    fn end(&self, channels: &impl Channels) -> i64 {
        self.conditioners(channels)
            .map(Conditioner::end)
            .min()
            .unwrap_or(i64::MAX)
    }

    /// Whether it takes over a sample that the better sensors leave in `state`. A small earthquake
    /// is below a strong-motion sensor's noise, so such a sensor fills no gaps.
    fn replaces(&self, state: State) -> bool {
        state == State::Clipped || state == State::Missing && self.kind == SensorKind::Seismometer
    }
}

/// Reads the first of `mixes`, and each of the others where those before it fail.
pub(super) fn read<'a>(
    mixes: &'a [Mix],
    channels: &impl Channels,
    band: usize,
    range: &Range<i64>,
) -> Reading<'a> {
    let Some((first, others)) = mixes.split_first() else {
        return Reading {
            samples: masked(range),
            is_clipped: false,
            used: Vec::new(),
        };
    };
    let mut samples = first.read(channels, band, range);
    let clips = first.clips(channels, range);
    let mut used = vec![first];
    if clips.is_empty() && (others.is_empty() || !samples.iter().any(|it| it.is_nan())) {
        return Reading {
            samples,
            is_clipped: false,
            used,
        };
    }
    let mut ours = states(&samples, &clips, range);
    for mix in others {
        if !ours.iter().any(|&state| mix.replaces(state)) {
            continue;
        }
        let replacement = mix.read(channels, band, range);
        let theirs = states(&replacement, &mix.clips(channels, range), range);
        let mut is_used = false;
        for (i, state) in ours.iter_mut().enumerate() {
            let is_better =
                theirs[i] == State::Good || *state == State::Missing && theirs[i] == State::Clipped;
            if is_better && mix.replaces(*state) {
                (samples[i], *state, is_used) = (replacement[i], theirs[i], true);
            }
        }
        used.extend(is_used.then_some(mix));
    }
    // Saturation is recognised only after its first swings, which have not been replaced.
    let begins_here = |clip: &Clip| !clip.is_masked && clip.range.start > range.start;
    Reading {
        samples,
        is_clipped: ours.contains(&State::Clipped) || clips.iter().any(begins_here),
        used,
    }
}

/// One past the newest sample whose value from [`read`] is final. Another sensor is waited for
/// only where it is needed, and only while its records are arriving.
pub(super) fn end(mixes: &[Mix], channels: &impl Channels) -> Option<i64> {
    let (first, others) = mixes.split_first()?;
    let mut end = first.end(channels);
    for mix in others {
        let awaited = mix.end(channels)..end;
        if !awaited.is_empty() && mix.conditioners(channels).all(Conditioner::is_streaming) {
            let held = first
                .conditioners(channels)
                .map(|it| it.ring(0, false).start())
                .max();
            let awaited = awaited.start.max(held.unwrap_or(end)).min(end)..end;
            let samples = first.read(channels, 0, &awaited);
            let states = states(&samples, &first.clips(channels, &awaited), &awaited);
            let needed = states.iter().position(|&state| mix.replaces(state));
            end = needed.map_or(end, |i| awaited.start + i as i64);
        }
    }
    Some(end)
}

fn states(samples: &[f32], clips: &[Clip], range: &Range<i64>) -> Vec<State> {
    let state = |sample: &f32| {
        if sample.is_nan() {
            State::Missing
        } else {
            State::Good
        }
    };
    let mut states: Vec<_> = samples.iter().map(state).collect();
    for clip in clips {
        for index in clip.range.start.max(range.start)..clip.range.end.min(range.end) {
            let state = &mut states[(index - range.start) as usize];
            if !clip.is_masked || *state == State::Missing {
                *state = State::Clipped;
            }
        }
    }
    states
}

fn masked(range: &Range<i64>) -> Vec<f32> {
    vec![f32::NAN; (range.end - range.start).max(0) as usize]
}
