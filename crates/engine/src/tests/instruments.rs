//! Instruments that change after the templates were recorded, and sensors that clip.

use std::ops::Range;
use std::sync::Arc;

use aftermatch_core::{
    ChannelId, Event, Flag, Instrument, Network, Offset, Quantity, Recording, Segment, Site, Time,
};

use crate::motion::Shortcoming;
use crate::relocate::Excerpter;
use crate::signal::Conditioner;
use crate::simulate::{Quake, Scenario};
use crate::testing::reference::ReferenceSet;
use crate::testing::rig::*;
use crate::testing::{LIVE, parse_config};
use crate::{Engine, EngineMode, Progress};

/// The simulator's counts for 1 m/s.
const SIMULATED_GAIN: f64 = 1e9;
/// After the template, and before the data.
const VISIT_S: f64 = -3600.0;

/// A sensor that stands at every station for some time.
#[derive(Clone)]
struct Sensor {
    location: &'static str,
    /// Each channel's code, azimuth and dip.
    axes: [(String, f64, f64); 3],
    gain: f64,
    quantity: Quantity,
    epoch: Range<Time>,
    has_sensitivity: bool,
    /// The digitiser's largest count.
    limit: f64,
}

impl Sensor {
    fn new(prefix: &str) -> Self {
        Self {
            location: "",
            axes: [("E", 90.0, 0.0), ("N", 0.0, 0.0), ("Z", 0.0, -90.0)]
                .map(|(letter, azimuth, dip)| (format!("{prefix}{letter}"), azimuth, dip)),
            gain: SIMULATED_GAIN,
            quantity: Quantity::Velocity,
            epoch: Time::MIN..Time::MAX,
            has_sensitivity: true,
            limit: f64::MAX,
        }
    }

    fn accelerometer() -> Self {
        Self {
            gain: 4e5,
            quantity: Quantity::Acceleration,
            ..Self::new("HN")
        }
    }

    fn with_axes(self, axes: [(&str, f64, f64); 3]) -> Self {
        Self {
            axes: axes.map(|(code, azimuth, dip)| (code.to_owned(), azimuth, dip)),
            ..self
        }
    }

    fn until(self, seconds: f64) -> Self {
        Self {
            epoch: self.epoch.start..at(seconds),
            ..self
        }
    }

    fn since(self, seconds: f64) -> Self {
        Self {
            epoch: at(seconds)..self.epoch.end,
            ..self
        }
    }

    fn uncalibrated(self) -> Self {
        Self {
            has_sensitivity: false,
            ..self
        }
    }

    /// Its channels' epochs at a station.
    fn sites(&self, station: &Site) -> impl Iterator<Item = Site> {
        self.axes.iter().map(|(code, azimuth, dip)| Site {
            channel: Some(ChannelId {
                station: station.station.clone(),
                location: self.location.into(),
                code: code.clone(),
            }),
            epoch: self.epoch.clone(),
            instrument: Instrument {
                sensitivity: self.has_sensitivity.then_some(self.gain),
                quantity: self.has_sensitivity.then_some(self.quantity),
                azimuth_deg: Some(*azimuth),
                dip_deg: Some(*dip),
            },
            ..station.clone()
        })
    }

    /// What it records of the simulator's east, north and vertical channels at one station.
    fn record(&self, motion: &[Segment]) -> Vec<Segment> {
        let record = |(code, azimuth, dip): &(String, f64, f64)| {
            let (azimuth, dip) = (azimuth.to_radians(), dip.to_radians());
            let shares = [
                azimuth.sin() * dip.cos(),
                azimuth.cos() * dip.cos(),
                -dip.sin(),
            ];
            let last = motion[0].samples.len() - 1;
            let velocity = |i: usize| -> f64 {
                motion
                    .iter()
                    .zip(shares)
                    .map(|(it, share)| it.samples[i.min(last)] * share / SIMULATED_GAIN)
                    .sum()
            };
            let change = |i: usize, by: usize| velocity(i + by) - velocity(i.saturating_sub(by));
            let sensed = |i: usize| match self.quantity {
                Quantity::Velocity => velocity(i),
                // The central difference of the sixth order.
                Quantity::Acceleration => {
                    (45.0 * change(i, 1) - 9.0 * change(i, 2) + change(i, 3)) / 60.0
                        * motion[0].rate_hz
                }
            };
            let segment = Segment {
                channel: ChannelId {
                    location: self.location.into(),
                    code: code.clone(),
                    ..motion[0].channel.clone()
                },
                samples: (0..=last)
                    .map(|i| (sensed(i) * self.gain).clamp(-self.limit, self.limit))
                    .collect(),
                ..motion[0]
            };
            segment.slice(self.epoch.start, self.epoch.end)
        };
        self.axes.iter().filter_map(record).collect()
    }
}

/// Six stations with the same sensors, and one template.
struct Field {
    rig: Rig,
    sensors: Vec<Sensor>,
    network: Network,
}

impl Field {
    fn new(sensors: impl Into<Vec<Sensor>>) -> Self {
        let rig = Rig::new(Scenario::ring(1, 6, Scenario::LOCAL_RANGE_KM, 50.0))
            .template(Offset::zeros());
        let sensors = sensors.into();
        let mut network = rig.scenario.network();
        let mut sites = Vec::new();
        for station in network
            .inventory
            .stations()
            .flat_map(|id| network.inventory.sites(id))
        {
            sites.extend(sensors.iter().flat_map(|sensor| sensor.sites(station)));
        }
        network.inventory = sites.into_iter().collect();
        Self {
            rig,
            sensors,
            network,
        }
    }

    /// The first sensor is replaced by `sensor` between the template and the data.
    fn visited(sensor: Sensor) -> Self {
        Self::new([Sensor::new("HH").until(VISIT_S), sensor.since(VISIT_S)])
    }

    fn record(&self, simulated: &[Segment]) -> Vec<Segment> {
        let stations = simulated.chunks(3);
        let recorded =
            stations.flat_map(|motion| self.sensors.iter().flat_map(|it| it.record(motion)));
        let resolve = |it: Segment| Segment {
            channel: self.network.aliases.resolve(it.channel),
            ..it
        };
        Segment::join(recorded.map(resolve).collect(), 0.01)
    }

    fn recording(&self, simulated: &Recording) -> Recording {
        Recording {
            event: simulated.event.clone(),
            segments: self.record(&simulated.segments),
        }
    }

    fn data(&self, quakes: &[Quake]) -> Vec<Segment> {
        self.record(&self.rig.data(quakes, 130.0))
    }

    fn engine(&self, mode: EngineMode) -> Engine {
        let template = self.recording(&self.rig.templates[0]);
        engine(
            &parse_config("", &self.rig.overrides),
            &self.network,
            &[template],
            mode,
        )
    }

    /// The events of a scan, which a live engine must find too, from records of a second.
    fn find(&self, data: &[Segment]) -> Vec<Event> {
        let scanned = scan(&mut self.engine(EngineMode::Files), data);
        let mut live = self.engine(LIVE);
        let mut reports = Vec::new();
        for packet in packets(data, 1.0) {
            live.handle_progress(Progress {
                network: packet.start,
                horizon: packet.start.plus_seconds(-30.0),
            });
            let is_last = packet.channel == data[0].channel;
            live.handle_record(packet);
            reports.extend(is_last.then(|| live.poll()).flatten());
        }
        let live = finish(&mut live, reports);
        assert_same(&live, &scanned);
        assert_magnitudes(&live, &scanned, 0.011);
        scanned
    }

    /// Asserts that it finds what the template's own sensor would have found.
    #[track_caller]
    fn assert_undisturbed(&self) {
        let quakes = small_quakes();
        let expected = self.rig.scan(&self.rig.data(&quakes, 130.0));
        assert_found(&expected, &quakes);
        let events = self.find(&self.data(&quakes));
        assert_found(&events, &quakes);
        // The margins allow for the test's own differentiation, where it has an accelerometer.
        assert_magnitudes(&events, &expected, 0.021);
        for (event, expected) in events.iter().zip(&expected) {
            assert_eq!(event.channels, expected.channels);
            assert!((event.cc - expected.cc).abs() < 0.01, "{event:?}");
            assert!(event.position().offset_to(&expected.position()).norm() < 0.01);
        }
    }
}

fn small_quakes() -> [Quake; 2] {
    [quake(50.0, 0.1, 1.0), quake(100.0, -0.1, 1.8)]
}

#[track_caller]
fn assert_magnitudes(events: &[Event], expected: &[Event], within: f64) {
    for (event, expected) in events.iter().zip(expected) {
        let [found, expected] = [event, expected].map(|it| it.magnitude.unwrap());
        assert!((found - expected).abs() < within, "{found} for {expected}");
    }
}

fn turned() -> Sensor {
    Sensor::new("HH").with_axes([("HH1", 120.0, 0.0), ("HH2", 210.0, 0.0), ("HHZ", 0.0, 90.0)])
}

#[test]
fn a_declared_change_of_gain_or_of_its_sign_changes_no_magnitude() {
    for gain in [4e9, -1e3] {
        Field::visited(Sensor {
            gain,
            ..Sensor::new("HH")
        })
        .assert_undisturbed();
    }
}

#[test]
fn a_sensor_that_is_declared_reversed_still_matches() {
    let axes = [("HHE", 270.0, 0.0), ("HHN", 180.0, 0.0), ("HHZ", 0.0, 90.0)];
    Field::visited(Sensor::new("HH").with_axes(axes)).assert_undisturbed();
}

#[test]
fn turned_and_renamed_horizontals_match_even_without_a_sensitivity() {
    Field::visited(turned().uncalibrated()).assert_undisturbed();
}

#[test]
fn a_symmetric_triaxial_sensor_under_a_new_code_and_location_matches() {
    let axes = [
        ("EHU", 0.0, -35.3),
        ("EHV", 120.0, -35.3),
        ("EHW", 240.0, -35.3),
    ];
    let sensor = Sensor {
        location: "10",
        gain: 3e8,
        ..Sensor::new("EH")
    };
    Field::visited(sensor.with_axes(axes)).assert_undisturbed();
}

#[test]
fn an_accelerometer_and_a_seismometer_match_whichever_came_first() {
    Field::visited(Sensor::accelerometer()).assert_undisturbed();
    Field::new([
        Sensor::accelerometer().until(VISIT_S),
        Sensor::new("HH").since(VISIT_S),
    ])
    .assert_undisturbed();
}

#[test]
fn a_new_sensor_without_a_sensitivity_is_reported_and_an_alias_joins_it() {
    let mut field = Field::visited(Sensor::new("EH").uncalibrated());
    field.rig = field.rig.templates_only();
    assert_eq!(field.find(&field.data(&small_quakes())), []);
    let engine = field.engine(EngineMode::Files);
    let shortcomings = engine.setup().channel_index.components[0].shortcomings(&field.network);
    assert_eq!(shortcomings, [Shortcoming::NotConvertible(at(VISIT_S))]);

    let alias = |id: &ChannelId| format!("'{}' = '{id}'\n", id.to_string().replace("..HH", "..EH"));
    let aliases: String = field.rig.scenario.channels().iter().map(alias).collect();
    field.network.aliases = toml::from_str(&aliases).unwrap();
    field.assert_undisturbed();
}

#[test]
fn templates_use_the_sensor_that_is_still_running() {
    let retired = Sensor {
        location: "00",
        ..Sensor::new("HH")
    };
    let running = Sensor {
        location: "10",
        ..Sensor::new("HH")
    };
    let field = Field::new([retired.until(VISIT_S), running].map(Sensor::uncalibrated));
    field.assert_undisturbed();
    let health = field.engine(EngineMode::Files).health();
    assert!(health.iter().all(|channel| channel.id.location == "10"));
}

#[test]
fn a_second_seismometer_takes_over_from_one_that_stops_undeclared() {
    let second = Sensor {
        location: "10",
        gain: 2e8,
        ..Sensor::new("HH")
    };
    let field = Field::new([Sensor::new("HH"), second].map(Sensor::uncalibrated));
    let quakes = small_quakes();
    let data = without(&field.data(&quakes), [75.0, 200.0], |it| {
        it.channel.location.is_empty()
    });
    let events = field.find(&data);
    assert_found(&events, &quakes);
    assert_magnitudes(&events, &field.rig.find(&quakes), 0.011);
}

#[test]
fn a_change_in_the_middle_of_a_record_rings_no_filter() {
    let louder = Sensor {
        gain: 4e9,
        ..Sensor::new("HH")
    };
    let field = Field::new([Sensor::new("HH").until(75.3), louder.since(75.3)]);
    field.assert_undisturbed();
    let mut offset = field.rig.data(&[], 130.0);
    offset
        .iter_mut()
        .flat_map(|it| &mut it.samples)
        .for_each(|sample| *sample += 1e6);
    let mut engine = field.engine(EngineMode::Files);
    assert_eq!(scan(&mut engine, &field.record(&offset)), []);
    assert!(engine.health().iter().all(|channel| channel.gaps == 1));
}

#[test]
fn a_running_engine_follows_a_stations_file_that_declares_a_visit() {
    let visited = Field::visited(Sensor {
        gain: 4e9,
        ..turned()
    });
    let mut engine = Field::new([Sensor::new("HH")]).engine(EngineMode::Files);
    let mut setup = (**engine.setup()).clone();
    setup.network = Arc::new(visited.network.clone());
    engine.handle_setup(Arc::new(setup));
    let quakes = small_quakes();
    let events = scan(&mut engine, &visited.data(&quakes));
    let expected = visited.rig.find(&quakes);
    assert_same(&events, &expected);
    assert_magnitudes(&events, &expected, 0.011);
    let codes = engine.health().into_iter().map(|it| it.id.code).take(3);
    assert_eq!(codes.collect::<Vec<_>>(), ["HH1", "HH2", "HHZ"]);
    let matched = events[1].picks[0]
        .channels
        .iter()
        .map(|it| &*it.channel.code);
    assert_eq!(matched.collect::<Vec<_>>(), ["HH1", "HH2", "HHZ"]);
}

#[test]
fn the_dip_says_which_channel_is_the_vertical() {
    let axes = [("DP1", 0.0, -90.0), ("DP2", 30.0, 0.0), ("DP3", 120.0, 0.0)];
    let mut field = Field::new([Sensor::new("DP").with_axes(axes)]);
    field.rig = field.rig.set("templates.vertical_only=true");
    let health = field.engine(EngineMode::Files).health();
    assert!(health.len() == 6 && health.iter().all(|it| it.id.code == "DP1"));
}

#[test]
fn events_from_before_and_after_a_visit_are_relocated_on_the_same_components() {
    let field = Field::visited(Sensor {
        location: "10",
        ..turned()
    });
    let config = parse_config("", &field.rig.overrides);
    let excerpter = Excerpter::new(&config.templates, &config.processing, &field.network);
    let [before, after] = [-7200.0, 0.0].map(|seconds| {
        let simulated = field.rig.scenario.recording(&quake(seconds, 0.0, 2.5), "a");
        excerpter.phases(&field.recording(&simulated), 0.2)
    });
    let pairs = before.common(&after).flat_map(|[a, b]| a.common(b));
    let ccs: Vec<_> = pairs.map(|[a, b]| crate::measure::cosine(&a, &b)).collect();
    // The vertical for P, and all three for S.
    assert!(
        ccs.len() == 6 * 4 && ccs.iter().all(|&cc| cc > 0.99),
        "{ccs:?}"
    );
}

/// The waves of `magnitude`, which the simulator's own digitiser would clip.
fn large_quake(field: &Field, magnitude: f64) -> Vec<Segment> {
    let mut data = field.rig.data(&[], 130.0);
    let loud = field.rig.data(&[quake(80.0, 0.0, 4.0)], 130.0);
    for (noise, loud) in data.iter_mut().zip(loud) {
        for (noise, loud) in noise.samples.iter_mut().zip(loud.samples) {
            *noise += (loud - *noise) * 10_f64.powf(magnitude - 4.0);
        }
    }
    data
}

/// Limits the seismometers to 1e5 counts, with the ripple that a digitiser's filter adds.
fn saturate(data: &mut [Segment]) {
    let mut rng = fastrand::Rng::with_seed(1);
    let seismometers = data
        .iter_mut()
        .filter(|it| it.channel.code.starts_with("HH"));
    for sample in seismometers.flat_map(|it| &mut it.samples) {
        if sample.abs() > 1e5 {
            *sample = (0.9e5 + 0.2e5 * rng.f64()).copysign(*sample);
        }
    }
}

#[test]
fn the_accelerometer_sizes_an_earthquake_that_clips_the_seismometer() {
    let sensors = [
        Sensor {
            limit: 8_388_607.0,
            ..Sensor::new("HH")
        },
        Sensor::accelerometer(),
    ];
    for sensors in [sensors.clone(), sensors.map(Sensor::uncalibrated)] {
        let field = Field::new(sensors);
        let mut data = field.record(&large_quake(&field, 6.0));
        for is_saturated in [false, true] {
            if is_saturated {
                saturate(&mut data);
            }
            let events = field.find(&data);
            assert_found(&events, &[quake(80.0, 0.0, 6.0)]);
            assert!(
                (events[0].magnitude.unwrap() - 6.0).abs() < 0.05,
                "{:?}",
                events[0]
            );
        }
    }
}

#[test]
fn an_accelerometer_that_sends_nothing_is_not_missed() {
    let field = Field::new([Sensor::new("HH"), Sensor::accelerometer()]);
    let mut data = field.data(&small_quakes());
    data.retain(|it| it.channel.code.starts_with("HH"));
    let mut engine = field.engine(EngineMode::Files);
    assert_found(&scan(&mut engine, &data), &small_quakes());
    assert_eq!(engine.health().len(), 18);
}

#[test]
fn two_stations_that_stay_on_scale_size_an_earthquake_that_saturates_four() {
    let field = Field::new([Sensor::new("HH")]);
    let mut data = field.record(&large_quake(&field, 5.0));
    saturate(&mut data[..12]);
    let events = field.find(&data);
    assert!(events[0].flags.contains(&Flag::Clipped));
    assert!(
        (events[0].magnitude.unwrap() - 5.0).abs() < 0.05,
        "{:?}",
        events[0]
    );
}

#[test]
fn an_earthquake_that_saturates_every_sensor_is_found_and_flagged() {
    let field = Field::new([Sensor::new("HH")]);
    let mut data = field.record(&large_quake(&field, 5.0));
    assert!(!field.find(&data)[0].flags.contains(&Flag::Clipped));
    saturate(&mut data);
    let events = field.find(&data);
    assert_found(&events, &[quake(80.0, 0.0, 5.0)]);
    assert!(events[0].flags.contains(&Flag::Clipped) && events[0].magnitude < Some(5.05));
}

#[test]
#[ignore = "needs the reference data"]
fn the_hinet_swarm_a_day_later_on_changed_instruments_gives_the_same_events() {
    const DAY_S: f64 = 86_400.0;
    let mut set = ReferenceSet::open("hinet-swarm", &[]);
    let expected = set.scan();
    let visit = set.data[0].start.plus_seconds(DAY_S / 2.0);
    let (mut sites, mut later) = (Vec::new(), Vec::new());
    for (number, motion) in (1..).zip(set.data.chunks(3)) {
        let site = &set.network.inventory.sites(&motion[0].channel.station)[0];
        let mut before = Sensor::new("EH");
        for ((code, ..), segment) in before.axes.iter_mut().zip(motion) {
            code.clone_from(&segment.channel.code);
        }
        before.epoch.end = visit;
        let azimuth = 47.0 * f64::from(number);
        let axes = [
            ("EH1", azimuth, 0.0),
            ("EH2", azimuth - 90.0, 0.0),
            ("EHZ", 0.0, 90.0),
        ];
        let after = Sensor {
            gain: 0.3e9 * 2_f64.powi(number),
            epoch: visit..Time::MAX,
            ..Sensor::new("EH").with_axes(axes)
        };
        sites.extend(before.sites(site).chain(after.sites(site)));
        let delayed = |it: &Segment| Segment {
            start: it.start.plus_seconds(DAY_S),
            ..it.clone()
        };
        later.extend(after.record(&motion.iter().map(delayed).collect::<Vec<_>>()));
    }
    set.network.inventory = sites.into_iter().collect();
    let events = set.scan_of(&later);
    let error = |known: &Event| {
        let is_same = |it: &&Event| (it.time.seconds_since(known.time) - DAY_S).abs() < 0.1;
        Some((events.iter().find(is_same)?.magnitude? - known.magnitude?).abs())
    };
    let errors: Vec<_> = expected.iter().filter_map(error).collect();
    let counts = [errors.len(), expected.len(), events.len()];
    let median = crate::signal::median(errors).unwrap();
    println!("the same, before and after: {counts:?}; median difference {median}");
    // All 140 are the same. The margin is for events near the threshold.
    assert!(100 * counts[0] >= 95 * counts[1].max(counts[2]) && median < 0.01);
}

#[test]
#[ignore = "needs the reference data"]
fn clipping_is_found_in_the_ridgecrest_mainshock_and_in_no_data_that_stays_on_scale() {
    let is_clipped = |set: &ReferenceSet, segments: &[Segment]| {
        Conditioner::of(&set.config.preprocessor(), segments, false)
            .mask_counts()
            .clipped
            > 0
    };
    let clipped_channels = |set: &ReferenceSet| {
        let channels = set.data.chunk_by(|a, b| a.channel == b.channel);
        channels.filter(|it| is_clipped(set, it)).count()
    };
    for name in ["hinet-swarm", "bucaramanga-noise", "utah-swarm"] {
        assert_eq!(
            clipped_channels(&ReferenceSet::open(name, &[])),
            0,
            "{name}"
        );
    }
    let set = ReferenceSet::open("ridgecrest-mainshock", &[]);
    let preprocessor = set.config.preprocessor();
    let mut clipped = 0;
    for segments in set.data.chunk_by(|a, b| a.channel == b.channel) {
        let conditioner = Conditioner::of(&preprocessor, segments, false);
        let clips: Vec<_> = conditioner.clips(&(i64::MIN..i64::MAX)).cloned().collect();
        clipped += usize::from(!clips.is_empty());
        for clip in clips {
            let [from, to] =
                [clip.range.start - 50, clip.range.end].map(|it| preprocessor.grid.time(it));
            let samples = Segment::cut(segments, &(from..to))
                .into_iter()
                .flat_map(|it| it.samples);
            // The lowest flat tops are at 7 million counts. Marks reach a tenth below a limit that
            // has been found, and the baseline shifts a little.
            let peak = samples.map(f64::abs).fold(0.0, f64::max);
            assert!(peak > 6e6, "{} at {from}", segments[0].channel);
        }
    }
    println!("{clipped} channels are clipped");
    // The others of the 66 stay on scale, or touch their limit only briefly.
    assert!(clipped >= 30);
}
