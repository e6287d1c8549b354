use aftermatch_core::{Change, Offset, Uncertainty};
use aftermatch_engine::simulate::{Quake, Scenario};
use aftermatch_engine::testing::rig::at;

use super::*;
use crate::store::Store;

/// A middling match `east_km` from the centre, with its samples.
fn detection(id: &str, east_km: f64, magnitude: f64) -> (Event, Recording) {
    let quake = Quake::at(
        100.0 * (1.0 + east_km),
        Offset::new(east_km, 0.0, 0.0),
        magnitude,
    );
    let event = Event {
        revision: 0,
        latitude: quake.position.latitude,
        longitude: quake.position.longitude,
        magnitude: Some(magnitude),
        threshold_cc: Some(0.2),
        stations: 10,
        uncertainty: Some(Uncertainty {
            semi_major_km: 0.3,
            semi_minor_km: 0.1,
            azimuth_deg: 0.0,
            depth_km: None,
        }),
        picks: Vec::new(),
        ..Event::example(id, quake.time)
    };
    (event, Scenario::local(1).recording(&quake, id))
}

fn verdict(
    magnitude: f64,
    lineage: &Lineage,
    change: impl Fn(&mut Event),
) -> Result<Recording, Ineligible> {
    let (mut event, recording) = detection("new", 0.0, magnitude);
    change(&mut event);
    template_recording(
        &event,
        lineage,
        recording,
        &Settings::default(),
        &Scenario::local(1).network(),
    )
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

struct Rig {
    promoter: Promoter,
    _folder: tempfile::TempDir,
}

impl Rig {
    fn new(promotion: PromotionSettings, events: &[(&str, f64, f64)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::open(folder.path()).unwrap();
        for &(id, east_km, magnitude) in events {
            let (event, recording) = detection(id, east_km, magnitude);
            store
                .commit(
                    &[Change::next(Action::Create, event, recording.segments)],
                    None,
                )
                .unwrap();
        }
        let settings = Settings {
            promotion,
            ..Settings::default()
        };
        let project = Project {
            settings,
            network: Scenario::local(1).network(),
            store,
        };
        Self {
            promoter: Promoter::new(project).unwrap(),
            _folder: folder,
        }
    }

    /// The active templates, once it has nothing more to do.
    fn promote(&mut self) -> Vec<String> {
        while self.promoter.turn().unwrap().is_zero() {}
        let entries = promoted(&self.promoter.project).unwrap().into_iter();
        entries.map(|entry| entry.event.id).collect()
    }

    fn store(&mut self) -> &mut Store {
        &mut self.promoter.project.store
    }
}

#[test]
fn a_twin_waits_until_the_new_template_has_searched_its_time() {
    let events = [
        ("large", 0.0, 2.5),
        ("twin", 0.2, 2.0),
        ("distant", 3.0, 1.5),
    ];
    let mut rig = Rig::new(PromotionSettings::default(), &events);
    assert_eq!(rig.promote(), ["large", "distant"]);
    rig.store().mark_watched("large").unwrap();
    assert_eq!(rig.promote(), ["large", "distant", "twin"]);
}

#[test]
fn at_the_cap_only_a_useless_template_gives_way() {
    let limits = PromotionSettings {
        max_templates: 1,
        ..PromotionSettings::default()
    };
    for (is_useful, expected) in [(false, "twin"), (true, "large")] {
        let mut rig = Rig::new(limits.clone(), &[("large", 0.0, 2.5), ("twin", 0.2, 2.0)]);
        assert_eq!(rig.promote(), ["large"]);
        let found = Event {
            template: "large".into(),
            ..Event::example("found", at(900.0))
        };
        let found =
            Vec::from_iter(is_useful.then(|| Change::next(Action::Create, found, Vec::new())));
        rig.store().commit(&found, None).unwrap();
        rig.store().mark_watched("large").unwrap();
        assert_eq!(rig.promote(), [expected]);
    }
}

#[test]
fn a_template_that_finds_nothing_is_retired_in_time_and_not_made_again() {
    let mut rig = Rig::new(PromotionSettings::default(), &[("large", 0.0, 2.5)]);
    rig.promote();
    rig.promoter.retire().unwrap();
    assert_eq!(rig.promote(), ["large"]);
    let old = Entry {
        added: at(0.0),
        ..rig.store().entry("large").unwrap().unwrap()
    };
    rig.store().put_entry(&old).unwrap();
    rig.promoter.retire().unwrap();
    rig.promoter.seq = 0;
    assert!(rig.promote().is_empty());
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
