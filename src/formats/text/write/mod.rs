//! Events in each output format. Every writer buffers, and flushes before it returns.

mod csv;
mod geojson;
mod hypodd;
mod jsonl;
mod quakeml;
mod table;

pub use csv::{write_csv, write_masters};
pub use geojson::write_geojson;
pub use hypodd::{DifferentialTime, DoubleDifferences, Program};
pub use jsonl::write_jsonl;
pub use quakeml::write_quakeml;
pub use table::write_table;

use crate::domain::Event;

fn flag_names(event: &Event) -> String {
    let names: Vec<_> = event.flags.iter().map(ToString::to_string).collect();
    names.join(" ")
}
