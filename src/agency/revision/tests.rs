use aftermatch_core::{Lineage, Offset, TemplateSource, Time};
use aftermatch_engine::testing::rig::at;

use super::*;

const BAND_HZ: [f64; 2] = [2.0, 8.0];

/// A store with one detection, at 100 s, and the agency's version of it a second later.
fn detected() -> (tempfile::TempDir, Store, KnownEvent) {
    let folder = tempfile::tempdir().unwrap();
    let mut store = Store::open(folder.path()).unwrap();
    let ours = put(&mut store, "ours", 100.0, "old");
    let theirs = KnownEvent {
        id: "theirs".into(),
        time: at(101.0),
        picks: Vec::new(),
        ..ours.known()
    };
    (folder, store, theirs)
}

fn put(store: &mut Store, id: &str, seconds: f64, template: &str) -> Event {
    let event = Event {
        revision: 0,
        template: template.into(),
        ..Event::example(id, at(seconds))
    };
    let mut changes = store
        .commit(&[Change::next(Action::Create, event, Vec::new())], None)
        .unwrap();
    changes.remove(0).event
}

fn publish(store: &mut Store, event: &KnownEvent) -> Vec<Numbered> {
    let entry = Entry {
        listed: Some(event.clone()),
        ..Entry::pending(event.clone(), TemplateSource::Agency)
    };
    add_or_revise(store, entry, BAND_HZ, false).unwrap()
}

fn links(store: &Store) -> Vec<(Method, Option<String>)> {
    let events = store.between(Time::MIN, Time::MAX).unwrap().into_iter();
    events
        .map(|event| (event.method, event.catalog_id))
        .collect()
}

#[test]
fn our_detection_is_linked_once_and_outlives_the_agencys_deletion() {
    let (_folder, mut store, theirs) = detected();
    assert_eq!(publish(&mut store, &theirs).len(), 1);
    assert_eq!(publish(&mut store, &theirs), []);
    assert_eq!(
        links(&store),
        [(Method::MatchLocate, Some("theirs".into()))]
    );

    withdraw(&mut store, "theirs").unwrap();
    assert_eq!(links(&store), [(Method::MatchLocate, None)]);
    assert_eq!(
        store.entry("theirs").unwrap().unwrap().state,
        TemplateState::Retired
    );
    publish(&mut store, &theirs);
    assert_eq!(
        store.entry("theirs").unwrap().unwrap().state,
        TemplateState::Pending
    );
}

#[test]
fn a_large_earthquake_is_not_taken_for_a_small_one_beside_it() {
    let (_folder, mut store, mut theirs) = detected();
    theirs.magnitude = Some(6.0);
    publish(&mut store, &theirs);
    let listed = (Method::Catalog, Some("theirs".into()));
    assert_eq!(links(&store), [(Method::MatchLocate, None), listed]);
    theirs.magnitude = Some(6.2);
    assert_eq!(publish(&mut store, &theirs)[0].event.magnitude, Some(6.2));
    withdraw(&mut store, "theirs").unwrap();
    assert_eq!(links(&store), [(Method::MatchLocate, None)]);
}

#[test]
fn a_revision_moves_the_detections_of_the_template_and_of_its_descendants() {
    let (_folder, mut store, theirs) = detected();
    publish(&mut store, &theirs);
    let child = put(&mut store, "child", 200.0, "theirs");
    let grandchild = put(&mut store, "grandchild", 300.0, "child");
    let entry = Entry {
        lineage: Some(Lineage::of("theirs", None, 0.1)),
        ..Entry::pending(child.known(), TemplateSource::Promoted)
    };
    store.enlist(entry, Vec::new()).unwrap();
    store
        .order("theirs", TemplateState::Disabled)
        .unwrap()
        .unwrap();

    let shift = Offset::new(2.0, -1.0, 0.5);
    let revised = KnownEvent {
        time: at(100.5),
        position: theirs.position.moved(shift),
        magnitude: Some(1.0),
        ..theirs
    };
    publish(&mut store, &revised);
    let template = store.template("child").unwrap().unwrap().event;
    let moved = ["child", "grandchild"].map(|id| store.event(id).unwrap().unwrap().known());
    for (new, old) in moved
        .iter()
        .chain([&template])
        .zip([&child, &grandchild, &child])
    {
        assert!((old.position().offset_to(&new.position) - shift).norm() < 0.001);
        assert_eq!(
            (new.time, new.magnitude),
            (old.time.plus_seconds(-0.5), Some(1.0))
        );
        assert_eq!(new.picks, old.known().picks);
    }
    assert_eq!(store.event("ours").unwrap().unwrap().time, at(100.0));
    assert_eq!(
        store.entry("theirs").unwrap().unwrap().state,
        TemplateState::Disabled
    );
}
