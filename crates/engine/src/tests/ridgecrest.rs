//! A real aftershock sequence and real noise, with the tests that need no truth.

use aftermatch_core::{Event, Flag, KnownEvent, Time};

use crate::testing::reference::ReferenceSet;

fn ridgecrest(overrides: &[&str]) -> ReferenceSet {
    ReferenceSet::open("ridgecrest-mainshock", overrides)
}

/// Whether `event` is the agency's earthquake, within 2 s and 10 km.
fn recovers(event: &Event, known: &KnownEvent) -> bool {
    event.time.seconds_since(known.time).abs() <= 2.0
        && event.position().epicentral_km(&known.position) <= 10.0
}

#[test]
#[ignore = "needs the reference data"]
fn at_ridgecrest_each_template_finds_itself_and_no_earthquake_is_doubled() {
    let set = ridgecrest(&[]);
    let events = set.scan();
    let published = set.published();
    let is_recovered = |known: &&KnownEvent| events.iter().any(|event| recovers(event, known));
    let recovered = published.iter().filter(is_recovered).count();
    let flagged = events
        .iter()
        .filter(|event| event.flags.contains(&Flag::NoiseLimited))
        .count();
    println!(
        "ridgecrest: {} events, {recovered} of the 120, {flagged} noise-limited",
        events.len()
    );
    super::real_backprojection::check_ridgecrest(&set, &events, [108, 44]);

    for template in set.bank().templates {
        let id = &template.event.id;
        let is_near = |event: &&Event| event.time.seconds_since(template.event.time).abs() < 1.0;
        let own: Vec<_> = events
            .iter()
            .filter(is_near)
            .filter(|event| event.template == *id)
            .collect();
        assert!(own.len() == 1 && own[0].cc >= 0.95, "{id}: {own:?}");
    }

    let origin: Time = "2019-07-04T17:37:25.64".parse().unwrap();
    let is_the_m4 = |event: &&Event| {
        event.time.seconds_since(origin).abs() < 4.0 && event.magnitude >= Some(3.7)
    };
    assert_eq!(events.iter().filter(is_the_m4).count(), 1);
}

#[test]
#[ignore = "needs the reference data"]
fn ridgecrest_reversed_gives_at_most_one_event() {
    let set = ridgecrest(&[]);
    let count = set.reversed_matches().len();
    println!("ridgecrest: {count} reversed");
    assert!(count <= 1);
}

#[test]
#[ignore = "needs the reference data"]
fn ridgecrest_scrambled_gives_at_most_ten_events() {
    let set = ridgecrest(&[]);
    let events = set.scan_of(&set.scrambled());
    assert!(events.iter().all(|event| !event.template.is_empty()));
    let count = events.len();
    println!("ridgecrest: {count} scrambled");
    assert!(count <= 10);
}

#[test]
#[ignore = "needs the reference data"]
fn two_ridgecrest_stations_detect_without_false_events_and_leave_the_place_alone() {
    let set = ridgecrest(&["templates.min_stations=1"]).with_stations(&["CCC", "B921"]);
    let events = set.scan();
    let reversed = set.reversed_matches().len();
    println!(
        "ridgecrest, two stations: {} events, {reversed} reversed",
        events.len()
    );
    assert!(events.len() >= 146 && reversed <= 1);
    for event in &events {
        let template = set
            .catalog
            .iter()
            .find(|it| it.id == event.template)
            .unwrap();
        assert!(template.position.offset_to(&event.position()).norm() < 0.001);
        assert!(
            event.flags.contains(&Flag::EpicentreUnresolved)
                && !event.flags.contains(&Flag::GridEdge)
        );
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_noise_at_bucaramanga_gives_at_most_one_event_reversed_or_scrambled() {
    let set = ReferenceSet::open("bucaramanga-noise", &[]);
    let reversed = set.reversed_matches().len();
    let scrambled = set.scan_of(&set.scrambled()).len();
    println!(
        "bucaramanga: {} events, {reversed} reversed, {scrambled} scrambled",
        set.scan().len()
    );
    assert!(reversed <= 1 && scrambled <= 1);
}
