//! Faults that the metadata does not declare, found from the earthquakes.

use std::collections::BTreeMap;

use aftermatch_core::{ChannelFault, Event, Offset, Segment};

use crate::simulate::{Quake, Scenario};
use crate::testing::LIVE;
use crate::testing::reference::ReferenceSet;
use crate::testing::rig::*;
use crate::{Engine, EngineMode, Progress};

const SECONDS: f64 = 420.0;

fn rig() -> Rig {
    Rig::new(Scenario::ring(1, 6, 10.0..25.0, 100.0)).template(Offset::zeros())
}

/// They are unevenly spaced, so that no one offset joins them.
fn quakes() -> Vec<Quake> {
    let times = [
        70.0, 97.0, 131.0, 160.0, 198.0, 230.0, 271.0, 307.0, 352.0, 383.0,
    ];
    let nth = |(i, seconds)| quake(seconds, 0.0, 1.2 + 0.2 * (i % 4) as f64);
    times.into_iter().enumerate().map(nth).collect()
}

fn faults(engine: &Engine) -> BTreeMap<String, ChannelFault> {
    let channels = engine.health().into_iter();
    channels
        .filter_map(|it| Some((it.id.to_string(), it.fault?)))
        .collect()
}

/// The events, and the faults at the end. The first three channels are those of S001.
fn scan_with(damage: impl Fn(&mut [Segment])) -> (Vec<Event>, BTreeMap<String, ChannelFault>) {
    let rig = rig();
    let mut data = rig.data(&quakes(), SECONDS);
    damage(&mut data);
    let mut engine = rig.engine(EngineMode::Files);
    let events = scan(&mut engine, &data);
    assert_found(&events, &quakes());
    (events, faults(&engine))
}

fn uses(event: &Event, channel: &str) -> bool {
    let mut matches = event.picks.iter().flat_map(|pick| &pick.channels);
    matches.any(|it| it.channel.to_string() == channel)
}

fn delay(segments: &mut [Segment], seconds: f64) {
    for segment in segments {
        segment.start = segment.start.plus_seconds(seconds);
    }
}

fn scale(samples: &mut [f64], gain: f64) {
    samples.iter_mut().for_each(|sample| *sample *= gain);
}

#[test]
fn a_station_that_is_early_or_late_is_named_with_its_offset_and_left_out() {
    for seconds in [0.5, -1.0, 18.0, -60.0] {
        let (events, faults) = scan_with(|data| delay(&mut data[..3], seconds));
        assert_eq!(faults.len(), 3, "{seconds}: {faults:?}");
        let fault = faults["XX.S001..HHZ"];
        // Until the station is left out, the location takes up a little of a small offset.
        assert!(
            matches!(fault, ChannelFault::Clock { offset_s } if (offset_s - seconds).abs() < 0.05),
            "{seconds}: {fault:?}"
        );
        assert!(!uses(&events[9], "XX.S001..HHZ"));
    }
}

#[test]
fn a_reversed_channel_is_named_and_left_out() {
    let (events, faults) = scan_with(|data| scale(&mut data[2].samples, -1.0));
    assert_eq!(
        faults,
        [("XX.S001..HHZ".into(), ChannelFault::Reversed)].into()
    );
    assert!(!uses(&events[9], "XX.S001..HHZ") && uses(&events[9], "XX.S001..HHN"));
}

#[test]
fn a_reversed_station_is_not_taken_for_a_wrong_clock() {
    let reverse = |segment: &mut Segment| scale(&mut segment.samples, -1.0);
    let (_, faults) = scan_with(|data| data[..3].iter_mut().for_each(reverse));
    assert_eq!(
        Vec::from_iter(faults.into_values()),
        [ChannelFault::Reversed; 3]
    );
}

#[test]
fn a_changed_gain_is_named_with_its_ratio_and_left_out() {
    for gain in [0.25, 2.0, 10.0] {
        let (events, faults) = scan_with(|data| scale(&mut data[2].samples, gain));
        assert_eq!(faults.len(), 1, "{gain}: {faults:?}");
        let fault = faults["XX.S001..HHZ"];
        // Noise adds a few percent to each window.
        assert!(
            matches!(fault, ChannelFault::Gain { ratio } if (ratio / gain - 1.0).abs() < 0.1),
            "{gain}: {fault:?}"
        );
        assert!(!uses(&events[9], "XX.S001..HHZ"));
    }
}

#[test]
fn with_half_of_the_sensors_dead_even_the_first_event_has_its_size() {
    let (events, faults) = scan_with(|data| {
        let mut rng = fastrand::Rng::with_seed(1);
        for sample in data[..9].iter_mut().flat_map(|it| &mut it.samples) {
            *sample = f64::from(rng.i32(-3..=3));
        }
    });
    let is_dead = |fault: &ChannelFault| matches!(fault, ChannelFault::Dead { .. });
    assert!(
        faults.len() == 9 && faults.values().all(is_dead),
        "{faults:?}"
    );
    for (event, quake) in events.iter().zip(quakes()) {
        assert!(
            (event.magnitude.unwrap() - quake.magnitude).abs() < 0.05,
            "{event:?}"
        );
    }
}

#[test]
fn a_channel_that_is_put_right_comes_back_after_two_earthquakes() {
    let (events, faults) = scan_with(|data| scale(stretch(&mut data[2], 0.0, 260.0), -1.0));
    let used: Vec<_> = events[5..]
        .iter()
        .map(|it| uses(it, "XX.S001..HHZ"))
        .collect();
    assert_eq!(used, [false, false, false, true, true]);
    assert_eq!(faults, BTreeMap::new());
}

#[test]
fn a_clock_that_is_put_right_comes_back() {
    let (events, faults) = scan_with(|data| {
        for segment in &mut data[..3] {
            stretch(segment, 0.0, 260.0).rotate_right(500);
        }
    });
    assert!(!uses(&events[6], "XX.S001..HHZ") && uses(&events[9], "XX.S001..HHZ"));
    assert_eq!(faults, BTreeMap::new());
}

#[test]
fn short_live_packets_leave_out_a_late_station_from_the_same_event_as_a_scan() {
    let rig = rig();
    let mut data = rig.data(&quakes(), SECONDS);
    delay(&mut data[..3], 45.0);
    let mut engine = rig.engine(LIVE);
    let mut reports = Vec::new();
    for packet in packets(&data, 3.0) {
        engine.handle_progress(Progress::sorted(packet.start));
        reports.extend(std::iter::from_fn(|| engine.poll()));
        engine.handle_record(packet);
    }
    let events = finish(&mut engine, reports);
    assert!(!uses(&events[9], "XX.S001..HHZ"));
    assert_same(&events, &rig.scan(&data));
}

/// The events of `data`, and every fault that stood after any step.
fn scan_real(set: &ReferenceSet, data: &[Segment]) -> (Vec<Event>, BTreeMap<String, ChannelFault>) {
    let mut engine = Engine::with_bank(&set.config, &set.network, set.bank(), EngineMode::Files);
    let mut reports = Vec::new();
    let mut named = BTreeMap::new();
    for packet in packets(data, 30.0) {
        engine.handle_progress(Progress::sorted(packet.start));
        while let Some(report) = engine.has_full_step().then(|| engine.poll()).flatten() {
            reports.push(report);
            named.extend(faults(&engine));
        }
        engine.handle_record(packet);
    }
    let events = finish(&mut engine, reports);
    named.extend(faults(&engine));
    (events, named)
}

#[test]
#[ignore = "needs the reference data"]
fn no_channel_of_a_healthy_real_network_is_named() {
    for name in [
        "hinet-swarm",
        "bardarbunga-dike",
        "bucaramanga-noise",
        "ridgecrest-mainshock",
    ] {
        let set = ReferenceSet::open(name, &[]);
        assert_eq!(scan_real(&set, &set.data).1, BTreeMap::new(), "{name}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn a_hinet_station_with_a_wrong_clock_is_named_and_makes_no_second_copies() {
    for set in [
        ReferenceSet::open("hinet-swarm", &[]),
        ReferenceSet::with_defaults("hinet-swarm", &[]),
    ] {
        let (expected, named) = scan_real(&set, &set.data);
        assert_eq!(named, BTreeMap::new());
        let is_expected = |event: &Event, offset_s: f64| {
            let mut apart = expected.iter().map(|it| event.time.seconds_since(it.time));
            apart.any(|apart_s| (apart_s - offset_s).abs() < 0.5)
        };
        let offsets = [1.0, -1.0, 18.0, -18.0, 3600.0, -3600.0];
        for (station, seconds) in offsets.into_iter().enumerate() {
            let mut data = set.data.clone();
            delay(&mut data[3 * station..][..3], seconds);
            let (events, named) = scan_real(&set, &data);
            let is_copy = |it: &&Event| is_expected(it, seconds) && !is_expected(it, 0.0);
            let copies = events.iter().filter(is_copy).count();
            println!(
                "{seconds} s: {} events, {copies} copies, {named:?}",
                events.len()
            );
            assert!(copies <= 2);
            assert_eq!(named.len(), if seconds.abs() < 60.0 { 3 } else { 0 });
            for (id, fault) in named {
                assert!(id.starts_with(&data[3 * station].channel.station.to_string()));
                // Real arrivals scatter about their predicted times by a few hundredths of a second.
                assert!(
                    matches!(fault, ChannelFault::Clock { offset_s } if (offset_s - seconds).abs() < 0.1)
                );
            }
        }
    }
}
