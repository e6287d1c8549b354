//! Seeded faults between a small network and a monitor, on virtual time.
//!
//! Records go through the miniSEED decoder, the progress tracker, the monitor and the event
//! tracker. Late ones also go through a rescan of an archive in memory. A scan of exactly the
//! records that arrived shows which earthquakes could be found. Any event far from an earthquake is
//! a false alarm, and those must stay within the configured rate.

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::{ChannelId, DAY_S, Event, Offset, Segment, Status, Time};
use aftermatch_engine::simulate::{Quake, Scenario};
use aftermatch_engine::testing::LIVE;
use aftermatch_engine::testing::rig::{self, Log, Rig, at, is_at, quake};
use aftermatch_engine::{Engine, EventTracker, Setup};
use aftermatch_formats::waveform::miniseed::{self, Payload};
use fastrand::Rng;
use rayon::prelude::*;

use crate::backfill::{Records, Rescanner};
use crate::channel_selection::ChannelSelection;
use crate::config::Settings;
use crate::daemon::monitor::Monitor;
use crate::daemon::progress::ProgressTracker;
use crate::daemon::resume::SavedState;

/// `AFTERMATCH_SCENARIOS` asks for more.
const SCENARIOS: u64 = 200;
const DURATION_S: f64 = 240.0;
const RECORD_S: f64 = 4.0;
const WAIT_S: f64 = 10.0;
/// Everything has arrived by then, and the monitor has given up waiting.
const END_S: u32 = 400;
/// An event this near in time to an earthquake counts as a detection of it, and any other event is
/// a false alarm. The earthquakes are at least 17 s apart, so no event counts for two.
const SAME_EVENT_S: f64 = 8.0;

/// A record, and when it arrives.
#[derive(Clone)]
struct Packet {
    due_s: f64,
    segment: Segment,
    /// A byte to spoil, as a share of the record's length, and the bits to flip.
    damage: Option<(f64, u8)>,
}

struct World {
    settings: Settings,
    setup: Arc<Setup>,
    quakes: Vec<Quake>,
    records: Vec<Segment>,
}

impl World {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let rig = Rig::new(Scenario::ring(seed, 5, 8.0..20.0, 50.0));
        let rig = rig
            .template(Offset::zeros())
            .template(Offset::new(0.4, 0.0, 0.0));
        let rig = rig
            .set(&format!("source.max_wait_s={WAIT_S}"))
            .set("templates.vertical_only=true");
        let rig = rig.set("grid={radius_km = 0.4, step_km = 0.2, depth_radius_km = 0.0}");
        let earthquake = |i| {
            quake(
                30.0 + 32.0 * f64::from(i) + 15.0 * rng.f64(),
                0.4 * rng.f64(),
                1.0 + rng.f64(),
            )
        };
        let quakes: Vec<_> = (0..6).map(earthquake).collect();
        let mut data = rig.data(&quakes, DURATION_S);
        data.retain(|segment| segment.channel.is_vertical());
        Self {
            settings: Settings::parse("", "the rig", &rig.overrides).unwrap(),
            setup: Arc::clone(rig.engine(LIVE).setup()),
            quakes,
            records: rig::packets(&data, RECORD_S),
        }
    }

    /// The packets in the order of their arrival, after a few faults of any kinds.
    fn disturb(&self, rng: &mut Rng, faults: &mut Vec<String>) -> Vec<Packet> {
        let punctual = |segment: &Segment| Packet {
            due_s: segment.end().seconds_since(at(0.0)),
            segment: segment.clone(),
            damage: None,
        };
        let mut packets: Vec<_> = self.records.iter().map(punctual).collect();
        for _ in 0..rng.u8(1..=5) {
            let (kind, length_s) = (rng.u8(0..9), 5.0 + 55.0 * rng.f64());
            let from_s = DURATION_S * rng.f64();
            let station = &self.records[rng.usize(..5)].channel;
            let step_s = [-2.0, -0.3, 0.7, 3.0, 1e8][rng.usize(..5)];
            faults.push(format!(
                "{kind} at {from_s:.0} s for {length_s:.0} s ({station}, {step_s} s)"
            ));
            let mut disturbed = Vec::new();
            for mut packet in packets {
                let is_now = (from_s..from_s + length_s).contains(&packet.due_s);
                let is_here = is_now && packet.segment.channel == *station;
                let just_before = (from_s - 12.0..from_s).contains(&packet.due_s);
                let reconnected = Packet {
                    due_s: from_s + length_s,
                    ..packet.clone()
                };
                match kind {
                    // Loss: here and there, and a station's outage.
                    0 if rng.f64() < 0.05 => continue,
                    1 if is_here => continue,
                    // Duplication, and reordering.
                    2 if rng.f64() < 0.3 => disturbed.push(Packet {
                        due_s: packet.due_s + 30.0 * rng.f64(),
                        ..packet.clone()
                    }),
                    3 => packet.due_s += 8.0 * rng.f64(),
                    // A stall of one station, and a disconnection with a repeat of the last records.
                    4 if is_here => packet = reconnected,
                    5 if is_now => packet = reconnected,
                    5 if just_before => disturbed.push(reconnected),
                    // A clock that steps and returns.
                    6 if is_here => {
                        packet.segment.start = packet.segment.start.plus_seconds(step_s)
                    }
                    // Corrupt bytes, anywhere and in the header.
                    7 if rng.f64() < 0.05 => packet.damage = Some((rng.f64(), rng.u8(1..))),
                    8 if rng.f64() < 0.05 => packet.damage = Some((rng.f64() / 8.0, rng.u8(1..))),
                    _ => {}
                }
                disturbed.push(packet);
            }
            packets = disturbed;
        }
        packets.sort_by(|a, b| a.due_s.total_cmp(&b.due_s));
        packets
    }
}

/// What the decoder makes of the packet's bytes.
fn receive(packet: &Packet) -> Vec<Segment> {
    let mut records = miniseed::encode(&packet.segment, 512).unwrap();
    if let Some((share, bits)) = packet.damage {
        records[0][(share * 512.0) as usize] ^= bits;
    }
    let decoded = records
        .iter()
        .filter_map(|bytes| match miniseed::decode(bytes) {
            Ok(Payload::Samples(segment)) => Some(segment),
            _ => None,
        });
    decoded.collect()
}

#[derive(Default)]
struct Archive(BTreeMap<(ChannelId, Time), Segment>);

impl Records for Archive {
    fn channels(&self) -> Vec<ChannelId> {
        let channels = self.0.values().map(|it| it.channel.clone());
        channels
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect()
    }

    fn read(&self, channel: &ChannelId, span: Range<Time>) -> anyhow::Result<Vec<Segment>> {
        let own = self.0.values().filter(|it| it.channel == *channel);
        Ok(own
            .filter(|it| it.start < span.end && it.end() > span.start)
            .cloned()
            .collect())
    }
}

/// The parts of a monitor that a restart loses.
struct Process {
    progress_tracker: ProgressTracker<Segment>,
    monitor: Monitor,
    tracker: EventTracker,
}

impl Process {
    fn new(
        World {
            settings, setup, ..
        }: &World,
        position: Option<Time>,
        log: &Log,
    ) -> Self {
        let mut preliminary = log.current();
        preliminary.retain(|event| event.status == Status::Preliminary);
        let saved = position.map(|position| SavedState {
            position,
            preliminary,
        });
        let monitor = Monitor::new(Engine::new(Arc::clone(setup)), settings, saved);
        let selection = ChannelSelection::new(settings, &setup.network, &setup.channel_index);
        Self {
            progress_tracker: ProgressTracker::new(selection, WAIT_S, monitor.since()),
            monitor,
            tracker: EventTracker::new(&setup.config),
        }
    }
}

/// The catalogue that a monitor ends with, and what it received.
fn monitor(world: &World, packets: Vec<Packet>, restart_s: Option<u32>) -> (Vec<Event>, Archive) {
    let (mut log, mut archive, mut position) = (Log::default(), Archive::default(), None);
    let (mut process, mut packets) = (
        Process::new(world, None, &log),
        packets.into_iter().peekable(),
    );
    let mut late: Vec<Time> = Vec::new();
    for second in (0..END_S).step_by(2) {
        let now = Duration::from_secs(second.into());
        let mut arrived = Vec::new();
        if restart_s == Some(second) {
            process = Process::new(world, position, &log);
            arrived.extend(archive.0.values().cloned());
            arrived.sort_by_key(|segment| segment.start);
        }
        while let Some(packet) = packets.next_if(|it| it.due_s <= second.into()) {
            arrived.extend(receive(&packet));
        }
        let tracker = &mut process.progress_tracker;
        let passed: Vec<_> = arrived
            .into_iter()
            .flat_map(|it| tracker.handle_record(it, now))
            .collect();
        let (released, tick) = tracker.poll(now);
        for segment in passed.into_iter().chain(released) {
            let key = (segment.channel.clone(), segment.start);
            let times = [segment.start, segment.end()];
            let is_new = !archive.0.contains_key(&key);
            archive.0.entry(key).or_insert_with(|| segment.clone());
            if process.monitor.handle_record(segment, now) && is_new {
                late.extend(times);
            }
        }
        if let Some(tick) = tick {
            process
                .monitor
                .handle_progress(tick.progress, tick.is_stalled.then(Vec::new));
        }
        while let Some(commit) = process.monitor.poll(at(1e4)) {
            position = commit.position.or(position);
            let Ok((changes, _)) = process.tracker.record(commit.report, &log);
            log.0.extend(changes);
        }
    }
    if let Some((&first, &last)) = late.iter().min().zip(late.iter().max()) {
        let span_s = process.monitor.engine().span_s();
        let times =
            first.plus_seconds(-span_s.end).max(at(-60.0))..last.plus_seconds(-span_s.start);
        search_again(&world.setup, times, &archive, &mut log);
    }
    (log.current(), archive)
}

fn search_again(setup: &Setup, times: Range<Time>, archive: &Archive, log: &mut Log) {
    let all: HashSet<_> = setup.masters.iter().map(|it| it.id()).collect();
    let (mut rescanner, mut merge) =
        Rescanner::new(setup, &all, times, |_| Ok(log.current()), archive).unwrap();
    while let Some(finals) = rescanner
        .read(archive)
        .map(|()| rescanner.search())
        .unwrap()
    {
        let Ok(changes) = merge.record(finals, log);
        log.0.extend(changes);
    }
    let Ok(changes) = merge.finish(true, log);
    log.0.extend(changes);
}

/// What a scenario without a miss or a duplicate gave.
#[derive(Clone)]
struct Outcome {
    /// How many earthquakes had the data to be found.
    found: usize,
    /// The origin times of the events that belong to no earthquake.
    false_alarms: Vec<Time>,
}

/// Runs one scenario. The error describes a miss, a duplicate or an event left preliminary.
fn run(world: &World, seed: u64) -> Result<Outcome, String> {
    let mut rng = Rng::with_seed(seed);
    let mut faults = Vec::new();
    let packets = world.disturb(&mut rng, &mut faults);
    let restart_s = (rng.f64() < 0.25).then(|| 2 * rng.u32(10..120));
    let (events, archive) = monitor(world, packets, restart_s);
    let received: Vec<_> = archive.0.into_values().collect();
    let mut scanner = Engine::new(Arc::new(world.setup.part(|_| true)));
    received
        .into_iter()
        .for_each(|segment| _ = scanner.handle_record(segment));
    let findable = rig::finish(&mut scanner, Vec::new());

    let reported: Vec<_> = events
        .iter()
        .map(|it| {
            (
                it.time.seconds_since(at(0.0)),
                it.cc,
                it.stations,
                it.status,
            )
        })
        .collect();
    let fail = |what: &str, seconds: f64| {
        Err(format!(
            "seed {seed}: {what} at {seconds:.1} s in {reported:?}; faults {faults:?}, restart {restart_s:?}"
        ))
    };
    // A match within 10 % of its threshold may fall either way, as the noise statistics differ.
    let is_clear = |event: &&Event| Some(event.cc / 1.1) > event.threshold_cc;
    let is_near =
        |event: &Event, quake: &Quake| event.time.seconds_since(quake.time).abs() < SAME_EVENT_S;
    let mut found = 0;
    for quake in &world.quakes {
        let seconds = quake.time.seconds_since(at(0.0));
        let had_data = findable
            .iter()
            .filter(is_clear)
            .any(|event| is_at(event, quake));
        let own = events.iter().filter(|event| is_near(event, quake));
        match own.collect::<Vec<_>>()[..] {
            [_, _, ..] => return fail("a duplicate", seconds),
            [event] if had_data && is_at(event, quake) => found += 1,
            _ if had_data => return fail("a miss", seconds),
            _ => {}
        }
    }
    let false_alarms = events
        .iter()
        .filter(|event| !world.quakes.iter().any(|quake| is_near(event, quake)))
        .map(|event| event.time)
        .collect();
    match events.iter().find(|event| event.status != Status::Final) {
        Some(event) => fail(
            "an event left preliminary",
            event.time.seconds_since(at(0.0)),
        ),
        None => Ok(Outcome {
            found,
            false_alarms,
        }),
    }
}

#[test]
#[ignore = "takes long"]
fn two_hundred_disturbed_streams_give_each_findable_earthquake_once() {
    let asked = std::env::var("AFTERMATCH_SCENARIOS").map(|it| it.parse().unwrap());
    let scenarios = asked.unwrap_or(SCENARIOS).max(SCENARIOS);
    let worlds: Vec<_> = (0..5).map(World::new).collect();
    let outcome = |seed: u64| run(&worlds[seed as usize % worlds.len()], seed);
    // A pool of its own, or the other tests would wait for all of these.
    let pool = rayon::ThreadPoolBuilder::new().build().unwrap();
    let outcomes: Vec<_> = pool.install(|| (0..scenarios).into_par_iter().map(outcome).collect());
    let failures: Vec<_> = outcomes.iter().filter_map(|it| it.clone().err()).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
    let outcomes: Vec<Outcome> = outcomes.into_iter().flatten().collect();

    // Scenarios of one world share its noise, so a false alarm that recurs in them counts once.
    let mut false_alarms: Vec<(usize, f64, usize)> = Vec::new();
    for (seed, outcome) in outcomes.iter().enumerate() {
        let world = seed % worlds.len();
        for time in &outcome.false_alarms {
            let seconds = time.seconds_since(at(0.0));
            let is_repeat = false_alarms.iter().any(|&(other_world, other_s, _)| {
                other_world == world && (other_s - seconds).abs() < 1.0
            });
            if !is_repeat {
                false_alarms.push((world, seconds, seed));
            }
        }
    }
    // The thresholds aim at one false alarm a day by default, and 200 scenarios last 0.56 days. The
    // count is Poisson, so the limit is its mean plus three standard deviations, rounded up. That
    // is 3 for 200 scenarios, which chance exceeds less than once in 300 sets of seeds.
    let days = scenarios as f64 * DURATION_S / DAY_S;
    let expected = worlds[0].settings.detection.false_alarms_per_day * days;
    let allowed = (expected + 3.0 * expected.sqrt()).ceil() as usize;
    println!("{} false alarms, of {allowed} allowed", false_alarms.len());
    assert!(
        false_alarms.len() <= allowed,
        "too many false alarms, each as (world, seconds, seed): {false_alarms:?}"
    );

    let found: usize = outcomes.iter().map(|outcome| outcome.found).sum();
    let all = 6 * scenarios as usize;
    println!("{found} of {all} earthquakes had the data to be found");
    assert!(
        found > all * 3 / 4,
        "the faults leave too little to test: {found}"
    );
}
