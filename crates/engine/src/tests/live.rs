//! The engine, the network's clock and the event tracker together, as the live monitor runs them.

use std::time::Duration;

use aftermatch_core::{Action, ChannelState, Phase, Segment, Status, Time};

use crate::EngineMode;
use crate::testing::LIVE;
use crate::testing::rig::*;
use crate::{Engine, EventTracker, NetworkClock, Report};

const WAIT_S: f64 = 10.0;

struct Monitor {
    engine: Engine,
    clock: NetworkClock,
    tracker: EventTracker,
    log: Log,
    /// When each change of the log was made, in seconds from the start.
    told_s: Vec<f64>,
}

impl Monitor {
    fn new(rig: &Rig) -> Self {
        let engine = rig
            .clone()
            .set(&format!("source.max_wait_s={WAIT_S}"))
            .engine(LIVE);
        let clock = NetworkClock::new(3, Duration::from_secs_f64(WAIT_S));
        Self {
            tracker: EventTracker::new(&engine.setup().config),
            engine,
            clock,
            log: Log::default(),
            told_s: vec![],
        }
    }

    /// Delivers each packet at its time, and looks at the clock every second until `until_s`.
    fn run(&mut self, mut packets: Vec<(f64, Segment)>, seconds: std::ops::Range<u32>) {
        for second in seconds {
            let now = Duration::from_secs(second.into());
            for (_, packet) in packets.extract_if(.., |(due_s, _)| *due_s <= second.into()) {
                self.clock
                    .handle_record(&packet.channel.station, packet.end(), now);
                self.engine.handle_record(packet);
            }
            if let Some(progress) = self.clock.poll_progress(now) {
                self.engine.handle_progress(progress);
            }
            while let Some(report) = self.engine.poll() {
                self.record(report, second);
            }
        }
    }

    fn record(&mut self, report: Report, second: u32) {
        let Ok((changes, _)) = self.tracker.record(report, &self.log);
        self.log.0.extend(changes);
        self.told_s.resize(self.log.0.len(), second.into());
    }
}

/// One-second packets, each due as it ends plus its `delay_s`.
fn on_time(data: &[Segment], delay_s: impl Fn(&Segment) -> f64) -> Vec<(f64, Segment)> {
    let timed = |packet: Segment| {
        (
            packet.end().seconds_since(at(0.0)) + delay_s(&packet),
            packet,
        )
    };
    packets(data, 1.0).into_iter().map(timed).collect()
}

#[test]
fn a_strong_event_is_told_before_its_far_stations_have_it_and_keeps_its_id() {
    let (rig, quakes) = (Rig::local(), [quake(70.0, 0.2, 1.5)]);
    let data = rig.data(&quakes, 110.0);
    let mut monitor = Monitor::new(&rig);
    monitor.run(on_time(&data, |_| 0.0), 0..110);

    let arrivals = rig
        .scenario
        .stations
        .iter()
        .map(|s| rig.scenario.arrival(&quakes[0], s, Phase::S));
    assert!(
        at(monitor.told_s[0]) < arrivals.max().unwrap(),
        "{:?}",
        monitor.told_s
    );
    let log = &monitor.log.0;
    assert_eq!(
        (log[0].action, log[0].event.status),
        (Action::Create, Status::Preliminary)
    );
    assert!(
        log.iter()
            .zip(1..)
            .all(|(c, revision)| (&c.event.id, c.event.revision) == (&log[0].event.id, revision))
    );
    assert_eq!(log.last().unwrap().event.status, Status::Final);
    assert_eq!(log.last().unwrap().waveforms.len(), 30);
    assert_same(&monitor.log.current(), &rig.scan(&data));
}

#[test]
fn a_dead_station_delays_the_final_word_by_the_wait_and_the_first_not_at_all() {
    let (rig, quakes) = (Rig::local(), [quake(70.0, 0.0, 1.5)]);
    let data = rig.data(&quakes, 130.0);
    let [whole, lame] = [130.0, 60.0].map(|dies_s| {
        let mut monitor = Monitor::new(&rig);
        let data = without(&data, [dies_s, 130.0], |segment| {
            segment.channel.station.code == "S010"
        });
        monitor.run(on_time(&data, |_| 0.0), 0..130);
        assert_found(&monitor.log.current(), &quakes);
        monitor
    });
    assert!(lame.told_s[0] <= whole.told_s[0] + 1.0);
    assert!(lame.told_s.last().unwrap() - whole.told_s.last().unwrap() <= WAIT_S + 2.0);
    let silent = lame
        .engine
        .health()
        .into_iter()
        .filter(|health| health.state == ChannelState::Silent);
    assert_eq!(silent.count(), 3);
}

#[test]
fn an_event_becomes_final_when_the_stream_stops_just_after_its_last_window() {
    for_each_method(|rig| {
        let quakes = [quake(60.0, 0.0, 1.0)];
        let arrivals = rig
            .scenario
            .stations
            .iter()
            .map(|s| rig.scenario.arrival(&quakes[0], s, Phase::S));
        let end_s = (arrivals.max().unwrap().seconds_since(at(0.0)) + 3.5).ceil();
        let data = rig.data(&quakes, 120.0);
        let (before, after): (Vec<_>, Vec<_>) = on_time(&data, |_| 0.0)
            .into_iter()
            .partition(|p| p.0 <= end_s);
        let mut monitor = Monitor::new(&rig);
        monitor.run(before, 0..85);
        assert!(monitor.clock.has_stalled(Duration::from_secs(85)));
        monitor.record(monitor.engine.flush(Vec::new()), 85);
        let forced = monitor.log.current();
        assert_found(&forced, &quakes);
        assert_eq!((forced[0].status, forced[0].stations), (Status::Final, 10));

        // The link was only down, and the rest comes after all.
        monitor.run(after, 200..202);
        assert_same(&monitor.log.current(), &rig.scan(&data));
        assert_eq!(monitor.log.current()[0].id, forced[0].id);
    });
}

#[test]
fn a_clock_that_steps_back_or_leaps_years_ahead_affects_its_own_channel_alone() {
    let (rig, quakes) = (Rig::local(), [quake(70.0, 0.0, 1.0)]);
    let mut packets = on_time(&rig.data(&quakes, 130.0), |_| 0.0);
    for (due_s, packet) in &mut packets {
        match (packet.channel.to_string().as_str(), *due_s) {
            ("XX.S001..HHZ", 40.0..) => packet.start = packet.start.plus_seconds(-2.0),
            ("XX.S002..HHZ" | "XX.S003..HHE", 50.0) => {
                packet.start = packet.start.plus_seconds(1e8)
            }
            _ => {}
        }
    }
    let mut monitor = Monitor::new(&rig);
    monitor.run(packets, 0..130);
    let events = monitor.log.current();
    assert_found(&events, &quakes);
    assert_eq!((events[0].status, events[0].stations), (Status::Final, 10));
    let health = monitor.engine.health();
    assert!(
        health
            .iter()
            .all(|health| health.state == ChannelState::Live && health.late == 0)
    );
    assert_eq!(health.iter().map(|health| health.gaps).sum::<u64>(), 2);
}

#[test]
fn a_second_scan_of_the_same_data_changes_nothing() {
    let rig = Rig::local();
    let data = rig.data(&[quake(50.0, 0.0, 2.0), quake(52.0, 0.1, 1.5)], 80.0);
    let mut log = Log::default();
    for _ in 0..2 {
        let mut engine = rig.engine(EngineMode::Files);
        let mut tracker = EventTracker::new(&engine.setup().config);
        for segment in &data {
            engine.handle_record(segment.clone());
        }
        for report in engine.finish() {
            let Ok((changes, _)) = tracker.record(report, &log);
            log.0.extend(changes);
        }
        assert_eq!(log.0.len(), 2);
    }
}

#[test]
fn a_preliminary_event_that_is_not_confirmed_is_deleted() {
    let mut monitor = Monitor::new(&Rig::local());
    let draft = aftermatch_core::Event {
        status: Status::Preliminary,
        ..aftermatch_core::Event::example("", at(50.0))
    };
    let report = |preview, settled: Time| Report {
        finals: vec![],
        preview,
        settled,
        is_flushed: false,
    };
    monitor.record(report(Some(vec![draft]), at(40.0)), 0);
    monitor.record(report(None, at(49.0)), 1);
    monitor.record(report(None, at(51.0)), 2);
    let told: Vec<_> = monitor
        .log
        .0
        .iter()
        .map(|change| (change.action, change.event.revision))
        .collect();
    assert_eq!(
        (told, monitor.told_s),
        (
            vec![(Action::Create, 1), (Action::Delete, 2)],
            vec![0.0, 2.0]
        )
    );
}

#[test]
fn a_pause_leaves_an_incomplete_event_preliminary_and_changes_no_final_one() {
    let rig = Rig::local();
    let quakes = [quake(60.0, 0.0, 1.0), quake(72.0, 0.2, 2.0)];
    let data = rig.data(&quakes, 130.0);
    let (before, after): (Vec<_>, Vec<_>) = on_time(&data, |_| 0.0)
        .into_iter()
        .partition(|it| it.0 <= 79.0);
    let mut monitor = Monitor::new(&rig);
    monitor.run(before, 0..85);
    monitor.record(monitor.engine.flush(Vec::new()), 85);
    let paused = monitor.log.current();
    assert_found(&paused, &quakes);
    assert_eq!(
        [paused[0].status, paused[1].status],
        [Status::Final, Status::Preliminary]
    );

    monitor.run(after, 200..202);
    let resumed = monitor.log.current();
    assert_eq!(resumed[0], paused[0]);
    assert_eq!(
        (&resumed[1].id, resumed[1].status),
        (&paused[1].id, Status::Final)
    );
    assert_same(&resumed, &rig.scan(&data));
}

#[test]
fn two_preliminary_events_for_one_earthquake_are_merged_under_the_first_id() {
    let mut monitor = Monitor::new(&Rig::local());
    let draft = |seconds| aftermatch_core::Event {
        status: Status::Preliminary,
        ..aftermatch_core::Event::example("", at(seconds))
    };
    let previews = [vec![draft(48.0)], vec![draft(48.0), draft(50.0)]];
    let previews = previews
        .into_iter()
        .chain(std::iter::repeat(vec![draft(50.0)]));
    for (second, preview) in (0..8).zip(previews) {
        let report = Report {
            finals: vec![],
            preview: Some(preview),
            settled: at(second.into()),
            is_flushed: false,
        };
        monitor.record(report, second);
    }
    let first_id = &monitor.log.0[0].event.id;
    let current = monitor.log.current();
    assert_eq!(
        (current.len(), &current[0].id, current[0].time),
        (1, first_id, at(50.0))
    );
    let deleted = monitor
        .log
        .0
        .iter()
        .find(|it| it.action == Action::Delete)
        .unwrap();
    assert_eq!(deleted.event.merged_into.as_ref(), Some(first_id));
}

#[test]
fn a_second_solution_of_a_published_event_is_held_back_and_another_earthquake_is_not() {
    let mut monitor = Monitor::new(&Rig::local());
    let draft = |&seconds: &f64| aftermatch_core::Event {
        status: Status::Preliminary,
        ..aftermatch_core::Event::example("", at(seconds))
    };
    for (second, times) in (0..).zip([&[50.0][..], &[50.0, 50.1, 58.0]]) {
        let preview = Some(times.iter().map(draft).collect());
        let report = Report {
            finals: vec![],
            preview,
            settled: at(0.0),
            is_flushed: false,
        };
        monitor.record(report, second);
    }
    let times: Vec<_> = monitor.log.current().iter().map(|it| it.time).collect();
    assert_eq!(times, [at(50.0), at(58.0)]);
}
