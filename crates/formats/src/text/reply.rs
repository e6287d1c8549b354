//! Parses the XML replies of FDSN web services.

use aftermatch_core::{KnownEvent, Site};

use super::catalog::WITHDRAWN;
use super::error::{Problem, ReplyError, Warnings, printable};
use super::{decode, quakeml, stationxml, vocabulary, xml};

/// An event in the reply of an FDSN event service.
pub struct Reported {
    pub public_id: String,
    /// The part of `public_id` that the service uses as the id in its other formats.
    pub id: String,
    pub withdrawn: bool,
    /// The event, or the reason why no template can be cut from it.
    pub event: Result<KnownEvent, ReplyError>,
}

/// Parses a QuakeML reply. Users cannot correct a reply as they can a file, so an invalid event is
/// reported in its own entry and the other events are still returned.
pub fn events_in_reply(quakeml: &[u8]) -> Result<Vec<Reported>, ReplyError> {
    let report = |element: &xml::Element| {
        let public_id = printable(element.attribute("publicID").text);
        let short = Some(quakeml::short_id(&public_id)).filter(|id| !id.is_empty());
        let id = short.unwrap_or(&public_id).to_owned();
        let event = match quakeml::known_event(&id, element) {
            Ok(_) if id.is_empty() => Err(Problem::new("it has no publicID")),
            Ok(parsed) => parsed.map_err(Problem::new),
            Err(problem) => Err(problem),
        };
        let kind = vocabulary::event_type(element.field("type"));
        Reported {
            public_id,
            id,
            withdrawn: kind.as_deref() == Some(WITHDRAWN),
            event: event.map_err(Problem::in_reply),
        }
    };
    parse(quakeml, |text, _| {
        let root = xml::parse(text, "quakeml", &quakeml::WANTED)?;
        Ok(quakeml::events(&root).map(report).collect())
    })
}

pub fn stations_in_reply(stationxml: &[u8]) -> Result<Vec<Site>, ReplyError> {
    parse(stationxml, stationxml::parse)
}

fn parse<T>(
    bytes: &[u8],
    parser: impl FnOnce(&str, &mut Warnings) -> Result<T, Problem>,
) -> Result<T, ReplyError> {
    let mut warnings = Warnings::new();
    let parsed = decode::decode(bytes, &mut warnings).and_then(|text| match xml::is_xml(&text) {
        true => parser(&text, &mut warnings),
        false => Err(Problem::new("it is not XML")),
    });
    for warning in warnings {
        tracing::debug!("in a service's reply, {warning}");
    }
    parsed.map_err(Problem::in_reply)
}
