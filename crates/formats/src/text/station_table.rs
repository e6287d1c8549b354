//! Reads stations from CSV, or from FDSN text at station or channel level.

use std::collections::BTreeMap;

use aftermatch_core::{Position, Site, Time};

use super::error::{Problem, Warnings};
use super::field::SENSOR_ELEVATIONS_M;
use super::instrument::{self, InstrumentFields};
use super::table::{Column, Heading, LATITUDE, LONGITUDE, NETWORK, Row, STATION, Table};

const ELEVATION: Heading = Heading {
    usual: "elevation_m",
    names: &["elevation", "elev", "altitude", "alt", "height", "stel"],
    units: &["m", "masl", "meters", "metres", "km"],
};
const BURIAL: Heading = Heading {
    usual: "depth_m",
    names: &["sensordepth", "depth", "burial", "stdp"],
    units: ELEVATION.units,
};
const LOCATION: Heading = Heading {
    usual: "location",
    names: &["location", "loc"],
    units: &["code"],
};
const CHANNEL: Heading = Heading {
    usual: "channel",
    names: &["channel", "chan", "cha"],
    units: &["code"],
};
const START: Heading = Heading {
    usual: "start",
    names: &["start"],
    units: &["time", "date"],
};
const END: Heading = Heading {
    usual: "end",
    names: &["end"],
    units: START.units,
};

const SENSITIVITY: Heading = Heading {
    usual: "sensitivity",
    names: &["sensitivity", "scale"],
    units: &[],
};
const UNITS: Heading = Heading {
    usual: "units",
    names: &[
        "scaleunits",
        "sensitivityunits",
        "inputunits",
        "units",
        "unit",
    ],
    units: &[],
};
const AZIMUTH: Heading = Heading {
    usual: "azimuth",
    names: &["azimuth", "az", "cmpaz"],
    units: &["deg", "degrees"],
};
const DIP: Heading = Heading {
    usual: "dip",
    names: &["dip"],
    units: AZIMUTH.units,
};

pub fn parse(text: &str, warnings: &mut Warnings) -> Result<Vec<Site>, Problem> {
    let expected = [&NETWORK, &STATION, &LATITUDE, &LONGITUDE, &ELEVATION];
    let table = Table::parse(text, &expected)?;
    let (network, station) = (table.required(&NETWORK)?, table.required(&STATION)?);
    let (latitude, longitude) = (table.required(&LATITUDE)?, table.required(&LONGITUDE)?);
    let (elevation, burial) = (table.optional(&ELEVATION)?, table.optional(&BURIAL)?);
    let (location, channel) = (table.optional(&LOCATION)?, table.optional(&CHANNEL)?);
    let (start, end) = (table.optional(&START)?, table.optional(&END)?);
    let (sensitivity, units) = (table.optional(&SENSITIVITY)?, table.optional(&UNITS)?);
    let (azimuth, dip) = (table.optional(&AZIMUTH)?, table.optional(&DIP)?);
    if elevation.is_none() {
        warnings.push("it has no `elevation_m` column, so the ground is at sea level".to_owned());
    }

    let mut stations = BTreeMap::<_, Vec<_>>::new();
    let mut ignored = Vec::new();
    for row in &table.rows {
        let station = row.get(station).station(row.get(network))?;
        let channel = match row.get(channel).given() {
            Some(code) => Some(code.channel(&station, row.get(location))?),
            None => None,
        };
        let fields = InstrumentFields {
            sensitivity: row.get(sensitivity),
            units: row.get(units),
            azimuth: row.get(azimuth),
            dip: row.get(dip),
        };
        let site = Site {
            instrument: fields.read(channel.as_ref(), &mut ignored),
            station,
            channel,
            position: Position {
                latitude: row.get(latitude).latitude()?,
                longitude: row.get(longitude).longitude()?,
                depth_km: 0.0 - height_km(row, elevation)?,
            },
            epoch: (row.get(start)).epoch(row.get(end), &(Time::MIN..Time::MAX))?,
        };
        let entries = stations.entry(site.station.clone()).or_default();
        entries.push(Entry {
            line: row.line,
            burial_km: height_km(row, burial)?,
            site,
        });
    }
    warnings.extend(instrument::warning(&ignored));
    (stations.values())
        .flat_map(|entries| entries.iter().map(|entry| entry.sensor(entries)))
        .collect()
}

/// One row of the table. `site` has the stated elevation, not yet corrected for burial depth.
struct Entry {
    line: usize,
    burial_km: f64,
    site: Site,
}

impl Entry {
    /// Returns the site at the depth of its sensor. `station` holds all rows of the same station.
    fn sensor(&self, station: &[Self]) -> Result<Site, Problem> {
        let mut site = self.site.clone();
        if let Some(other) = station.iter().find(|other| {
            (&other.site.channel, &other.site.epoch) == (&site.channel, &site.epoch)
                && other.site.position != site.position
        }) {
            let message = format!(
                "{} stands elsewhere on line {}; remove one row, or add `start` and `end` columns",
                site.station, other.line
            );
            return Err(Problem::at(self.line, message));
        }
        // A station row gives the ground elevation. A channel row should give the sensor's, but if
        // sensors at different depths have the same elevation, it must be the ground's.
        let is_ground = site.channel.is_none()
            || station.iter().any(|other| {
                other.site.position.depth_km == site.position.depth_km
                    && other.burial_km != self.burial_km
            });
        if is_ground {
            site.position.depth_km += self.burial_km;
        }
        Ok(site)
    }
}

fn height_km(row: &Row, column: Option<Column>) -> Result<f64, Problem> {
    let Some(column) = column.filter(|&column| row.get(column).given().is_some()) else {
        return Ok(0.0);
    };
    let km = row.value_in_km(column, "m")?;
    if !SENSOR_ELEVATIONS_M.contains(&(km * 1000.0)) {
        let complaint = "is not on Earth; check its unit, or leave it empty if it is unknown";
        return Err(row.get(column).problem(complaint));
    }
    Ok(km)
}
