//! Searches a stretch of the archive again.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::{ChannelId, Event, Method, Segment, Status, Time};
use aftermatch_engine::{Detection, Engine, Progress, RescanMerger, Setup};
use aftermatch_formats::waveform::Archive;
use anyhow::Result;

use crate::store::sds::Sds;
use crate::store::{Numbered, Store};

/// Extra data read after the last origin time's windows, since a better candidate may peak there.
const TAIL_S: f64 = 60.0;

/// Where past data is kept, by the names under which it arrived.
pub trait Records {
    /// The records that overlap `span`.
    fn read(&self, channel: &ChannelId, span: Range<Time>) -> Result<Vec<Segment>>;
    /// Every channel that has records.
    fn channels(&self) -> Vec<ChannelId>;
}

impl Records for Sds {
    fn read(&self, channel: &ChannelId, span: Range<Time>) -> Result<Vec<Segment>> {
        Ok(Sds::read(self, channel, span)?)
    }

    fn channels(&self) -> Vec<ChannelId> {
        Sds::channels(self)
    }
}

impl Records for Archive {
    fn channels(&self) -> Vec<ChannelId> {
        Archive::channels(self)
    }

    fn read(&self, channel: &ChannelId, span: Range<Time>) -> Result<Vec<Segment>> {
        Ok(Archive::read(self, channel, span.start, span.end)?)
    }
}

/// Searches origin `times` with the `chosen` templates and their rivals, and returns the changes
/// that it has committed.
pub fn search_again(
    full_setup: &Setup,
    chosen: &HashSet<&str>,
    times: Range<Time>,
    records: &impl Records,
    store: &mut Store,
) -> Result<Vec<Numbered>> {
    let stored = |times: Range<Time>| Ok(store.between(times.start, times.end)?);
    let (mut rescanner, mut merger) = Rescanner::new(full_setup, chosen, times, stored, records)?;
    let mut changes = Vec::new();
    loop {
        rescanner.read(records)?;
        let Some(finals) = rescanner.search() else {
            changes.extend(store.amend(|store| merger.finish(false, store))?);
            return Ok(changes);
        };
        changes.extend(store.amend(|store| merger.record(finals, store))?);
    }
}

/// Call [`Self::read`] and then [`Self::search`] until that returns `None`.
pub struct Rescanner {
    engine: Engine,
    /// Each name under which a channel may be archived, paired with the monitor's name for it.
    channels: Vec<(ChannelId, ChannelId)>,
    /// The data that is still to be read.
    unread: Range<Time>,
    is_first: bool,
    is_finished: bool,
}

impl Rescanner {
    /// Prepares a search of origin `times` with the `chosen` templates. It adds the templates that
    /// compete with them: those whose own earthquake or stored detections lie in that time.
    /// `stored` gives the catalogue's events.
    pub fn new(
        full_setup: &Setup,
        chosen: &HashSet<&str>,
        times: Range<Time>,
        stored: impl FnOnce(Range<Time>) -> Result<Vec<Event>>,
        records: &impl Records,
    ) -> Result<(Self, RescanMerger)> {
        let margin_s = RescanMerger::margin_s(&full_setup.config);
        let around = times.start.plus_seconds(-margin_s)..times.end.plus_seconds(margin_s);
        let mut stored = stored(around.clone())?;
        stored.retain(|event| event.status == Status::Final && event.method != Method::Catalog);
        let own = full_setup
            .masters
            .iter()
            .filter(|it| around.contains(&it.template.event.time));
        let rivals = own
            .map(|it| it.id())
            .chain(stored.iter().map(|it| &*it.template));
        let rivals: HashSet<&str> = rivals.collect();
        let setup = full_setup.part(|id| chosen.contains(id) || rivals.contains(id));

        let mut searching: HashSet<&str> = setup.masters.iter().map(|it| it.id()).collect();
        // A backprojected event names no template.
        searching.extend(setup.source_grid.is_some().then_some(""));
        let mut retried = HashSet::new();
        for event in stored.iter().filter(|it| searching.contains(&*it.template)) {
            retried.extend(is_recorded(event, full_setup, records)?.then(|| event.id.clone()));
        }
        // Backprojection and magnitudes read every channel, whichever templates search.
        let network = &full_setup.network;
        let named = |name: ChannelId| (name.clone(), network.aliases.resolve(name));
        let mut channels: Vec<_> = records.channels().into_iter().map(named).collect();
        channels.retain(|(_, known)| {
            known.is_seismic() && network.sites(&known.station).next().is_some()
        });

        let engine = Engine::new(Arc::new(setup));
        let unread = around.start.plus_seconds(-engine.memory_s())
            ..around.end.plus_seconds(engine.span_s().end + TAIL_S);
        let rescanner = Self {
            engine,
            channels,
            unread,
            is_first: true,
            is_finished: false,
        };
        Ok((
            rescanner,
            RescanMerger::new(&full_setup.config, times, retried),
        ))
    }

    /// Takes in the next step's records.
    pub fn read(&mut self, records: &impl Records) -> Result<()> {
        let start = self.unread.start;
        let end = start
            .plus_seconds(self.engine.step_s())
            .min(self.unread.end);
        for (name, known) in self.channels.iter().filter(|_| start < end) {
            let found = records.read(name, start..end)?.into_iter();
            for record in found.filter(|it| self.is_first || it.start >= start) {
                self.engine.handle_record(Segment {
                    channel: known.clone(),
                    ..record
                });
            }
        }
        self.engine.handle_progress(Progress::sorted(end));
        (self.unread.start, self.is_first) = (end, false);
        Ok(())
    }

    /// Works through what has been read, and returns the events that are final.
    pub fn search(&mut self) -> Option<Vec<Detection>> {
        let engine = &mut self.engine;
        let reports: Vec<_> = match self.unread.is_empty() {
            false => {
                std::iter::from_fn(|| engine.has_full_step().then(|| engine.poll())?).collect()
            }
            true if std::mem::replace(&mut self.is_finished, true) => return None,
            true => engine.finish().collect(),
        };
        Some(reports.into_iter().flat_map(|it| it.finals).collect())
    }
}

/// Whether the archive has the data of every pick of an event.
fn is_recorded(event: &Event, full_setup: &Setup, records: &impl Records) -> Result<bool> {
    let sources = full_setup.channel_index.sources(&full_setup.network);
    for pick in &event.picks {
        let (moment, mut is_held) = (pick.time..pick.time.plus_seconds(1e-3), false);
        let channels = sources.iter().filter(|id| id.station == pick.station);
        for name in channels.flat_map(|it| full_setup.network.aliases.names_of(it)) {
            is_held = is_held || !records.read(&name, moment.clone())?.is_empty();
        }
        if !is_held {
            return Ok(false);
        }
    }
    Ok(true)
}
