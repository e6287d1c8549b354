//! Reads events from SeisComP XML. It uses the same elements as QuakeML, with three differences:
//! picks, origins and events are siblings that refer to each other by id, magnitudes are children
//! of origins, and depths are in km.

use std::collections::HashMap;

use super::catalog::{Builder, Catalog, ParsedEvent, Solution};
use super::error::Problem;
use super::quakeml::{self, short_id};
use super::vocabulary;
use super::xml::{self, Element};

const ALSO_WANTED: [&str; 4] = ["EventParameters", "originReference", "comment", "text"];

pub fn is_seiscomp(text: &str) -> bool {
    let mut tags = text.split('<').skip(1).take(20);
    tags.find(|tag| !tag.starts_with(['?', '!']))
        .is_some_and(|root| root.starts_with("seiscomp"))
}

/// Reads each event's preferred origin, and every origin that belongs to no event.
pub fn parse(text: &str) -> Result<Catalog, Problem> {
    let root = root(text)?;
    let (file, mut builder) = (EventParameters::new(&root)?, Builder::default());
    for origin in file.origins().filter(|origin| file.is_preferred(origin)) {
        builder.add(file.id(origin)?, origin.line, file.event(origin)?)?;
    }
    Ok(builder.catalog)
}

pub fn solutions(text: &str) -> Result<Vec<Solution>, Problem> {
    let root = root(text)?;
    let file = EventParameters::new(&root)?;
    let solution = |origin| {
        Ok(Solution {
            origin_id: public_id(origin).to_owned(),
            is_preferred: file.is_preferred(origin),
            comments: file
                .parent_event(origin)
                .map(quakeml::comments)
                .unwrap_or_default(),
            event: file.event(origin)?,
        })
    };
    file.origins().map(solution).collect()
}

fn root(text: &str) -> Result<Element, Problem> {
    xml::parse(
        text,
        "seiscomp",
        &[&quakeml::WANTED[..], &ALSO_WANTED].concat(),
    )
}

fn public_id(element: &Element) -> &str {
    element.attribute("publicID").text
}

type ById<'a> = HashMap<&'a str, &'a Element>;

/// The `EventParameters` element, with indexes for following references by public id.
struct EventParameters<'a> {
    all: &'a Element,
    picks: ById<'a>,
    magnitudes: ById<'a>,
    /// Maps an origin's id to the event that it belongs to.
    events_by_origin: ById<'a>,
}

impl<'a> EventParameters<'a> {
    fn new(root: &'a Element) -> Result<Self, Problem> {
        let all = root.children("EventParameters").next();
        let all = all.ok_or_else(|| {
            Problem::new("it has no `EventParameters`; dump the events with `scxmldump -PM`")
        })?;
        let magnitudes = all
            .children("origin")
            .flat_map(|origin| origin.children("magnitude"));
        let owned = |event: &'a Element| {
            let ids = event.children("originReference").map(Element::text);
            ids.chain([event.field("preferredOriginID").text])
                .map(move |id| (id, event))
        };
        Ok(Self {
            all,
            picks: all.children("pick").map(|it| (public_id(it), it)).collect(),
            magnitudes: magnitudes.map(|it| (public_id(it), it)).collect(),
            events_by_origin: all.children("event").flat_map(owned).collect(),
        })
    }

    fn origins(&self) -> impl Iterator<Item = &'a Element> {
        self.all.children("origin")
    }

    fn parent_event(&self, origin: &Element) -> Option<&'a Element> {
        self.events_by_origin.get(public_id(origin)).copied()
    }

    fn is_preferred(&self, origin: &Element) -> bool {
        self.parent_event(origin).is_none_or(|event| {
            let named = event.field("preferredOriginID").given().map(|id| id.text);
            named.or_else(|| event.children("originReference").next().map(Element::text))
                == Some(public_id(origin))
        })
    }

    fn id(&self, origin: &'a Element) -> Result<&'a str, Problem> {
        let whole = self
            .parent_event(origin)
            .unwrap_or(origin)
            .attribute("publicID")
            .identifier()?;
        Ok(Some(short_id(whole))
            .filter(|id| !id.is_empty())
            .unwrap_or(whole))
    }

    fn event(&self, origin: &'a Element) -> Result<ParsedEvent, Problem> {
        let mut event = match quakeml::hypocentre(self.id(origin)?, origin, 1.0)? {
            Ok(event) => event,
            unusable => return Ok(unusable),
        };
        let parent_event = self.parent_event(origin);
        let named =
            parent_event.and_then(|it| self.magnitudes.get(it.field("preferredMagnitudeID").text));
        let magnitude = named
            .copied()
            .or_else(|| origin.children("magnitude").next());
        event.magnitude = magnitude.map_or(Ok(None), |it| it.field("magnitude").magnitude())?;
        event.event_type = parent_event.and_then(|it| vocabulary::event_type(it.field("type")));
        let arrivals = origin.children("arrival");
        let used =
            arrivals.filter_map(|arrival| self.picks.get(arrival.field("pickID").text).copied());
        event.picks = quakeml::picks(used, origin)?;
        Ok(Ok(event))
    }
}
