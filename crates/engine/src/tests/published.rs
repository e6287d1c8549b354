//! Real recordings against the results that others published for them.
//!
//! Each test holds a figure of `docs/methods.md`. A count may fall short by 2, or 2 % of a large
//! one, because processors round an f32 transform differently and an event at the threshold can
//! go either way.

use aftermatch_core::Event;

use crate::signal::median;
use crate::testing::reference::{ReferenceSet, recovered};

/// An event recovers one of MatchLocate2's if their origin times are this close.
const WITHIN_S: f64 = 0.5;
/// An event of this size stands well above the noise.
const CLEAR_MAGNITUDE: f64 = 0.5;

/// The result of scanning the Hi-net swarm forwards and backwards.
struct Tally {
    events: Vec<Event>,
    recovered: usize,
    reversed: usize,
}

fn tally(name: &str, set: &ReferenceSet) -> Tally {
    let events = set.scan();
    let reversed = set.reversed_matches().len();
    let recovered = recovered(&set.published(), &events, WITHIN_S).len();
    println!(
        "hinet-swarm, {name}: {} events, {recovered} of the 140, {reversed} reversed",
        events.len()
    );
    Tally {
        events,
        recovered,
        reversed,
    }
}

fn found_themselves(events: &[Event]) -> usize {
    let is_own = |event: &&Event| event.catalog_id.is_some() && event.cc >= 0.99;
    events.iter().filter(is_own).count()
}

#[test]
#[ignore = "needs the reference data"]
fn the_published_settings_give_the_published_hinet_catalogue() {
    let set = ReferenceSet::open("hinet-swarm", &[]);
    let Tally {
        events,
        recovered: count,
        reversed,
    } = tally("published settings", &set);
    assert!(count >= 131 && (140..=144).contains(&events.len()) && reversed == 0);
    assert_eq!(found_themselves(&events), 14);

    let published = set.published();
    let pairs = recovered(&published, &events, WITHIN_S);
    let distances = pairs
        .iter()
        .map(|(a, b)| a.position.epicentral_km(&b.position()));
    let sizes = pairs
        .iter()
        .map(|(a, b)| (a.magnitude.unwrap() - b.magnitude.unwrap()).abs());
    let apart_km = median(distances.collect()).unwrap();
    let size = median(sizes.collect()).unwrap();
    println!("hinet-swarm, median differences: {apart_km:.3} km, {size:.2} in magnitude");
    // The docs' 0.09 km and 0.07, plus one in the last digit.
    assert!(apart_km <= 0.1 && size <= 0.081);

    // MatchLocate2 measures the noise with the signal, so only clear events can agree closely.
    let clear = pairs
        .iter()
        .filter(|(_, event)| event.magnitude >= Some(CLEAR_MAGNITUDE));
    let sizes = clear.map(|(a, b)| (a.magnitude.unwrap() - b.magnitude.unwrap()).abs());
    let sizes: Vec<f64> = sizes.collect();
    let (count, size) = (sizes.len(), median(sizes).unwrap());
    println!("hinet-swarm, median difference of {count} clear events: {size:.2} in magnitude");
    // The docs' 0.03, plus one in the last digit.
    assert!(size <= 0.041);
}

#[test]
#[ignore = "needs the reference data"]
fn association_alone_recovers_most_of_it() {
    let overrides = [
        "detection.methods=['association']",
        "templates.phases=['P', 'S']",
    ];
    let found = tally(
        "association",
        &ReferenceSet::open("hinet-swarm", &overrides),
    );
    assert!(found.recovered >= 115 && found.reversed == 0);
}

#[test]
#[ignore = "needs the reference data"]
fn the_defaults_find_it_and_many_more() {
    let found = tally("defaults", &ReferenceSet::with_defaults("hinet-swarm", &[]));
    assert!(found.events.len() >= 250 && found.recovered >= 138 && found.reversed == 0);
    assert_eq!(found_themselves(&found.events), 14);
}

#[test]
#[ignore = "needs the reference data"]
fn one_template_alone_recovers_four_fifths() {
    let mut set = ReferenceSet::with_defaults("hinet-swarm", &[]);
    set.catalog.retain(|event| event.id == "20120902032413.12");
    let found = tally("defaults, one template", &set);
    assert!(found.events.len() >= 155 && found.recovered >= 108 && found.reversed == 0);
}

#[test]
#[ignore = "needs the reference data"]
fn the_weak_method_recovers_more_than_the_matched_filter_at_equal_thresholds() {
    let [weak, plain] = ["weak", "matched-filter"].map(|method| {
        let methods = format!("detection.methods=['{method}']");
        let overrides = [&methods, "detection.min_cc=0.27", "detection.min_mad=8.9"];
        tally(method, &ReferenceSet::open("hinet-swarm", &overrides))
    });
    assert!(weak.recovered >= 131 && weak.reversed == 0);
    assert!((106..=110).contains(&plain.recovered) && plain.reversed == 0);
}

#[test]
#[ignore = "needs the reference data"]
fn the_two_tier_criterion_recovers_it_too() {
    let set = ReferenceSet::with_defaults("hinet-swarm", &["detection.two_tier.enabled=true"]);
    let found = tally("defaults, two-tier", &set);
    assert!(found.events.len() >= 292 && found.recovered >= 137 && found.reversed <= 1);
}

#[test]
#[ignore = "needs the reference data"]
fn the_bardarbunga_events_find_themselves_and_its_gaps_find_nothing() {
    let set = ReferenceSet::open("bardarbunga-dike", &[]);
    let events = set.scan();
    println!("bardarbunga-dike: {} events", events.len());
    assert_eq!(found_themselves(&events), 27);
    assert!(
        set.data.len() >= 4 * 36,
        "the set has three gaps on each of its channels"
    );

    // No window of any match touches a gap, so no gap's edge has been matched.
    let matches = events.iter().filter(|event| !event.template.is_empty());
    for pick in matches.flat_map(|event| &event.picks) {
        let window_s = set.config.templates.window_s(pick.phase);
        let [from, to] = window_s.map(|seconds| pick.time.plus_seconds(seconds));
        for used in &pick.channels {
            let mut segments = set.data.iter().filter(|it| it.channel == used.channel);
            assert!(segments.any(|it| it.start <= from && to <= it.end()));
        }
    }
}
