//! Earthquakes that no template matches, and signals that are no local earthquake.

use std::sync::Arc;

use aftermatch_core::{Event, Flag, Method, Offset, Segment, Status};

use crate::simulate::{Quake, Scenario};
use crate::testing::LIVE;
use crate::testing::rig::*;
use crate::{Engine, EngineMode, EventTracker, Progress};

fn no_templates() -> Rig {
    Rig::new(Scenario::local(1))
}

fn error_km(event: &Event, quake: &Quake) -> f64 {
    event.position().epicentral_km(&quake.position)
}

fn a_few_quakes() -> [Quake; 3] {
    [
        Quake::at(50.0, Offset::new(3.0, -4.0, 0.0), 1.0),
        Quake::at(57.0, Offset::new(-12.0, 9.0, 5.0), 1.5),
        Quake::at(95.0, Offset::new(20.0, 2.0, -4.0), 3.0),
    ]
}

/// Streams `data` in packets of `seconds`. Returns the catalogue's changes, each with the data's
/// time when it was made.
pub fn stream(
    engine: &mut Engine,
    data: &[Segment],
    seconds: f64,
) -> (Log, Vec<aftermatch_core::Time>) {
    let mut tracker = EventTracker::new(&engine.setup().config);
    let (mut log, mut times) = (Log::default(), Vec::new());
    let packets = packets(data, seconds);
    for batch in packets.chunk_by(|a, b| b.start.seconds_since(a.start) < seconds / 2.0) {
        let network = batch[0].end();
        batch
            .iter()
            .for_each(|it| _ = engine.handle_record(it.clone()));
        let horizon = network.plus_seconds(-30.0);
        engine.handle_progress(Progress { network, horizon });
        while let Some(report) = engine.poll() {
            let Ok((changes, _)) = tracker.record(report, &log);
            log.0.extend(changes);
            times.resize(log.0.len(), network);
        }
    }
    (log, times)
}

#[test]
fn an_empty_bank_finds_each_earthquake_once_within_its_stated_error() {
    let quakes = a_few_quakes();
    let events = no_templates().find(&quakes);
    assert_found(&events, &quakes);
    for (event, quake) in events.iter().zip(&quakes) {
        assert_eq!(event.method, Method::Backprojection);
        assert_eq!(
            (&*event.template, event.cc, event.magnitude),
            ("", 0.0, None)
        );
        let uncertainty = event.uncertainty.unwrap();
        assert!(
            error_km(event, quake) < uncertainty.semi_major_km && uncertainty.semi_major_km < 3.0
        );
        assert!(event.picks.len() >= 10 && event.rms_residual_s() < Some(0.15));
    }
}

#[test]
fn it_scales_from_an_ice_stream_array_to_a_network_500_km_wide() {
    let array = Scenario {
        dominant_hz: 70.0,
        ..Scenario::ring(2, 10, 0.3..1.5, 500.0)
    };
    let wide = Scenario::ring(3, 40, 20.0..250.0, 50.0);
    for (scenario, offset, magnitude, lead_s, within_km) in [
        (array, Offset::new(0.3, -0.2, -6.0), 0.0, 8.0, 0.1),
        (wide, Offset::new(120.0, -90.0, 4.0), 3.0, 150.0, 4.0),
    ] {
        let (rig, quakes) = (Rig::new(scenario), [Quake::at(lead_s, offset, magnitude)]);
        let events = rig.scan(&rig.data(&quakes, 2.0 * lead_s));
        assert_found(&events, &quakes);
        assert!(error_km(&events[0], &quakes[0]) < within_km, "{events:?}");
    }
}

#[test]
fn a_spike_or_a_calibration_pulse_on_every_channel_is_no_event() {
    let rig = no_templates();
    let mut data = rig.data(&[], 130.0);
    for segment in &mut data {
        stretch(segment, 50.0, 51.0)[0] += 1e6;
        for (i, sample) in stretch(segment, 80.0, 95.0).iter_mut().enumerate() {
            *sample += 1e5 * (-(i as f64) / 150.0).exp();
        }
    }
    assert_found(&rig.scan(&data), &[]);
}

#[test]
fn a_distant_earthquake_is_no_event() {
    let rig = no_templates();
    for [east, north, down] in [
        [150.0, 40.0, 0.0],
        [-200.0, -500.0, 0.0],
        [100.0, 0.0, 500.0],
    ] {
        let distant = Quake::at(30.0, Offset::new(east, north, down), 4.5);
        assert_found(&rig.scan(&rig.data(&[distant], 220.0)), &[]);
    }
}

#[test]
fn earthquakes_on_one_station_at_a_time_are_no_event() {
    let rig = no_templates();
    let quakes = [20.0, 37.0, 61.0, 70.0, 104.0].map(|seconds| quake(seconds, 0.0, 3.0));
    let mut data = rig.data(&quakes, 130.0);
    for (number, segment) in data.iter_mut().enumerate() {
        segment.samples.rotate_right(number / 3 * 630);
    }
    assert_found(&rig.scan(&data), &[]);
}

#[test]
fn a_region_that_is_set_is_the_only_one_searched() {
    let rig = no_templates()
        .set("detection.backprojection.latitude_deg=[42.4, 42.6]")
        .set("detection.backprojection.longitude_deg=[13.2, 13.6]")
        .set("detection.backprojection.depth_km=[8.0, 8.0]")
        .set("detection.backprojection.step_km=1.5");
    let quakes = [quake(50.0, 10.0, 1.5)];
    let events = rig.find(&quakes);
    assert_found(&events, &quakes);
    assert_eq!(events[0].depth_km, 8.0);
    let engine = rig.engine(EngineMode::Files);
    let grid = engine.setup().source_grid.as_ref().unwrap().to_string();
    assert!(grid.contains("740 km2 in steps of 1.5 km"), "{grid}");
}

#[test]
fn a_good_match_wins_and_an_earthquake_elsewhere_is_found_beside_it() {
    let quakes = [quake(60.0, 0.1, 2.0), quake(90.0, -18.0, 2.0)];
    let events = Rig::local().find(&quakes);
    assert_found(&events, &quakes);
    let methods: Vec<_> = events.iter().map(|it| it.method).collect();
    assert_eq!(methods, [Method::MatchLocate, Method::Backprojection]);
    // Without sensitivities it is sized against the template.
    assert!(
        (events[1].magnitude.unwrap() - 2.0).abs() < 0.3,
        "{events:?}"
    );
}

#[test]
fn a_magnitude_6_8_that_clips_everything_is_one_event_with_a_high_lower_bound() {
    for east_km in [0.3, 25.0] {
        let (rig, quakes) = (Rig::local(), [quake(70.0, east_km, 6.8)]);
        let data = rig.data(&quakes, 140.0);
        let (log, times) = stream(&mut rig.engine(LIVE), &data, 1.0);
        let events = log.current();
        assert_found(&events, &quakes);
        let told = |it: &aftermatch_core::Change| {
            (
                it.action,
                it.event.time,
                it.event.method,
                it.event.cc,
                it.event.magnitude,
            )
        };
        let told: Vec<_> = log.0.iter().map(told).collect();
        assert!(
            log.0.iter().all(|it| it.event.id == events[0].id),
            "{told:?}"
        );
        assert!(error_km(&events[0], &quakes[0]) < 3.0);
        assert!(events[0].flags.contains(&Flag::Clipped) && events[0].status == Status::Final);
        assert!(
            (Some(5.0)..Some(6.8)).contains(&events[0].magnitude),
            "{events:?}"
        );
        let large = log.0.iter().position(|it| it.event.magnitude >= Some(5.0));
        assert!(times[large.unwrap()] <= at(85.0));
    }
}

#[test]
fn the_catalogue_is_the_same_for_any_packet_size_and_number_of_threads() {
    let rig = no_templates();
    let data = rig.data(&a_few_quakes(), 170.0);
    let pool = rayon::ThreadPoolBuilder::new()
        .num_threads(3)
        .build()
        .unwrap();
    let scanned = pool.install(|| rig.scan(&data));
    assert_eq!(scanned.len(), 3);
    for seconds in [0.74, 9.0] {
        let (log, _) = stream(&mut rig.engine(LIVE), &data, seconds);
        let unnamed = |event| Event {
            id: String::new(),
            revision: 0,
            ..event
        };
        assert_eq!(
            log.current().into_iter().map(unnamed).collect::<Vec<_>>(),
            scanned
        );
    }
}

#[test]
fn an_engine_that_starts_its_memory_before_an_earthquake_finds_the_same() {
    let rig = no_templates();
    let memory_s = rig.engine(LIVE).memory_s();
    let data = rig.data(&[quake(memory_s + 100.0, 5.0, 1.0)], memory_s + 130.0);
    let restarted = rig.scan(&without(&data, [0.0, 100.0], |_| true));
    assert_eq!(restarted.len(), 1);
    assert_eq!(restarted, rig.scan(&data));
}

#[test]
fn two_files_years_apart_are_both_searched() {
    let rig = no_templates();
    let mut data = rig.data(&[quake(50.0, 5.0, 1.5)], 80.0);
    let later = |it: &Segment| Segment {
        start: it.start.plus_seconds(1e8),
        ..it.clone()
    };
    data.extend(data.iter().map(later).collect::<Vec<_>>());
    assert_found(
        &rig.scan(&data),
        &[quake(50.0, 5.0, 1.5), quake(1e8 + 50.0, 5.0, 1.5)],
    );
}

#[test]
fn a_station_that_is_listed_while_running_is_used_and_no_event_is_doubled() {
    let rig = no_templates();
    let quakes = [
        quake(50.0, 0.0, 1.5),
        quake(85.0, 3.0, 1.5),
        quake(150.0, 6.0, 1.5),
    ];
    let mut fewer = rig.clone();
    fewer.scenario.stations.pop();
    let mut engine = fewer.engine(EngineMode::Files);
    let mut reports = Vec::new();
    for packet in packets(&rig.data(&quakes, 180.0), 5.0) {
        if packet.start == at(95.0) {
            engine.handle_setup(Arc::new(
                engine.setup().with_network(&rig.scenario.network()),
            ));
        }
        engine.handle_progress(Progress::sorted(packet.start));
        engine.handle_record(packet);
        reports.extend(std::iter::from_fn(|| engine.poll()));
    }
    let events = finish(&mut engine, reports);
    assert_found(&events, &quakes);
    assert_eq!([events[0].stations, events[2].stations], [9, 10]);
}
