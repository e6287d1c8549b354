//! Notices when most stations clip or jump together, whatever the detectors make of it.
//!
//! It keeps only each channel's extremes in each second, so the result does not depend on how the
//! records are cut.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;

use aftermatch_core::{ChannelId, Event, Flag, Network, Phase, Segment, StationId, Time};

use crate::signal::{Saturation, median};

/// A jump is this many times a channel's usual motion, which is three magnitude units above its noise.
const JUMP: f64 = 1000.0;
/// The usual motion is the median of this many seconds, and is renewed every `RENEW_S`.
const USUAL_S: i64 = 60;
const RENEW_S: i64 = 5;
/// A channel is strong if it has clipped or jumped in `LASTING_S` of the last `RECENT_S` seconds.
/// A spike is over sooner.
const LASTING_S: usize = 3;
const RECENT_S: i64 = 6;
/// A station counts as shaking for this long afterwards, in which waves cross a network.
const HOLD_S: i64 = 30;
/// Bounds the memory.
const MAX_CHANNELS: usize = 10_000;
/// A station's shaking belongs to an event if it begins from this long before its P wave to this
/// long after its S wave.
const MARGINS_S: [f64; 2] = [3.0, 10.0];
/// An event explains clipping if it is flagged as clipped, or is this large.
const CLIPPING_MAGNITUDE: f64 = 4.0;
/// The longest travel time that is considered.
const LONGEST_TRAVEL_S: f64 = 180.0;

/// A time at which most stations shook strongly.
#[derive(Clone, Debug, PartialEq)]
pub struct Shaking {
    /// When it began at the first station.
    pub time: Time,
    /// When it began at each station, up to the moment when they were most.
    pub onsets: Vec<(StationId, Time)>,
    pub live_stations: usize,
    /// Whether they clipped, or only jumped.
    pub is_clipped: bool,
}

impl Shaking {
    /// See [`Self::is_same_as`].
    pub const SAME_WITHIN_S: f64 = HOLD_S as f64;

    /// The origin times of the events that may explain it.
    pub fn origin_times(&self) -> Range<Time> {
        let last = self.onsets.iter().map(|it| it.1).fold(self.time, Time::max);
        self.time.plus_seconds(-LONGEST_TRAVEL_S)..last.plus_seconds(MARGINS_S[0])
    }

    /// Whether `event` is large enough, and its waves were passing at half of the onsets.
    pub fn is_explained_by(&self, event: &Event, network: &Network) -> bool {
        let is_large =
            event.flags.contains(&Flag::Clipped) || event.magnitude >= Some(CLIPPING_MAGNITUDE);
        let is_in_waves = |(station, onset): &&(StationId, Time)| {
            network
                .inventory
                .position(station, event.time)
                .is_some_and(|sensor| {
                    let [p_s, s_s] = [Phase::P, Phase::S]
                        .map(|phase| network.model.ray(phase, &event.position(), &sensor).time_s);
                    (p_s - MARGINS_S[0]..s_s + MARGINS_S[1])
                        .contains(&onset.seconds_since(event.time))
                })
        };
        // An event without a magnitude raises no alert, so clipping must.
        (is_large && event.magnitude.is_some() || !self.is_clipped)
            && 2 * self.onsets.iter().filter(is_in_waves).count() >= self.onsets.len()
    }

    /// Whether both are of the same waves, as when stations first jump and then clip.
    pub fn is_same_as(&self, time: Time) -> bool {
        self.time.seconds_since(time).abs() < Self::SAME_WITHIN_S
    }
}

impl fmt::Display for Shaking {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = self.time.civil().strftime("%Y-%m-%d %H:%M:%S");
        let what = match self.is_clipped {
            true => "clipped",
            false => "rose to a thousand times their usual motion",
        };
        write!(
            f,
            "Strong shaking at {time} UTC has no event of its size: {} of {} stations {what}. It may be a large \
             earthquake that was missed, or a fault of the whole network",
            self.onsets.len(),
            self.live_stations
        )
    }
}

/// Give it records with [`Self::handle_record`], and call [`Self::advance`] as their time passes.
#[derive(Default)]
pub struct ShakingWatch {
    channels: BTreeMap<ChannelId, Channel>,
    /// The first second that has not been judged.
    next: Option<i64>,
    /// For jumps and for clipping. They are followed apart, so that a foreshock's jump does not
    /// hide its mainshock.
    episodes: [Episode; 2],
    found: Vec<Shaking>,
}

#[derive(Default)]
struct Episode {
    /// The first and the last second in which each shaking station was strong.
    stations: BTreeMap<StationId, [i64; 2]>,
    is_reported: bool,
}

struct Channel {
    seconds: BTreeMap<i64, Second>,
    saturation: Saturation,
    /// The rate and the end of the samples that `saturation` has had.
    followed: (f64, Time),
    /// The resting value, and the usual distance from it within a second.
    usual: Option<[f64; 2]>,
}

struct Second {
    low: f64,
    high: f64,
    /// Whether it jumped, and whether it clipped.
    is_strong: [bool; 2],
}

impl ShakingWatch {
    /// Takes a record under the name that the monitor uses for its channel.
    pub fn handle_record(&mut self, segment: &Segment, network: &Network) {
        let id = &segment.channel;
        let is_known = self.channels.contains_key(id);
        if !id.is_seismic()
            || network.site(id, segment.start).is_none()
            || !is_known && self.channels.len() >= MAX_CHANNELS
        {
            return;
        }
        let channel = self.channels.entry(id.clone()).or_insert_with(|| Channel {
            seconds: BTreeMap::new(),
            saturation: Saturation::new(segment.rate_hz),
            followed: (segment.rate_hz, Time::MIN),
            usual: None,
        });
        channel.take(segment, self.next.unwrap_or(i64::MIN));
    }

    /// Judges the seconds before `horizon`.
    pub fn advance(&mut self, horizon: Time) {
        loop {
            let from = self.next.unwrap_or(i64::MIN);
            let starts = self
                .channels
                .values()
                .filter_map(|it| it.seconds.range(from..).next());
            match starts.map(|(&second, _)| second).min() {
                Some(second) if second < second_of(horizon) => self.judge(second),
                _ => return,
            }
        }
    }

    /// Oldest first.
    pub fn found(&self) -> &[Shaking] {
        &self.found
    }

    pub fn forget_before(&mut self, time: Time) {
        self.found.retain(|it| it.time >= time);
    }

    fn judge(&mut self, second: i64) {
        self.next = Some(second + 1);
        let mut live: Vec<&StationId> = Vec::new();
        for (id, channel) in &mut self.channels {
            let strong_since = channel.judge(second);
            for (episode, since) in self.episodes.iter_mut().zip(strong_since) {
                if let Some(since) = since {
                    episode
                        .stations
                        .entry(id.station.clone())
                        .or_insert([since; 2])[1] = second;
                }
            }
            if channel
                .seconds
                .range(second - HOLD_S..=second)
                .next()
                .is_some()
            {
                live.push(&id.station);
            }
        }
        live.dedup();
        for (episode, is_clipped) in self.episodes.iter_mut().zip([false, true]) {
            episode
                .stations
                .retain(|_, [_, last]| second - *last <= HOLD_S);
            let count = episode.stations.len();
            episode.is_reported &= 4 * count > live.len();
            // One station alone is never enough.
            if !episode.is_reported && 2 * count > live.len().max(2) {
                episode.is_reported = true;
                let onsets = episode.stations.iter();
                let onsets: Vec<_> = onsets
                    .map(|(id, [first, _])| (id.clone(), time_of(*first)))
                    .collect();
                self.found.push(Shaking {
                    time: onsets
                        .iter()
                        .map(|it| it.1)
                        .fold(time_of(second), Time::min),
                    onsets,
                    live_stations: live.len(),
                    is_clipped,
                });
            }
        }
    }
}

impl Channel {
    /// Samples before the second `from` come too late.
    fn take(&mut self, segment: &Segment, from: i64) {
        let Segment {
            start,
            rate_hz,
            samples,
            ..
        } = segment;
        let mut saturated = Vec::new();
        if segment.end() > self.followed.1 {
            if self.followed.0 != *rate_hz {
                self.saturation = Saturation::new(*rate_hz);
            }
            self.followed = (*rate_hz, segment.end());
            saturated = self.saturation.find(samples);
        }
        let first = second_of(*start);
        let offset_s = start.seconds_since(time_of(first));
        let mut begin = 0;
        while begin < samples.len() {
            // The margin keeps a sample on a whole second from being rounded into the one before.
            let whole_s = (offset_s + begin as f64 / rate_hz + 1e-6).floor();
            let end = ((whole_s + 1.0 - 1e-6 - offset_s) * rate_hz).ceil() as usize;
            let own = begin..end.clamp(begin + 1, samples.len());
            begin = own.end;
            let number = first.saturating_add(whole_s as i64);
            let finite = || samples[own.clone()].iter().filter(|it| it.is_finite());
            let Some(&any) = finite().next().filter(|_| number >= from) else {
                continue;
            };
            let second = self.seconds.entry(number).or_insert(Second {
                low: any,
                high: any,
                is_strong: [false; 2],
            });
            for &sample in finite() {
                second.low = second.low.min(sample);
                second.high = second.high.max(sample);
            }
            second.is_strong[1] |= saturated.iter().any(|i| own.contains(i));
        }
    }

    /// For jumps and for clipping, the second since which the channel has been strong, if it is.
    fn judge(&mut self, second: i64) -> [Option<i64>; 2] {
        while self
            .seconds
            .first_key_value()
            .is_some_and(|(&it, _)| it < second - USUAL_S)
        {
            self.seconds.pop_first();
        }
        if second % RENEW_S == 0 {
            let past = || self.seconds.range(..second).map(|(_, it)| it);
            let rest = median(past().map(|it| it.low.midpoint(it.high)).collect());
            let motion = |rest| median(past().map(|it| it.distance_from(rest)).collect());
            let is_enough = past().count() >= 2 * RENEW_S as usize;
            self.usual = rest
                .filter(|_| is_enough)
                .and_then(|rest| Some([rest, motion(rest)?]));
        }
        let Some(now) = self.seconds.get_mut(&second) else {
            return [None; 2];
        };
        // A channel that was flat has no usual motion to jump from.
        now.is_strong[0] = (self.usual)
            .is_some_and(|[rest, motion]| motion > 0.0 && now.distance_from(rest) > JUMP * motion);
        [0, 1].map(|kind| {
            let recent = self.seconds.range(second - RECENT_S + 1..=second);
            let mut strong = recent.filter(|(_, it)| it.is_strong[kind]);
            let (&first, _) = strong.next()?;
            (1 + strong.count() >= LASTING_S).then_some(first)
        })
    }
}

impl Second {
    fn distance_from(&self, rest: f64) -> f64 {
        (self.high - rest).max(rest - self.low)
    }
}

fn second_of(time: Time) -> i64 {
    time.nanos().div_euclid(1_000_000_000)
}

fn time_of(second: i64) -> Time {
    Time::from_nanos(second.saturating_mul(1_000_000_000))
}

#[cfg(test)]
mod tests {
    use aftermatch_core::Offset;

    use super::*;
    use crate::simulate::{Quake, Scenario};
    use crate::testing::rig::at;

    /// What is found around an earthquake at 80 s, in packets of this length that `alter` may change.
    fn watched(magnitude: f64, packet_s: u32, alter: impl Fn(&mut Segment)) -> Vec<Shaking> {
        let scenario = Scenario {
            quakes: vec![Quake::at(80.0, Offset::default(), magnitude)],
            ..Scenario::local(1)
        };
        let network = scenario.network();
        let mut watch = ShakingWatch::default();
        for start in (0..120).step_by(packet_s as usize) {
            let [from, to] = [start, start + packet_s].map(|it| at(f64::from(it)));
            for mut segment in scenario.waveforms(from, to) {
                alter(&mut segment);
                watch.handle_record(&segment, &network);
            }
            watch.advance(to);
        }
        watch.found
    }

    #[test]
    fn a_large_earthquake_is_noticed_in_any_packets_and_only_its_own_event_explains_it() {
        let found = watched(6.8, 1, |_| {});
        assert_eq!(found, watched(6.8, 40, |_| {}));
        let [jump, clipping] = &found[..] else {
            panic!("{found:?}")
        };
        assert!(clipping.is_clipped && clipping.is_same_as(jump.time));
        let explains = |seconds, magnitude| {
            let event = Event {
                latitude: Scenario::CENTRE.latitude,
                longitude: Scenario::CENTRE.longitude,
                magnitude: Some(magnitude),
                ..Event::example("ours", at(seconds))
            };
            clipping.is_explained_by(&event, &Scenario::local(1).network())
        };
        assert!(explains(80.0, 6.0) && !explains(80.0, 1.8) && !explains(30.0, 6.0));
    }

    #[test]
    fn a_small_earthquake_a_spike_and_a_few_loud_stations_are_not_strong_shaking() {
        assert_eq!(watched(2.0, 40, |_| {}), []);
        assert_eq!(watched(0.0, 40, |it| it.samples[1000] = 8e6), []);
        let silence_most = |it: &mut Segment| {
            if it.channel.station.code.as_str() > "S004" {
                it.samples.iter_mut().for_each(|it| *it %= 40.0);
            }
        };
        assert_eq!(watched(6.8, 40, silence_most), []);
    }
}
