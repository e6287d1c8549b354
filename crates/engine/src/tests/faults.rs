//! Data that is not ground motion, under every method.

use aftermatch_core::{Aliases, ChannelId, Flag, Offset, Segment};

use crate::EngineMode;
use crate::simulate::Scenario;
use crate::testing::rig::*;

fn map_samples(data: &mut [Segment], change: impl Fn(f64) -> f64) {
    data.iter_mut()
        .flat_map(|s| &mut s.samples)
        .for_each(|sample| *sample = change(*sample));
}

fn station_number(segment: &Segment) -> u32 {
    segment.channel.station.code[1..].parse().unwrap()
}

#[test]
fn a_huge_spike_and_ten_seconds_of_zeros_make_no_event() {
    for_each_method(|rig| {
        let quakes = [quake(100.0, 0.0, 1.0)];
        let mut data = rig.data(&quakes, 130.0);
        for segment in &mut data {
            stretch(segment, 50.0, 51.0)[0] = 1e7;
            stretch(segment, 65.0, 75.0).fill(0.0);
        }
        let events = rig.scan(&data);
        assert_found(&events, &quakes);
        assert!(
            events[0]
                .picks
                .iter()
                .flat_map(|pick| &pick.channels)
                .all(|c| c.cc.abs() <= 1.0)
        );
    });
}

#[test]
fn a_gap_on_every_channel_detects_nothing_and_an_event_five_seconds_after_it_is_found() {
    for_each_method(|rig| {
        let quakes = [quake(245.0, 0.0, 1.0)];
        let mut data = without(&rig.data(&quakes, 280.0), [60.0, 240.0], |_| true);
        map_samples(&mut data, |sample| sample + 5e4);
        assert_found(&rig.scan(&data), &quakes);
    });
}

#[test]
fn constant_counts_are_masked() {
    for_each_method(|rig| {
        let quakes = [quake(60.0, 0.0, 1.0)];
        let mut data = rig.data(&quakes, 100.0);
        let whole = rig.scan(&data);
        stretch(&mut data[0], 50.0, 80.0).fill(1234.0);
        let mut engine = rig.engine(EngineMode::Files);
        let events = scan(&mut engine, &data);
        assert_found(&events, &quakes);
        assert!(events[0].channels < whole[0].channels);
        assert_eq!(engine.health()[0].flat_samples, 1500);
    });
}

#[test]
fn data_a_billion_times_smaller_gives_the_same_events() {
    for_each_method(|rig| {
        let quakes = [quake(50.0, 0.0, 0.5), quake(70.0, 0.1, 1.5)];
        let mut data = rig.data(&quakes, 100.0);
        let events = rig.scan(&data);
        assert_found(&events, &quakes);
        map_samples(&mut data, |sample| sample * 1e-9);
        assert_same(&rig.scan(&data), &events);
    });
}

#[test]
fn a_channel_at_full_scale_after_a_gap_is_named_and_gives_no_magnitude() {
    for_each_method(|rig| {
        let quakes = [quake(60.0, 0.0, 1.5)];
        let mut data = rig.data(&quakes, 100.0);
        let railed = data[0].channel.clone();
        for (i, sample) in stretch(&mut data[0], 50.0, 90.0).iter_mut().enumerate() {
            *sample = if i % 7 < 3 { 8_388_608.0 } else { -8_388_608.0 };
        }
        let mut engine = rig.engine(EngineMode::Files);
        let events = scan(
            &mut engine,
            &without(&data, [45.0, 50.0], |s| s.channel == railed),
        );
        assert_found(&events, &quakes);
        let event = &events[0];
        assert!(event.flags.contains(&Flag::Clipped));
        assert!(
            event
                .picks
                .iter()
                .flat_map(|pick| &pick.channels)
                .all(|c| c.channel != railed)
        );
        assert!((event.magnitude_rms.unwrap() - 1.5).abs() < 0.05);
        let clipped = engine
            .health()
            .into_iter()
            .filter(|health| health.clipped_samples > 0);
        assert_eq!(
            clipped.map(|health| health.id).collect::<Vec<_>>(),
            [railed]
        );
    });
}

/// Fills ten seconds with noise of up to 8e6 counts.
fn add_burst(data: &mut [Segment], seconds: f64) {
    let mut rng = fastrand::Rng::with_seed(2);
    for segment in data {
        stretch(segment, seconds, seconds + 10.0)
            .fill_with(|| rng.i32(-8_000_000..8_000_000).into());
    }
}

#[test]
fn a_huge_burst_leaves_the_correlation_of_the_quiet_data_after_it_alone() {
    for_each_method(|mut rig| {
        rig.scenario.noise_counts = 1.0;
        let quakes = [quake(80.0, 0.0, -0.5)];
        let mut data = rig.data(&quakes, 110.0);
        let undisturbed = rig.scan(&data);
        add_burst(&mut data, 55.0);
        assert_found(&undisturbed, &quakes);
        assert_same(&rig.scan(&data), &undisturbed);
    });
}

#[test]
fn a_day_of_bursts_leaves_no_trace() {
    let scenario = Scenario {
        noise_counts: 1.0,
        ..Scenario::ring(1, 1, 15.0..20.0, 20.0)
    };
    let rig = Rig::new(scenario)
        .template(Offset::zeros())
        .method("matched-filter");
    let rig = rig
        .set("processing.sample_rate_hz=20")
        .set("detection.min_cc=0.7");
    let quakes = [quake(86_370.0, 0.0, -0.3)];
    let mut data = rig.data(&quakes, 86_400.0);
    let fresh_start = rig.scan(&without(&data, [0.0, 86_300.0], |_| true));
    (0..144).for_each(|i| add_burst(&mut data, 540.0 + 600.0 * f64::from(i)));
    assert_found(&fresh_start, &quakes);
    assert_same(&rig.scan(&data), &fresh_start);
}

#[test]
fn a_repeat_is_found_while_four_stations_of_ten_are_out() {
    for_each_method(|rig| {
        let quakes = [quake(80.0, 0.0, 0.7)];
        let data = without(&rig.data(&quakes, 130.0), [60.0, 110.0], |s| {
            station_number(s) <= 4
        });
        let events = rig.scan(&data);
        assert_found(&events, &quakes);
        assert_eq!(events[0].stations, 6);
    });
}

#[test]
fn stations_dropping_out_do_not_raise_the_false_alarm_rate() {
    for method in METHODS {
        let rig = Rig::local()
            .method(method)
            .set("detection.false_alarms_per_day=5000");
        let rig = rig.set("grid.radius_km=0.3").set("grid.depth_radius_km=0");
        let whole = rig.data(&[], 900.0);
        let patchy = [100.0, 400.0, 700.0]
            .into_iter()
            .fold(whole.clone(), |data, from| {
                without(&data, [from, from + 150.0], |segment| {
                    station_number(segment) <= 4
                })
            });
        let (before, after) = (
            rig.scan(&whole).len() as f64,
            rig.scan(&patchy).len() as f64,
        );
        assert!(
            after <= before + 3.0 * (2.0 * before).sqrt(),
            "{method}: {before} then {after}"
        );
    }
}

#[test]
fn a_rate_just_under_250_hz_does_not_drift_in_hours() {
    let rig = Rig::new(Scenario::ring(1, 1, 15.0..20.0, 249.99998)).template(Offset::zeros());
    let rig = rig.method("matched-filter").set("detection.min_cc=0.7");
    let quakes = [quake(30.0, 0.0, 2.0), quake(7230.0, 0.0, 2.0)];
    let events = rig.find(&quakes);
    assert_found(&events, &quakes);
    // Counting samples at 250 Hz would be 0.6 ms out.
    let apart_s = events[1].time.seconds_since(events[0].time);
    assert!((apart_s - 7200.0).abs() < 1e-4, "{apart_s}");
}

#[test]
fn a_template_finds_itself_on_stations_of_40_and_100_hz() {
    for method in METHODS {
        let mut scenario = Scenario::local(1);
        for (i, station) in scenario.stations.iter_mut().enumerate() {
            station.rate_hz = if i % 2 == 0 { 40.0 } else { 100.0 };
        }
        let own = [quake(60.0137, 0.0, 1.5)];
        let events = Rig::new(scenario)
            .template_of(&own[0])
            .method(method)
            .find(&own);
        assert_found(&events, &own);
        assert!(
            events[0].cc >= 0.99 && events[0].catalog_id.as_deref() == Some("t0"),
            "{method}"
        );
        assert!(events[0].time.seconds_since(own[0].time).abs() < 0.002);
    }
}

#[test]
fn a_renamed_channel_is_named_as_a_near_miss_and_an_alias_joins_it() {
    let rig = Rig::local();
    let mut data = rig.data(&[quake(50.0, 0.0, 1.0)], 80.0);
    let whole = rig.scan(&data);
    let known = [data[2].channel.clone(), data[3].channel.clone()];
    data[2].channel = ChannelId::new("XX", "S001", "", "EHZ");
    data[3].channel.station.network = "YY".to_owned();
    let mut engine = rig.engine(EngineMode::Files);
    assert!(scan(&mut engine, &data)[0].channels < whole[0].channels);
    let misses: Vec<_> = engine
        .health()
        .into_iter()
        .filter_map(|h| Some((h.id, h.near_miss?)))
        .collect();
    assert_eq!(
        misses,
        [0, 1].map(|i| (known[i].clone(), data[2 + i].channel.clone()))
    );

    let aliases: Aliases =
        toml::from_str("'XX.S001..EHZ' = 'XX.S001..HHZ'\n'YY.S002' = 'XX.S002'").unwrap();
    assert_eq!(
        aliases.names_of(&known[0]),
        [known[0].clone(), data[2].channel.clone()]
    );
    data.iter_mut()
        .for_each(|segment| segment.channel = aliases.resolve(segment.channel.clone()));
    assert_same(&rig.scan(&data), &whole);
}

#[test]
fn a_repeat_with_a_sample_of_jitter_on_each_channel_is_found() {
    for_each_method(|rig| {
        let quakes = [quake(50.0, 0.0, 1.0)];
        let mut data = rig.data(&quakes, 80.0);
        for (i, segment) in data.iter_mut().enumerate() {
            segment.start = segment
                .start
                .plus_seconds([0.02, -0.02, 0.0, -0.02, 0.02][i % 5]);
        }
        assert_found(&rig.scan(&data), &quakes);
    });
}

#[test]
fn a_tenth_and_a_hundredth_of_the_template_are_one_and_two_magnitudes_lower() {
    for_each_method(|rig| {
        let quakes = [
            quake(50.0, 0.0, 1.5),
            quake(80.0, 0.0, 0.5),
            quake(110.0, 0.0, 0.0),
        ];
        let events = rig.find(&quakes);
        assert_found(&events, &quakes);
        for (event, quake) in events.iter().zip(&quakes) {
            let errors = [event.magnitude, event.magnitude_rms]
                .map(|m| (m.unwrap() - quake.magnitude).abs());
            let limited = event.flags.contains(&Flag::NoiseLimited);
            assert!(
                limited || errors.iter().all(|&error| error < 0.1),
                "{event:?}"
            );
        }
        assert!(!events[0].flags.contains(&Flag::NoiseLimited));
    });
}

#[test]
fn a_very_low_threshold_for_hours_holds_no_more_than_in_its_first_minutes() {
    let rig = Rig::new(Scenario::ring(1, 1, 15.0..20.0, 20.0)).template(Offset::zeros());
    let rig = [
        "processing.sample_rate_hz=20",
        "templates.phases=['S']",
        "detection.methods=['match-locate', 'matched-filter', 'weak', 'association']",
        "detection.min_cc=0",
        "detection.min_mad=3",
        "detection.false_alarms_per_day=1e9",
        "detection.association.min_phases=1",
        "grid.radius_km=0.2",
    ]
    .into_iter()
    .fold(rig, Rig::set);
    let mut engine = rig.engine(EngineMode::Files);
    let (mut held, mut events) = (Vec::new(), 0);
    for packet in packets(&rig.data(&[], 7200.0), 60.0) {
        engine.handle_progress(crate::Progress::sorted(packet.start));
        engine.handle_record(packet);
        while let Some(report) = engine.poll() {
            events += report.finals.len();
            held.push(engine.resolver_load());
        }
    }
    let (early, late) = held.split_at(held.len() / 6);
    assert!((1000..7200 * 2).contains(&events), "{events}");
    assert!(
        late.iter().max().unwrap() < &(2 * early.iter().max().unwrap()),
        "{held:?}"
    );
}
