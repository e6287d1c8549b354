//! The interface of a monitor's source of records, and the [`Intake`] that receives them.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use aftermatch_core::{ChannelId, Segment, Time};
use aftermatch_engine::Setup;
use anyhow::Result;

use super::monitor::Monitor;
use crate::api::{Metrics, SourceStatus};
use crate::archive::ArchiveWriter;
use crate::channel_selection::ChannelSelection;
use crate::cluster::Misdated;

/// Supplies a monitor with records, from SeedLink servers or from a cluster.
pub trait RecordSource {
    /// Waits briefly for data, and passes up to one engine step of it to `intake`.
    fn turn(&mut self, intake: &mut Intake) -> Result<Turn>;
    fn handle_bank(&mut self, setup: &Arc<Setup>, selection: &ChannelSelection);
    /// Receives the time from which a restart would now need data.
    fn handle_restart_time(&mut self, _since: Time) {}
    fn sources(&self) -> Vec<SourceStatus>;
    /// The records that were dropped for their dates, and so never reached the monitor.
    fn misdated(&self) -> BTreeMap<ChannelId, Misdated>;
    /// Why earthquakes may be missed now, beside the state of the sources.
    fn problems(&self) -> Vec<String> {
        Vec::new()
    }
}

#[derive(Clone, Copy, Default)]
pub struct Turn {
    /// When its first record was read.
    pub oldest: Option<Instant>,
    /// More is waiting.
    pub is_behind: bool,
    /// The network's time has gone back, and the monitor was not told.
    pub has_gone_back: bool,
}

pub struct Record {
    pub segment: Segment,
    /// As miniSEED.
    pub bytes: Vec<u8>,
    pub read_at: Instant,
}

impl Borrow<Segment> for Record {
    fn borrow(&self) -> &Segment {
        &self.segment
    }
}

impl Record {
    pub fn count(&self, metrics: &Metrics) {
        let age_s = Time::now().seconds_since(self.segment.end());
        let delay_s = age_s - self.read_at.elapsed().as_secs_f64();
        metrics.packet_delay_s.observe(delay_s.max(0.0));
        metrics.records.inc();
    }
}

pub struct Intake {
    pub monitor: Monitor,
    pub archive_writer: ArchiveWriter,
    /// The zero of the monitor's clock.
    pub epoch: Instant,
    pub first_record: Option<Instant>,
}

impl Intake {
    /// Archives the record and passes it to the monitor. Returns whether the turn has enough data.
    pub fn take(
        &mut self,
        Record {
            segment,
            bytes,
            read_at,
        }: Record,
    ) -> bool {
        self.first_record.get_or_insert(read_at);
        let (times, is_new) = (
            segment.start..segment.end(),
            self.archive_writer.keep(&segment, &bytes),
        );
        let is_late = self
            .monitor
            .handle_record(segment, read_at.duration_since(self.epoch));
        if is_new && is_late {
            self.archive_writer.note_late(times, self.monitor.engine());
        }
        self.monitor.is_full()
    }
}
