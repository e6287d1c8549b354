//! Writes QuakeML 1.2, in a form that SeisComP's import stylesheet converts correctly.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use aftermatch_core::{Arrival, Event, Method, RelocationMethod, Time, Uncertainty};
use quick_xml::Writer;
use quick_xml::events::{BytesDecl, BytesText, Event as XmlEvent};

use super::{flag_names, magnitude_type, undated};
use crate::text::error::printable;
use crate::text::vocabulary::is_quakeml_type;

/// The prefix of every resource id. The rest of an id has no slash, so SeisComP can strip the whole
/// prefix.
const PREFIX: &str = "smi:aftermatch/";

/// Options for QuakeML output: the author, and what to include besides each event's preferred
/// origin and magnitude.
#[derive(Clone, Copy)]
pub struct QuakeMl<'a> {
    pub author: &'a str,
    pub all_origins: bool,
    pub all_magnitudes: bool,
    /// Includes a pick and an arrival for each phase. This also includes the first origin, because
    /// the arrivals belong to it.
    pub arrivals: bool,
}

pub fn write_quakeml(events: &[Event], author: &str, out: impl Write) -> io::Result<()> {
    QuakeMl::whole(author).write(undated(events), out)
}

impl<'a> QuakeMl<'a> {
    pub fn whole(author: &'a str) -> Self {
        Self {
            author,
            all_origins: true,
            all_magnitudes: true,
            arrivals: true,
        }
    }

    /// Writes the events. Each comes with the time of its revision, if that is known.
    pub fn write<'e>(
        self,
        events: impl Iterator<Item = (&'e Event, Option<Time>)>,
        out: impl Write,
    ) -> io::Result<()> {
        let namespaces = [
            ("xmlns", "http://quakeml.org/xmlns/bed/1.2"),
            ("xmlns:q", "http://quakeml.org/xmlns/quakeml/1.2"),
        ];
        let catalog_id = format!("{PREFIX}catalog");
        let mut nodes = events.map(|(event, revised)| self.event(event, revised));
        let mut xml = Writer::new_with_indent(BufWriter::new(out), b' ', 2);
        xml.write_event(XmlEvent::Decl(BytesDecl::new("1.0", Some("UTF-8"), None)))?;
        let root = xml.create_element("q:quakeml").with_attributes(namespaces);
        root.write_inner_content(|xml| {
            xml.create_element("eventParameters")
                .with_attribute(("publicID", catalog_id.as_str()))
                .write_inner_content(|xml| nodes.try_for_each(|node| node.write(xml)))
                .map(drop)
        })?;
        writeln!(xml.get_mut())?;
        xml.get_mut().flush()
    }

    fn event(self, event: &Event, revised: Option<Time>) -> Node {
        let magnitudes = [
            (magnitude_type(event), event.magnitude),
            (
                "ML",
                event
                    .magnitude_local
                    .filter(|_| magnitude_type(event) != "ML"),
            ),
            ("Mrms", event.magnitude_rms),
        ];
        let magnitudes = (magnitudes.into_iter()).filter_map(|(kind, value)| Some((kind, value?)));
        let preferred = (magnitudes.clone().next()).map(|(kind, _)| part_id(event, kind));
        let magnitudes = magnitudes.take(if self.all_magnitudes { usize::MAX } else { 1 });
        let picks = if self.arrivals { &event.picks[..] } else { &[] };
        let relocated = relocated_origin(event);
        let has_first = relocated.is_none() || self.all_origins || self.arrivals;

        let creation_info = || {
            Node::new("creationInfo")
                .leaf("agencyID", self.author)
                .leaf("author", self.author)
                .optional("creationTime", revised)
                .leaf("version", event.revision)
        };
        let parts = (has_first.then(|| first_origin(event, picks)).into_iter())
            .chain(relocated)
            .chain(magnitudes.map(|(kind, value)| magnitude(event, kind, value)))
            .chain((picks.iter().enumerate()).map(|(i, arrival)| pick(event, i, arrival)));
        // We do not know whether a catalogue's events were located automatically or manually.
        let mode = (event.method != Method::Catalog).then_some("automatic");
        Node::new("event")
            .attribute("publicID", resource_id(event))
            .leaf("preferredOriginID", preferred_origin_id(event))
            .optional("preferredMagnitudeID", preferred)
            .optional("type", event.stated_type().filter(|t| is_quakeml_type(t)))
            .with([creation_info()])
            .with(parts.map(|part| {
                part.optional("evaluationMode", mode)
                    .with([creation_info()])
            }))
    }
}

/// The id of an origin, pick or other part of an event. It includes the revision, because consumers
/// assume that a part whose id they have seen is unchanged.
fn part_id(event: &Event, part: impl Display) -> String {
    format!("{}.{}.{part}", resource_id(event), event.revision)
}

/// Bytes that are not allowed in a resource id are written as `~` and two hex digits.
fn resource_id(event: &Event) -> String {
    let escaped = event.id.bytes().map(|byte| match byte {
        b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' | b'.' | b'-' | b'_' => char::from(byte).into(),
        _ => format!("~{byte:02X}"),
    });
    std::iter::once(PREFIX.to_owned()).chain(escaped).collect()
}

fn relocated_by(event: &Event) -> Option<RelocationMethod> {
    let relocation = event.relocation.as_ref().filter(|r| r.bonds > 0);
    relocation.map(|relocation| relocation.method)
}

fn preferred_origin_id(event: &Event) -> String {
    part_id(event, relocated_by(event).map_or("origin", |_| "relocated"))
}

fn origin(event: &Event, id: String, method: impl Display) -> Node {
    let depth_error_km = event.uncertainty.and_then(|u| u.depth_km);
    let depth = quantity("depth", metres(event.depth_km));
    let status = (event.verdict).map_or(event.status.to_string(), |verdict| verdict.to_string());
    Node::new("origin")
        .attribute("publicID", id)
        .with([
            quantity("time", event.time),
            quantity("latitude", event.latitude),
            quantity("longitude", event.longitude),
            depth.optional("uncertainty", depth_error_km.map(metres)),
        ])
        .with(event.uncertainty.map(ellipse))
        .leaf("methodID", format!("{PREFIX}{method}"))
        .leaf("evaluationStatus", status)
}

fn relocated_origin(event: &Event) -> Option<Node> {
    let method = relocated_by(event)?;
    Some(origin(event, preferred_origin_id(event), method))
}

/// The origin before relocation. The picks' residuals are relative to it.
fn first_origin(event: &Event, picks: &[Arrival]) -> Node {
    // An onset has no CC, and a weight of 0 would say that it was not used.
    let is_matched = event.method != Method::Backprojection;
    let arrivals = picks.iter().enumerate().map(|(i, arrival)| {
        Node::new("arrival")
            .attribute("publicID", part_id(event, format!("arrival{i}")))
            .leaf("pickID", part_id(event, format!("pick{i}")))
            .leaf("phase", arrival.phase)
            .leaf("timeResidual", arrival.residual_s)
            .optional("timeWeight", is_matched.then(|| arrival.cc.clamp(0.0, 1.0)))
    });
    let origin = origin(&event.unrefined(), part_id(event, "origin"), event.method);
    match event.method {
        Method::Catalog => origin,
        _ => origin
            .with([quality(event)])
            .with(comments(event))
            .with(arrivals),
    }
}

fn quality(event: &Event) -> Node {
    let phases = Some(event.picks.len()).filter(|&count| count > 0);
    Node::new("quality")
        .optional("associatedPhaseCount", phases)
        .optional("usedPhaseCount", phases)
        .leaf("usedStationCount", event.stations)
        .optional("standardError", event.rms_residual_s())
}

fn ellipse(region: Uncertainty) -> Node {
    Node::new("originUncertainty")
        .leaf("minHorizontalUncertainty", metres(region.semi_minor_km))
        .leaf("maxHorizontalUncertainty", metres(region.semi_major_km))
        .leaf("azimuthMaxHorizontalUncertainty", region.azimuth_deg)
        .leaf("preferredDescription", "uncertainty ellipse")
}

/// Writes values that have no QuakeML element as `name=value` comments, using their JSON names.
fn comments(event: &Event) -> impl Iterator<Item = Node> {
    let other_type = event.event_type.clone().filter(|t| !is_quakeml_type(t));
    let facts = [
        ("template", event.template.clone()),
        ("cc", event.cc.to_string()),
        ("mad_ratio", event.mad_ratio.to_string()),
        (
            "supporting_stations",
            event
                .supporting_stations
                .map(|it| it.to_string())
                .unwrap_or_default(),
        ),
        ("catalog_id", event.catalog_id.clone().unwrap_or_default()),
        ("event_type", other_type.unwrap_or_default()),
        ("flags", flag_names(event)),
    ];
    let given = facts.into_iter().filter(|(_, value)| !value.is_empty());
    given.map(|(name, value)| {
        Node::new("comment")
            .attribute("id", part_id(event, name))
            .leaf("text", format!("{name}={value}"))
    })
}

fn magnitude(event: &Event, kind: &str, value: f64) -> Node {
    Node::new("magnitude")
        .attribute("publicID", part_id(event, kind))
        .with([quantity("mag", value)])
        .leaf("type", kind)
        // SeisComP drops a magnitude that names no origin.
        .leaf("originID", preferred_origin_id(event))
}

/// The pick is assigned to the channel with the highest correlation.
fn pick(event: &Event, index: usize, arrival: &Arrival) -> Node {
    let mut stream = Node::new("waveformID")
        .attribute("networkCode", &arrival.station.network)
        .attribute("stationCode", &arrival.station.code);
    if let Some(best) = arrival.channels.iter().max_by(|a, b| a.cc.total_cmp(&b.cc)) {
        stream = stream
            .attribute("locationCode", &best.channel.location)
            .attribute("channelCode", &best.channel.code);
    }
    Node::new("pick")
        .attribute("publicID", part_id(event, format!("pick{index}")))
        .with([quantity("time", arrival.time), stream])
        .leaf("phaseHint", arrival.phase)
}

fn quantity(name: &'static str, value: impl Display) -> Node {
    Node::new(name).leaf("value", value)
}

/// Converts to metres, rounded to the millimetre so that 8.1 km is not written as
/// 8099.999999999999.
fn metres(km: f64) -> f64 {
    (km * 1e6).round() / 1e3
}

/// An XML element with either text or children. All text is written through this type, which
/// escapes it.
#[derive(Default)]
struct Node {
    name: &'static str,
    attributes: Vec<(&'static str, String)>,
    text: String,
    children: Vec<Node>,
}

impl Node {
    fn new(name: &'static str) -> Self {
        Self {
            name,
            ..Self::default()
        }
    }

    fn attribute(mut self, name: &'static str, value: impl Display) -> Self {
        self.attributes.push((name, printable(&value.to_string())));
        self
    }

    fn with(mut self, children: impl IntoIterator<Item = Self>) -> Self {
        self.children.extend(children);
        self
    }

    fn leaf(self, name: &'static str, text: impl Display) -> Self {
        self.optional(name, Some(text))
    }

    fn optional(self, name: &'static str, text: Option<impl Display>) -> Self {
        self.with(text.map(|text| Self {
            text: printable(&text.to_string()),
            ..Self::new(name)
        }))
    }

    fn write<W: Write>(&self, xml: &mut Writer<W>) -> io::Result<()> {
        let attributes = self.attributes.iter().map(|(k, v)| (*k, v.as_str()));
        let tag = xml.create_element(self.name).with_attributes(attributes);
        if self.children.is_empty() {
            tag.write_text_content(BytesText::new(&self.text))?;
        } else {
            tag.write_inner_content(|xml| self.children.iter().try_for_each(|c| c.write(xml)))?;
        }
        Ok(())
    }
}
