//! Tests of the parts of the daemon that do no I/O, on virtual time.

mod chaos;
mod clocks;
mod dead_channels;

mod virtual_run;

use std::ops::Range;
use std::time::Duration;

use aftermatch_core::{Aliases, Event, Network, Offset, Segment, Status, Time};
use aftermatch_engine::signal::Preprocessor;
use aftermatch_engine::simulate::{Quake, Scenario};
use aftermatch_engine::templates::{Bank, Preparer};
use aftermatch_engine::testing::LIVE;
use aftermatch_engine::{Detection, Engine, Progress, Report};

use super::monitor::Monitor;
use super::progress::ProgressTracker;
use super::resume::{Commit, Resume, SavedState};
use super::status::{ChannelLog, LogLine};
use crate::channel_selection::ChannelSelection;
use crate::config::Settings;

const MEMORY_S: f64 = 700.0;
const YEAR_S: f64 = 3.2e7;

fn at(seconds: f64) -> Time {
    Scenario::START.plus_seconds(seconds)
}

fn wall() -> Time {
    at(1e5)
}

fn resumed_at(position_s: f64, preliminary_s: &[f64]) -> Resume {
    let preliminary = preliminary_s.iter().map(|&seconds| Event {
        status: Status::Preliminary,
        ..Event::example("draft", at(seconds))
    });
    let saved = SavedState {
        position: at(position_s),
        preliminary: preliminary.collect(),
    };
    Resume::new(Some(saved), MEMORY_S)
}

/// Has a final and a preliminary event at each of `events_s`.
fn report(events_s: &[f64], settled_s: f64) -> Report {
    let events = || events_s.iter().map(|&s| Event::example("", at(s)));
    let found = |event| Detection {
        event,
        waveforms: Vec::new(),
    };
    Report {
        finals: events().map(found).collect(),
        preview: Some(events().collect()),
        settled: at(settled_s),
        is_flushed: false,
    }
}

fn finals(commit: &Commit) -> Vec<Time> {
    let finals = commit.report.finals.iter();
    finals.map(|found| found.event.time).collect()
}

#[test]
fn the_first_data_saves_a_position_before_itself() {
    let mut resume = Resume::new(None, MEMORY_S);
    assert_eq!(resume.since(), None);
    let position = resume.begin(at(0.0), at(5.0), wall()).position.unwrap();
    assert!((at(-600.0)..at(-30.0)).contains(&position));
}

#[test]
fn a_restart_refills_its_memory_and_repeats_nothing_committed() {
    let mut resume = resumed_at(1000.0, &[1010.0]);
    assert_eq!(resume.since(), Some(at(300.0)));
    let opening = resume.begin(at(298.0), at(305.0), wall());
    assert_eq!((finals(&opening), opening.position), (vec![], None));

    let refilling = resume.filter_report(report(&[999.0, 1000.0], 990.0), wall());
    assert_eq!(finals(&refilling), [at(1000.0)]);
    assert_eq!(refilling.report.preview.unwrap().len(), 1);
    assert_eq!(refilling.position, None);
    let beyond = resume.filter_report(report(&[1010.0], 1001.0), wall());
    assert_eq!(beyond.position, Some(at(1001.0)));
}

#[test]
fn neither_a_stall_nor_a_wrong_clock_throws_the_position_ahead() {
    let mut resume = resumed_at(1000.0, &[]);
    let flushed = Report {
        is_flushed: true,
        ..report(&[1020.0], 1100.0)
    };
    assert_eq!(resume.filter_report(flushed, wall()).position, None);
    assert_eq!(
        resume.filter_report(report(&[], YEAR_S), wall()).position,
        None
    );
    let next = resume.filter_report(report(&[], 1050.0), wall());
    assert_eq!(next.position, Some(at(1050.0)));
}

#[test]
fn a_stream_years_before_the_position_is_monitored_afresh() {
    let mut resume = resumed_at(3.0 * YEAR_S, &[3.0 * YEAR_S + 5.0]);
    let opening = resume.begin(at(0.0), at(5.0), wall());
    assert_eq!(finals(&opening), [at(3.0 * YEAR_S + 5.0)]);
    assert!(opening.position.is_some_and(|position| position < at(0.0)));
    let next = resume.filter_report(report(&[20.0], 10.0), wall());
    assert_eq!(finals(&next), [at(20.0)]);
}

#[test]
fn a_preliminary_event_whose_data_no_server_has_kept_becomes_final() {
    let opening = resumed_at(1000.0, &[1010.0, 1030.0]).begin(at(1020.0), at(1025.0), wall());
    assert_eq!(finals(&opening), [at(1010.0)]);
    assert_eq!(opening.report.finals[0].event.status, Status::Final);
}

/// A monitor of four stations, fed a packet a second, with an earthquake at 100 s.
struct Rig {
    scenario: Scenario,
    monitor: Monitor,
    progress_tracker: ProgressTracker<Segment>,
}

impl Rig {
    fn new(aliases: Aliases) -> Self {
        let scenario = Scenario {
            quakes: vec![Quake::at(100.0, Offset::new(0.1, 0.0, 0.0), 1.5)],
            ..Scenario::ring(1, 4, 8.0..20.0, 50.0)
        };
        let network = Network {
            inventory: scenario.inventory(),
            model: scenario.model.clone(),
            aliases,
        };
        let settings = Settings::default();
        let preprocessor = Preprocessor::new(&settings.processing);
        let known = scenario.recording(&Quake::at(-3600.0, Offset::zeros(), 2.5), "known");
        let preparer = Preparer::new(&settings.templates, &preprocessor, &network);
        let mut bank = Bank::default();
        bank.push(preparer.prepare(&known, &mut Vec::new()).unwrap());
        let selection = ChannelSelection::new(&settings, &network, &bank.channel_index);
        let engine = Engine::with_bank(&settings.engine_config(), &network, bank, LIVE);
        Self {
            scenario,
            monitor: Monitor::new(engine, &settings, None),
            progress_tracker: ProgressTracker::new(selection, settings.source.max_wait_s, None),
        }
    }

    /// One turn at the end of each second, with what `deliver` makes of that second's packets.
    fn pass(
        &mut self,
        seconds: Range<u32>,
        deliver: impl Fn(Segment) -> Option<Segment>,
    ) -> Vec<Commit> {
        let mut commits = Vec::new();
        for second in seconds.map(f64::from) {
            let now = Duration::from_secs_f64(second + 1.0);
            let packets = self.scenario.waveforms(at(second), at(second + 1.0));
            for packet in packets.into_iter().filter_map(&deliver) {
                for record in self.progress_tracker.handle_record(packet, now) {
                    self.monitor.handle_record(record, now);
                }
            }
            let (released, tick) = self.progress_tracker.poll(now);
            for record in released {
                self.monitor.handle_record(record, now);
            }
            if let Some(tick) = tick {
                self.monitor
                    .handle_progress(tick.progress, tick.is_stalled.then(Vec::new));
            }
            commits.extend(std::iter::from_fn(|| self.monitor.poll(wall())));
        }
        commits
    }

    /// The second in which the earthquake's last window ends.
    fn last_second(&self) -> u32 {
        let picks = self
            .scenario
            .known_event(&self.scenario.quakes[0], "")
            .picks;
        let last = picks.iter().map(|pick| pick.time).max().unwrap();
        (last.seconds_since(at(0.0)) + Settings::default().templates.s_window_s[1]) as u32
    }
}

#[test]
fn each_stall_makes_events_final_once_and_saves_no_position() {
    let mut rig = Rig::new(Aliases::default());
    let end = rig.last_second() + 2;
    let flowing = rig.pass(0..end, Some);
    assert!(flowing.iter().all(|commit| finals(commit).is_empty()));

    let mut flushed = |seconds: Range<u32>, resumes: bool| {
        let mut commits = rig.pass(seconds, |packet| resumes.then_some(packet));
        commits.retain(|commit| commit.report.is_flushed);
        commits
    };
    let stall = flushed(end..end + 60, false);
    assert_eq!((stall.len(), stall[0].position), (1, None));
    assert!(finals(&stall[0])[0].seconds_since(at(100.0)).abs() < 0.1);
    assert_eq!(flushed(end + 60..end + 65, true).len(), 0);
    assert_eq!(flushed(end + 65..end + 130, false).len(), 1);
}

#[test]
fn latency_counts_from_the_first_copy_of_the_packet_that_completed_the_windows() {
    let mut rig = Rig::new(Aliases::default());
    let commits = rig.pass(0..170, Some);
    let found = commits.iter().find_map(|it| it.report.finals.first());
    let now = Duration::from_secs(170);
    for copy in rig.scenario.waveforms(at(100.0), at(120.0)) {
        rig.monitor.handle_record(copy, now);
    }
    let arrived = Duration::from_secs((rig.last_second() + 1).into());
    let latency = rig.monitor.latency(&found.unwrap().event, now);
    assert_eq!(latency, Some(now - arrived));
}

#[test]
fn a_renamed_channel_is_named_once_and_an_alias_joins_it() {
    let rename = |mut packet: Segment| {
        if packet.channel.to_string() == "XX.S001..HHZ" {
            packet.channel.code = "EHZ".into();
        }
        Some(packet)
    };
    let lines = |aliases| {
        let (mut rig, mut log) = (Rig::new(aliases), ChannelLog::default());
        rig.pass(0..40, rename);
        let lines = log.lines(&rig.monitor.engine().health());
        assert_eq!(log.lines(&rig.monitor.engine().health()), []);
        lines
    };
    let [
        LogLine::Info(_),
        LogLine::Warning(state),
        LogLine::Warning(advice),
    ] = &lines(Aliases::default())[..]
    else {
        panic!("expected a line for each state, and advice");
    };
    assert!(state.ends_with("so far: XX.S001..HHZ"), "{state}");
    let (_, alias) = advice.split_once("add ").unwrap();
    let alias = alias.strip_suffix(" to network.aliases").unwrap();
    let all_live = LogLine::Info("all 12 channels are live".into());
    assert_eq!(lines(toml::from_str(alias).unwrap()), [all_live]);
}

#[test]
fn a_backlog_is_taken_a_full_step_at_a_time() {
    let Rig {
        scenario,
        mut monitor,
        ..
    } = Rig::new(Aliases::default());
    let step_s = monitor.engine().step_s();
    for (span, is_full) in [([0.0, 0.9], false), ([0.9, 1.1], true)] {
        for packet in scenario.waveforms(at(span[0] * step_s), at(span[1] * step_s)) {
            monitor.handle_record(packet, Duration::ZERO);
        }
        assert_eq!(monitor.is_full(), is_full);
    }
    monitor.handle_progress(Progress::sorted(at(0.0)), None);
    assert!(!monitor.is_full());
}
