//! What an agency's new, revised or deleted earthquake does to the bank and the catalogue.

use std::collections::HashSet;

use aftermatch_core::{Action, Change, Entry, Event, KnownEvent, Method, TemplateState};
use aftermatch_engine::{EventHistory, counterpart_times, new_id, take_counterpart};

use crate::store::{Error, Numbered, Store};

/// Creates or revises the bank entry, and ensures that the catalogue has the earthquake exactly
/// once. If it is new to the catalogue and `is_stale`, it is marked as backfilled.
pub fn add_or_revise(
    store: &mut Store,
    new: Entry,
    band_hz: [f64; 2],
    is_stale: bool,
) -> Result<Vec<Numbered>, Error> {
    store.atomically(|store| {
        let (event, mut changes) = (new.event.clone(), Vec::new());
        let entry = match store.entry(&event.id)? {
            None => new,
            Some(old) => {
                let is_revised = !old.event.is_stored_as(&event);
                if is_revised {
                    changes = move_descendants(store, &old.event, &event)?;
                }
                // A template that an operator switched off stays off after a revision. One that the
                // agency deleted and then restored becomes pending again.
                let is_on = matches!(old.state, TemplateState::Active | TemplateState::Failed);
                let kept = Entry {
                    event: new.event,
                    listed: new.listed,
                    ..old
                };
                match old.listed.is_none() || is_revised && is_on {
                    true => kept.with_state(TemplateState::Pending, None),
                    false => kept,
                }
            }
        };
        store.put_entry(&entry)?;
        let listing = Event {
            backfilled: is_stale,
            ..Event::catalogued(&event, band_hz)
        };
        changes.extend(store.amend(|store| list(store, listing))?);
        Ok(changes)
    })
}

/// Retires the template. Our own detection of the earthquake stays, without the link.
pub fn withdraw(store: &mut Store, id: &str) -> Result<Vec<Numbered>, Error> {
    store.atomically(|store| {
        if let Some(entry) = store.entry(id)? {
            let reason = Some("the agency deleted it".to_owned());
            store.put_entry(&Entry {
                listed: None,
                ..entry.with_state(TemplateState::Retired, reason)
            })?;
        }
        store.amend(|store| {
            let change = |event: Event| match event.method {
                Method::Catalog => Change::next(Action::Delete, event, Vec::new()),
                _ => Change::next(
                    Action::Update,
                    Event {
                        catalog_id: None,
                        ..event
                    },
                    Vec::new(),
                ),
            };
            Ok(linked(store, id)?.into_iter().map(change).collect())
        })
    })
}

/// Links our detection to the agency's earthquake. If we have none, adds the agency's origin to the
/// catalogue.
fn list(store: &Store, listing: Event) -> Result<Vec<Change>, Error> {
    let update = |event| Ok(vec![Change::next(Action::Update, event, Vec::new())]);
    match linked(store, &listing.id)? {
        Some(old) if old.method == Method::Catalog => {
            let Event {
                id,
                revision,
                backfilled,
                verdict,
                ..
            } = old.clone();
            let new = Event {
                id,
                revision,
                backfilled,
                verdict,
                ..listing
            };
            if new == old {
                Ok(Vec::new())
            } else {
                update(new)
            }
        }
        Some(_) => Ok(Vec::new()),
        None => match take_counterpart(
            &listing,
            &mut EventHistory::events(store, counterpart_times(&listing))?,
        ) {
            Some(ours) => update(Event {
                catalog_id: listing.catalog_id,
                ..ours
            }),
            None => {
                let event = Event {
                    id: new_id(listing.time, &[], store)?,
                    revision: 0,
                    ..listing
                };
                Ok(vec![Change::next(Action::Create, event, Vec::new())])
            }
        },
    }
}

/// The event of the catalogue that has this `catalog_id`.
fn linked(store: &Store, id: &str) -> Result<Option<Event>, Error> {
    // A template's refined origin is stored under its own id, and is not in the catalogue.
    Ok(store.named(id)?.filter(|event| event.id != id))
}

/// Moves the template's detections with it, and likewise every template descended from it.
fn move_descendants(
    store: &mut Store,
    old: &KnownEvent,
    new: &KnownEvent,
) -> Result<Vec<Numbered>, Error> {
    let (entries, mut changes) = (store.entries()?, Vec::new());
    let (mut parents, mut moved) = (vec![old.id.clone()], HashSet::new());
    while let Some(parent) = parents.pop() {
        if !moved.insert(parent.clone()) {
            continue;
        }
        changes.extend(store.amend(|store| {
            let detections = store.detections(&parent)?.into_iter();
            let follow = |before: Event| {
                let mut event = before.clone();
                event.follow(old, new);
                (event.method != Method::Catalog && event != before)
                    .then(|| Change::next(Action::Update, event, Vec::new()))
            };
            Ok(detections.filter_map(follow).collect())
        })?);
        let is_child = |it: &&Entry| it.lineage.as_ref().is_some_and(|it| it.parent == parent);
        for child in entries.iter().filter(is_child) {
            let mut origin = Event::catalogued(&child.event, [0.0; 2]);
            origin.follow(old, new);
            let event = KnownEvent {
                picks: child.event.picks.clone(),
                ..origin.known()
            };
            let segments = store.template(&event.id)?.map(|it| it.segments);
            parents.push(event.id.clone());
            store.enlist(
                Entry {
                    event,
                    ..child.clone()
                },
                segments.unwrap_or_default(),
            )?;
        }
    }
    Ok(changes)
}

#[cfg(test)]
mod tests;
