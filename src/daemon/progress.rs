//! Works out from the records received how far the data has come. It owns no socket or clock.

use std::time::Duration;

use aftermatch_core::Segment;
use aftermatch_engine::{NetworkClock, Progress};
use tracing::warn;

use crate::channel_selection::ChannelSelection;

/// How far the data has come, and whether it has stopped.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StreamState {
    pub progress: Progress,
    /// Every station has been silent for far longer than usual.
    pub is_stalled: bool,
}

/// Tracks the network's time. In its methods, `now` is the time since any fixed instant.
pub struct ProgressTracker {
    clock: NetworkClock,
    selection: ChannelSelection,
    last: Option<StreamState>,
}

impl ProgressTracker {
    pub fn new(selection: ChannelSelection, max_wait_s: f64) -> Self {
        let clock = NetworkClock::new(selection.min_stations, Duration::from_secs_f64(max_wait_s));
        let mut progress_tracker = Self {
            clock,
            selection: ChannelSelection::default(),
            last: None,
        };
        progress_tracker.handle_selection(selection);
        progress_tracker
    }

    pub fn selection(&self) -> &ChannelSelection {
        &self.selection
    }

    pub fn last(&self) -> Option<StreamState> {
        self.last
    }

    pub fn handle_selection(&mut self, selection: ChannelSelection) {
        selection.stations().for_each(|id| self.clock.watch(id));
        self.selection = selection;
    }

    /// Takes a record before its aliases are resolved. The wait for other stations is counted from
    /// `now`, so that time spent in our queue does not mark them late.
    pub fn handle_record(&mut self, segment: &Segment, now: Duration) {
        let channel = self.selection.aliases.resolve(segment.channel.clone());
        if self.selection.sets_network_time(&channel) {
            self.clock
                .handle_record(&channel.station, segment.end(), now);
        }
    }

    /// Returns `None` until enough stations have sent data.
    pub fn poll(&mut self, now: Duration) -> Option<StreamState> {
        let tick = StreamState {
            progress: self.clock.poll_progress(now)?,
            is_stalled: self.clock.has_stalled(now),
        };
        if tick.is_stalled && self.last.is_none_or(|last| !last.is_stalled) {
            warn!("the data has stopped at {}", tick.progress.network);
        }
        Some(*self.last.insert(tick))
    }
}
