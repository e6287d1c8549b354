//! Reads QuakeML 1.0 to 1.2.

use std::collections::{BTreeMap, HashMap};

use aftermatch_core::{KnownEvent, Pick, Position, StationId};

use super::catalog::{Builder, Catalog, ParsedEvent, SkipReason, Solution};
use super::error::{Problem, printable};
use super::field::SOURCE_DEPTHS_KM;
use super::vocabulary;
use super::xml::{self, Element};

/// The elements that are read. All others are skipped.
pub const WANTED: [&str; 20] = [
    "eventParameters",
    "event",
    "type",
    "preferredOriginID",
    "preferredMagnitudeID",
    "origin",
    "time",
    "latitude",
    "longitude",
    "depth",
    "value",
    "arrival",
    "pickID",
    "phase",
    "magnitude",
    "mag",
    "pick",
    "waveformID",
    "phaseHint",
    "evaluationStatus",
];

pub fn parse(text: &str) -> Result<Catalog, Problem> {
    let root = xml::parse(text, "quakeml", &WANTED)?;
    let mut events = Vec::new();
    let mut uses = HashMap::<_, usize>::new();
    for event in self::events(&root) {
        let public_id = event.attribute("publicID").identifier()?;
        *uses.entry(short_id(public_id)).or_default() += 1;
        events.push((public_id, event));
    }
    let mut builder = Builder::default();
    for (public_id, event) in events {
        let short = Some(short_id(public_id)).filter(|id| !id.is_empty() && uses[id] == 1);
        let id = short.unwrap_or(public_id);
        builder.add(id, event.line, known_event(id, event)?)?;
    }
    Ok(builder.catalog)
}

/// Reads every origin of every event, whether it is preferred or not.
pub fn solutions(text: &str) -> Result<Vec<Solution>, Problem> {
    let wanted = [&WANTED[..], &["comment", "text"]].concat();
    let root = xml::parse(text, "quakeml", &wanted)?;
    let mut solutions = Vec::new();
    for event in events(&root) {
        let id = short_id(event.attribute("publicID").identifier()?);
        let preferred_origin = preferred(event, "origin", "preferredOriginID");
        for origin in event.children("origin") {
            solutions.push(Solution {
                origin_id: origin.attribute("publicID").text.to_owned(),
                is_preferred: preferred_origin.is_some_and(|other| std::ptr::eq(other, origin)),
                comments: comments(event),
                event: event_at_origin(id, event, origin)?,
            });
        }
    }
    Ok(solutions)
}

pub fn comments(event: &Element) -> Vec<String> {
    let comments = event.children("comment");
    comments
        .map(|comment| printable(comment.field("text").text))
        .collect()
}

pub fn events(root: &Element) -> impl Iterator<Item = &Element> {
    (root.children("eventParameters")).flat_map(|all| all.children("event"))
}

/// Shortens a public id to the id used in the agency's other formats: the value of its `eventid=`
/// parameter if it has one, and otherwise its last segment.
pub fn short_id(public_id: &str) -> &str {
    let rest = match public_id.to_ascii_lowercase().split_once("eventid=") {
        Some((_, rest)) => &public_id[public_id.len() - rest.len()..],
        None => public_id.rsplit(['/', '=']).next().unwrap_or_default(),
    };
    rest.split('&').next().unwrap_or_default()
}

pub fn known_event(id: &str, event: &Element) -> Result<ParsedEvent, Problem> {
    match preferred(event, "origin", "preferredOriginID") {
        Some(origin) => event_at_origin(id, event, origin),
        None => Ok(Err(SkipReason::NoOrigin)),
    }
}

/// Reads the event with the time, position and arrivals of the given origin.
fn event_at_origin(id: &str, event: &Element, origin: &Element) -> Result<ParsedEvent, Problem> {
    let known = match hypocentre(id, origin, 1000.0)? {
        Ok(known) => known,
        unusable => return Ok(unusable),
    };
    let magnitude = preferred(event, "magnitude", "preferredMagnitudeID");
    Ok(Ok(KnownEvent {
        magnitude: magnitude.map_or(Ok(None), |m| m.field("mag").magnitude())?,
        event_type: vocabulary::event_type(event.field("type")),
        picks: picks(event.children("pick"), origin)?,
        ..known
    }))
}

/// Reads an origin's time and position into an event without magnitude, type or picks.
pub fn hypocentre(
    id: &str,
    origin: &Element,
    depth_units_per_km: f64,
) -> Result<ParsedEvent, Problem> {
    let [Some(time), Some(latitude), Some(longitude)] =
        ["time", "latitude", "longitude"].map(|name| origin.field(name).given())
    else {
        return Ok(Err(SkipReason::NoTimeOrEpicentre));
    };
    let Some(depth) = origin.field("depth").given() else {
        return Ok(Err(SkipReason::NoDepth));
    };
    let depth_km = depth.number()? / depth_units_per_km;
    if !SOURCE_DEPTHS_KM.contains(&depth_km) {
        return Ok(Err(SkipReason::DepthOutOfRange));
    }
    Ok(Ok(KnownEvent {
        id: id.to_owned(),
        time: time.time(None)?,
        position: Position {
            latitude: latitude.latitude()?,
            longitude: longitude.longitude()?,
            depth_km,
        },
        magnitude: None,
        event_type: None,
        picks: Vec::new(),
    }))
}

/// Finds the `name` child whose id is given by the `pointer` element. If there is none, returns the
/// first `name` child that is not rejected.
fn preferred<'a>(event: &'a Element, name: &'a str, pointer: &str) -> Option<&'a Element> {
    let id = event.field(pointer).text;
    (event.children(name))
        .find(|child| child.attribute("publicID").text == id)
        .or_else(|| event.children(name).find(|child| !is_rejected(child)))
}

fn is_rejected(element: &Element) -> bool {
    element.field("evaluationStatus").text == "rejected"
}

/// Selects at most one P and one S pick for each station, sorted by time. A pick that is an arrival
/// of the origin is preferred to one that has only a phase hint. Otherwise the earliest is kept.
pub fn picks<'a>(
    all: impl Iterator<Item = &'a Element>,
    origin: &Element,
) -> Result<Vec<Pick>, Problem> {
    let arrivals: HashMap<_, _> = (origin.children("arrival"))
        .map(|arrival| (arrival.field("pickID").text, arrival.field("phase")))
        .collect();
    let mut best = BTreeMap::new();
    for pick in all.filter(|pick| !is_rejected(pick)) {
        let arrival = arrivals.get(pick.attribute("publicID").text);
        let name = arrival.and_then(|phase| phase.given());
        let phase = vocabulary::phase(name.unwrap_or(pick.field("phaseHint")).text);
        let (Some(phase), Some(stream)) = (phase, pick.children("waveformID").next()) else {
            continue;
        };
        let [network, code] = ["networkCode", "stationCode"].map(|a| stream.attribute(a).text);
        let rank = (arrival.is_none(), pick.field("time").time(None)?);
        let key = (StationId::new(network, code), phase);
        let kept = best.entry(key).or_insert(rank);
        *kept = rank.min(*kept);
    }
    let mut picks: Vec<_> = (best.into_iter())
        .map(|((station, phase), (_, time))| Pick {
            station,
            phase,
            time,
        })
        .collect();
    picks.sort_by_key(|pick| pick.time);
    Ok(picks)
}
