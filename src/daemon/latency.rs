//! Records when data was received, to measure the latency of detections.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use aftermatch_core::{ChannelId, Event, Phase, Time};
use aftermatch_engine::templates::TemplateSettings;

/// Records remembered for each channel: a minute of the shortest packets, or hours of usual ones.
const RECORDS_KEPT: usize = 1024;

pub struct ReceiveTimes {
    /// For each monitored channel: each record's time span and when it was received,
    /// in the order received.
    channels: HashMap<ChannelId, VecDeque<(Range<Time>, Duration)>>,
    /// From the P and the S onset to the end of its window.
    window_ends_s: [f64; 2],
}

impl ReceiveTimes {
    pub fn new(templates: &TemplateSettings) -> Self {
        Self {
            channels: HashMap::new(),
            window_ends_s: [Phase::P, Phase::S].map(|phase| templates.window_s(phase)[1]),
        }
    }

    pub fn note(&mut self, channel: ChannelId, span: Range<Time>, arrived: Duration) {
        let records = self.channels.entry(channel).or_default();
        if records.len() == RECORDS_KEPT {
            records.pop_front();
        }
        records.push_back((span, arrived));
    }

    /// When the last of the event's windows was completed. Of two copies, the first counts.
    pub fn completed(&self, event: &Event) -> Option<Duration> {
        let arrivals = event.picks.iter().flat_map(|pick| {
            let end = (pick.time).plus_seconds(self.window_ends_s[pick.phase as usize]);
            pick.channels.iter().filter_map(move |window| {
                let mut records = self.channels.get(&window.channel)?.iter();
                Some(records.find(|(span, _)| span.contains(&end))?.1)
            })
        });
        arrivals.max()
    }
}
