//! Components that stop while the rest of their station goes on.

use aftermatch_core::{Segment, Status};
use aftermatch_engine::testing::rig::{
    Rig, assert_found, assert_same, for_each_method, quake, without,
};

use super::virtual_run::{Run, punctual};

const END_S: u32 = 190;

fn is_east(segment: &Segment) -> bool {
    segment.channel.code.ends_with('E')
}

#[test]
fn a_dead_component_at_every_station_delays_first_messages_by_at_most_a_second() {
    let rig = Rig::local().set("grid.radius_km=0.5");
    let quakes = [quake(110.0, 0.1, 1.5)];
    let data = rig.data(&quakes, END_S.into());
    for record_s in [1.0, 4.0] {
        let whole = Run::new(&rig, punctual(&data, record_s), END_S);
        // It never arrives, has been waited for, is still waited for, or dies among the P waves.
        for dies_s in [0.0, 60.0, 100.0, 112.0] {
            let data = without(&data, [dies_s, 1e3], is_east);
            let run = Run::new(&rig, punctual(&data, record_s), END_S);
            let delay_s = run.created_s[0] - whole.created_s[0];
            println!("records of {record_s} s, dead from {dies_s} s: {delay_s} s later");
            assert!(delay_s <= 1.0);
            let events = run.log.current();
            assert_found(&events, &quakes);
            assert_eq!(events[0].status, Status::Final);
            assert_same(&events, &rig.scan(&data));
        }
    }
}

#[test]
fn a_component_that_is_only_late_still_counts_in_the_final_event() {
    for_each_method(|rig| {
        let rig = rig.set("grid.radius_km=0.5");
        let data = rig.data(&[quake(110.0, 0.1, 1.0)], END_S.into());
        let mut records = punctual(&data, 2.0);
        for (due_s, _) in records.iter_mut().filter(|(_, it)| is_east(it)) {
            *due_s = (*due_s / 20.0).ceil() * 20.0;
        }
        let events = Run::new(&rig, records, END_S).log.current();
        assert_eq!((events.len(), events[0].status), (1, Status::Final));
        assert_same(&events, &rig.scan(&data));
    });
}
