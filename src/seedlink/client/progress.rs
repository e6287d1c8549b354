//! What one server has sent so far: where to resume, and which records are repeats.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use super::Subscription;
use crate::domain::{ChannelId, Segment, StationId, Time};
use crate::seedlink::command::{Start, Version};

/// Unbroken runs remembered for each channel. The monitor drops any repeat that is older.
const MAX_RUNS: usize = 64;
/// How far a record may be dated ahead of our clock before its time is distrusted.
const MAX_CLOCK_ERROR_S: f64 = 60.0;

/// A station's newest packet.
struct Position {
    version: Version,
    sequence: u64,
    start: Time,
}

/// All stations advance together, as one connection delivers them. That matters to ringserver,
/// which resumes every station from the newest of their numbers.
pub struct Progress {
    /// Has a key for each subscribed station and no other, so a server cannot make it grow.
    positions: BTreeMap<StationId, Option<Position>>,
    /// Likewise for channels. The run that grew last is at the back.
    runs: BTreeMap<ChannelId, VecDeque<Range<Time>>>,
    /// Where a station that has sent nothing yet should start.
    since: Option<Time>,
}

impl Progress {
    pub fn new(Subscription { channels, since }: Subscription) -> Self {
        Self {
            positions: channels.iter().map(|c| (c.station.clone(), None)).collect(),
            runs: channels.into_iter().map(|c| (c, VecDeque::new())).collect(),
            since,
        }
    }

    /// The subscribed channels' codes, by station.
    pub fn stations(&self) -> BTreeMap<&StationId, BTreeSet<&str>> {
        let mut stations = BTreeMap::<_, BTreeSet<_>>::new();
        for channel in self.runs.keys() {
            let codes = stations.entry(&channel.station).or_default();
            codes.insert(channel.code.as_str());
        }
        stations
    }

    /// The requests to try for a station, best first: a server may refuse times or numbers.
    pub fn starts(&self, station: &StationId, version: Version, wall: Time) -> Vec<Start> {
        let position = self.positions.get(station).and_then(Option::as_ref);
        let sequence = position
            .filter(|last| last.version == version)
            .map(|last| last.sequence.wrapping_add(1));
        // A server would hold back all data until a time in the future.
        let time = position
            .map(|last| last.start)
            .or(self.since)
            .filter(|time| time.seconds_since(wall) < MAX_CLOCK_ERROR_S);
        let mut starts = Vec::new();
        for (sequence, time) in [(sequence, time), (sequence, None), (None, time)] {
            let start = Start { sequence, time };
            if !starts.contains(&start) && (sequence.is_some() || time.is_some()) {
                starts.push(start);
            }
        }
        starts.push(Start::default());
        starts
    }

    /// Notes a packet, and tells whether it holds any sample not seen before.
    pub fn advance(&mut self, version: Version, sequence: u64, segment: &Segment) -> bool {
        let start = segment.start;
        self.since.get_or_insert(start);
        if let Some(position) = self.positions.get_mut(&segment.channel.station) {
            *position = Some(Position {
                version,
                sequence,
                start,
            });
        }
        let runs = self.runs.get_mut(&segment.channel);
        runs.is_none_or(|runs| cover(runs, segment))
    }
}

/// Adds the segment's span to `runs`, unless one holds it already. Runs, and not just the newest
/// time, so that data that fills a gap passes and one misdated record hides nothing.
fn cover(runs: &mut VecDeque<Range<Time>>, segment: &Segment) -> bool {
    let slack_s = 0.5 / segment.rate_hz;
    let within = |a: Time, b: Time| a.seconds_since(b) < slack_s;
    let mut span = segment.start..segment.end();
    let holds = |run: &Range<Time>| within(run.start, span.start) && within(span.end, run.end);
    if runs.iter().any(holds) {
        return false;
    }
    runs.retain(|run| {
        let touches = within(run.start, span.end) && within(span.start, run.end);
        if touches {
            span = span.start.min(run.start)..span.end.max(run.end);
        }
        !touches
    });
    if runs.len() == MAX_RUNS {
        runs.pop_front();
    }
    runs.push_back(span);
    true
}
