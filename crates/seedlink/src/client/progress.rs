//! What one server has sent so far: where to resume, and which records are repeats.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use aftermatch_core::{ChannelId, Segment, StationId, Time};

use super::Subscription;
use crate::command::{Start, Version};

/// How many continuous time spans are remembered for each channel. The monitor drops any duplicate
/// record that is older than these.
const MAX_SPANS: usize = 64;
/// How far a record may be dated ahead of our clock before its time is distrusted.
const MAX_CLOCK_ERROR_S: f64 = 60.0;

/// A record this far before its channel's last one may come from a clock that has been set back. It
/// is then no repeat, though its time has been seen.
const STEP_BACK_S: f64 = 60.0;

/// A station's newest packet.
struct LastPacket {
    version: Version,
    sequence: u64,
    start: Time,
}

/// All stations advance together, as one connection delivers them. That matters to ringserver,
/// which resumes every station from the newest of their numbers.
pub struct Progress {
    /// Has a key for each subscribed station and no other, so a server cannot make it grow.
    last_packets: BTreeMap<StationId, Option<LastPacket>>,
    /// The time spans received so far, with a key for each subscribed channel and no other. The
    /// span that grew most recently is last.
    spans: BTreeMap<ChannelId, VecDeque<Range<Time>>>,
    /// Where a station that has sent nothing yet should start.
    since: Option<Time>,
}

impl Progress {
    pub fn new(Subscription { channels, since }: Subscription) -> Self {
        Self {
            last_packets: channels.iter().map(|c| (c.station.clone(), None)).collect(),
            spans: channels.into_iter().map(|c| (c, VecDeque::new())).collect(),
            since,
        }
    }

    /// The subscribed channels' codes, by station.
    pub fn stations(&self) -> BTreeMap<&StationId, BTreeSet<&str>> {
        let mut stations = BTreeMap::<_, BTreeSet<_>>::new();
        for channel in self.spans.keys() {
            let codes = stations.entry(&channel.station).or_default();
            codes.insert(channel.code.as_str());
        }
        stations
    }

    /// The requests to try for a station, best first: a server may refuse times or numbers.
    pub fn start_options(
        &self,
        station: &StationId,
        version: Version,
        wall_time: Time,
    ) -> Vec<Start> {
        let last_packet = self.last_packets.get(station).and_then(Option::as_ref);
        let sequence = last_packet
            .filter(|last| last.version == version)
            .map(|last| last.sequence.wrapping_add(1));
        // A server would hold back all data until a time in the future.
        let time = last_packet
            .map(|last| last.start)
            .or(self.since)
            .filter(|time| time.seconds_since(wall_time) < MAX_CLOCK_ERROR_S);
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

    /// Records a packet's arrival. Returns true if it holds any sample not seen before.
    pub fn advance(&mut self, version: Version, sequence: u64, segment: &Segment) -> bool {
        let start = segment.start;
        self.since.get_or_insert(start);
        if let Some(last_packet) = self.last_packets.get_mut(&segment.channel.station) {
            *last_packet = Some(LastPacket {
                version,
                sequence,
                start,
            });
        }
        let spans = self.spans.get_mut(&segment.channel);
        spans.is_none_or(|spans| add_span(spans, segment))
    }
}

/// Adds the segment's time span to `spans`. Returns false if one of them already contains it.
/// Keeping spans, and not only the newest time, lets through data that fills a gap, and stops a
/// record dated in the future from blocking later ones.
fn add_span(spans: &mut VecDeque<Range<Time>>, segment: &Segment) -> bool {
    let slack_s = 0.5 / segment.rate_hz;
    let within = |a: Time, b: Time| a.seconds_since(b) < slack_s;
    let mut span = segment.start..segment.end();
    if spans
        .back()
        .is_some_and(|last| last.end.seconds_since(span.end) > STEP_BACK_S)
    {
        spans.clear();
    }
    let holds = |seen: &Range<Time>| within(seen.start, span.start) && within(span.end, seen.end);
    if spans.iter().any(holds) {
        return false;
    }
    spans.retain(|seen| {
        let touches = within(seen.start, span.end) && within(span.start, seen.end);
        if touches {
            span = span.start.min(seen.start)..span.end.max(seen.end);
        }
        !touches
    });
    if spans.len() == MAX_SPANS {
        spans.pop_front();
    }
    spans.push_back(span);
    true
}
