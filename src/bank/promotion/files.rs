//! Promotion in `scan`: a few rounds, each of which looks at the whole catalogue of the files and
//! then searches them with the new templates.

use std::collections::HashSet;
use std::ops::Range;

use aftermatch_core::{Event, Time};
use aftermatch_engine::{EngineMode, Setup};
use aftermatch_formats::waveform::Archive;
use anyhow::Result;
use tracing::info;

use crate::backfill::search_again;
use crate::background::TRAVEL_S;
use crate::bank::Recut;
use crate::project::Project;

/// Each round costs up to a scan. The third seldom adds much.
const ROUNDS: usize = 3;
/// The templates that detected in a stretch of this length search it again beside the new ones.
const STRETCH_S: f64 = 6.0 * 3600.0;

impl Project {
    /// Whether templates have been promoted from the time of these files.
    pub fn has_promoted_from(&self, files: &Archive) -> Result<bool> {
        let stretches = stretches(files);
        let is_within = |time| stretches.iter().any(|it| it.contains(time));
        Ok(self.promoted()?.iter().any(|it| is_within(&it.event.time)))
    }

    /// The stored events in the time of these files, oldest first.
    pub fn events_of(&self, files: &Archive) -> Result<Vec<Event>> {
        let mut events = Vec::new();
        for times in stretches(files) {
            events.extend(self.store.between(times.start, times.end)?);
        }
        Ok(events)
    }

    /// Grows the bank from the `candidates`, and from what the new templates then find in `files`.
    pub fn promote_in_rounds(&mut self, mut candidates: Vec<Event>, files: &Archive) -> Result<()> {
        for round in 1..=ROUNDS {
            let new = self.promote(candidates, Time::MAX, &HashSet::new(), files)?;
            if new.is_empty() {
                break;
            }
            info!(
                "round {round}: searching again with {} new templates",
                new.len()
            );
            let bank = self.build_bank(Recut::LocalOnly, &mut drop)?;
            let config = self.settings.engine_config();
            let setup = Setup::new(&config, &self.network, bank, EngineMode::Files);
            let chosen = new.iter().map(String::as_str).collect();
            for times in stretches(files) {
                search_again(&setup, &chosen, times, files, &mut self.store)?;
            }
            candidates = self.events_of(files)?;
        }
        Ok(())
    }
}

/// The origin times that the files may show, in order and without the long times that have no data.
fn stretches(files: &Archive) -> Vec<Range<Time>> {
    let mut stretches: Vec<Range<Time>> = Vec::new();
    for Range { start, end } in files.covered() {
        let mut start = start.plus_seconds(-TRAVEL_S);
        if let Some(last) = stretches.pop_if(|last| last.end >= start) {
            start = last.start;
        }
        while start < end {
            let stop = start.plus_seconds(STRETCH_S).min(end);
            stretches.push(start..stop);
            start = stop;
        }
    }
    stretches
}
