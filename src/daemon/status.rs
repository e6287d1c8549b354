//! The state of the sources and channels, and which changes of it an operator should hear of.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use aftermatch_core::{ChannelFault, ChannelHealth, ChannelId, ChannelState};
use aftermatch_seedlink::LinkStatus;
use tracing::{info, warn};

use crate::api::SourceStatus;
use crate::config::Settings;

/// Channels named in one line of the log.
const NAMED: usize = 12;
/// A usable channel fills a record in less than this.
const LONGEST_RECORD: Duration = Duration::from_secs(30);

pub fn update_source(source: &mut SourceStatus, link: LinkStatus) {
    (source.connected, source.rejected_stations) = match link {
        LinkStatus::Connected { rejected, .. } => (true, rejected),
        LinkStatus::Down { reason, rejected } => {
            source.reconnects += 1;
            source.last_error = Some(reason);
            (false, rejected)
        }
    };
}

#[derive(Debug, PartialEq)]
pub enum LogLine {
    Info(String),
    Warning(String),
}

impl LogLine {
    pub fn write(self) {
        match self {
            Self::Info(line) => info!("{line}"),
            Self::Warning(line) => warn!("{line}"),
        }
    }
}

/// Counts the stations that could take part in a detection.
#[derive(Default)]
pub struct UsableStations {
    /// How many records each channel has had, and when that last changed.
    arrivals: HashMap<ChannelId, (u64, Duration)>,
}

impl UsableStations {
    /// Says so if some stations are usable, but too few. `now` is the time since any fixed instant.
    ///
    /// With too few stations the network's time stands still, and no channel becomes silent by it. So
    /// a channel must also have sent a record about as recently as any other.
    pub fn problem(
        &mut self,
        channels: &[ChannelHealth],
        settings: &Settings,
        now: Duration,
    ) -> Option<String> {
        for channel in channels {
            let last = self.arrivals.entry(channel.id.clone()).or_default();
            if last.0 != channel.records {
                *last = (channel.records, now);
            }
        }
        let newest = self.arrivals.values().map(|&(_, when)| when).max()?;
        let wait = Duration::from_secs_f64(settings.source.max_wait_s).max(LONGEST_RECORD);
        let is_usable = |channel: &&ChannelHealth| {
            channel.state == ChannelState::Live
                && !matches!(channel.fault, Some(ChannelFault::Dead { .. }))
                && self.arrivals[&channel.id].1 + wait >= newest
        };
        let usable: HashSet<_> = channels
            .iter()
            .filter(is_usable)
            .map(|it| &it.id.station)
            .collect();
        let all: HashSet<_> = channels.iter().map(|it| &it.id.station).collect();
        let needed = settings.templates.min_stations.min(all.len());
        (1..needed).contains(&usable.len()).then(|| {
            format!(
                "only {} of {} stations are usable, and templates.min_stations needs {needed}",
                usable.len(),
                all.len()
            )
        })
    }
}

/// What was last logged about each channel.
#[derive(Default)]
pub struct ChannelLog {
    states: HashMap<ChannelId, ChannelState>,
    near_misses: HashMap<ChannelId, ChannelId>,
    faults: HashMap<ChannelId, ChannelFault>,
}

impl ChannelLog {
    /// One line for each state that channels have entered, and one for each new near miss and
    /// each fault that has begun or ended.
    pub fn lines(&mut self, channels: &[ChannelHealth]) -> Vec<LogLine> {
        let (mut entered, mut advice) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for channel in channels {
            let id = &channel.id;
            if self.states.insert(id.clone(), channel.state) != Some(channel.state) {
                let is_bad = channel.state != ChannelState::Live;
                let ids = entered.entry((is_bad, describe(channel.state)));
                ids.or_default().push(id.to_string());
            }
            if let Some(other) = &channel.near_miss
                && self.near_misses.insert(id.clone(), other.clone()).as_ref() != Some(other)
            {
                advice.push(LogLine::Warning(near_miss_advice(id, other)));
            }
            advice.extend(self.fault_line(channel));
        }
        // The channels of a station share the line about its clock.
        advice.dedup();
        let lines = entered.into_iter().map(|((is_bad, state), ids)| {
            let (count, all) = (ids.len(), channels.len());
            let more = if count > NAMED { ", ..." } else { "" };
            let names = ids[..count.min(NAMED)].join(", ");
            match (is_bad, count == all) {
                (false, true) => LogLine::Info(format!("all {all} channels are {state}")),
                (false, false) => LogLine::Info(format!("{count} now {state}: {names}{more}")),
                (true, _) => {
                    LogLine::Warning(format!("{count} of {all} channels {state}: {names}{more}"))
                }
            }
        });
        lines.chain(advice).collect()
    }

    fn fault_line(&mut self, channel: &ChannelHealth) -> Option<LogLine> {
        let id = &channel.id;
        let Some(fault) = channel.fault else {
            let name = match self.faults.remove(id)? {
                ChannelFault::Clock { .. } => id.station.to_string(),
                _ => id.to_string(),
            };
            return Some(LogLine::Info(format!("{name} is no longer left out")));
        };
        let before = self.faults.insert(id.clone(), fault);
        (before.map(|it| it.kind()) != Some(fault.kind())).then(|| {
            let fault = fault.describe(id);
            LogLine::Warning(format!(
                "{fault}; it is left out of locations and magnitudes"
            ))
        })
    }
}

pub fn near_miss_advice(monitored: &ChannelId, arriving: &ChannelId) -> String {
    format!(
        "{monitored} has no data, but {arriving} has; if they are one, add \
         \"{arriving}\" = \"{monitored}\" to network.aliases"
    )
}

fn describe(state: ChannelState) -> &'static str {
    match state {
        ChannelState::Live => "live",
        ChannelState::Waiting => "without data so far",
        ChannelState::Masked => "flat or clipped",
        ChannelState::Silent => "silent, or later than source.max_wait_s",
    }
}
