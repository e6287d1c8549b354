//! Stations whose records carry a wrong date.

use std::ops::Range;

use aftermatch_core::{Segment, Status};
use aftermatch_engine::simulate::Quake;
use aftermatch_engine::testing::rig::{Rig, assert_found, at, quake, without};

use super::virtual_run::{Run, Timed, punctual};

const END_S: u32 = 330;
const RECORD_S: f64 = 3.0;

fn quakes() -> [Quake; 3] {
    [
        quake(60.0, 0.0, 1.5),
        quake(150.0, 0.1, 1.5),
        quake(250.0, 0.0, 1.5),
    ]
}

/// Ten stations, and their data.
fn network() -> (Rig, Vec<Segment>) {
    let rig = Rig::local()
        .method("matched-filter")
        .set("templates.vertical_only=true");
    let mut data = rig.data(&quakes(), END_S.into());
    data.retain(|it| it.channel.is_vertical());
    (rig, data)
}

fn is_among_first(count: usize, record: &Segment) -> bool {
    record.channel.station.code <= format!("S{count:03}")
}

/// The first `count` stations' clocks are wrong by `offset_s` for the records due `during`.
fn misdated(data: &[Segment], count: usize, offset_s: f64, during: Range<f64>) -> Vec<Timed> {
    let mut records = punctual(data, RECORD_S);
    for (due_s, record) in &mut records {
        if is_among_first(count, record) && during.contains(due_s) {
            record.start = record.start.plus_seconds(offset_s);
        }
    }
    records
}

#[track_caller]
fn assert_goes_on(run: &Run) {
    let events = run.log.current();
    assert_found(&events, &quakes());
    assert!(events.iter().all(|event| event.status == Status::Final));
    assert!(run.network.iter().all(|&(second, time)| time <= at(second)));
    assert!((at(250.0)..at(END_S.into())).contains(&run.position.unwrap()));
}

#[test]
fn three_of_ten_stations_an_hour_wrong_are_named_and_move_nothing() {
    let (rig, data) = network();
    for (offset_s, side) in [(3600.0, "ahead of"), (-3600.0, "behind")] {
        // For 15 s, in which an earthquake comes; for good; and from the very first record.
        for during in [57.0..72.0, 57.0..1e9, 0.0..1e9] {
            println!("{offset_s} s during {during:?}");
            let recovers = during.end < 100.0;
            let mut run = Run::new(&rig, misdated(&data, 3, offset_s, during), END_S);
            assert_goes_on(&run);
            assert!(
                run.network
                    .iter()
                    .all(|&(second, time)| time >= at(second - RECORD_S))
            );
            assert!(run.unready_s.is_empty());
            assert_eq!(run.log.current()[2].stations, if recovers { 10 } else { 7 });
            let is_misdated = |it: &&Segment| !(at(0.0)..at(END_S.into())).contains(&it.start);
            // Only what came before the network had a time can have passed.
            assert!(run.archived.iter().filter(is_misdated).count() <= 3);

            let lines = run.logged();
            let count = |text: &str| lines.iter().filter(|line| line.contains(text)).count();
            assert_eq!(
                count(&format!(" s {side} the network's time")),
                3,
                "{lines:?}"
            );
            assert_eq!(count("is back"), if recovers { 3 } else { 0 }, "{lines:?}");
            assert!(
                lines.iter().all(|line| line.as_str() < "XX.S004"),
                "{lines:?}"
            );
            let size_s: f64 = lines[0].split(' ').nth(2).unwrap().parse().unwrap();
            assert!((size_s - 3600.0).abs() <= RECORD_S, "{lines:?}");
            let lost = run.progress_tracker.misdated();
            assert_eq!(Vec::from_iter(lost.values().map(|it| it.steps)), [1; 3]);
        }
    }
}

#[test]
fn misdated_records_do_not_displace_the_true_ones_when_their_date_comes() {
    let (rig, data) = network();
    // The first earthquake is dated 150 s late at three stations, which would be enough to detect it.
    for during in [57.0..72.0, 57.0..1e9] {
        let run = Run::new(&rig, misdated(&data, 3, 150.0, during), END_S);
        assert_goes_on(&run);
    }
}

#[test]
fn a_minority_that_is_a_little_fast_makes_no_other_station_late() {
    let (rig, data) = network();
    let run = Run::new(&rig, misdated(&data, 3, 45.0, 20.0..1e9), END_S);
    assert!(run.network.iter().all(|&(second, time)| time <= at(second)));
    assert!(run.monitor.engine().health().iter().all(|it| it.late == 0));
}

#[test]
fn every_station_an_hour_ahead_for_fifteen_seconds_is_only_a_gap() {
    let (rig, data) = network();
    assert_goes_on(&Run::new(
        &rig,
        misdated(&data, 10, 3600.0, 100.0..115.0),
        END_S,
    ));
}

#[test]
fn a_wrong_minority_does_not_take_over_while_the_others_are_cut_off() {
    let (rig, data) = network();
    let mut records = misdated(&data, 3, 3600.0, 20.0..1e9);
    for (due_s, record) in &mut records {
        if !is_among_first(3, record) && (100.0..220.0).contains(due_s) {
            *due_s = 220.0;
        }
    }
    assert_goes_on(&Run::new(&rig, records, END_S));
}

#[test]
fn a_wrong_minority_that_is_heard_first_does_not_set_the_time() {
    let (rig, data) = network();
    for offset_s in [3600.0, -3600.0] {
        let mut records = misdated(&data, 3, offset_s, 0.0..1e9);
        for (due_s, _) in records.iter_mut().filter(|(_, it)| !is_among_first(3, it)) {
            *due_s = due_s.max(20.0);
        }
        assert_goes_on(&Run::new(&rig, records, END_S));
    }
}

#[test]
fn a_time_that_was_wrong_goes_back_to_that_of_most_stations() {
    let (rig, data) = network();
    // Every clock is wrong for a while, or the wrong minority is alone for longer than the wait.
    let all_wrong = misdated(&data, 10, 3600.0, 0.0..100.0);
    let mut alone = misdated(&data, 3, 3600.0, 0.0..1e9);
    alone.retain(|(due_s, it)| is_among_first(3, it) || *due_s > 100.0);
    for records in [all_wrong, alone] {
        let run = Run::new(&rig, records, END_S);
        let mut events = run.log.current();
        events.retain(|event| event.time < at(END_S.into()));
        assert_found(&events, &quakes()[2..]);
        assert!((at(250.0)..at(END_S.into())).contains(&run.position.unwrap()));
    }
}

#[test]
fn the_data_after_a_gap_of_the_whole_network_is_kept() {
    let (rig, data) = network();
    let data = without(&data, [90.0, 220.0], |_| true);
    // The gap takes its time as an outage does, or none as in a replay.
    for skipped_s in [0.0, 130.0] {
        let mut records = punctual(&data, RECORD_S);
        let count = records.len();
        for (due_s, _) in records.iter_mut().filter(|(due_s, _)| *due_s > 200.0) {
            *due_s -= skipped_s;
        }
        let run = Run::new(&rig, records, END_S);
        let [first, _, last] = quakes();
        assert_found(&run.log.current(), &[first, last]);
        assert_eq!(run.archived.len(), count);
    }
}

#[test]
fn it_is_ready_only_while_enough_stations_send() {
    let (rig, data) = network();
    let alive = |count| {
        let data = without(&data, [100.0, 200.0], |it| !is_among_first(count, it));
        Run::new(&rig, punctual(&data, RECORD_S), END_S)
    };
    let three = alive(3);
    assert_goes_on(&three);
    assert!(three.unready_s.is_empty());
    // Each limit is the wait of 30 s and a few records after the change.
    let two = alive(2).unready_s;
    assert!((100.0..140.0).contains(&two[0]), "{two:?}");
    assert!((200.0..240.0).contains(&two[two.len() - 1]), "{two:?}");
}
