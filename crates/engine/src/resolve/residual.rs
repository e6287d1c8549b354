//! The data with the events already made taken out of it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::detect::Candidate;
use crate::measure::{Measured, Samples};
use crate::signal::shifted;
use crate::templates::Wave;

/// A piece of padding is never taken to be more than this many times as strong as the window.
const PAD_GAIN: f64 = 1.5;

/// The grid index of its start, and its samples.
type Piece = (i64, Arc<[f32]>);

/// What has been taken out. The rings themselves stay as they are.
#[derive(Clone, Default)]
pub struct Subtracted {
    /// By channel and band.
    pieces: BTreeMap<(usize, usize), Vec<Piece>>,
}

pub struct Residual<'a, S> {
    data: &'a S,
    subtracted: &'a Subtracted,
}

impl Subtracted {
    pub fn residual<'a, S>(&'a self, data: &'a S) -> Residual<'a, S> {
        Residual {
            data,
            subtracted: self,
        }
    }

    /// Takes out the winner's template in every band, with each window where it was measured.
    ///
    /// A template's padding is not taken out of its own data. It would match exactly, and so take
    /// out the earthquakes just before and after too.
    pub fn subtract(&mut self, winner: &Candidate, measured: &Measured, data: &impl Samples) {
        let starts = &measured.starts;
        let is_own_event = measured.event.catalog_id.is_some();
        let stations = &winner.master.template.stations;
        for (number, station) in stations.iter().enumerate() {
            for window in &station.windows {
                // P and S move differently, so where a channel has both, P ends where S begins.
                let twin = |other: usize| {
                    let has = stations
                        .get(other)?
                        .windows
                        .iter()
                        .any(|w| w.channel == window.channel);
                    has.then(|| starts[other.max(number)].round() as i64)
                };
                let from = number.checked_sub(1).and_then(twin).unwrap_or(i64::MIN);
                let mut within = from..twin(number + 1).unwrap_or(i64::MAX);
                if is_own_event {
                    let start = starts[number].round() as i64;
                    within = start..within.end.min(start + station.len as i64);
                }
                for (band, wave) in window.waves.iter().enumerate() {
                    let read = |range| self.residual(data).read(window.channel, band, range);
                    let piece = fit(wave, starts[number], &within, read);
                    self.pieces
                        .entry((window.channel, band))
                        .or_default()
                        .push(piece);
                }
            }
        }
    }

    /// Whether anything was taken out of a candidate's windows.
    pub fn touches(&self, candidate: &Candidate) -> bool {
        let stations = candidate
            .master
            .template
            .stations
            .iter()
            .zip(&candidate.hits);
        stations
            .filter_map(|(station, hit)| Some((station, (*hit)?)))
            .any(|(station, hit)| {
                let range = hit.start..hit.start + station.len as i64;
                station
                    .windows
                    .iter()
                    .any(|w| self.within(w.channel, hit.band, &range).next().is_some())
            })
    }

    #[cfg(test)]
    pub fn pieces(&self) -> usize {
        self.pieces.values().map(Vec::len).sum()
    }

    pub fn forget_before(&mut self, index: i64) {
        for pieces in self.pieces.values_mut() {
            pieces.retain(|(first, samples)| first + samples.len() as i64 > index);
        }
    }

    /// The parts of pieces within `range`, each with its place in it.
    fn within(
        &self,
        channel: usize,
        band: usize,
        range: &Range<i64>,
    ) -> impl Iterator<Item = (usize, &[f32])> {
        self.pieces
            .get(&(channel, band))
            .into_iter()
            .flatten()
            .filter_map(|(first, samples)| {
                let (from, to) = (
                    range.start.max(*first),
                    range.end.min(first + samples.len() as i64),
                );
                let part = || &samples[(from - first) as usize..(to - first) as usize];
                (from < to).then(|| ((from - range.start) as usize, part()))
            })
    }
}

/// The part of the data `within` a range that `wave` explains, when its window starts at `start`.
///
/// Each half window gets its own least-squares gain, never negative. So nothing is put into the
/// data where the template's padding holds noise or another earthquake.
fn fit(
    wave: &Wave,
    start: f64,
    within: &Range<i64>,
    read: impl Fn(Range<i64>) -> Vec<f32>,
) -> Piece {
    let (pad, len) = (wave.pad(), wave.window().len());
    let mut model = shifted(&wave.padded_counts(), start.round() - start);
    let first = start.round() as i64 - pad as i64;
    let data = read(first..first + model.len() as i64);
    let gain = |model: &[f32], data: &[f32]| {
        let pairs = model.iter().zip(data).filter(|(_, d)| !d.is_nan());
        let (across, energy) =
            pairs.fold((0.0, f64::MIN_POSITIVE), |(across, energy), (&m, &d)| {
                (
                    across + f64::from(m) * f64::from(d),
                    energy + f64::from(m).powi(2),
                )
            });
        (across / energy).max(0.0)
    };
    let most = PAD_GAIN * gain(&model[pad..pad + len], &data[pad..pad + len]);
    let place = |index: i64| index.saturating_sub(first).clamp(0, data.len() as i64) as usize;
    let kept = place(within.start)..place(within.end.max(within.start));
    for (model, data) in model[kept.clone()]
        .chunks_mut(len.div_ceil(2))
        .zip(data[kept.clone()].chunks(len.div_ceil(2)))
    {
        let gain = gain(model, data).min(most) as f32;
        model.iter_mut().for_each(|sample| *sample *= gain);
    }
    (first + kept.start as i64, model[kept].into())
}

impl<S> Residual<'_, S> {
    /// What was taken out of `range`.
    pub fn removed(&self, channel: usize, band: usize, range: Range<i64>) -> Vec<f32> {
        let mut removed = vec![0.0; (range.end - range.start) as usize];
        for (at, part) in self.subtracted.within(channel, band, &range) {
            removed[at..]
                .iter_mut()
                .zip(part)
                .for_each(|(sum, sample)| *sum += sample);
        }
        removed
    }
}

impl<S: Samples> Samples for Residual<'_, S> {
    fn read(&self, channel: usize, band: usize, range: Range<i64>) -> Vec<f32> {
        let mut samples = self.data.read(channel, band, range.clone());
        for (at, part) in self.subtracted.within(channel, band, &range) {
            samples[at..]
                .iter_mut()
                .zip(part)
                .for_each(|(sample, taken)| *sample -= taken);
        }
        samples
    }

    fn clipped_near(&self, channel: usize, range: Range<i64>) -> bool {
        self.data.clipped_near(channel, range)
    }
}
