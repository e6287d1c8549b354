//! A bank that changes under a running engine.

use std::sync::Arc;

use aftermatch_core::{Event, Offset, Segment};

use crate::EngineConfig;
use crate::signal::Preprocessor;
use crate::simulate::Quake;
use crate::templates::Preparer;
use crate::testing::LIVE;
use crate::testing::rig::*;
use crate::{Engine, Progress, Setup};

/// `setup` with the rig's template of this number.
fn with(setup: &Setup, rig: &Rig, number: usize) -> Arc<Setup> {
    let settings = EngineConfig::default();
    let preprocessor = Preprocessor::new(&settings.processing);
    let preparer = Preparer::new(&settings.templates, &preprocessor, &setup.network);
    let mut added = setup.extension();
    added.push(
        preparer
            .prepare(&rig.templates[number], &mut Vec::new())
            .unwrap(),
    );
    Arc::new(setup.changed(|_| true, added))
}

/// Each final event with the second in which it became so. `change` is called at 100 s.
fn follow(mut engine: Engine, data: &[Segment], change: impl Fn(&mut Engine)) -> Vec<(Event, f64)> {
    let mut told = Vec::new();
    for turn in packets(data, 5.0).chunk_by(|a, b| a.start == b.start) {
        if turn[0].start == at(100.0) {
            change(&mut engine);
        }
        turn.iter()
            .for_each(|packet| _ = engine.handle_record(packet.clone()));
        engine.handle_progress(Progress::sorted(turn[0].start));
        let finals = std::iter::from_fn(|| engine.poll()).flat_map(|report| report.finals);
        told.extend(finals.map(|it| (it.event, turn[0].end().seconds_since(at(0.0)))));
    }
    told
}

fn events(told: &[(Event, f64)]) -> Vec<Event> {
    told.iter().map(|(event, _)| event.clone()).collect()
}

#[test]
fn a_new_template_with_new_stations_detects_and_delays_no_event_of_the_old() {
    let mut rig = Rig::local()
        .templates_only()
        .template(Offset::new(15.0, 0.0, 0.0));
    rig.templates[0]
        .segments
        .retain(|it| it.channel.station.code.as_str() < "S006");
    let quakes = [
        quake(90.0, 0.1, 1.0),
        quake(120.0, 0.1, 1.0),
        quake(270.0, 15.1, 1.0),
    ];
    let data = rig.data(&quakes, 360.0);
    let alone = Rig {
        templates: rig.templates[..1].to_vec(),
        ..rig.clone()
    };

    let before = follow(alone.engine(LIVE), &data, |_| {});
    let after = follow(alone.engine(LIVE), &data, |engine| {
        assert!(engine.covered_from().unwrap() < quakes[2].time);
        engine.handle_setup(with(engine.setup(), &rig, 1));
    });
    assert_found(&events(&before), &quakes[..2]);
    assert_found(&events(&after), &quakes);
    assert_same(&events(&before), &events(&after)[..2]);
    // The resolver may wait a little longer for the wider bank, but not for its noise statistics.
    assert!(
        before.iter().zip(&after).all(|(a, b)| b.1 <= a.1 + 10.0),
        "{before:?} {after:?}"
    );
    assert_eq!(after[2].0.stations, 10);
}

#[test]
fn a_bank_may_start_empty_and_become_empty() {
    let (rig, quakes) = (
        Rig::local().templates_only(),
        [quake(40.0, 0.1, 1.0), quake(140.0, 0.1, 1.0)],
    );
    let data = rig.data(&quakes, 240.0);
    let empty = Rig {
        templates: Vec::new(),
        ..rig.clone()
    }
    .engine(LIVE);
    let add = |engine: &mut Engine| engine.handle_setup(with(engine.setup(), &rig, 0));
    assert_found(&events(&follow(empty, &data, add)), &quakes[1..]);
    let remove = |engine: &mut Engine| {
        let setup = engine.setup();
        engine.handle_setup(Arc::new(setup.changed(|_| false, setup.extension())));
    };
    assert_found(
        &events(&follow(rig.engine(LIVE), &data, remove)),
        &quakes[..1],
    );
}

#[test]
fn a_distant_template_that_is_removed_stops_delaying_final_events() {
    let near = Rig::local().method("matched-filter");
    let both = near
        .clone()
        .template_of(&Quake::at(-20_000.0, Offset::new(200.0, 0.0, 0.0), 4.5));
    let data = near.data(&[quake(150.0, 0.0, 1.0)], 300.0);
    let final_s =
        |rig: &Rig, change: &dyn Fn(&mut Engine)| follow(rig.engine(LIVE), &data, change)[0].1;
    let remove = |engine: &mut Engine| {
        let setup = engine.setup();
        engine.handle_setup(Arc::new(setup.changed(|id| id == "t0", setup.extension())));
        assert_eq!(engine.span_s(), near.engine(LIVE).span_s());
    };
    let alone_s = final_s(&near, &|_| {});
    let kept_s = final_s(&both, &|_| {});
    println!("final at {alone_s} s, and at {kept_s} s with the distant template");
    assert!(kept_s > alone_s + 30.0);
    assert_eq!(final_s(&both, &remove), alone_s);
}
