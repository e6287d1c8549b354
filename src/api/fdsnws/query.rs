//! The parameters of `query`.

use std::ops::RangeInclusive;

use aftermatch_core::{MagnitudeType, Time};

use crate::api::catalog::{checked, in_order};
use crate::api::request::{Parameters, Refusal};
use crate::store::query::{Order, Ring, Search, Selection};

const LATITUDES: RangeInclusive<f64> = -90.0..=90.0;
const LONGITUDES: RangeInclusive<f64> = -180.0..=180.0;
/// Clients ask for all depths or magnitudes with bounds such as 9999.
const ANY: RangeInclusive<f64> = -1e9..=1e9;

/// Name, short name, XML Schema type and meaning: for the WADL and for OpenAPI.
#[rustfmt::skip]
pub const PARAMETERS: [(&str, Option<&str>, &str, &str); 28] = [
    ("starttime", Some("start"), "dateTime", "The earliest origin time, in UTC"),
    ("endtime", Some("end"), "dateTime", "The latest origin time"),
    ("minlatitude", Some("minlat"), "double", "The box's southern edge"),
    ("maxlatitude", Some("maxlat"), "double", "Its northern edge"),
    ("minlongitude", Some("minlon"), "double", "Its western edge"),
    ("maxlongitude", Some("maxlon"), "double", "Its eastern edge"),
    ("latitude", Some("lat"), "double", "The centre of a ring"),
    ("longitude", Some("lon"), "double", "The centre of a ring"),
    ("minradius", None, "double", "Its inner radius, in degrees"),
    ("maxradius", None, "double", "Its outer radius, in degrees"),
    ("mindepth", None, "double", "In km below sea level"),
    ("maxdepth", None, "double", "In km below sea level"),
    ("minmagnitude", Some("minmag"), "double", "The least magnitude"),
    ("maxmagnitude", Some("maxmag"), "double", "The greatest magnitude"),
    ("magnitudetype", Some("magtype"), "string", "The magnitude that those two test: preferred, Mrel or ML"),
    ("eventtype", None, "string", "QuakeML's types, or unknown for none, with commas between"),
    ("includeallorigins", None, "boolean", "Add the first origin of a relocated event"),
    ("includeallmagnitudes", None, "boolean", "Add ML and Mrms"),
    ("includearrivals", None, "boolean", "Add the picks, and the origin that has their arrivals"),
    ("eventid", None, "string", "An event's id, or its id in the catalogue"),
    ("limit", None, "int", "The most events to give"),
    ("offset", None, "int", "The first event to give, counting from 1"),
    ("orderby", None, "string", "time, time-asc, magnitude or magnitude-asc"),
    ("catalog", None, "string", "There is one, which `catalogs` names"),
    ("contributor", None, "string", "There is one, which `contributors` names"),
    ("updatedafter", None, "dateTime", "Only events that changed after this"),
    ("format", None, "string", "xml or text"),
    ("nodata", None, "int", "The status when nothing matches: 204 or 404"),
];

pub struct Query {
    /// Its `limit` is the one requested, or else `u32::MAX`.
    pub search: Search,
    /// The catalogue and the contributor that were named.
    pub authors: [Option<String>; 2],
    pub all_origins: bool,
    pub all_magnitudes: bool,
    pub arrivals: bool,
    pub is_text: bool,
    pub nodata_is_404: bool,
}

impl Query {
    pub fn read(mut given: Parameters) -> Result<Self, Refusal> {
        for (name, short, ..) in PARAMETERS {
            short.inspect(|short| given.rename(short, name));
        }
        let selection = Selection {
            min_latitude: given.number("minlatitude", LATITUDES)?,
            max_latitude: given.number("maxlatitude", LATITUDES)?,
            min_longitude: given.number("minlongitude", LONGITUDES)?,
            max_longitude: given.number("maxlongitude", LONGITUDES)?,
            min_depth_km: given.number("mindepth", ANY)?,
            max_depth_km: given.number("maxdepth", ANY)?,
            min_magnitude: given.number("minmagnitude", ANY)?,
            max_magnitude: given.number("maxmagnitude", ANY)?,
            ..Selection::default()
        };
        let from = given.take("starttime", str::parse)?;
        let end: Option<Time> = given.take("endtime", str::parse)?;
        in_order("time", from, end)?;
        let magnitude_types = [
            ("preferred", None),
            ("Mrel", Some(MagnitudeType::Relative)),
            ("ML", Some(MagnitudeType::Local)),
        ];
        let types: Option<String> = given.take("eventtype", str::parse)?;
        let orders = [
            ("time", Order::Newest),
            ("time-asc", Order::Oldest),
            ("magnitude", Order::Largest),
            ("magnitude-asc", Order::Smallest),
        ];
        let search = Search {
            selection: checked(selection)?,
            magnitude_type: choice(&mut given, "magnitudetype", &magnitude_types)?,
            from,
            to: end.map(|end| end.plus_seconds(1e-9)),
            ring: ring(&mut given)?,
            types: (types.filter(|list| list != "*"))
                .map(|list| list.split(',').map(|it| it.trim().to_lowercase()).collect()),
            id: given.take("eventid", str::parse)?,
            updated_after: given.take("updatedafter", str::parse)?,
            order: choice(&mut given, "orderby", &orders)?,
            cursor: None,
            skip: given.number("offset", 1..=u32::MAX)?.map_or(0, |n| n - 1),
            limit: given.number("limit", 1..=u32::MAX)?.unwrap_or(u32::MAX),
        };
        let flag = [("false", false), ("true", true)];
        let query = Self {
            search,
            authors: [
                given.take("catalog", str::parse)?,
                given.take("contributor", str::parse)?,
            ],
            all_origins: choice(&mut given, "includeallorigins", &flag)?,
            all_magnitudes: choice(&mut given, "includeallmagnitudes", &flag)?,
            arrivals: choice(&mut given, "includearrivals", &flag)?,
            is_text: choice(&mut given, "format", &[("xml", false), ("text", true)])?,
            nodata_is_404: choice(&mut given, "nodata", &[("204", false), ("404", true)])?,
        };
        given.finish()?;
        Ok(query)
    }
}

fn ring(given: &mut Parameters) -> Result<Option<Ring>, Refusal> {
    let latitude = given.number("latitude", LATITUDES)?.unwrap_or(0.0);
    let longitude = given.number("longitude", LONGITUDES)?.unwrap_or(0.0);
    let min = given.number("minradius", 0.0..=180.0)?;
    let max = given.number("maxradius", 0.0..=180.0)?;
    in_order("radius", min, max)?;
    Ok(min.or(max).map(|_| Ring {
        latitude,
        longitude,
        radii_deg: min.unwrap_or(0.0)..=max.unwrap_or(180.0),
    }))
}

/// One of `options`, in any letter case. The first is the default.
fn choice<T: Copy>(
    given: &mut Parameters,
    name: &'static str,
    options: &[(&str, T)],
) -> Result<T, Refusal> {
    let chosen = given.take(name, |text| {
        let option = options.iter().find(|it| it.0.eq_ignore_ascii_case(text));
        let words: Vec<_> = options.iter().map(|it| it.0).collect();
        option.ok_or_else(|| format!("`{text}` is not one of {}", words.join(", ")))
    })?;
    Ok(chosen.unwrap_or(&options[0]).1)
}
