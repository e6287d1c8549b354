//! A simulated network, its templates, and a monitor's settings.

use std::convert::Infallible;
use std::ops::RangeInclusive;

use aftermatch_core::{Action, Change, Event, Network, Offset, Recording, Segment, Time};

use super::parse_config;
use crate::EngineConfig;
use crate::EngineMode;
use crate::signal::Preprocessor;
use crate::simulate::{Quake, Scenario};
use crate::templates::{Bank, Preparer};
use crate::{Engine, EventHistory, Progress, Report};

pub const METHODS: [&str; 4] = ["match-locate", "matched-filter", "weak", "association"];

#[derive(Clone)]
pub struct Rig {
    pub scenario: Scenario,
    pub templates: Vec<Recording>,
    /// The settings file, and what is set over it.
    pub file: String,
    pub overrides: Vec<String>,
}

pub fn at(seconds: f64) -> Time {
    Scenario::START.plus_seconds(seconds)
}

/// An earthquake `east_km` from the network's centre.
pub fn quake(seconds: f64, east_km: f64, magnitude: f64) -> Quake {
    Quake::at(seconds, Offset::new(east_km, 0.0, 0.0), magnitude)
}

/// Runs `test` on a local network once for each method, naming the method if it fails.
pub fn for_each_method(test: impl Fn(Rig)) {
    for method in METHODS {
        println!("method {method}");
        test(Rig::local().method(method));
    }
}

impl Rig {
    /// Ten stations, and one template at their centre.
    pub fn local() -> Self {
        Self::new(Scenario::local(1)).template(Offset::zeros())
    }

    pub fn new(scenario: Scenario) -> Self {
        Self {
            scenario,
            templates: Vec::new(),
            file: String::new(),
            overrides: Vec::new(),
        }
    }

    /// Adds a template of magnitude 2.5, recorded some hours earlier.
    pub fn template(self, offset: Offset) -> Self {
        let seconds = -10_000.003 - 500.0 * self.templates.len() as f64;
        self.template_of(&Quake::at(seconds, offset, 2.5))
    }

    pub fn template_of(mut self, quake: &Quake) -> Self {
        let id = format!("t{}", self.templates.len());
        self.templates.push(self.scenario.recording(quake, &id));
        self
    }

    pub fn set(mut self, assignment: &str) -> Self {
        self.overrides.push(assignment.to_owned());
        self
    }

    /// Uses one of the project's example settings files.
    pub fn preset(self, name: &str) -> Self {
        let file = format!("{}/../../config/{name}.toml", env!("CARGO_MANIFEST_DIR"));
        Self {
            file: std::fs::read_to_string(file).unwrap(),
            ..self
        }
    }

    /// The default methods without backprojection, for a test of what templates do not find.
    pub fn templates_only(self) -> Self {
        self.set("detection.methods=['match-locate', 'association']")
    }

    pub fn method(self, method: &str) -> Self {
        self.set(&format!("detection.methods=[{method:?}]"))
    }

    /// Every channel's samples for `seconds` from the start, with these earthquakes in them.
    pub fn data(&self, quakes: &[Quake], seconds: f64) -> Vec<Segment> {
        Scenario {
            quakes: quakes.to_vec(),
            ..self.scenario.clone()
        }
        .waveforms(at(0.0), at(seconds))
    }

    pub fn engine(&self, mode: EngineMode) -> Engine {
        let network = self.scenario.network();
        engine(
            &parse_config(&self.file, &self.overrides),
            &network,
            &self.templates,
            mode,
        )
    }

    pub fn scan(&self, data: &[Segment]) -> Vec<Event> {
        scan(&mut self.engine(EngineMode::Files), data)
    }

    /// Scans these earthquakes, and 30 s after the last.
    pub fn find(&self, quakes: &[Quake]) -> Vec<Event> {
        self.scan(&self.data(
            quakes,
            quakes[quakes.len() - 1].time.seconds_since(at(-30.0)),
        ))
    }
}

pub fn engine(
    settings: &EngineConfig,
    network: &Network,
    templates: &[Recording],
    mode: EngineMode,
) -> Engine {
    let preprocessor = Preprocessor::new(&settings.processing);
    let preparer = Preparer::new(&settings.templates, &preprocessor, network);
    let mut bank = Bank::default();
    for recording in templates {
        let mut skipped = Vec::new();
        let prepared = preparer.prepare(recording, &mut skipped);
        bank.push(prepared.unwrap_or_else(|| panic!("{skipped:?}")));
    }
    Engine::with_bank(settings, network, bank, mode)
}

/// The final events in `data`, in time order.
pub fn scan(engine: &mut Engine, data: &[Segment]) -> Vec<Event> {
    let mut reports = Vec::new();
    for packet in packets(data, 60.0) {
        engine.handle_progress(Progress::sorted(packet.start));
        reports.extend(std::iter::from_fn(|| {
            engine.has_full_step().then(|| engine.poll())?
        }));
        engine.handle_record(packet);
    }
    finish(engine, reports)
}

/// The final events of `reports` and of the rest of the data, in time order.
pub fn finish(engine: &mut Engine, mut reports: Vec<Report>) -> Vec<Event> {
    reports.extend(engine.finish());
    let mut events: Vec<_> = reports
        .into_iter()
        .flat_map(|r| r.finals)
        .map(|d| d.event)
        .collect();
    events.sort_by_key(|event| event.time);
    events
}

/// `data` in records of `seconds`, in order of their start.
pub fn packets(data: &[Segment], seconds: f64) -> Vec<Segment> {
    let mut packets = Vec::new();
    for segment in data {
        let len = (seconds * segment.rate_hz) as usize;
        packets.extend(
            segment
                .samples
                .chunks(len)
                .enumerate()
                .map(|(i, samples)| Segment {
                    channel: segment.channel.clone(),
                    start: segment.time_of(i * len),
                    rate_hz: segment.rate_hz,
                    samples: samples.to_vec(),
                }),
        );
    }
    packets.sort_by_key(|packet| packet.start);
    packets
}

/// `data` without `from..to` seconds on the channels that `affects`.
pub fn without(
    data: &[Segment],
    [from, to]: [f64; 2],
    affects: impl Fn(&Segment) -> bool,
) -> Vec<Segment> {
    let parts = |segment: &Segment| match affects(segment) {
        true => [
            segment.slice(Time::MIN, at(from)),
            segment.slice(at(to), Time::MAX),
        ],
        false => [Some(segment.clone()), None],
    };
    data.iter().flat_map(parts).flatten().collect()
}

/// The samples of an unbroken segment between two times.
pub fn stretch(segment: &mut Segment, from: f64, to: f64) -> &mut [f64] {
    let index =
        |seconds: f64| (at(seconds).seconds_since(segment.start) * segment.rate_hz) as usize;
    let range = index(from)..index(to);
    &mut segment.samples[range]
}

pub fn is_at(event: &Event, quake: &Quake) -> bool {
    event.time.seconds_since(quake.time).abs() < 0.5
}

/// Asserts that there is one event for each earthquake, and no other.
#[track_caller]
pub fn assert_found(events: &[Event], quakes: &[Quake]) {
    let seconds = |time: Time| time.seconds_since(at(0.0));
    let found: Vec<_> = events
        .iter()
        .map(|e| (seconds(e.time), e.cc, e.method))
        .collect();
    let matched =
        events.len() == quakes.len() && events.iter().zip(quakes).all(|(e, q)| is_at(e, q));
    assert!(
        matched,
        "{found:?} for {:?}",
        quakes.iter().map(|q| seconds(q.time)).collect::<Vec<_>>()
    );
}

/// Asserts that two catalogues are equal, up to the rounding of an f32 transform.
#[track_caller]
pub fn assert_same(a: &[Event], b: &[Event]) {
    assert_eq!(a.len(), b.len());
    for (a, b) in a.iter().zip(b) {
        let alike = a.time.seconds_since(b.time).abs() < 0.002 && (a.cc - b.cc).abs() < 0.001;
        assert!(
            alike && (&a.template, a.channels) == (&b.template, b.channels),
            "{a:?}\n{b:?}"
        );
    }
}

/// A catalogue in memory.
#[derive(Default)]
pub struct Log(pub Vec<Change>);

impl Log {
    /// The events that have not been deleted, in time order.
    pub fn current(&self) -> Vec<Event> {
        let latest: std::collections::BTreeMap<_, _> =
            self.0.iter().map(|c| (&c.event.id, c)).collect();
        let standing = latest
            .into_values()
            .filter(|change| change.action != Action::Delete);
        let mut events: Vec<_> = standing.map(|change| change.event.clone()).collect();
        events.sort_by_key(|event| event.time);
        events
    }
}

impl EventHistory for Log {
    type Error = Infallible;

    fn events(&self, times: RangeInclusive<Time>) -> Result<Vec<Event>, Infallible> {
        Ok(self
            .current()
            .into_iter()
            .filter(|event| times.contains(&event.time))
            .collect())
    }

    fn was_used(&self, id: &str) -> Result<bool, Infallible> {
        Ok(self.0.iter().any(|change| change.event.id == id))
    }
}
