//! Finds the faults that the metadata does not declare, from the earthquakes that are detected: a
//! wrong clock, a reversed channel, a changed gain and a dead sensor.
//!
//! An earthquake that half of the stations show clearly says what the others should have recorded.
//! A channel that differs from that in the same way several times running is faulty, and is left
//! out until it has been well again. The resolver shows its events to this module in its own order,
//! so the result does not depend on how the data arrived.

mod clock;
mod comparison;
mod history;
mod sound;

use std::collections::BTreeMap;

use aftermatch_core::ChannelFault;

use crate::detect::{Candidate, DetectorConfig};
use crate::measure::{Measured, Samples};
use crate::templates::ChannelIndex;
use clock::OffsetSearch;
pub use clock::memory;
pub use comparison::silent_channels;
use comparison::{Comparison, MATCHING_CC, TIMING_CC};
use history::{History, Sign};
pub use sound::SoundChannels;

/// The most searches that wait for one station, which bounds their cost in a dense sequence.
const MAX_WAITING_SEARCHES: usize = 4;

#[derive(Clone, Default)]
pub struct Diagnosis {
    /// By the bank's station number.
    clocks: BTreeMap<usize, History>,
    /// By the bank's channel number.
    sensors: BTreeMap<usize, History>,
    /// They wait for the data that follows their earthquake, in the order in which they are due.
    searches: Vec<OffsetSearch>,
    /// It keeps the faults that it knows, and learns nothing.
    is_frozen: bool,
}

impl Diagnosis {
    /// Stops learning, for a preview, whose data is incomplete.
    pub fn freeze(&mut self) {
        self.searches.clear();
        self.is_frozen = true;
    }

    /// The clock faults, by the bank's station number.
    pub fn clock_faults(&self) -> impl Iterator<Item = (usize, ChannelFault)> {
        faults(&self.clocks)
    }

    /// The other faults, by the bank's channel number.
    pub fn sensor_faults(&self) -> impl Iterator<Item = (usize, ChannelFault)> {
        faults(&self.sensors)
    }

    /// The faulty channels of a candidate's template. There are none if too few stations would be
    /// left, because only further events can show that a channel is well again.
    pub fn left_out(&self, candidate: &Candidate, channel_index: &ChannelIndex) -> Vec<usize> {
        let template = &candidate.master.template;
        let channels = template.windows().map(|window| window.channel);
        let faulty: Vec<_> = channels
            .filter(|&channel| {
                self.is_faulty(channel_index.channels[channel].1, channel)
                    || self.sensors.get(&channel).is_some_and(History::seems_dead)
            })
            .collect();
        let sound_stations = template.real_stations(|number| {
            let mut windows = template.stations[number].windows.iter();
            windows.any(|window| !faulty.contains(&window.channel))
        });
        match sound_stations >= candidate.master.stations_needed {
            true => faulty,
            false => Vec::new(),
        }
    }

    /// Learns from a final event. `data` must still hold the event, and every channel.
    pub fn observe(
        &mut self,
        winner: &Candidate,
        measured: &Measured,
        data: &impl Samples,
        config: &DetectorConfig,
    ) {
        // A template matches the data that it was cut from, whatever is wrong with the sensors.
        if self.is_frozen || measured.event.catalog_id.is_some() {
            return;
        }
        let is_faulty = |station, channel| self.is_faulty(station, channel);
        let compare =
            |least_cc| Comparison::of(winner, measured, data, config, least_cc, is_faulty);
        let Some(comparison) = compare(TIMING_CC) else {
            return;
        };
        if let Some(clear) = compare(MATCHING_CC) {
            for (channel, sign) in clear.stations.iter().flat_map(|it| clear.signs(it)) {
                self.sensors.entry(channel).or_default().add(sign);
            }
        }
        for station in &comparison.stations {
            let is_own = |search: &OffsetSearch| search.station == station.number;
            if station.is_clear() {
                self.searches.retain(|search| !is_own(search));
                let clock = self.clocks.entry(station.number).or_default();
                clock.add(Sign::Well);
            } else if station.lacks_earthquake()
                && self.searches.iter().filter(|it| is_own(it)).count() < MAX_WAITING_SEARCHES
            {
                let search = OffsetSearch::new(winner, measured, station.number, &comparison);
                self.searches.push(search);
                self.searches.sort_by_key(|search| search.due(config));
            }
        }
    }

    /// Runs the searches that are due. Call it before the event at grid index `now` is examined, and
    /// when no event before `now` is still to come.
    pub fn advance(&mut self, now: i64, data: &impl Samples, config: &DetectorConfig) {
        for search in self.searches.extract_if(.., |it| it.due(config) <= now) {
            let clock = self.clocks.entry(search.station).or_default();
            clock.suspect(search.run(data, config));
        }
    }

    fn is_faulty(&self, station: usize, channel: usize) -> bool {
        let histories = [self.clocks.get(&station), self.sensors.get(&channel)];
        histories.iter().flatten().any(|it| it.fault().is_some())
    }
}

fn faults(histories: &BTreeMap<usize, History>) -> impl Iterator<Item = (usize, ChannelFault)> {
    histories
        .iter()
        .filter_map(|(&number, history)| Some((number, history.fault()?)))
}
