//! Imports scdetect's `templates.json`. It lists detectors, each of which names an origin and the
//! streams to cut its template from.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::str::FromStr;

use aftermatch_core::ChannelId;
use serde_json::{Map, Value};

use super::builder::{Filter, ImportBuilder, Window};
use super::{Error, Imported};
use crate::text::{phase_named, read_solutions, read_text};

/// scdetect's defaults, used when neither this file nor its module settings give a value.
const DEFAULT_PHASE: &str = "Pg";
const DEFAULT_WINDOW_S: [f64; 2] = [-2.0, 2.0];

/// The keys that are imported or are only labels. Any other key is reported as left out.
const USED: [&str; 12] = [
    "detectorId",
    "filter",
    "originId",
    "streams",
    "targetSamplingFrequency",
    "templateId",
    "templatePhase",
    "templateWaveformEnd",
    "templateWaveformId",
    "templateWaveformStart",
    "triggerOnThreshold",
    "waveformId",
];

type Object = Map<String, Value>;

/// What is wrong with one detector in the file.
#[derive(Debug, thiserror::Error)]
enum DetectorError {
    #[error("it has no `originId`")]
    NoOriginId,
    #[error("`streams` should list at least one stream")]
    NoStreams,
    #[error("a stream should be a JSON object")]
    StreamNotObject,
    #[error("a stream has no `waveformId`")]
    NoWaveformId,
    #[error("`{key}` should be {kind}")]
    WrongType {
        key: &'static str,
        kind: &'static str,
    },
    #[error("{0}")]
    BadChannel(<ChannelId as FromStr>::Err),
}

/// Imports the detectors in `path`. `catalog` must contain the origins that they name, with their
/// picks.
pub fn read_detectors(path: &Path, catalog: &Path) -> Result<Imported, Error> {
    let detectors: Vec<Object> = serde_json::from_str(&read_text(path)?).map_err(|error| {
        Error::at(
            path,
            format!("{error}; it should be a JSON array of detectors"),
        )
    })?;
    let solutions = read_solutions(catalog)?;
    let origins: HashMap<_, _> = solutions
        .iter()
        .map(|it| (&*it.origin_id, &it.event))
        .collect();
    let mut builder = ImportBuilder::default();
    let mut aliases = BTreeMap::new();
    let mut thresholds = Vec::new();
    let mut origin_of_event = HashMap::new();
    for (number, detector) in (1..).zip(&detectors) {
        let mut add = || -> Result<(), DetectorError> {
            let keys = Keys(&[detector]);
            let origin_id = keys.text("originId")?.ok_or(DetectorError::NoOriginId)?;
            let streams = detector
                .get("streams")
                .and_then(Value::as_array)
                .filter(|all| !all.is_empty());
            let streams = streams.ok_or(DetectorError::NoStreams)?;
            let mut event = match origins.get(origin_id).copied() {
                Some(Ok(event)) => event.clone(),
                Some(Err(reason)) => {
                    builder.note(format!("left out, as {reason}"), origin_id);
                    return Ok(());
                }
                None => {
                    builder.note("left out, as the catalogue lacks this origin", origin_id);
                    return Ok(());
                }
            };
            if *origin_of_event.entry(event.id.clone()).or_insert(origin_id) != origin_id {
                event.id = origin_id.to_owned();
            }
            let mut windows = Vec::new();
            for stream in streams {
                let stream = stream.as_object().ok_or(DetectorError::StreamNotObject)?;
                windows.push(window(
                    &Keys(&[stream, detector]),
                    &mut builder,
                    &mut aliases,
                )?);
            }
            if event.picks.is_empty() {
                builder.note(
                    "the catalogue has no picks for these, so their onsets will be predicted",
                    &event.id,
                );
            }
            thresholds.extend(keys.number("triggerOnThreshold")?);
            builder.add(event, windows);
            Ok(())
        };
        add().map_err(|cause| Error::at(path, format!("detector {number}: {cause}")))?;
    }
    if let Some(lowest) = thresholds.into_iter().reduce(f64::min) {
        builder
            .imported
            .settings
            .insert("detection.min_cc", lowest.into());
        builder.imported.notes.push(format!(
            "detection.min_cc is the lowest triggerOnThreshold, {lowest}. Our mean is over more \
             windows, and so lower: remove it to have the threshold set from the noise"
        ));
    }
    if !aliases.is_empty() {
        builder
            .imported
            .settings
            .insert("network.aliases", aliases.into());
    }
    builder.finish(path)
}

fn window(
    keys: &Keys,
    builder: &mut ImportBuilder,
    aliases: &mut BTreeMap<String, String>,
) -> Result<Window, DetectorError> {
    let live = keys
        .channel("waveformId")?
        .ok_or(DetectorError::NoWaveformId)?;
    let cut_from = keys.channel("templateWaveformId")?;
    let channel = match cut_from.filter(|other| *other != live) {
        Some(other) if other.station.code == live.station.code => {
            aliases.insert(live.to_string(), other.to_string());
            other
        }
        Some(_) => {
            builder.note(
                "these are cut from their own station, not from their templateWaveformId",
                &live,
            );
            live
        }
        None => live,
    };
    let name = keys.text("templatePhase")?.unwrap_or(DEFAULT_PHASE);
    let span_s = [
        keys.number("templateWaveformStart")?
            .unwrap_or(DEFAULT_WINDOW_S[0]),
        keys.number("templateWaveformEnd")?
            .unwrap_or(DEFAULT_WINDOW_S[1]),
    ];
    let phase = phase_named(name).map(|phase| (phase, span_s));
    if phase.is_none() {
        builder.note("only P and S are cut, not", name);
    }
    for key in keys
        .0
        .iter()
        .flat_map(|level| level.keys())
        .filter(|key| !USED.contains(&key.as_str()))
    {
        builder.note("these keys were left out", key);
    }
    let (filter, other_stages) = filter(keys.text("filter")?.unwrap_or_default());
    for stage in other_stages {
        builder.note("these filters were left out", stage);
    }
    let rate_hz = keys.number("targetSamplingFrequency")?;
    Ok(Window {
        channel,
        phase,
        filter,
        rate_hz,
    })
}

/// Parses a SeisComP filter such as `RMHP(10)>>BW_BP(2,1.5,15)`. Returns its Butterworth stages
/// combined into one filter, and the text of the other stages.
pub(super) fn filter(chain: &str) -> (Filter, Vec<&str>) {
    let (mut filter, mut others) = (Filter::default(), Vec::new());
    let stages = chain
        .split(">>")
        .flat_map(|part| part.split("->"))
        .map(str::trim);
    for stage in stages.filter(|stage| !stage.is_empty()) {
        let (name, arguments) = stage
            .strip_suffix(')')
            .and_then(|it| it.split_once('('))
            .unwrap_or_default();
        let numbers: Option<Vec<f64>> = arguments.split(',').map(parse_finite).collect();
        let (order, low_hz, high_hz) = match (name.trim(), numbers.as_deref()) {
            ("BW" | "BW_BP" | "BW_HLP", Some(&[order, low, high])) => {
                (order, Some(low), Some(high))
            }
            ("BW_HP", Some(&[order, low])) => (order, Some(low), filter.high_hz),
            ("BW_LP", Some(&[order, high])) => (order, filter.low_hz, Some(high)),
            _ => {
                others.push(stage);
                continue;
            }
        };
        filter = Filter {
            order: Some(order),
            low_hz,
            high_hz,
        };
    }
    (filter, others)
}

pub(super) fn parse_finite(text: &str) -> Option<f64> {
    text.trim()
        .parse()
        .ok()
        .filter(|number: &f64| number.is_finite())
}

/// Looks a key up in several JSON objects in order: first the stream, then its detector.
struct Keys<'a, 'b>(&'b [&'a Object]);

impl<'a> Keys<'a, '_> {
    fn get<T>(
        &self,
        key: &'static str,
        kind: &'static str,
        read: impl Fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, DetectorError> {
        let value = self
            .0
            .iter()
            .find_map(|level| level.get(key).filter(|it| !it.is_null()));
        value
            .map(|value| read(value).ok_or(DetectorError::WrongType { key, kind }))
            .transpose()
    }

    fn text(&self, key: &'static str) -> Result<Option<&'a str>, DetectorError> {
        self.get(key, "text", Value::as_str)
    }

    fn channel(&self, key: &'static str) -> Result<Option<ChannelId>, DetectorError> {
        let parsed = self.text(key)?.map(ChannelId::from_str).transpose();
        parsed.map_err(DetectorError::BadChannel)
    }

    fn number(&self, key: &'static str) -> Result<Option<f64>, DetectorError> {
        self.get(key, "a number", |value| {
            value.as_f64().or_else(|| parse_finite(value.as_str()?))
        })
    }
}
