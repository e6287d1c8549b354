//! What a real aftershock sequence does to a monitor, on small simulated ones.

use aftermatch_core::{Event, Flag, Offset, Segment};

use crate::simulate::{DataSet, FieldConditions, Quake, Scenario};
use crate::testing::rig::*;

const FIELD: FieldConditions = FieldConditions {
    quality_factor: Some(200.0),
    coda_decay_s: Some(8.0),
    has_field_noise: true,
};

fn in_the_field() -> Rig {
    Rig::new(Scenario {
        conditions: FIELD,
        ..Scenario::local(1)
    })
}

/// Makes the nth station `n * step_s` late.
fn scramble(data: &mut [Segment], step_s: f64) {
    for (number, segment) in data.iter_mut().enumerate() {
        segment.start = segment.start.plus_seconds(step_s * (number / 3) as f64);
    }
}

fn false_events<'a>(events: &'a [Event], quakes: &[Quake]) -> Vec<&'a Event> {
    let is_false = |event: &&Event| !quakes.iter().any(|quake| is_at(event, quake));
    events.iter().filter(is_false).collect()
}

#[test]
fn field_conditions_do_not_depend_on_how_the_data_is_cut() {
    let scenario = Scenario {
        quakes: vec![quake(5.0, 0.0, 2.0)],
        ..in_the_field().scenario
    };
    let whole = scenario.waveforms(at(0.0), at(100.0));
    let parts = [
        scenario.waveforms(at(0.0), at(41.3)),
        scenario.waveforms(at(41.3), at(100.0)),
    ];
    assert_eq!(Segment::join(parts.concat(), 0.01), whole);
}

#[test]
fn an_earthquake_on_one_station_at_a_time_makes_no_event_unless_the_settings_allow_it() {
    let rig = Rig::local().template(Offset::new(0.3, 0.0, 0.0));
    let mut data = rig.data(&[quake(300.0, 0.0, 2.0)], 600.0);
    scramble(&mut data, 23.0);
    assert_found(&rig.scan(&data), &[]);

    let events = rig
        .set("templates.min_stations=1")
        .method("match-locate")
        .scan(&data);
    assert!(
        !events.is_empty()
            && events
                .iter()
                .all(|it| it.supporting_stations < Some(it.stations))
    );
}

#[test]
fn a_clear_earthquake_is_supported_by_the_stations_that_recorded_it() {
    let rig = Rig::local();
    let mut data = rig.data(&[quake(50.0, 0.0, 1.5)], 80.0);
    data[..6].clone_from_slice(&rig.data(&[], 80.0)[..6]);
    let events = rig.scan(&data);
    // Noise alone supports an event at about one station in twenty.
    assert!(events[0].stations == 10 && matches!(events[0].supporting_stations, Some(8 | 9)));
}

#[test]
fn bursts_of_coloured_noise_make_no_event() {
    let rig = in_the_field().template(Offset::zeros());
    assert_found(&rig.scan(&rig.data(&[], 1800.0)), &[]);
}

#[test]
fn a_sequence_on_a_long_fault_has_no_false_or_doubled_event() {
    let set = DataSet {
        templates: 6,
        duration_s: 900.0,
        events_per_hour: 240.0,
        mainshock: Some(5.0),
        fault_length_km: Some(16.0),
        conditions: FIELD,
        ..DataSet::default()
    };
    let scenario = set.scenario();
    let templates = set.template_quakes();
    let rig = templates
        .iter()
        .fold(Rig::new(scenario.clone()), Rig::template_of);
    let events = rig.scan(&rig.data(&scenario.quakes, set.duration_s));

    // An earthquake beyond every grid can be matched a second or two out, but only once.
    let nearest = |event: &Event| {
        let apart = |quake: &&Quake| quake.time.nanos().abs_diff(event.time.nanos());
        scenario.quakes.iter().min_by_key(apart).unwrap().time
    };
    let mut found: Vec<_> = events.iter().map(nearest).collect();
    found.dedup();
    println!(
        "{} quakes, {} events, {} mistimed",
        scenario.quakes.len(),
        events.len(),
        false_events(&events, &scenario.quakes).len()
    );
    assert!(events.len() >= 20 && found.len() == events.len());
    assert!(
        events
            .iter()
            .all(|it| it.time.seconds_since(nearest(it)).abs() < 2.0)
    );
}

#[test]
fn association_makes_nothing_of_a_sequence_far_from_its_template() {
    let rig = in_the_field()
        .template(Offset::new(-12.0, 0.0, 0.0))
        .method("association");
    let quakes: Vec<_> = (0..30)
        .map(|i| {
            quake(
                60.0 + 11.3 * f64::from(i),
                0.1 * f64::from(i),
                1.5 + 0.4 * f64::from(i % 5),
            )
        })
        .collect();
    assert_found(&rig.find(&quakes), &[]);
}

#[test]
fn association_takes_arrivals_of_either_polarity() {
    let rig = Rig::local().method("association");
    let quakes = [quake(50.0, 0.2, 1.5)];
    let mut data = rig.data(&quakes, 80.0);
    for sample in data[..12].iter_mut().flat_map(|it| &mut it.samples) {
        *sample = -*sample;
    }
    let events = rig.scan(&data);
    assert_found(&events, &quakes);
    assert_eq!(
        events[0].picks.iter().filter(|pick| pick.cc < -0.5).count(),
        8
    );
    assert!(events[0].position().epicentral_km(&quakes[0].position) < 0.05);
}

#[test]
fn association_finds_the_best_node_among_two_hundred_phases() {
    let scenario = Scenario {
        coda_strength: 0.25,
        ..Scenario::ring(1, 100, 15.0..30.0, 50.0)
    };
    let rig = Rig::new(scenario)
        .template(Offset::zeros())
        .method("association");
    let rig = rig
        .set("templates.max_stations=100")
        .set("detection.association.tolerance_s=0.3");
    let rig = rig.set("grid={radius_km=1, depth_radius_km=0}");
    let quakes = [quake(50.0, 0.5, 2.0)];
    let mut engine = rig.engine(crate::EngineMode::Files);
    for segment in rig.data(&quakes, 80.0) {
        engine.handle_record(segment);
    }
    let candidates = engine.flush_search();
    let best = candidates.iter().max_by(|a, b| a.rank(b)).unwrap();
    assert!(best.hits.iter().flatten().count() > 128);
    // Within one step of the grid.
    assert!(
        (best.offset - Offset::new(0.5, 0.0, 0.0)).norm() < 0.11,
        "{}",
        best.offset
    );
}

#[test]
fn every_earthquake_of_a_long_rising_run_is_found_once() {
    for spacing_s in [3.3, 4.1, 5.2] {
        let quakes: Vec<_> = (0..12)
            .map(|i| {
                quake(
                    50.0 + spacing_s * f64::from(i),
                    1.1 - 0.1 * f64::from(i),
                    1.0 + 0.1 * f64::from(i),
                )
            })
            .collect();
        assert_found(&Rig::local().find(&quakes), &quakes);
    }
}

#[test]
fn a_template_with_few_windows_still_finds_itself_before_a_fuller_one() {
    let own = [quake(60.0, 0.0, 2.0)];
    let mut rig = Rig::local()
        .template_of(&own[0])
        .set("templates.vertical_only=true");
    rig.templates[1].segments.truncate(9);
    let events = rig.find(&own);
    assert_found(&events, &own);
    assert_eq!(events[0].catalog_id.as_deref(), Some("t1"));
}

#[test]
fn an_earthquake_in_a_coda_is_not_given_the_size_of_the_coda() {
    let rig = in_the_field().template(Offset::zeros());
    // The first is too far away to be matched and subtracted.
    let quakes = [quake(50.0, 10.0, 4.0), quake(70.0, 0.0, 1.8)];
    let events = rig.find(&quakes);
    let event = events
        .iter()
        .find(|event| is_at(event, &quakes[1]))
        .unwrap();
    // Half of its amplitude or more is the coda's, which would add 0.3 to the magnitude.
    assert!(event.cc < 0.5, "{}", event.cc);
    assert!(
        (event.magnitude.unwrap() - 1.8).abs() < 0.25,
        "{:?}",
        event.magnitude
    );
    assert!(event.flags.contains(&Flag::NoiseLimited));
}

#[test]
fn two_stations_detect_and_leave_the_event_at_its_template() {
    let rig = Rig::new(Scenario::ring(1, 2, 10.0..20.0, 50.0)).template(Offset::zeros());
    let quakes = [quake(50.0, 0.4, 1.5)];
    let events = rig.find(&quakes);
    assert_found(&events, &quakes);
    assert!(Scenario::CENTRE.offset_to(&events[0].position()).norm() < 0.001);
    assert!(events[0].flags.contains(&Flag::EpicentreUnresolved));
}
