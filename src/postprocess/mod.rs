//! Relocation and the search for repeaters, applied to a store: to all of it, or to each new event.

mod live;
mod stored_catalog;
#[cfg(test)]
mod tests;

use std::collections::HashSet;

use anyhow::Result;

pub use live::LiveRelocator;
pub use stored_catalog::StoredCatalog;

use crate::config::Settings;
use crate::store::Store;
use aftermatch_core::{
    Event, Flag, KnownEvent, Method, Network, Origin, Position, Recording, Relocation,
    RelocationMethod, Repeater, Uncertainty, rounded,
};
use aftermatch_engine::relocate::{Outcome, Relocator};
use aftermatch_engine::repeaters::Judgement;

/// Origins this near in time, and within reach, are taken for one earthquake.
const SAME_EVENT_S: f64 = 1.0;

fn relocator<'a>(settings: &'a Settings, network: &'a Network) -> Relocator<'a> {
    let Settings {
        relocation,
        templates,
        processing,
        ..
    } = settings;
    Relocator::new(relocation, templates, processing, network)
}

/// The catalogue entries of those of `ids` that have a template, in time order.
fn template_events(store: &Store, ids: &HashSet<String>) -> Result<Vec<KnownEvent>> {
    let mut known = store.template_events()?;
    known.retain(|event| ids.contains(&event.id));
    known.sort_by_key(|event| event.time);
    Ok(known)
}

/// A catalogue earthquake as it was last refined, unless its entry has changed since.
fn catalogued(store: &Store, known: &KnownEvent, band_hz: [f64; 2]) -> Result<Event> {
    let fresh = Event::catalogued(known, band_hz);
    let is_current = |stored: &Event| {
        let mut given = stored.unrefined();
        given.revision = fresh.revision;
        given == fresh || stored.method != Method::Catalog
    };
    Ok(store.named(&known.id)?.filter(is_current).unwrap_or(fresh))
}

/// Whether `event` is one of `known`, which are in time order, found by another template than its
/// own. It would pass for a repeat of itself.
fn duplicates_known_event(event: &Event, known: &[KnownEvent], reach_km: f64) -> bool {
    let Origin { time, position, .. } = event.first_origin();
    let from = known.partition_point(|known| time.seconds_since(known.time) > SAME_EVENT_S);
    let mut simultaneous =
        (known[from..].iter()).take_while(|known| known.time.seconds_since(time) <= SAME_EVENT_S);
    event.catalog_id.is_none()
        && simultaneous.any(|known| position.epicentral_km(&known.position) < reach_km)
}

/// The event's waveforms, under its name and with its first origin. A template's earthquake has
/// those of the template, with the catalogue's origin and picks.
fn recording(store: &Store, event: &Event) -> Result<Recording> {
    let template = event.catalog_id.as_ref().map(|id| store.template(id));
    if let Some(template) = template.transpose()?.flatten() {
        return Ok(template);
    }
    let Origin { time, position, .. } = event.first_origin();
    Ok(Recording {
        event: KnownEvent {
            id: event.name().to_owned(),
            time,
            position,
            ..event.known()
        },
        segments: store.event_waveforms(&event.id)?,
    })
}

/// Moves the event, or puts it back where it began. `group` names its group, if it has one.
fn place(event: &mut Event, outcome: &Outcome, method: RelocationMethod, group: Option<String>) {
    let mut origin = event.first_origin();
    if let Ok(placed) = outcome {
        let region = placed.uncertainty;
        let flags = [
            (Flag::GridEdge, placed.on_edge),
            (Flag::DepthUnresolved, region.depth_km.is_none()),
        ];
        for (flag, applies) in flags {
            origin.flags.retain(|&other| other != flag);
            origin.flags.extend(applies.then_some(flag));
        }
        origin.time = placed.time.round_to_micros();
        origin.position = Position {
            latitude: rounded(placed.position.latitude, 7),
            longitude: rounded(placed.position.longitude, 7),
            depth_km: rounded_km(placed.position.depth_km),
        };
        origin.uncertainty = Some(Uncertainty {
            semi_major_km: rounded_km(region.semi_major_km),
            semi_minor_km: rounded_km(region.semi_minor_km),
            azimuth_deg: rounded(region.azimuth_deg, 1),
            depth_km: region.depth_km.map(rounded_km),
        });
    }
    let placed = outcome.as_ref().ok();
    let relocation = Relocation {
        method,
        bonds: placed.map_or(0, |placed| placed.bonds),
        group,
        standard_error_km: placed.map(|placed| placed.standard_error_km.map(rounded_km).into()),
        reason: outcome.as_ref().err().copied(),
    };
    event.relocate(origin, relocation);
}

/// To a centimetre.
fn rounded_km(km: f64) -> f64 {
    rounded(km, 5)
}

/// The repeats among `judgements`, the closest first.
fn repeats(judgements: &[Judgement]) -> Vec<&Judgement> {
    let mut repeats: Vec<_> = judgements.iter().filter(|pair| pair.repeats()).collect();
    let gap = |pair: &Judgement| {
        let evidence = &pair.evidence;
        (evidence.separation_km).unwrap_or(1.0 - evidence.cc.unwrap_or_default())
    };
    repeats.sort_by(|a, b| gap(a).total_cmp(&gap(b)));
    repeats
}

/// Makes each event of a pair that is in no family yet a repeater of the other.
fn add_to_family(events: &mut [Event], pair: &Judgement, family: &str) {
    let [first, second] = pair.events;
    for [event, other] in [[first, second], [second, first]] {
        let of = events[other].name().to_owned();
        events[event].repeater.get_or_insert_with(|| Repeater {
            family: family.to_owned(),
            of,
            evidence: pair.evidence.clone(),
        });
    }
}
