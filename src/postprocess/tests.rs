use std::sync::mpsc::channel;
use std::time::Duration;

use aftermatch_core::{Action, Change, Offset, Segment, Unbonded};
use aftermatch_engine::simulate::{DataSet, Quake, Scenario};
use aftermatch_formats::text::{read_catalog, write_quakeml};
use tempfile::TempDir;

use super::live::Worker;
use super::*;
use crate::project::Project;

/// A project with one template, at the centre, into whose store detections are put.
struct Site {
    folder: TempDir,
    template: KnownEvent,
    store: Store,
}

impl Site {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let data_set = DataSet {
            mainshock: None,
            fault_length_km: None,
            conditions: Default::default(),
            seed: 1,
            stations: 10,
            templates: 1,
            duration_s: 1.0,
            events_per_hour: 0.0,
            sample_rate_hz: 50.0,
            radius_km: 0.0,
        };
        crate::simulated_files::write(&data_set, folder.path()).unwrap();
        let mut catalog = read_catalog(&folder.path().join("catalog.csv")).unwrap();
        Self {
            template: catalog.events.remove(0),
            store: Store::open(folder.path().join("data")).unwrap(),
            folder,
        }
    }

    fn project(&self) -> Project {
        let file = self.folder.path().join("monitor.toml");
        let mut project = Project::open(Settings::load(&file, &[]).unwrap()).unwrap();
        project.bank().unwrap();
        project
    }

    fn catalog(&self) -> StoredCatalog {
        StoredCatalog::load(self.project()).unwrap()
    }

    /// A magnitude 1.5, which breaks 32 m, truly `east_km` from the template but detected on it.
    fn detect(&mut self, id: &str, minute: f64, east_km: f64) -> Event {
        let quake = Quake::at(60.0 * minute, Offset::new(east_km, 0.0, 0.0), 1.5);
        let event = Event {
            latitude: self.template.position.latitude,
            longitude: self.template.position.longitude,
            magnitude: Some(quake.magnitude),
            template: self.template.id.clone(),
            picks: Vec::new(),
            ..Event::example(id, quake.time)
        };
        self.commit(&event, Scenario::local(1).recording(&quake, id).segments);
        event
    }

    fn commit(&mut self, event: &Event, waveforms: Vec<Segment>) {
        let change = Change {
            action: Action::Create,
            event: event.clone(),
            waveforms,
        };
        self.store.commit(&[change], None).unwrap();
    }

    fn stored(&self, name: &str) -> Event {
        self.store.named(name).unwrap().unwrap()
    }

    fn families(&self) -> Vec<Vec<String>> {
        let families = self.store.families().unwrap().into_iter();
        families.map(|family| family.events).collect()
    }
}

fn east_km(from: &Event, to: &Event) -> f64 {
    from.position().offset_to(&to.position()).x
}

#[test]
fn relocating_keeps_the_first_origin_tells_the_stream_and_twice_changes_nothing() {
    let mut site = Site::new();
    let detected = site.detect("a", 0.0, 0.4);
    site.catalog().relocate().unwrap();

    let (moved, template) = (site.stored("a"), site.stored(&site.template.id));
    assert!((east_km(&template, &moved) - 0.4).abs() < 0.02);
    assert_eq!(template.first_origin().position, site.template.position);
    let revision = detected.revision;
    assert_eq!(
        Event {
            revision,
            ..moved.unrefined()
        },
        detected
    );
    let told = site.store.changes_after(1, 9).unwrap();
    assert_eq!(
        (told.len(), told[0].action, &told[0].event),
        (1, Action::Update, &moved)
    );

    site.catalog().relocate().unwrap();
    assert_eq!(site.store.last_seq().unwrap(), 2);
    assert_eq!(site.stored(&site.template.id), template);

    let file = site.folder.path().join("out.xml");
    write_quakeml(
        std::slice::from_ref(&moved),
        "aftermatch",
        std::fs::File::create(&file).unwrap(),
    )
    .unwrap();
    let preferred = read_catalog(&file).unwrap().events.remove(0);
    assert_eq!(preferred.position.longitude, moved.longitude);
}

#[test]
fn an_event_without_waveforms_is_flagged_and_left_in_place() {
    let mut site = Site::new();
    let event = Event::example("bare", Scenario::START);
    site.commit(&event, Vec::new());
    site.catalog().relocate().unwrap();
    let stored = site.stored("bare");
    assert_eq!(
        (stored.position(), &stored.flags[..]),
        (event.position(), &[Flag::Unbonded][..])
    );
    assert_eq!(
        stored.relocation.unwrap().reason,
        Some(Unbonded::NoWaveforms)
    );
}

#[test]
fn a_templates_event_is_listed_once_under_its_catalogue_id_whoever_detected_it() {
    for is_own in [true, false] {
        let mut site = Site::new();
        let minute = site.template.time.seconds_since(Scenario::START) / 60.0;
        let mut event = site.detect("am1", minute, 0.0);
        event.catalog_id = is_own.then(|| site.template.id.clone());
        site.commit(&event, Vec::new());
        let listed = site.catalog().into_listed();
        assert_eq!(listed.len(), 1);
        assert_eq!(listed[0].id, site.template.id);
        assert_eq!(listed[0].method == Method::Catalog, !is_own);
    }
}

#[test]
fn families_are_stored_with_their_intervals_and_lose_a_deleted_event() {
    let mut site = Site::new();
    for (id, minute, east_km) in [
        ("a", 0.0, 0.5),
        ("b", 2.0, 0.8),
        ("c", 3.0, 0.5),
        ("d", 8.0, 0.5),
    ] {
        site.detect(id, minute, east_km);
    }
    let (families, _) = site.catalog().find_repeaters().unwrap();
    assert_eq!(families, site.store.families().unwrap());
    assert_eq!(site.families(), [["a", "c", "d"]]);
    assert_eq!(families[0].intervals_s, [180.0, 300.0]);

    let deletion = Change {
        action: Action::Delete,
        event: site.stored("c"),
        waveforms: Vec::new(),
    };
    site.store.commit(&[deletion], None).unwrap();
    assert_eq!(site.families(), [["a", "d"]]);
}

#[test]
fn a_refinement_of_an_event_that_was_revised_meanwhile_is_dropped() {
    let mut site = Site::new();
    let event = site.detect("a", 0.0, 0.4);
    let mut catalog = site.catalog();
    site.store.refine([&mut event.clone()]).unwrap();
    catalog.relocate().unwrap();
    assert_eq!(
        site.stored("a"),
        Event {
            revision: 2,
            ..event
        }
    );
}

#[test]
fn the_live_relocator_moves_new_events_and_announces_a_repeater() {
    let mut site = Site::new();
    let (publish, published) = channel();
    let publish = move |changes: &[_]| {
        changes
            .iter()
            .for_each(|c| _ = publish.send(Clone::clone(c)))
    };
    let mut project = site.project();
    project.settings.relocation.live = true;
    let _relocator = LiveRelocator::start(&project, publish).unwrap();
    let next = || {
        published
            .recv_timeout(Duration::from_secs(120))
            .unwrap()
            .event
    };

    let detected = site.detect("a", 0.0, 0.4);
    let first = next();
    assert!((east_km(&detected, &first) - 0.4).abs() < 0.02);
    assert_eq!(first.repeater, None);

    site.detect("b", 5.0, 0.4);
    let [first, second] = [next(), next()];
    assert!(east_km(&first, &second).abs() < 0.01);
    assert_eq!(first.repeater.unwrap().of, "b");
    assert_eq!(second.repeater.unwrap().family, "a");
    assert_eq!(site.families(), [["a", "b"]]);
}

#[test]
fn a_new_event_between_two_families_joins_them() {
    let mut site = Site::new();
    let mut worker = Worker::new(&site.project()).unwrap();
    let mut detect = |site: &mut Site, id, minute, magnitude| {
        let mut event = site.detect(id, minute, 0.5);
        event.magnitude = Some(magnitude);
        site.commit(&event, Vec::new());
        while worker.step().unwrap().is_some() {}
    };
    for (i, id) in ["a", "b", "c", "d"].into_iter().enumerate() {
        detect(&mut site, id, i as f64, [1.5, 2.3][i / 2]);
    }
    assert_eq!(site.families(), [["a", "b"], ["c", "d"]]);
    detect(&mut site, "e", 4.0, 1.9);
    assert_eq!(site.families(), [["a", "b", "c", "d", "e"]]);
    // By default the live relocator moves nothing.
    assert!(site.stored("e").origins.is_empty());
}
