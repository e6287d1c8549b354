//! Reads stations, catalogues, picks and velocity models, and writes events. The format of an input
//! file is detected from its content.
//!
//! `decode` turns bytes into text. `table` splits text into rows, and `xml` parses it into
//! elements. Both return values as `Field`s, so every format parses values and reports errors in
//! the same way.

mod decode;
mod error;
mod field;
mod table;
mod time_columns;
mod times;
mod xml;

mod catalog;
mod event_table;
mod input_tables;
mod instrument;
mod model_table;
mod pick_table;
mod quakeml;
mod reply;
mod seiscomp;
mod solutions;
mod station_table;
mod stationxml;
mod vocabulary;

pub mod write;

use std::path::Path;

pub use catalog::{Catalog, SkipReason, Solution};
pub use error::{Error, ReplyError};
use error::{Problem, Warnings};
pub use input_tables::{catalog_csv, picks_csv, stations_csv};
pub use reply::{Reported, events_in_reply, stations_in_reply};
pub use solutions::{read_solutions, solutions_in};
pub use vocabulary::phase as phase_named;
pub use write::{
    DifferentialTime, DoubleDifferences, Program, write_csv, write_geojson, write_jsonl,
    write_masters, write_quakeml, write_table,
};

use aftermatch_core::{Inventory, Pick, VelocityModel};

/// Reads a text file in any supported encoding, and converts its line ends to `\n`.
pub fn read_text(path: &Path) -> Result<String, Error> {
    read(path, |text, _| Ok(text))
}

/// Reads StationXML, FDSN station text or CSV. A file without stations is an error.
pub fn read_stations(path: &Path) -> Result<Inventory, Error> {
    read(path, |text, warnings| parse_stations(&text, warnings))
}

/// Reads QuakeML, SeisComP XML, FDSN event text or CSV. Events keep the order of the file.
pub fn read_catalog(path: &Path) -> Result<Catalog, Error> {
    read(path, |text, warnings| parse_catalog(&text, warnings))
}

/// Reads picks from CSV, each with its event's id. Only the earliest P and the earliest S of each
/// event at each station are kept.
pub fn read_picks(path: &Path) -> Result<Vec<(String, Pick)>, Error> {
    read(path, |text, warnings| pick_table::parse(&text, warnings))
}

pub fn read_velocity_model(path: &Path) -> Result<VelocityModel, Error> {
    read(path, |text, _| model_table::parse(&text))
}

fn read<T>(
    path: &Path,
    parse: impl FnOnce(String, &mut Warnings) -> Result<T, Problem>,
) -> Result<T, Error> {
    let mut warnings = Warnings::new();
    let value = decode::load(path)
        .and_then(|bytes| decode::decode(&bytes, &mut warnings))
        .and_then(|text| parse(text, &mut warnings))
        .map_err(|problem| problem.in_file(path))?;
    for warning in warnings {
        tracing::warn!("{}: {warning}", path.display());
    }
    Ok(value)
}

fn parse_stations(text: &str, warnings: &mut Warnings) -> Result<Inventory, Problem> {
    let sites = if xml::is_xml(text) {
        stationxml::parse(text, warnings)?
    } else {
        station_table::parse(text, warnings)?
    };
    if sites.is_empty() {
        return Err(Problem::new(
            "it lists no station; from an FDSN service, ask for level=channel",
        ));
    }
    Ok(sites.into_iter().collect())
}

fn parse_catalog(text: &str, warnings: &mut Warnings) -> Result<Catalog, Problem> {
    if xml::is_xml(text) && seiscomp::is_seiscomp(text) {
        seiscomp::parse(text)
    } else if xml::is_xml(text) {
        quakeml::parse(text)
    } else {
        event_table::parse(text, warnings)
    }
}

#[cfg(test)]
mod tests;
