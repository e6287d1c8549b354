//! How far each station's data is complete, and how far it has been correlated.
//!
//! A station's components are summed, so its data is complete only as far as its slowest channel.
//! When a live channel is overdue, the station is correlated ahead without it, for preliminary
//! events. If the channel's samples come after all, that time is correlated again. Final events use
//! only complete data.

use std::ops::Range;

use super::Setup;
use super::inputs::Inputs;
use super::setup::LONG_RECORD_S;
use crate::measure::Samples;

/// Resampling makes records of one length differ by this many grid samples.
const ROUNDING: i64 = 2;

/// All positions are grid indices.
#[derive(Clone, Default)]
pub struct Positions {
    /// For each station, the end of the data that every channel has delivered or is known to lack.
    pub complete: Vec<i64>,
    /// For each station, the end of the data that has been correlated. It is never before
    /// `complete`.
    pub correlated: Vec<i64>,
    channels: Vec<Channel>,
}

#[derive(Clone, Copy)]
struct Channel {
    /// The end of its ring buffers at the last step.
    end: i64,
    /// How far that end last moved, which for live data is the length of a record.
    stride: i64,
}

impl Positions {
    /// Adds the setup's new stations and channels at `start`.
    pub fn grow(&mut self, setup: &Setup, start: i64) {
        let index = &setup.channel_index;
        self.complete.resize(index.stations.len(), start);
        self.correlated.resize(index.stations.len(), start);
        let channel = Channel {
            end: start,
            stride: 0,
        };
        self.channels.resize(index.channels.len(), channel);
    }

    /// Goes on from `start`, after a stretch without data.
    pub fn restart(&mut self, start: i64) {
        self.complete.fill(start);
        self.correlated.fill(start);
    }

    /// Moves up to what `inputs` now hold, and returns the samples to correlate at each station.
    pub fn advance(&mut self, inputs: &Inputs, setup: &Setup) -> Vec<Range<i64>> {
        let grid = setup.config.preprocessor.grid;
        let bands = setup.config.preprocessor.bands_hz.len();
        let stations = || {
            setup
                .channel_index
                .channels
                .iter()
                .map(|&(_, station)| station)
        };
        let mut starts = self.correlated.clone();
        let mut newest = self.complete.clone();
        for (number, (end, station)) in inputs.ends().zip(stations()).enumerate() {
            let channel = &mut self.channels[number];
            let left_out = channel.end.max(self.complete[station])..end.min(starts[station]);
            let has_samples = |band| {
                let samples = inputs.read(number, band, left_out.clone());
                samples.iter().any(|sample| !sample.is_nan())
            };
            if !left_out.is_empty() && (0..bands).any(has_samples) {
                starts[station] = left_out.start;
            }
            if end > channel.end {
                let stride = (end - channel.end).min(grid.samples(LONG_RECORD_S));
                *channel = Channel { end, stride };
            }
            newest[station] = newest[station].max(end);
        }

        // A station far ahead of the slowest would only lengthen every template's traces.
        let lead = setup.lead_s.map_or(0, |lead_s| grid.samples(lead_s));
        let limit = inputs.ends().min().unwrap_or(i64::MIN) + lead;
        let mut complete = vec![limit; starts.len()];
        let mut punctual = complete.clone();
        for (&Channel { end, stride }, station) in self.channels.iter().zip(stations()) {
            complete[station] = complete[station].min(end).max(self.complete[station]);
            let is_overdue = newest[station] - end >= (stride - ROUNDING).max(1);
            if !is_overdue {
                punctual[station] = punctual[station].min(end);
            }
        }
        let ends = (punctual.iter().zip(&newest)).zip(complete.iter().zip(&starts));
        self.correlated = ends
            .map(|((&punctual, &newest), (&complete, &start))| {
                punctual.min(newest).max(complete).max(start)
            })
            .collect();
        self.complete = complete;
        let ranges = starts.into_iter().zip(&self.correlated);
        ranges.map(|(start, &end)| start..end).collect()
    }
}
