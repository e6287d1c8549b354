//! The types that all catalogue readers return.

use std::collections::HashMap;

use aftermatch_core::KnownEvent;

use super::error::{Problem, quoted};

/// The events of a catalogue file. Ids are unique across `events` and `skipped`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Catalog {
    pub events: Vec<KnownEvent>,
    /// The id of each event from which no template can be cut, and the reason.
    pub skipped: Vec<(String, String)>,
}

/// Why no template can be cut from an event that is valid in its file format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SkipReason {
    #[error("it has no origin")]
    NoOrigin,
    #[error("its origin lacks a time or an epicentre")]
    NoTimeOrEpicentre,
    #[error("it has no depth")]
    NoDepth,
    #[error("its depth is not from -9 to 800 km")]
    DepthOutOfRange,
    #[error("its type is `not existing`")]
    Withdrawn,
}

/// An event read from a file, or the reason to skip it.
pub(super) type ParsedEvent = Result<KnownEvent, SkipReason>;

/// One origin in a QuakeML or SeisComP file, with details of the event that it belongs to.
pub struct Solution {
    pub origin_id: String,
    /// Whether this is its event's preferred origin. An origin without an event counts as one.
    pub is_preferred: bool,
    /// The text of the event's comments.
    pub comments: Vec<String>,
    /// The event located at this origin. It has the event's short id, or the origin's if the
    /// origin has no event.
    pub event: Result<KnownEvent, SkipReason>,
}

/// An agency withdraws an event by giving it this type.
pub(super) const WITHDRAWN: &str = "not existing";

/// Collects the events of a file and rejects duplicate ids.
#[derive(Default)]
pub(super) struct Builder {
    pub catalog: Catalog,
    /// The line on which each id was found.
    lines: HashMap<String, usize>,
}

impl Builder {
    pub fn add(&mut self, id: &str, line: usize, event: ParsedEvent) -> Result<(), Problem> {
        if let Some(first) = self.lines.insert(id.to_owned(), line) {
            let id = quoted(id);
            let message = format!("event {id} is on line {first} too; remove or rename one");
            return Err(Problem::at(line, message));
        }
        let withdrawn = |event: &KnownEvent| event.event_type.as_deref() == Some(WITHDRAWN);
        let reason = match event {
            Ok(event) if withdrawn(&event) => SkipReason::Withdrawn,
            Ok(event) => {
                self.catalog.events.push(event);
                return Ok(());
            }
            Err(reason) => reason,
        };
        let skipped = (id.to_owned(), reason.to_string());
        self.catalog.skipped.push(skipped);
        Ok(())
    }
}
