//! Reads a catalogue from CSV or FDSN event text.

use aftermatch_core::{KnownEvent, Position, Time};

use super::catalog::{Builder, Catalog, SkipReason};
use super::error::{Problem, Warnings};
use super::field::SOURCE_DEPTHS_KM;
use super::table::{Column, Heading, LATITUDE, LONGITUDE, Row, Table};
use super::time_columns::TimeColumns;
use super::vocabulary;

/// In a `depth` column without a unit, a larger value could be metres (a mine) or kilometres (a
/// subducting slab), so it is rejected.
const MAX_UNITLESS_DEPTH: f64 = 100.0;

const ID: Heading = Heading {
    usual: "id",
    names: &["eventid", "evid", "id", "publicid", "event"],
    units: &[],
};
const TIME: Heading = Heading {
    usual: "time",
    names: &[
        "origintime",
        "time",
        "datetime",
        "timestamp",
        "eventtime",
        "ot",
    ],
    units: &["utc", "gmt"],
};
const DEPTH: Heading = Heading {
    usual: "depth_km",
    names: &["depth", "dep", "evdp"],
    units: &["km", "m", "meters", "metres"],
};
const MAGNITUDE: Heading = Heading {
    usual: "magnitude",
    names: &["magnitude", "mag", "mw", "ml", "md", "mj", "m"],
    units: &["mw", "ml", "md"],
};
const TYPE: Heading = Heading {
    usual: "type",
    names: &["eventtype", "evtype", "etype", "type"],
    units: &[],
};
/// This column identifies an agency's export, such as ComCat's, where a `depth` without a unit is
/// in kilometres.
const MAGNITUDE_TYPE: Heading = Heading {
    usual: "magType",
    names: &["magtype", "magnitudetype"],
    units: &[],
};

pub fn parse(text: &str, warnings: &mut Warnings) -> Result<Catalog, Problem> {
    let expected = [&ID, &TIME, &LATITUDE, &LONGITUDE, &DEPTH, &MAGNITUDE];
    let table = Table::parse(text, &expected)?;
    let times = TimeColumns::find(&table, &TIME)?;
    let (latitude, longitude) = (table.required(&LATITUDE)?, table.required(&LONGITUDE)?);
    let (depth, magnitude) = (table.required(&DEPTH)?, table.optional(&MAGNITUDE)?);
    let (id, kind) = (table.optional(&ID)?, table.optional(&TYPE)?);
    let unit_known = !depth.unit.is_empty() || table.optional(&MAGNITUDE_TYPE)?.is_some();
    if magnitude.is_none() {
        warnings.push("it has no `magnitude` column, so detections will have none".to_owned());
    }

    let mut builder = Builder::default();
    for row in &table.rows {
        let time = times.time(row)?;
        let id = match row.get(id).given() {
            Some(id) => id.identifier()?.to_owned(),
            None => id_from(time),
        };
        let latitude = row.get(latitude).latitude()?;
        let longitude = row.get(longitude).longitude()?;
        let magnitude = row.get(magnitude).magnitude()?;
        let event = depth_km(row, depth, unit_known)?.map(|depth_km| KnownEvent {
            id: id.clone(),
            time,
            position: Position {
                latitude,
                longitude,
                depth_km,
            },
            magnitude,
            event_type: vocabulary::event_type(row.get(kind)),
            picks: Vec::new(),
        });
        builder.add(&id, row.line, event.ok_or(SkipReason::NoDepth))?;
    }
    Ok(builder.catalog)
}

/// Makes an id like `20120902T032225.530`. The `T` stops spreadsheets from treating it as a number
/// and rounding it.
fn id_from(time: Time) -> String {
    format!("{:.3}", time.civil()).replace(['-', ':'], "")
}

fn depth_km(row: &Row, column: Column, unit_known: bool) -> Result<Option<f64>, Problem> {
    let Some(cell) = row.get(column).given() else {
        return Ok(None);
    };
    let km = row.value_in_km(column, "km")?;
    if !unit_known && km > MAX_UNITLESS_DEPTH {
        Err(cell.problem("may be in metres; name the column `depth_km` or `depth_m`"))
    } else if !SOURCE_DEPTHS_KM.contains(&km) {
        Err(cell.problem(
            "is not from -9 to 800 km below sea level; if it is in metres, name the column `depth_m`",
        ))
    } else {
        Ok(Some(km))
    }
}
