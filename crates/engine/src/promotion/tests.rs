use aftermatch_core::{Offset, Review};

use super::*;
use crate::EngineConfig;
use crate::simulate::{Quake, Scenario};
use crate::testing::rig::at;

/// A middling match `east_km` from the centre, with its samples.
fn detection(id: &str, east_km: f64, magnitude: f64) -> (Event, Recording) {
    let quake = Quake::at(
        100.0 * (1.0 + east_km),
        Offset::new(east_km, 0.0, 0.0),
        magnitude,
    );
    let event = Event {
        magnitude: Some(magnitude),
        threshold_cc: Some(0.2),
        stations: 10,
        ..Event::example(id, quake.time)
    };
    (event, Scenario::local(1).recording(&quake, id))
}

fn with_rules<T>(judge: impl FnOnce(PromotionRules<'_>) -> T) -> T {
    let config = EngineConfig::default();
    judge(PromotionRules {
        limits: &PromotionSettings::default(),
        templates: &config.templates,
        preprocessor: config.preprocessor(),
        network: &Scenario::local(1).network(),
    })
}

fn verdict(
    magnitude: f64,
    lineage: &Lineage,
    change: impl Fn(&mut Event),
) -> Result<Recording, Ineligible> {
    let (mut event, recording) = detection("new", 0.0, magnitude);
    change(&mut event);
    with_rules(|rules| {
        rules.check(&event, lineage, &[])?;
        rules.clear_part(&event, recording)
    })
}

#[test]
fn each_guard_refuses_what_it_is_for() {
    let first = Lineage::of("known", None, 0.3);
    let refusal = |change: &dyn Fn(&mut Event)| verdict(2.0, &first, change).err();
    assert_eq!(refusal(&|_| {}), None);
    assert_eq!(refusal(&|it| it.cc = 0.8), Some(Ineligible::Represented));
    assert_eq!(refusal(&|it| it.cc = 0.22), Some(Ineligible::Marginal));
    assert_eq!(
        refusal(&|it| it.verdict = Some(Review::Rejected)),
        Some(Ineligible::NotOwnDetection)
    );
    assert_eq!(
        refusal(&|it| it.flags.push(Flag::Clipped)),
        Some(Ineligible::Flagged(Flag::Clipped))
    );
    assert_eq!(verdict(-0.3, &first, |_| {}).err(), Some(Ineligible::Noisy));

    let descend = |own_km, generations| {
        (0..generations).fold(first.clone(), |it, _| Lineage::of("", Some(&it), own_km))
    };
    assert_eq!(
        verdict(2.0, &descend(0.3, 3), |_| {}).err(),
        Some(Ineligible::TooManyGenerations)
    );
    assert!(verdict(2.0, &descend(1.5, 1), |_| {}).is_ok());
    assert_eq!(
        verdict(2.0, &descend(1.5, 2), |_| {}).err(),
        Some(Ineligible::TooUncertain)
    );
}

#[test]
fn a_template_is_made_without_its_noisy_channels() {
    let whole = detection("new", 0.0, 0.5).1.segments.len();
    let kept = verdict(0.5, &Lineage::of("known", None, 0.3), |_| {}).unwrap();
    assert!(
        (5..whole).contains(&kept.segments.len()),
        "{}",
        kept.segments.len()
    );
}

#[test]
fn a_backprojected_event_is_a_root_if_noise_cannot_explain_it() {
    let root = Lineage::of("", None, 5.0);
    assert_eq!((root.generation, root.uncertainty_km), (0, 0.0));
    let refusal = |false_alarms_per_day| {
        let backprojected = |event: &mut Event| {
            event.method = Method::Backprojection;
            event.cc = 0.0;
            event.threshold_cc = None;
            event.false_alarms_per_day = false_alarms_per_day;
        };
        verdict(2.0, &root, backprojected).err()
    };
    assert_eq!(refusal(1e-9), None);
    assert_eq!(refusal(0.1), Some(Ineligible::Marginal));
}

#[test]
fn of_two_twins_the_larger_is_chosen() {
    let events = [
        ("twin", 0.1, 2.0),
        ("distant", 3.0, 1.5),
        ("large", 0.0, 2.5),
    ];
    let recordings = events.map(|(id, east_km, magnitude)| detection(id, east_km, magnitude).1);
    assert_eq!(with_rules(|rules| rules.choose(&recordings)), [2, 1]);
}

#[test]
fn an_event_with_a_second_earthquake_in_its_windows_is_refused() {
    let sized = |id, seconds, magnitude| Event {
        magnitude: Some(magnitude),
        ..Event::example(id, at(seconds))
    };
    let event = sized("own", 100.0, 3.1);
    let check = |other| {
        check_alone(
            &event,
            &[event.clone(), other],
            &TemplateSettings::default(),
        )
    };
    assert_eq!(
        check(sized("larger", 102.0, 3.8)),
        Err(Ineligible::SecondEarthquake)
    );
    assert_eq!(check(sized("tiny", 102.0, 1.8)), Ok(()));
    assert_eq!(check(sized("later", 104.0, 3.8)), Ok(()));
}
