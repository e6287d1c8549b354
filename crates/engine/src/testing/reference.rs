//! The real recordings of the reference data, read without a store.

use std::ops::Range;
use std::path::PathBuf;

use aftermatch_core::testing::reference;
use aftermatch_core::{ChannelId, Event, KnownEvent, Network, Recording, Segment, Time};
use aftermatch_formats::text::{read_catalog, read_picks, read_stations, read_velocity_model};
use aftermatch_formats::waveform::Archive;

use super::{parse_config, rig};
use crate::templates::{Bank, Cutter, Preparer};
use crate::{Engine, EngineConfig, EngineMode};

/// One folder of the reference data: its network, catalogue and waveforms.
#[derive(Clone)]
pub struct ReferenceSet {
    pub config: EngineConfig,
    pub network: Network,
    pub catalog: Vec<KnownEvent>,
    pub data: Vec<Segment>,
    folder: PathBuf,
}

impl ReferenceSet {
    /// With the settings of its `monitor.toml`, and then `overrides`.
    pub fn open(name: &str, overrides: &[&str]) -> Self {
        let folder = reference(&format!("data/{name}"));
        let text = std::fs::read_to_string(folder.join("monitor.toml")).unwrap();
        let config = parse_config(&text, overrides);
        let settings: toml::Table = toml::from_str(&text).unwrap();
        let network_file = |key: &str| Some(folder.join(settings["network"].get(key)?.as_str()?));
        let model = network_file("velocity_model").map(|file| read_velocity_model(&file).unwrap());
        let network = Network {
            inventory: read_stations(&network_file("stations").unwrap()).unwrap(),
            model: model.unwrap_or_default(),
            ..Network::default()
        };

        let mut catalog = read_catalog(&folder.join("catalog.csv")).unwrap().events;
        catalog.sort_by(|a, b| a.id.cmp(&b.id));
        let picks = config.templates.picks.iter();
        for (id, pick) in picks.flat_map(|file| read_picks(&folder.join(file)).unwrap()) {
            let event = catalog.iter_mut().find(|event| event.id == id);
            event.unwrap().picks.push(pick);
        }

        let archive = Archive::open(&[folder.join("waveforms")]).unwrap();
        let read = |id: &ChannelId| archive.read(id, Time::MIN, Time::MAX).unwrap();
        let data = archive.channels().iter().flat_map(read).collect();
        Self {
            config,
            network,
            catalog,
            data,
            folder,
        }
    }

    /// With the default settings, whatever its `monitor.toml` says, and then `overrides`.
    pub fn with_defaults(name: &str, overrides: &[&str]) -> Self {
        Self {
            config: parse_config("", overrides),
            ..Self::open(name, &[])
        }
    }

    /// The events of its `reference.csv`.
    pub fn published(&self) -> Vec<KnownEvent> {
        // Its ids are not always unique, so it cannot be read as a catalogue.
        let text = std::fs::read_to_string(self.folder.join("reference.csv")).unwrap();
        let mut rows = text.lines().map(|line| line.split(',').collect::<Vec<_>>());
        let header = rows.next().unwrap();
        let event = |row: Vec<&str>| {
            let field = |name| row[header.iter().position(|it| *it == name).unwrap()];
            let number = |name| field(name).parse().unwrap();
            KnownEvent {
                id: row[0].to_owned(),
                time: field("time").parse().unwrap(),
                position: aftermatch_core::Position {
                    latitude: number("latitude"),
                    longitude: number("longitude"),
                    depth_km: number("depth_km"),
                },
                magnitude: Some(number("magnitude")),
                event_type: None,
                picks: Vec::new(),
            }
        };
        rows.map(event).collect()
    }

    /// The raw samples of each event of the catalogue.
    pub fn recordings(&self) -> Vec<Recording> {
        let mut channels: Vec<_> = self.data.iter().map(|it| it.channel.clone()).collect();
        channels.dedup();
        let preprocessor = self.config.preprocessor();
        let cutter = Cutter::new(
            &self.config.templates,
            &preprocessor,
            &self.network,
            &channels,
        );
        let read = |id: &ChannelId, span: Range<Time>| {
            let segments = self.data.iter().filter(|segment| segment.channel == *id);
            Ok::<_, ()>(Segment::cut(segments, &span))
        };
        let cut = |event| cutter.cut(event, read, &mut Vec::new()).unwrap();
        self.catalog.iter().map(cut).collect()
    }

    pub fn bank(&self) -> Bank {
        let preprocessor = self.config.preprocessor();
        let preparer = Preparer::new(&self.config.templates, &preprocessor, &self.network);
        let mut bank = Bank::default();
        for recording in self.recordings() {
            if let Some(template) = preparer.prepare(&recording, &mut Vec::new()) {
                bank.push(template);
            }
        }
        bank
    }

    /// The events that its templates find in `data`.
    pub fn scan_of(&self, data: &[Segment]) -> Vec<Event> {
        let mut engine =
            Engine::with_bank(&self.config, &self.network, self.bank(), EngineMode::Files);
        rig::scan(&mut engine, data)
    }

    pub fn scan(&self) -> Vec<Event> {
        self.scan_of(&self.data)
    }

    /// Its data with the nth station, in alphabetical order, 97 n seconds late. Every earthquake is
    /// then on one station at a time, and no method should make an event.
    pub fn scrambled(&self) -> Vec<Segment> {
        let mut data = self.data.clone();
        let stations = data.chunk_by_mut(|a, b| a.channel.station == b.channel.station);
        for (number, segments) in stations.enumerate() {
            for segment in segments {
                segment.start = segment.start.plus_seconds(97.0 * number as f64);
            }
        }
        data
    }

    /// With only the stations of these codes.
    pub fn with_stations(mut self, codes: &[&str]) -> Self {
        self.data
            .retain(|it| codes.contains(&it.channel.station.code.as_str()));
        self
    }

    /// What its templates match in the reversed data. Backprojection is left out, since the bursts
    /// of energy are still there.
    pub fn reversed_matches(&self) -> Vec<Event> {
        let mut config = self.config.clone();
        (config.detection.methods).retain(|&it| it != aftermatch_core::Method::Backprojection);
        let mut engine = Engine::with_bank(&config, &self.network, self.bank(), EngineMode::Files);
        rig::scan(&mut engine, &self.reversed())
    }

    /// Its data backwards in time, in which no template should match.
    pub fn reversed(&self) -> Vec<Segment> {
        let mut data = self.data.clone();
        for segment in &mut data {
            segment.samples.reverse();
        }
        data
    }
}

/// Each of the `published` events that has one of `events` within `within_s`, with that event.
pub fn recovered<'a>(
    published: &'a [KnownEvent],
    events: &'a [Event],
    within_s: f64,
) -> Vec<(&'a KnownEvent, &'a Event)> {
    let with_match = |known: &'a KnownEvent| {
        let is_near = |event: &&Event| event.time.seconds_since(known.time).abs() <= within_s;
        Some((known, events.iter().find(is_near)?))
    };
    published.iter().filter_map(with_match).collect()
}
