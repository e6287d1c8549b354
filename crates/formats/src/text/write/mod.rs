//! Writes events in each output format. Every writer buffers its output and flushes it before
//! returning.

mod csv;
mod fdsn_text;
mod geojson;
mod hypodd;
mod jsonl;
mod quakeml;
mod table;

pub use csv::{write_csv, write_masters};
pub use fdsn_text::write_fdsn_text;
pub use geojson::{GeoJson, write_geojson};
pub use hypodd::{DifferentialTime, DoubleDifferences, Program};
pub use jsonl::write_jsonl;
pub use quakeml::{QuakeMl, write_quakeml};
pub use table::write_table;

use aftermatch_core::{Event, MagnitudeType, Method, Time};

/// The default author of events, used unless the settings name another.
pub const AUTHOR: &str = "aftermatch";

/// The type of [`Event::magnitude`]. A catalogue's magnitude type is not stored, so it is written
/// as `M`.
fn magnitude_type(event: &Event) -> &'static str {
    match (event.method, event.magnitude_type) {
        (Method::Catalog, _) => "M",
        (_, Some(MagnitudeType::Local)) => "ML",
        _ => "Mrel",
    }
}

/// Pairs each event with no revision time, so that the same catalogue always gives the same file.
pub fn undated(events: &[Event]) -> impl Iterator<Item = (&Event, Option<Time>)> {
    events.iter().map(|event| (event, None))
}

fn flag_names(event: &Event) -> String {
    let names: Vec<_> = event.flags.iter().map(ToString::to_string).collect();
    names.join(" ")
}
