//! Reads FDSN StationXML 1.0 to 1.2.

use aftermatch_core::{ChannelId, Instrument, Position, Site, StationId, Time};

use super::error::{Problem, Warnings};
use super::field::{Field, SENSOR_ELEVATIONS_M};
use super::instrument::{self, InstrumentFields};
use super::xml::{self, Element};

const WANTED: [&str; 14] = [
    "Network",
    "Station",
    "Channel",
    "Latitude",
    "Longitude",
    "Elevation",
    "Depth",
    "Azimuth",
    "Dip",
    "Response",
    "InstrumentSensitivity",
    "Value",
    "InputUnits",
    "Name",
];

pub fn parse(text: &str, warnings: &mut Warnings) -> Result<Vec<Site>, Problem> {
    let root = xml::parse(text, "FDSNStationXML", &WANTED)?;
    let mut sites = Vec::new();
    let mut ignored = Vec::new();
    for network in root.children("Network") {
        for station in network.children("Station") {
            let station_level = station_site(network, station)?;
            // Channels come first, so that a station's position is that of a sensor.
            for channel in station.children("Channel") {
                if !channel.attribute("code").text.is_empty() {
                    sites.push(channel_site(
                        &station_level,
                        station,
                        channel,
                        &mut ignored,
                    )?);
                }
            }
            sites.push(station_level);
        }
    }
    warnings.extend(instrument::warning(&ignored));
    // The schema allows any number, and some centres write 99999 for "unknown".
    let mut impossible = Vec::new();
    for site in &mut sites {
        if !SENSOR_ELEVATIONS_M.contains(&(site.position.depth_km * -1000.0)) {
            site.position.depth_km = 0.0;
            impossible.push(&site.station);
        }
    }
    warnings.extend(impossible.first().map(|station| {
        let count = impossible.len();
        format!("{count} impossible elevations were taken as sea level, the first at {station}")
    }));
    Ok(sites)
}

fn station_site(network: &Element, station: &Element) -> Result<Site, Problem> {
    let code = station.attribute("code").identifier()?;
    let (start, end) = (station.attribute("startDate"), station.attribute("endDate"));
    Ok(Site {
        station: StationId::new(network.attribute("code").text, code),
        channel: None,
        position: Position {
            latitude: station.field("Latitude").latitude()?,
            longitude: station.field("Longitude").longitude()?,
            depth_km: 0.0 - metres(station.field("Elevation"))? / 1000.0,
        },
        epoch: start.epoch(end, &(Time::MIN..Time::MAX))?,
        instrument: Instrument::default(),
    })
}

/// Values that the channel omits are taken from its station.
fn channel_site(
    station_level: &Site,
    station: &Element,
    channel: &Element,
    ignored: &mut Vec<Problem>,
) -> Result<Site, Problem> {
    let inherited = |name| channel.field(name).given().unwrap_or(station.field(name));
    let ground_m = metres(station.field("Elevation"))?;
    let stated_m = metres(inherited("Elevation"))?;
    let sensor_m = sensor_elevation(stated_m, metres(channel.field("Depth"))?, ground_m);
    let (start, end) = (channel.attribute("startDate"), channel.attribute("endDate"));
    let id = ChannelId::new(
        &station_level.station.network,
        &station_level.station.code,
        channel.attribute("locationCode").text,
        channel.attribute("code").identifier()?,
    );
    Ok(Site {
        station: station_level.station.clone(),
        instrument: instrument_fields(channel).read(Some(&id), ignored),
        channel: Some(id),
        position: Position {
            latitude: inherited("Latitude").latitude()?,
            longitude: inherited("Longitude").longitude()?,
            depth_km: 0.0 - sensor_m / 1000.0,
        },
        epoch: start.epoch(end, &station_level.epoch)?,
    })
}

fn instrument_fields(channel: &Element) -> InstrumentFields<'_> {
    let response = channel.children("Response").next();
    let overall = response.and_then(|it| it.children("InstrumentSensitivity").next());
    let units = overall.and_then(|it| it.children("InputUnits").next());
    // A channel has neither of these children itself, so it gives an empty field.
    InstrumentFields {
        sensitivity: overall.unwrap_or(channel).field("Value"),
        units: units.unwrap_or(channel).field("Name"),
        azimuth: channel.field("Azimuth"),
        dip: channel.field("Dip"),
    }
}

/// The schema defines a channel's elevation as that of the sensor, which is `depth` below the
/// ground. Many files give the ground elevation instead. This chooses the interpretation that
/// agrees better with the station's elevation.
fn sensor_elevation(stated: f64, depth: f64, ground: f64) -> f64 {
    if (stated - ground).abs() < (stated + depth - ground).abs() {
        stated - depth
    } else {
        stated
    }
}

fn metres(field: Field) -> Result<f64, Problem> {
    field.given().map_or(Ok(0.0), Field::number)
}
