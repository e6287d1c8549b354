//! The state of the sources and channels, and which changes of it an operator should hear of.

use std::collections::{BTreeMap, HashMap};

use aftermatch_core::{ChannelHealth, ChannelId, ChannelState};
use aftermatch_seedlink::LinkStatus;

use crate::api::SourceStatus;

/// Channels named in one line of the log.
const NAMED: usize = 12;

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

/// What was last logged about each channel.
#[derive(Default)]
pub struct ChannelLog {
    states: HashMap<ChannelId, ChannelState>,
    near_misses: HashMap<ChannelId, ChannelId>,
}

impl ChannelLog {
    /// One line for each state that channels have entered, and one for each new near miss.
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
        }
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
