//! Setting up from a data centre's services, a point and a radius.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use aftermatch_core::{Position, Site, Time};
use aftermatch_formats::text::stations_csv;
use anyhow::{Result, ensure};

use super::Draft;
use crate::fdsn::{Client, EventQuery};

pub const STATIONS_FILE: &str = "stations.csv";
/// Band and instrument codes, the best for small earthquakes first.
const SENSORS: [&str; 11] = [
    "HH", "EH", "CH", "DH", "SH", "BH", "DP", "EP", "EL", "HN", "EN",
];

#[derive(clap::Args)]
#[command(next_help_heading = "From a data centre")]
pub struct Services {
    /// Its address before /fdsnws/. It supplies waveforms and, given a region, the stations and the
    /// earthquakes too
    #[arg(long = "data-center", value_name = "URL")]
    pub url: Option<String>,
    /// The centre of the region, in degrees north
    #[arg(
        long,
        value_name = "DEG",
        requires_all = ["url", "longitude", "radius_km"],
        allow_negative_numbers = true
    )]
    latitude: Option<f64>,
    /// In degrees east
    #[arg(
        long,
        value_name = "DEG",
        requires_all = ["url", "latitude", "radius_km"],
        allow_negative_numbers = true
    )]
    longitude: Option<f64>,
    /// Stations and earthquakes are taken within this distance
    #[arg(
        long,
        value_name = "KM",
        requires_all = ["url", "latitude", "longitude"],
        allow_negative_numbers = true
    )]
    radius_km: Option<f64>,
    /// Another address for the earthquakes
    #[arg(long, value_name = "URL", requires = "latitude")]
    agency: Option<String>,
}

impl Services {
    pub fn has_region(&self) -> bool {
        self.latitude.is_some()
    }
}

/// Adds the services to `draft`, and the stations if `wants_stations`. Returns notes for the user.
pub fn add_services(
    args: Services,
    wants_stations: bool,
    draft: &mut Draft,
) -> Result<Vec<String>> {
    if let Some(url) = &args.url {
        draft.set("data_center.url", url.as_str());
    }
    let (Some(url), Some(latitude), Some(longitude), Some(radius_km)) =
        (args.url, args.latitude, args.longitude, args.radius_km)
    else {
        return Ok(Vec::new());
    };
    let agency = args.agency.as_ref().unwrap_or(&url);
    draft.set("agency.url", agency.as_str());
    draft.set("agency.latitude", latitude);
    draft.set("agency.longitude", longitude);
    draft.set("agency.radius_km", radius_km);
    let settings = draft.check()?;
    let client = |url| Client::new(url, Duration::from_secs_f64(settings.data_center.timeout_s));
    let (centre, now) = (
        Position {
            latitude,
            longitude,
            depth_km: 0.0,
        },
        Time::now(),
    );

    let mut notes = Vec::new();
    if wants_stations {
        let codes = SENSORS.map(|sensor| format!("{sensor}?")).join(",");
        // Earlier epochs too, for templates of earlier earthquakes.
        let sites = client(&url).stations(&centre, radius_km, &codes, Time::from_nanos(0))?;
        let (sites, stations) = best_sensors(sites, now);
        ensure!(
            stations > 0,
            "the data centre has no running seismometer within {radius_km} km; check the point, or widen --radius-km"
        );
        draft.attach("network.stations", STATIONS_FILE, stations_csv(&sites));
        notes.push(format!("{STATIONS_FILE} has the best running seismometer and accelerometer of {stations} stations; remove those that your SeedLink server lacks"));
    }
    let days = settings.agency.days;
    let start = now.plus_seconds(-days * 86_400.0);
    let query = EventQuery {
        start,
        end: None,
        centre,
        radius_km,
        min_magnitude: None,
        max_magnitude: None,
    };
    notes.push(match client(agency).events(&query) {
        Ok(events) => format!("the agency lists {} earthquakes there in the last {days} days; `run` makes templates of them", events.len()),
        Err(error) => format!("no earthquakes could be listed ({error}); if that lasts, change agency.url"),
    });
    Ok(notes)
}

/// Every epoch of the best seismometer and the best accelerometer at each station, and the number of
/// stations. Templates use the accelerometer when the seismometer clips or stops.
fn best_sensors(mut sites: Vec<Site>, now: Time) -> (Vec<Site>, usize) {
    let sensor = |site: &Site| {
        let channel = site.channel.as_ref()?;
        let rank = SENSORS
            .iter()
            .position(|sensor| channel.code.starts_with(sensor))?;
        let is_accelerometer = SENSORS[rank].ends_with('N');
        Some((
            (site.station.clone(), is_accelerometer),
            (rank, channel.location.clone()),
        ))
    };
    let mut best = BTreeMap::new();
    for site in sites.iter().filter(|site| site.epoch.contains(&now)) {
        if let Some((group, sensor)) = sensor(site) {
            let kept = best.entry(group).or_insert(sensor.clone());
            *kept = sensor.min(kept.clone());
        }
    }
    sites.retain(|site| sensor(site).is_some_and(|(group, it)| best.get(&group) == Some(&it)));
    sites.sort_by_key(|site| (site.channel.clone(), site.epoch.start));
    // Two rows for one epoch must not disagree.
    sites.dedup_by(|a, b| (&a.channel, &a.epoch) == (&b.channel, &b.epoch));
    let stations: BTreeSet<_> = best.keys().map(|(station, _)| station).collect();
    (sites, stations.len())
}
