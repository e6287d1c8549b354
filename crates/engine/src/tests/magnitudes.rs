//! ML, and the choice between it and the magnitude relative to a template.

use aftermatch_core::{Event, Flag, MagnitudeType, Offset, Segment};

use crate::EngineMode;
use crate::simulate::{Quake, Scenario};
use crate::testing::parse_config;
use crate::testing::rig::*;

/// With these counts for 1 m/s, ML is about the simulator's magnitude.
const SENSITIVITY: f64 = 4e8;

fn scan_with_sensitivities(rig: &Rig, data: &[Segment]) -> Vec<Event> {
    let mut network = rig.scenario.network();
    let sites = network
        .inventory
        .stations()
        .flat_map(|id| network.inventory.sites(id));
    let calibrated = sites.cloned().map(|mut site| {
        site.instrument.sensitivity = Some(SENSITIVITY);
        site
    });
    network.inventory = calibrated.collect();
    let config = parse_config(&rig.file, &rig.overrides);
    scan(
        &mut engine(&config, &network, &rig.templates, EngineMode::Files),
        data,
    )
}

#[test]
fn an_event_without_a_template_has_ml_by_the_distance_term_that_is_set() {
    let rig = Rig::new(Scenario::local(1));
    let quakes = [quake(50.0, 2.0, 1.5), quake(90.0, -15.0, 3.5)];
    let data = rig.data(&quakes, 120.0);
    let events = scan_with_sensitivities(&rig, &data);
    let raised = scan_with_sensitivities(&rig.set("magnitude.constant=-1.89"), &data);
    assert_found(&events, &quakes);
    for ((event, raised), quake) in events.iter().zip(raised).zip(quakes) {
        let local = event.magnitude_local.unwrap();
        assert_eq!(
            (event.magnitude, event.magnitude_type),
            (Some(local), Some(MagnitudeType::Local))
        );
        assert!((local - quake.magnitude).abs() < 0.3, "{local}");
        assert!((raised.magnitude.unwrap() - local - 0.2).abs() < 0.011);
    }
}

#[test]
fn a_match_keeps_its_relative_magnitude_unless_it_is_far_larger_than_its_template() {
    // The template is listed 0.5 too small, as a ratio that has saturated would be.
    let mut rig = Rig::local();
    rig.templates[0].event.magnitude = Some(2.0);
    let quakes = [quake(60.0, 0.0, 2.0), quake(100.0, 0.0, 4.2)];
    let events = scan_with_sensitivities(&rig, &rig.data(&quakes, 130.0));
    assert_found(&events, &quakes);
    assert!(events.iter().all(|it| it.template == "t0"));
    assert_eq!(events[0].magnitude_type, Some(MagnitudeType::Relative));
    assert!(events[0].magnitude_local > events[0].magnitude);
    assert_eq!(events[1].magnitude_type, Some(MagnitudeType::Local));
    assert_eq!(events[1].magnitude, events[1].magnitude_local);
}

#[test]
fn clipped_channels_alone_give_a_flagged_lower_bound() {
    let (rig, quakes) = (Rig::new(Scenario::local(1)), [quake(60.0, 0.0, 6.8)]);
    let events = scan_with_sensitivities(&rig, &rig.data(&quakes, 110.0));
    assert_found(&events, &quakes);
    assert!(events[0].flags.contains(&Flag::Clipped));
    assert!((Some(5.0)..Some(6.8)).contains(&events[0].magnitude));
}

#[test]
fn a_foreshock_is_not_given_the_size_of_the_earthquake_just_after_it() {
    let rig = Rig::new(Scenario::local(1));
    let quakes = [
        quake(60.0, 0.0, 1.5),
        Quake::at(63.5, Offset::new(1.0, 1.0, 0.0), 4.5),
    ];
    let events = scan_with_sensitivities(&rig, &rig.data(&quakes, 100.0));
    assert_found(&events, &quakes);
    assert!(
        events[0].magnitude < Some(2.0) && events[1].magnitude > Some(4.2),
        "{events:?}"
    );
}
