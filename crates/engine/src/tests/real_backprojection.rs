//! Backprojection and ML on real recordings, with no template. The figures are those of
//! docs/backprojection.md, and none of these tests promotes a template.

use aftermatch_core::{Event, Flag, KnownEvent, Segment, Time};

use super::backprojection::stream;
use crate::Engine;
use crate::signal::median;
use crate::templates::Bank;
use crate::testing::LIVE;
use crate::testing::reference::ReferenceSet;

const RIDGECREST: &str = "ridgecrest-mainshock";

fn without_catalog(name: &str) -> ReferenceSet {
    let mut set = ReferenceSet::with_defaults(name, &[]);
    set.catalog.clear();
    set
}

/// Each of the `published` events that has one of `events` this near, with the nearest in time.
fn recovered<'a>(
    published: &'a [KnownEvent],
    events: &'a [Event],
    within_s: f64,
    within_km: f64,
) -> Vec<(&'a KnownEvent, &'a Event)> {
    let with_match = |known: &'a KnownEvent| {
        let apart_s = |event: &Event| event.time.seconds_since(known.time).abs();
        let near = events
            .iter()
            .filter(|it| apart_s(it) <= within_s && error_km(known, it) <= within_km);
        Some((
            known,
            near.min_by(|a, b| apart_s(a).total_cmp(&apart_s(b)))?,
        ))
    };
    published.iter().filter_map(with_match).collect()
}

fn error_km(known: &KnownEvent, event: &Event) -> f64 {
    known.position.epicentral_km(&event.position())
}

fn mainshock(published: &[KnownEvent]) -> &KnownEvent {
    published
        .iter()
        .find(|it| it.magnitude > Some(6.0))
        .unwrap()
}

/// Checks the M 6.4 and the magnitudes, and that at least `least` events are recovered: of all
/// 120, and of the 51 of M 3 or more.
pub fn check_ridgecrest(set: &ReferenceSet, events: &[Event], least: [usize; 2]) {
    let published = set.published();

    let pairs = recovered(&published, events, 2.0, 10.0);
    let from = |magnitude| {
        pairs
            .iter()
            .filter(move |(known, _)| known.magnitude >= Some(magnitude))
    };
    let error = |(known, event): &(&KnownEvent, &Event)| Some(event.magnitude? - known.magnitude?);
    let close = from(2.5)
        .filter_map(error)
        .filter(|it| it.abs() <= 0.5)
        .count();
    let main = mainshock(&published);
    let in_its_minute = |it: &&Event| (-60.0..60.0).contains(&it.time.seconds_since(main.time));
    let large: Vec<_> = events
        .iter()
        .filter(in_its_minute)
        .filter(|it| it.magnitude >= Some(5.0))
        .collect();
    println!(
        "{} events, {} recovered, {} of M 3 or more; {close} of {} magnitudes within 0.5, a median {:.2?} off; {:?}",
        events.len(),
        pairs.len(),
        from(3.0).count(),
        from(2.5).count(),
        median(from(2.5).filter_map(error).collect()),
        large
            .iter()
            .map(|it| (it.time, error_km(main, it), it.magnitude))
            .collect::<Vec<_>>()
    );
    assert!(pairs.len() >= least[0] && from(3.0).count() >= least[1]);
    assert!(10 * close >= 9 * from(2.5).count());
    let [large] = large[..] else {
        panic!("the M 6.4 is not one event")
    };
    assert!(large.time.seconds_since(main.time).abs() <= 1.0 && error_km(main, large) <= 3.0);
    assert!(large.magnitude >= Some(5.9) && large.flags.contains(&Flag::Clipped));
}

#[test]
#[ignore = "needs the reference data"]
fn ridgecrest_is_recovered_and_sized_without_a_catalogue() {
    let set = without_catalog(RIDGECREST);
    let events = set.scan();

    check_ridgecrest(&set, &events, [102, 42]);

    let published = set.published();
    let pairs = recovered(&published, &events, 2.0, 10.0);
    let errors_km = pairs.iter().map(|(known, event)| error_km(known, event));
    let inside = pairs.iter().filter(|(known, event)| {
        error_km(known, event) <= event.uncertainty.unwrap().semi_major_km
    });
    let (error_km, inside) = (median(errors_km.collect()).unwrap(), inside.count());
    println!("a median {error_km:.2} km off, and {inside} within their semi-major axis");
    // The agency's epicentres have errors of their own.
    assert!(error_km < 1.3 && 10 * inside >= 8 * pairs.len());
}

#[test]
#[ignore = "needs the reference data"]
fn the_ridgecrest_mainshock_is_published_as_large_within_20_s() {
    let set = ReferenceSet::open(RIDGECREST, &[]);
    let origin = mainshock(&set.published()).time;
    let around = |it: &Segment| it.slice(origin.plus_seconds(-120.0), origin.plus_seconds(25.0));
    let data: Vec<_> = set.data.iter().filter_map(around).collect();
    for bank in [Bank::default(), set.bank()] {
        let mut engine = Engine::with_bank(&set.config, &set.network, bank, LIVE);
        let (log, times) = stream(&mut engine, &data, 1.0);
        let changes = log.0.iter().zip(times);
        let large: Vec<(_, Time)> = changes
            .filter(|it| it.0.event.magnitude >= Some(5.0))
            .collect();
        let delay_s = large[0].1.seconds_since(origin);
        println!("published after {delay_s:.1} s");
        assert!(delay_s <= 20.0);
        assert!(large.iter().all(|it| it.0.event.id == large[0].0.event.id));
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_dike_and_the_swarm_are_found_without_a_catalogue() {
    let dike = ReferenceSet::open("bardarbunga-dike", &[]).catalog;
    let events = without_catalog("bardarbunga-dike").scan();
    let found = recovered(&dike, &events, 1.0, 2.0).len();
    println!("Bardarbunga: {found} of 27 among {}", events.len());
    assert!(found >= 23);

    // Most of the swarm is too small for anything but templates.
    let swarm = without_catalog("hinet-swarm");
    let events = swarm.scan();
    let found = recovered(&swarm.published(), &events, 1.0, 10.0).len();
    println!("Hi-net: {found} of 140 among {}", events.len());
    assert!(found >= 40 && events.len() <= found + 5);
}

#[test]
#[ignore = "needs the reference data"]
fn scrambled_recordings_give_no_event() {
    // Ridgecrest and Bucaramanga are scrambled with their templates, in `ridgecrest.rs`.
    for name in ["bardarbunga-dike", "hinet-swarm"] {
        let set = without_catalog(name);
        assert_eq!(set.scan_of(&set.scrambled()), [], "{name}");
    }
}
