//! Reads picks from CSV.

use std::collections::{BTreeSet, HashMap};

use aftermatch_core::Pick;

use super::error::{Problem, Warnings, quoted};
use super::table::{Heading, NETWORK, STATION, Table};
use super::time_columns::TimeColumns;
use super::vocabulary;

const EVENT: Heading = Heading {
    usual: "event_id",
    names: &["eventid", "evid", "event", "id"],
    units: &[],
};
const PHASE: Heading = Heading {
    usual: "phase",
    names: &["phase", "pha", "type"],
    units: &["type", "name", "hint"],
};
const TIME: Heading = Heading {
    usual: "time",
    names: &[
        "picktime",
        "arrivaltime",
        "phasetime",
        "time",
        "datetime",
        "timestamp",
    ],
    units: &["utc", "gmt"],
};

pub fn parse(text: &str, warnings: &mut Warnings) -> Result<Vec<(String, Pick)>, Problem> {
    let table = Table::parse(text, &[&EVENT, &NETWORK, &STATION, &PHASE, &TIME])?;
    let (event, phase) = (table.required(&EVENT)?, table.required(&PHASE)?);
    let (network, station) = (table.required(&NETWORK)?, table.required(&STATION)?);
    let times = TimeColumns::find(&table, &TIME)?;

    let mut picks = Vec::new();
    let mut indices = HashMap::new();
    let mut other_phases = BTreeSet::new();
    for row in &table.rows {
        let name = row.get(phase).identifier()?;
        let Some(phase) = vocabulary::phase(name) else {
            other_phases.insert(name);
            continue;
        };
        let event = row.get(event).identifier()?;
        let station = row.get(station).station(row.get(network))?;
        let time = times.time(row)?;
        let entry = indices.entry((event, station.clone(), phase));
        let index = *entry.or_insert_with(|| {
            let pick = Pick {
                station,
                phase,
                time,
            };
            picks.push((event.to_owned(), pick));
            picks.len() - 1
        });
        // If both Pn and Pg were picked, keep the earlier, because the velocity model predicts
        // first arrivals.
        let (_, pick) = &mut picks[index];
        pick.time = pick.time.min(time);
    }
    if !other_phases.is_empty() {
        let names = quoted(&Vec::from_iter(other_phases).join(", "));
        warnings.push(format!("only P and S are used; left out picks of {names}"));
    }
    Ok(picks)
}
