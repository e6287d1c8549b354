//! The papers' experiments on the simulator. They print the figures of `docs/methods.md`, and take
//! minutes, so they run with the ignored tests.

use aftermatch_core::{Event, Offset};
use rayon::prelude::*;

use crate::simulate::{Quake, Scenario};
use crate::testing::rig::*;

fn scatter(rng: &mut fastrand::Rng, radius_km: f64) -> Offset {
    Offset::from_fn(|axis, _| {
        (2.0 * rng.f64() - 1.0) * radius_km / if axis == 2 { 2.0 } else { 1.0 }
    })
}

/// Four templates about 0.7 km apart.
fn swarm_rig() -> Rig {
    let corners = [(-1.0, -1.0), (-1.0, 1.0), (1.0, -1.0), (1.0, 1.0)];
    corners
        .into_iter()
        .fold(Rig::new(Scenario::local(1)), |rig, (x, y)| {
            rig.template(Offset::new(x, y, 0.0) * 0.35)
        })
}

pub fn share_found(events: &[Event], quakes: &[Quake]) -> f64 {
    let found = quakes
        .iter()
        .filter(|quake| events.iter().any(|event| is_at(event, quake)));
    found.count() as f64 / quakes.len() as f64
}

#[test]
#[ignore = "takes long"]
fn isolated_earthquakes_of_any_size_give_one_event_each() {
    let mut rng = fastrand::Rng::with_seed(1);
    let quakes: Vec<_> = (0..200)
        .map(|i| {
            Quake::at(
                50.0 + 30.0 * f64::from(i),
                scatter(&mut rng, 1.0),
                4.5 * rng.f64(),
            )
        })
        .collect();
    let events = swarm_rig().find(&quakes);
    let found = (share_found(&events, &quakes) * 200.0).round() as usize;
    println!(
        "isolated, simulated: {found} of 200 found, {} other events",
        events.len() - found
    );
    // The docs say all of them, and no duplicate. The faintest may go either way.
    assert!(found >= 199 && events.len() == found);
}

#[test]
#[ignore = "takes long"]
fn pairs_two_seconds_apart_within_a_magnitude_unit_are_both_found() {
    let mut rng = fastrand::Rng::with_seed(2);
    let pairs: Vec<[Quake; 2]> = (0..100)
        .map(|i| {
            let (seconds, magnitude) = (50.0 + 30.0 * f64::from(i), 1.3 + rng.f64());
            let other = magnitude + 2.0 * rng.f64() - 1.0;
            [(seconds, magnitude), (seconds + 2.0, other)]
                .map(|(t, m)| Quake::at(t, scatter(&mut rng, 0.5), m))
        })
        .collect();
    let events = swarm_rig().find(pairs.as_flattened());
    let both = pairs
        .iter()
        .filter(|pair| share_found(&events, *pair) == 1.0)
        .count();
    let others = events
        .iter()
        .filter(|e| !pairs.as_flattened().iter().any(|q| is_at(e, q)))
        .count();
    println!("pairs, simulated: both found in {both} of 100, {others} other events");
    // The docs' 98, less two for pairs at the threshold.
    assert!(both >= 96 && others <= 1);
}

/// The lowest of `magnitudes`, which fall, down to which `found` holds without a break.
pub fn limit(magnitudes: &[f64], found: impl Fn(usize) -> bool) -> Option<f64> {
    (0..magnitudes.len())
        .take_while(|&i| found(i))
        .last()
        .map(|i| magnitudes[i])
}

#[test]
#[ignore = "takes long"]
fn match_and_locate_follows_an_offset_event_to_a_lower_magnitude_than_the_matched_filter() {
    let magnitudes: Vec<f64> = (0..22).map(|i| 1.2 - 0.1 * f64::from(i)).collect();
    // The gain in magnitude that the docs give, less one step of 0.1.
    for (offset_km, least_gain) in [(0.2, 0.1), (1.0, 1.6)] {
        let quakes: Vec<_> = (0..66)
            .map(|i| quake(50.0 + 20.0 * i as f64, offset_km, magnitudes[i / 3]))
            .collect();
        let limits = METHODS.map(|method| {
            let events = Rig::local().method(method).find(&quakes);
            limit(&magnitudes, |i| {
                share_found(&events, &quakes[3 * i..][..3]) > 0.5
            })
        });
        println!("least magnitude found, {offset_km} km away, simulated: {METHODS:?} {limits:.1?}");
        // A method that misses even the largest event has its limit above that.
        let matched_filter = limits[1].unwrap_or(magnitudes[0] + 0.1);
        assert!(matched_filter - limits[0].unwrap() > least_gain - 0.01);
    }
}

#[test]
fn an_event_6_km_away_is_placed_by_match_and_locate_and_missed_by_the_matched_filter() {
    let quakes = [Quake::at(50.0, Offset::new(4.0, 4.5, 0.3), 1.5)];
    let rig = Rig::local().set("grid.radius_km=7");
    let events = rig.clone().method("match-locate").find(&quakes);
    assert_found(&events, &quakes);
    let error_km = quakes[0].position.offset_to(&events[0].position()).norm();
    println!(
        "6 km away: placed within {error_km:.3} km, CC {}",
        events[0].cc
    );
    assert!(error_km < 0.06);
    assert_found(&rig.method("matched-filter").find(&quakes), &[]);
}

#[test]
#[ignore = "takes long"]
fn association_recovers_a_regional_sequence_on_six_stations_but_not_a_remote_event() {
    let scenario = Scenario {
        noise_counts: 10.0,
        ..Scenario::ring(2, 6, 110.0..210.0, 100.0)
    };
    let rig = Rig::new(scenario)
        .preset("regional")
        .template_of(&quake(-9000.0, 0.0, 4.0));
    let mut rng = fastrand::Rng::with_seed(3);
    let mut place = || scatter(&mut rng, 5.0).component_mul(&Offset::new(1.0, 1.0, 0.2));
    let sequence: Vec<_> = (0..20)
        .map(|i| {
            Quake::at(
                100.0 + 90.0 * f64::from(i),
                place(),
                1.5 + 0.1 * f64::from(i),
            )
        })
        .collect();
    let remote = quake(1950.0, 70.0, 3.5);
    let events = rig.scan(&rig.data(&[sequence.clone(), vec![remote]].concat(), 2100.0));
    let errors = sequence.iter().filter_map(|quake| {
        Some(
            events
                .iter()
                .find(|event| is_at(event, quake))?
                .position()
                .epicentral_km(&quake.position),
        )
    });
    let errors: Vec<f64> = errors.collect();
    let (found, others) = (errors.len(), events.len() - errors.len());
    let median_km = crate::signal::median(errors).unwrap();
    println!(
        "regional: {found} of 20 found, median error {median_km:.2} km, {others} other events"
    );
    // The docs give the median error as 0.1 km, to one digit.
    assert!(found == 20 && others == 0 && median_km < 0.15);
}

#[test]
#[ignore = "takes long"]
fn the_false_alarm_rate_on_noise_is_a_little_under_that_asked_for() {
    let cases = [
        ("matched-filter", 1000.0, "grid.radius_km=0"),
        ("match-locate", 1000.0, "grid.step_km=0.5"),
        ("match-locate", 1000.0, "grid.depth_radius_km=0"),
        ("match-locate", 1000.0, "grid.radius_km=2"),
        ("match-locate", 200.0, "grid.radius_km=1"),
    ];
    cases.into_par_iter().for_each(|(method, wanted, grid)| {
        let rig = Rig::local()
            .template(Offset::new(8.0, 0.0, 0.0))
            .method(method)
            .set(grid);
        let rig = rig
            .set(&format!("detection.false_alarms_per_day={wanted}"))
            .set("templates.phases=['S']");
        let days = 40.0 / wanted;
        let seen = rig.scan(&rig.data(&[], days * 86_400.0)).len() as f64 / days;
        println!("false alarms a day, {method}, {grid}: {wanted} asked, {seen:.0} seen");
        // The docs' 0.3 to 0.7 times, and four of the 40 alarms either way.
        assert!((0.2..=0.8).contains(&(seen / wanted)));
    });
}
