//! One earthquake stays one, and two stay two.

use aftermatch_core::{Flag, Offset, Phase};

use crate::simulate::{Quake, Scenario};
use crate::testing::rig::*;

fn east(km: f64) -> Offset {
    Offset::new(km, 0.0, 0.0)
}

#[test]
fn three_near_identical_templates_make_one_event_even_without_the_first_station() {
    for_each_method(|rig| {
        let rig = rig.template(east(0.02)).template(east(-0.03));
        let quakes = [quake(50.0, 0.01, 1.5)];
        let data = rig.data(&quakes, 80.0);
        assert_found(&rig.scan(&data), &quakes);
        let stations = rig.scenario.stations.iter();
        let first = stations
            .min_by_key(|s| rig.scenario.arrival(&quakes[0], s, Phase::P))
            .unwrap();
        let rest = without(&data, [0.0, 80.0], |segment| {
            segment.channel.station == first.id
        });
        assert_found(&rig.scan(&rest), &quakes);
    });
}

#[test]
fn six_channels_that_match_well_beat_twenty_that_match_poorly_in_either_order() {
    let mut rig = Rig::local()
        .template(Offset::zeros())
        .set("templates.phases=['S']");
    rig = rig
        .set("templates.min_stations=2")
        .set("templates.min_snr=0")
        .method("matched-filter");
    rig.templates[0].segments.truncate(6);
    let noisy = Scenario {
        noise_counts: 15_000.0,
        ..rig.scenario.clone()
    };
    rig.templates[1] = noisy.recording(&quake(-900.0, 0.0, 2.5), "t1");
    rig.templates[1].segments.truncate(20);
    let quakes = [quake(50.0, 0.0, 0.7)];
    let alone = Rig {
        templates: vec![rig.templates[1].clone()],
        ..rig.clone()
    }
    .find(&quakes);
    assert!(
        (0.25..0.45).contains(&alone[0].cc) && alone[0].channels == 20,
        "{alone:?}"
    );
    for _ in 0..2 {
        let events = rig.find(&quakes);
        assert_found(&events, &quakes);
        assert!(
            events[0].template == "t0" && events[0].cc > 0.85,
            "{events:?}"
        );
        rig.templates.reverse();
    }
}

#[test]
fn two_earthquakes_a_second_and_80_km_apart_are_two_events() {
    for method in METHODS {
        let rig = Rig::new(Scenario::local(1))
            .template(east(-40.0))
            .template(east(40.0));
        let rig = rig.method(method).set("detection.min_separation_s=6");
        // The study rejects a hypothesis that loses any phase, as suits one small zone.
        let rig = rig.set("detection.association.max_lost_phases=8");
        let quakes = [quake(50.0, -40.0, 1.5), quake(51.0, 40.0, 1.5)];
        assert_found(&rig.scan(&rig.data(&quakes, 100.0)), &quakes);
    }
}

#[test]
fn one_earthquake_between_templates_10_km_apart_is_one_event() {
    for_each_method(|rig| {
        let rig = rig
            .template(east(10.0))
            .set("grid.radius_km=6")
            .set("grid.step_km=0.2");
        let rig = rig.set("grid.depth_radius_km=0");
        let quakes = [quake(50.0, 0.0, 2.5)];
        assert_found(&rig.find(&quakes), &quakes);
    });
    let rig = Rig::local()
        .template(east(10.0))
        .set("grid.radius_km=6")
        .set("grid.depth_radius_km=0");
    let quakes = [quake(50.0, 5.0, 2.0)];
    assert_found(&rig.find(&quakes), &quakes);
}

#[test]
fn a_small_earthquake_under_a_larger_one_is_found_and_sized_by_subtraction() {
    let quakes = [quake(50.0, 0.0, 2.0), quake(52.0, 0.0, 1.0)];
    let events = Rig::local().find(&quakes);
    assert_found(&events, &quakes);
    assert!(events[1].flags.contains(&Flag::Overlapping));
    assert!(
        (events[1].magnitude.unwrap() - 1.0).abs() < 0.15,
        "{:?}",
        events[1].magnitude
    );
}

#[test]
fn an_explicit_separation_keeps_only_the_better_of_two() {
    let quakes = [
        quake(50.0, 0.0, 2.0),
        quake(54.0, 0.0, 1.8),
        quake(61.0, 0.0, 1.8),
    ];
    let events = Rig::local()
        .set("detection.min_separation_s=6")
        .find(&quakes);
    assert_found(&events, &[quakes[0], quakes[2]]);
}

#[test]
fn an_offset_event_is_placed_and_timed_between_the_nodes() {
    let quakes = [Quake::at(50.007, Offset::new(0.63, -0.94, 0.35), 1.5)];
    let mut rig = Rig::new(Scenario {
        coda_strength: 0.25,
        ..Scenario::local(1)
    })
    .template(Offset::zeros());
    rig.templates[0].event.event_type = Some("quarry blast".to_owned());
    for method in ["match-locate", "association"] {
        let events = rig.clone().method(method).find(&quakes);
        assert_found(&events, &quakes);
        let (event, region) = (&events[0], events[0].uncertainty.unwrap());
        let error = quakes[0].position.offset_to(&event.position());
        assert!(
            error.xy().norm() < 0.02 && error.z.abs() < 0.05,
            "{method}: {error}"
        );
        assert!(
            error.xy().norm() < region.semi_major_km && region.semi_major_km < 0.2,
            "{region:?}"
        );
        assert!(
            event.time.seconds_since(quakes[0].time).abs() < 0.005,
            "{}",
            event.time
        );
        assert_eq!(
            (event.event_type.as_deref(), &event.flags[..]),
            (Some("quarry blast"), &[][..])
        );
    }
}

#[test]
fn an_event_just_beyond_the_grid_is_flagged() {
    let events = Rig::local()
        .set("grid.radius_km=0.3")
        .set("grid.step_km=0.1")
        .find(&[quake(50.0, 0.35, 1.5)]);
    assert!(events[0].flags.contains(&Flag::GridEdge), "{events:?}");
}

#[test]
fn a_depth_that_distant_stations_cannot_tell_is_flagged() {
    let rig = Rig::new(Scenario::ring(1, 6, 60.0..62.0, 50.0)).template(Offset::zeros());
    let rig = rig.set("templates.phases=['S']");
    let events = rig.scan(&rig.data(&[quake(50.0, 0.0, 2.0)], 100.0));
    assert!(
        events[0].flags.contains(&Flag::DepthUnresolved),
        "{events:?}"
    );
    assert_eq!(events[0].uncertainty.unwrap().depth_km, None);
}

#[test]
fn the_two_tier_criterion_finds_a_faint_event_and_nothing_in_noise() {
    let rig = Rig::local()
        .method("match-locate")
        .set("detection.two_tier.enabled=true");
    let quakes = [quake(50.0, 0.0, 2.0), quake(200.0, 0.0, -0.2)];
    assert_found(&rig.find(&quakes), &quakes);
}

#[test]
fn a_filter_bank_detects_and_sizes_in_the_band_that_is_clear() {
    for_each_method(|rig| {
        let rig = rig.set("processing.bands_hz=[[2, 5], [7, 14]]");
        let quakes = [quake(50.0, 0.0, 1.0)];
        let mut data = rig.data(&quakes, 80.0);
        let mut rng = fastrand::Rng::with_seed(3);
        for segment in &mut data {
            for _ in 0..12 {
                let (step, phase) = (
                    std::f64::consts::TAU * (2.0 + 2.5 * rng.f64()) / 50.0,
                    7.0 * rng.f64(),
                );
                (0..)
                    .zip(&mut segment.samples)
                    .for_each(|(i, x)| *x += 150.0 * (step * f64::from(i) + phase).sin());
            }
        }
        let events = rig.scan(&data);
        assert_found(&events, &quakes);
        assert_eq!(events[0].band_hz, [7.0, 14.0]);
        assert!((events[0].magnitude.unwrap() - 1.0).abs() < 0.1);
    });
}

#[test]
fn vertical_only_uses_no_other_component() {
    let events = Rig::local()
        .set("templates.vertical_only=true")
        .find(&[quake(50.0, 0.0, 1.0)]);
    let mut channels = events[0].picks.iter().flat_map(|pick| &pick.channels);
    assert!(events[0].stations == 10 && channels.all(|used| used.channel.code == "HHZ"));
}

#[test]
fn association_drops_an_arrival_whose_size_disagrees() {
    let rig = Rig::local().method("association");
    let mut data = rig.data(&[quake(50.0, 0.0, 1.5)], 80.0);
    data[..3]
        .iter_mut()
        .flat_map(|segment| &mut segment.samples)
        .for_each(|sample| *sample *= 10.0);
    let events = rig.scan(&data);
    assert_eq!(events[0].stations, 9);
    assert!(
        events[0]
            .picks
            .iter()
            .all(|pick| pick.station != data[0].channel.station)
    );
}

#[test]
fn each_preset_finds_the_earthquakes_that_it_is_meant_for() {
    let slow = Scenario {
        dominant_hz: 2.0,
        ..Scenario::ring(1, 8, 20.0..50.0, 100.0)
    };
    let mut mine = Scenario {
        dominant_hz: 100.0,
        ..Scenario::ring(1, 8, 0.6..1.2, 1000.0)
    };
    mine.stations
        .iter_mut()
        .zip(0..)
        .for_each(|(s, i)| s.position.depth_km = 7.5 + 0.15 * f64::from(i));
    for (preset, scenario, east_km, seconds) in [
        ("local-swarm", Scenario::local(1), 0.5, 50.0),
        ("low-frequency", slow, 0.5, 90.0),
        ("microseismic", mine, 0.03, 3.0),
    ] {
        let rig = Rig::new(scenario).preset(preset).template(Offset::zeros());
        let quakes = [quake(seconds, east_km, 0.7)];
        let events = rig.scan(&rig.data(&quakes, 1.5 * seconds));
        assert_found(&events, &quakes);
        let error_km = events[0].position().epicentral_km(&quakes[0].position);
        assert!(error_km < east_km / 4.0, "{preset}: {error_km}");
    }
}
