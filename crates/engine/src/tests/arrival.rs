//! How the data arrives does not change the catalogue.

use aftermatch_core::{Event, Offset, Segment};

use crate::EngineMode;
use crate::Progress;
use crate::simulate::Quake;
use crate::testing::rig::*;

fn swarm(from: f64) -> Vec<Quake> {
    let events = [
        (1.0, 0.0, 0.3),
        (40.0, 0.2, 1.5),
        (42.5, 0.1, 1.0),
        (60.0, -0.1, 0.4),
        (67.0, 0.0, 2.0),
    ];
    events
        .map(|(seconds, east_km, magnitude)| quake(from + seconds, east_km, magnitude))
        .to_vec()
}

/// Hands over `packets` as they are ordered, none more than `late_s` late, polling after each.
fn trickle(rig: &Rig, packets: Vec<Segment>, late_s: f64) -> Vec<Event> {
    let (mut engine, mut reports) = (rig.engine(EngineMode::Files), Vec::new());
    for packet in packets {
        engine.handle_progress(Progress {
            network: packet.start,
            horizon: packet.start.plus_seconds(-late_s),
        });
        engine.handle_record(packet);
        reports.extend(engine.poll());
    }
    finish(&mut engine, reports)
}

#[test]
fn packet_size_order_and_repeats_do_not_change_the_events() {
    for_each_method(|rig| {
        let rig = rig
            .template(Offset::new(0.3, 0.0, 0.0))
            .set("grid.radius_km=0.5");
        let data = rig.data(&swarm(0.0), 100.0);
        let whole = rig.scan(&data);
        assert!(
            whole.len() >= 3 && is_at(&whole[0], &swarm(0.0)[0]),
            "the start must not be blind"
        );
        assert_same(&trickle(&rig, packets(&data, 1.3), 0.0), &whole);

        let mut rng = fastrand::Rng::with_seed(4);
        let mut shuffled = [packets(&data, 3.0), packets(&data, 7.0)].concat();
        let delay = |packet: &Segment| if packet.start == at(0.0) { 0.0 } else { 8.0 };
        shuffled.sort_by_cached_key(|packet| packet.start.plus_seconds(delay(packet) * rng.f64()));
        assert_same(&trickle(&rig, shuffled, 8.0), &whole);
    });
}

#[test]
fn the_number_of_threads_does_not_change_the_events() {
    let rig = Rig::local()
        .template(Offset::new(0.3, 0.0, 0.0))
        .template(Offset::new(0.0, 0.3, 0.0));
    let data = rig.data(&swarm(0.0), 100.0);
    let on = |threads| {
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap()
            .install(|| rig.scan(&data))
    };
    assert_found(&on(1), &swarm(0.0));
    assert_eq!(on(1), on(3));
}

#[test]
fn a_start_two_minutes_later_gives_the_same_events_once_the_noise_window_is_full() {
    for_each_method(|rig| {
        let rig = rig.set("grid.radius_km=0.3").set("templates.phases=['S']");
        let data = rig.data(&swarm(800.0), 900.0);
        let (whole, later) = (
            rig.scan(&data),
            rig.scan(&without(&data, [0.0, 120.0], |_| true)),
        );
        assert_same(&later, &whole);
        assert!(
            whole.len() >= 3
                && whole
                    .iter()
                    .zip(&later)
                    .all(|(a, b)| (a.mad_ratio - b.mad_ratio).abs() < 0.11)
        );
    });
}

#[test]
fn recordings_years_apart_are_both_scanned() {
    let rig = Rig::local();
    let quakes = [quake(10.0, 0.0, 1.0), quake(1e8, 0.0, 1.0)];
    let data = quakes
        .iter()
        .flat_map(|quake| rig.scenario.recording(quake, "").segments);
    assert_found(&rig.scan(&data.collect::<Vec<_>>()), &quakes);
}

#[test]
fn the_order_of_a_bank_too_large_to_keep_every_candidate_does_not_change_the_events() {
    let mut rig = Rig::new(crate::simulate::Scenario::ring(1, 4, 10.0..20.0, 50.0));
    for i in 0..4 * crate::detect::KEPT {
        rig = rig.template(Offset::new((i % 12) as f64, (i / 12) as f64, 0.0) * 0.05);
    }
    let mut rig = rig.set("grid.radius_km=0.3").set("templates.phases=['S']");
    let data = rig.data(&swarm(0.0), 100.0);
    let alone = rayon::ThreadPoolBuilder::new()
        .num_threads(1)
        .build()
        .unwrap();
    let forward = alone.install(|| rig.scan(&data));
    rig.templates.reverse();
    assert_found(&forward, &swarm(0.0));
    assert_eq!(alone.install(|| rig.scan(&data)), forward);
}
