//! Refines each event as it becomes final, beside the running monitor.
//!
//! The relocator reads the store's change log on its own thread and connection. It keeps only a
//! position in that log, so the monitor never waits to hand it an event.

use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use aftermatch_core::{Action, Event, KnownEvent, Method, Network, Position, Repeater, Status};
use aftermatch_engine::relocate::{Excerpt, Relocator};
use aftermatch_engine::repeaters::{RepeaterClassifier, RepeaterInput};
use anyhow::Result;
use tracing::{error, info, warn};

use super::{
    add_to_family, catalogued, duplicates_known_event, place, recording, relocator, repeats,
    template_events,
};
use crate::project::Project;
use crate::store::Numbered;

/// How often an idle relocator reads the change log.
const POLL: Duration = Duration::from_millis(200);
/// Further behind than this many changes, it leaves the oldest for the `relocate` command.
const LONGEST_BACKLOG: u64 = 10_000;

/// Dropping it stops its thread, after the event in hand.
pub struct LiveRelocator(Option<(Sender<Network>, JoinHandle<()>)>);

impl LiveRelocator {
    /// Starts following new changes, if `relocation.live` or `repeaters.live` is set. `publish`
    /// receives the changes that it commits. The project's bank must have been built.
    pub fn start(
        project: &Project,
        publish: impl Fn(&[Numbered]) + Send + 'static,
    ) -> Result<Self> {
        if !(project.settings.relocation.live || project.settings.repeaters.live) {
            return Ok(Self(None));
        }
        let mut worker = Worker::new(project)?;
        // It has its own pool, so that it never occupies the detector's threads.
        let pool = rayon::ThreadPoolBuilder::new().num_threads(1);
        let pool = pool.thread_name(|_| "relocate".to_owned()).build()?;
        let (running, networks) = channel();
        let follow = move || {
            let (mut wait, mut failing) = (Duration::ZERO, false);
            loop {
                match networks.recv_timeout(wait) {
                    Ok(network) => worker.project.network = network,
                    Err(RecvTimeoutError::Timeout) => {}
                    Err(RecvTimeoutError::Disconnected) => break,
                }
                let step = pool.install(|| worker.step());
                match &step {
                    Ok(Some(changes)) => publish(changes),
                    Err(error) if !failing => error!("cannot relocate: {error:#}"),
                    _ => {}
                }
                failing = step.is_err();
                wait = step.ok().flatten().map_or(POLL, |_| Duration::ZERO);
            }
        };
        Ok(Self(Some((running, thread::spawn(follow)))))
    }

    /// Has it use a changed station file.
    pub fn handle_network(&self, network: Network) {
        if let Some((running, _)) = &self.0 {
            _ = running.send(network);
        }
    }
}

impl Drop for LiveRelocator {
    fn drop(&mut self) {
        if let Some((running, thread)) = self.0.take() {
            drop(running);
            // A panic has already been reported.
            _ = thread.join();
        }
    }
}

pub(super) struct Worker {
    project: Project,
    /// In time order.
    templates: Vec<KnownEvent>,
    /// The last change that has been dealt with.
    seq: u64,
}

impl Worker {
    pub fn new(project: &Project) -> Result<Self> {
        let project = project.reopen()?;
        let bank = project.store.bank_summary()?.into_iter();
        Ok(Self {
            templates: template_events(&project.store, &bank.map(|t| t.id).collect())?,
            seq: project.store.last_seq()?,
            project,
        })
    }

    /// Deals with the next change in the log, if there is one, and returns what it committed. An
    /// event that fails is not tried again.
    pub fn step(&mut self) -> Result<Option<Vec<Numbered>>> {
        let store = &self.project.store;
        let last_seq = store.last_seq()?;
        if last_seq > self.seq + LONGEST_BACKLOG {
            warn!(
                "relocation has fallen behind and skips ahead; `aftermatch relocate` does the rest"
            );
            self.seq = last_seq - LONGEST_BACKLOG / 2;
        }
        let Some(change) = store.changes_after(self.seq, 1)?.pop() else {
            return Ok(None);
        };
        self.seq = change.seq;
        let settings = &self.project.settings;
        let is_due = |event: &Event| {
            let is_new = match settings.relocation.live {
                true => event.relocation.is_none(),
                false => event.relocation.is_none() && event.repeater.is_none(),
            };
            event.status == Status::Final && event.method != Method::Catalog && is_new
        };
        let mut refined = Vec::new();
        if change.action != Action::Delete && is_due(&change.event) {
            // It may have changed again since.
            if let Some(event) = store.event(&change.event.id)?.filter(is_due) {
                refined = self.refine(event)?;
            }
        }
        Ok(Some(self.project.store.refine(&mut refined)?))
    }

    /// The events that `event` changes, itself included.
    fn refine(&self, given: Event) -> Result<Vec<Event>> {
        let relocator = &relocator(&self.project.settings, &self.project.network);
        if duplicates_known_event(&given, &self.templates, relocator.reach_km()) {
            return Ok(Vec::new());
        }
        let mut event = given.clone();
        if self.project.settings.relocation.live {
            // Relocate twice, since the first move may bring the event near other neighbours.
            event = self.relocated(relocator, &given, given.position())?;
            if is_placed(&event) {
                let again = self.relocated(relocator, &given, event.position())?;
                event = if is_placed(&again) { again } else { event };
            }
        }
        if !self.project.settings.repeaters.live {
            return Ok(vec![event]);
        }
        let neighbours = self.neighbours(relocator, &event, event.position())?;
        let mut events = [&neighbours[..], &[event]].concat();
        let families = self.find_repeats(relocator, &mut events)?;
        events.retain(|event| *event != given && !neighbours.contains(event));
        if let Some((family, merged)) = families.split_first() {
            self.merge(merged, family, &mut events)?;
        }
        Ok(events)
    }

    /// Moves all members of the `merged` families to `family`, adding them to `events` as needed.
    fn merge(&self, merged: &[String], family: &str, events: &mut Vec<Event>) -> Result<()> {
        let store = &self.project.store;
        for other in merged {
            for name in store.family(other)? {
                if events.iter().all(|event| event.name() != name) {
                    events.extend(store.named(&name)?);
                }
            }
        }
        let members = events.iter_mut().filter_map(|e| e.repeater.as_mut());
        for member in members.filter(|member| merged.contains(&member.family)) {
            family.clone_into(&mut member.family);
        }
        Ok(())
    }

    /// The nearest detected events, and the nearest few templates' earthquakes with its own.
    fn neighbours(&self, relocator: &Relocator, event: &Event, at: Position) -> Result<Vec<Event>> {
        let (store, count) = (&self.project.store, relocator.settings.neighbours);
        let mut found = store.nearest(at, relocator.reach_km(), count as u32 + 1)?;
        // An agency's event that we have not detected has no samples.
        found.retain(|other| other.method != Method::Catalog);
        found.retain(|other| !duplicates_known_event(other, &self.templates, relocator.reach_km()));

        let km = |known: &KnownEvent| match known.id == event.template {
            true => 0.0,
            false => at.offset_to(&known.position).norm(),
        };
        let mut near: Vec<_> = self.templates.iter().map(|t| (km(t), t)).collect();
        near.retain(|&(km, _)| km <= relocator.reach_km());
        near.sort_by(|a, b| a.0.total_cmp(&b.0));
        for (_, known) in near.into_iter().take(count.div_ceil(4)) {
            if found.iter().all(|other| other.name() != known.id) {
                found.push(catalogued(store, known, relocator.excerpter.band_hz())?);
            }
        }
        found.retain(|other| other.name() != event.name());
        Ok(found)
    }

    /// The event where its template and the relocated events around `near` put it.
    fn relocated(&self, relocator: &Relocator, event: &Event, near: Position) -> Result<Event> {
        let mut anchors = self.neighbours(relocator, event, near)?;
        anchors.retain(|other| is_placed(other) || other.name() == event.template);
        let mut excerpts = Vec::new();
        for anchor in &anchors {
            let mut recording = recording(&self.project.store, anchor)?;
            (recording.event.time, recording.event.position) = (anchor.time, anchor.position());
            excerpts.push(relocator.excerpt(&recording));
        }
        excerpts.push(relocator.excerpt(&recording(&self.project.store, event)?));
        let outcome = relocator.relocate_last(&excerpts);
        let group = outcome.as_ref().ok().map(|placed| {
            let anchor = &anchors[placed.group];
            let group = anchor.relocation.as_ref().and_then(|r| r.group.as_deref());
            group.unwrap_or(anchor.name()).to_owned()
        });
        let mut event = event.clone();
        place(&mut event, &outcome, relocator.settings.method, group);
        Ok(event)
    }

    /// Judges the last event against the others, and puts its repeats in one family with it.
    /// Returns that family, and then any others that some of them were in.
    fn find_repeats(&self, relocator: &Relocator, events: &mut [Event]) -> Result<Vec<String>> {
        let classifier = RepeaterClassifier {
            settings: &self.project.settings.repeaters,
            relocator,
        };
        let mut excerpts: Vec<[Excerpt; 2]> = Vec::new();
        for event in &*events {
            let recording = recording(&self.project.store, event)?;
            excerpts.push([
                relocator.excerpt(&recording),
                classifier.excerpt(&recording),
            ]);
        }
        let inputs = excerpts.iter().zip(&*events);
        let inputs = inputs.map(|([phases, train], event)| RepeaterInput {
            phases,
            train,
            position: event.position(),
        });
        let last = events.len() - 1;
        let pairs: Vec<_> = (0..last).map(|other| [other, last]).collect();
        let judgements = classifier.judge(&inputs.collect::<Vec<_>>(), &pairs);
        let repeats = repeats(&judgements);

        let members = repeats.iter().flat_map(|pair| pair.events);
        let mut members: Vec<&Event> = members.map(|event| &events[event]).collect();
        members.sort_by_key(|event| event.time);
        let mut families: Vec<String> = Vec::new();
        for Repeater { family, .. } in members.iter().filter_map(|e| e.repeater.as_ref()) {
            if !families.contains(family) {
                families.push(family.clone());
            }
        }
        if families.is_empty() {
            families.extend(members.first().map(|event| event.name().to_owned()));
        }
        if let Some(family) = families.first() {
            repeats
                .iter()
                .for_each(|pair| add_to_family(events, pair, family));
            info!("{} is a repeater, of family {family}", events[last].name());
        }
        Ok(families)
    }
}

fn is_placed(event: &Event) -> bool {
    event.relocation.as_ref().is_some_and(|r| r.bonds > 0)
}
