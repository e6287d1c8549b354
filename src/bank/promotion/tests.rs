use aftermatch_core::{Action, Change, Offset, Uncertainty};
use aftermatch_engine::promotion::PromotionSettings;
use aftermatch_engine::simulate::{Quake, Scenario};
use aftermatch_engine::testing::rig::at;

use super::*;
use crate::config::Settings;
use crate::store::sds::Sds;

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

struct Rig {
    project: Project,
    folder: tempfile::TempDir,
}

impl Rig {
    fn new(max_templates: usize) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let promotion = PromotionSettings {
            max_templates,
            ..PromotionSettings::default()
        };
        let project = Project {
            settings: Settings {
                promotion,
                ..Settings::default()
            },
            network: Scenario::local(1).network(),
            store: Store::open(folder.path()).unwrap(),
        };
        Self { project, folder }
    }

    /// The active templates after a round that is offered this detection.
    fn offer(&mut self, id: &str, east_km: f64) -> Vec<String> {
        let (event, recording) = detection(id, east_km, 2.0);
        let change = Change::next(Action::Create, event.clone(), recording.segments);
        self.project.store.commit(&[change], None).unwrap();
        let archive = Sds::open_read_only(&self.folder.path().join("archive")).unwrap();
        (self
            .project
            .promote(vec![event], Time::MAX, &HashSet::new(), &archive))
        .unwrap();
        let entries = self.project.promoted().unwrap().into_iter();
        entries.map(|entry| entry.event.id).collect()
    }
}

#[test]
fn at_the_cap_only_a_useless_template_gives_way() {
    for (is_useful, expected) in [(false, "second"), (true, "first")] {
        let mut rig = Rig::new(1);
        assert_eq!(rig.offer("first", 0.0), ["first"]);
        let found = Event {
            template: "first".into(),
            ..Event::example("found", at(900.0))
        };
        let found =
            Vec::from_iter(is_useful.then(|| Change::next(Action::Create, found, Vec::new())));
        rig.project.store.commit(&found, None).unwrap();
        assert_eq!(rig.offer("second", 3.0), [expected]);
    }
}

#[test]
fn a_template_that_finds_nothing_is_retired_by_data_time_and_not_made_again() {
    let mut rig = Rig::new(10);
    rig.offer("first", 0.0);
    rig.project.retire_useless(at(29.0 * DAY_S)).unwrap();
    assert_eq!(rig.offer("first", 0.0), ["first"]);
    rig.project.retire_useless(at(31.0 * DAY_S)).unwrap();
    assert!(rig.offer("first", 0.0).is_empty());
}
