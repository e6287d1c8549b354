//! CSV, for spreadsheets and for use as a catalogue.

use std::io::{self, Write};

use aftermatch_core::{Event, TemplateSummary};

use super::{flag_names, magnitude_type};
use crate::text::table::FORMULA_STARTS;

type Cell = fn(&Event) -> String;

/// Other programs read these columns by name and by position, so add new ones only at the end.
const COLUMNS: [(&str, Cell); 29] = [
    ("id", |e| text(&e.id)),
    ("revision", |e| e.revision.to_string()),
    ("status", |e| e.status.to_string()),
    ("time", |e| e.time.to_string()),
    ("latitude", |e| number(e.latitude)),
    ("longitude", |e| number(e.longitude)),
    ("depth_km", |e| number(e.depth_km)),
    ("magnitude", |e| number(e.magnitude)),
    ("cc", |e| number(e.cc)),
    ("mad_ratio", |e| number(e.mad_ratio)),
    ("method", |e| e.method.to_string()),
    ("template", |e| text(&e.template)),
    ("stations", |e| e.stations.to_string()),
    ("channels", |e| e.channels.to_string()),
    ("magnitude_rms", |e| number(e.magnitude_rms)),
    ("event_type", |e| {
        text(e.event_type.as_deref().unwrap_or(""))
    }),
    ("catalog_id", |e| {
        text(e.catalog_id.as_deref().unwrap_or(""))
    }),
    ("band_low_hz", |e| number(e.band_hz[0])),
    ("band_high_hz", |e| number(e.band_hz[1])),
    ("false_alarms_per_day", |e| number(e.false_alarms_per_day)),
    ("semi_major_km", |e| {
        number(e.uncertainty.map(|u| u.semi_major_km))
    }),
    ("semi_minor_km", |e| {
        number(e.uncertainty.map(|u| u.semi_minor_km))
    }),
    ("azimuth_deg", |e| {
        number(e.uncertainty.map(|u| u.azimuth_deg))
    }),
    ("depth_uncertainty_km", |e| {
        number(e.uncertainty.and_then(|u| u.depth_km))
    }),
    ("flags", flag_names),
    ("verdict", |e| {
        e.verdict.map(|it| it.to_string()).unwrap_or_default()
    }),
    ("supporting_stations", |e| {
        e.supporting_stations
            .map(|it| it.to_string())
            .unwrap_or_default()
    }),
    ("magnitude_local", |e| number(e.magnitude_local)),
    ("magnitude_type", |e| {
        e.magnitude.map_or("", |_| magnitude_type(e)).to_owned()
    }),
];

/// Writes a header and one row for each event. Picks are not included.
pub fn write_csv(events: &[Event], out: impl Write) -> io::Result<()> {
    let rows = events
        .iter()
        .map(|event| COLUMNS.map(|(_, cell)| cell(event)));
    write_rows(COLUMNS.map(|(name, _)| name), rows, out)
}

/// Writes a catalogue of master templates, each with the number of other templates that it
/// represents.
pub fn write_masters<'a>(
    masters: impl Iterator<Item = (&'a TemplateSummary, usize)>,
    out: impl Write,
) -> io::Result<()> {
    let header = [
        "id",
        "time",
        "latitude",
        "longitude",
        "depth_km",
        "magnitude",
        "snr",
        "represents",
    ];
    let rows = masters.map(|(it, represents)| {
        let [latitude, longitude, depth_km] = [it.latitude, it.longitude, it.depth_km].map(number);
        let (time, magnitude) = (it.time.to_string(), number(it.magnitude));
        [
            text(&it.id),
            time,
            latitude,
            longitude,
            depth_km,
            magnitude,
            number(it.snr),
            represents.to_string(),
        ]
    });
    write_rows(header, rows, out)
}

fn write_rows<const N: usize>(
    header: [&str; N],
    mut rows: impl Iterator<Item = [String; N]>,
    out: impl Write,
) -> io::Result<()> {
    let mut out = csv::Writer::from_writer(out);
    out.write_record(header).map_err(to_io_error)?;
    rows.try_for_each(|row| out.write_record(row))
        .map_err(to_io_error)?;
    out.flush()
}

/// Keeps the I/O error kind, which callers need to detect a closed pipe. The csv crate's own
/// conversion loses it.
fn to_io_error(error: csv::Error) -> io::Error {
    match error.kind() {
        csv::ErrorKind::Io(cause) => io::Error::new(cause.kind(), error),
        _ => error.into(),
    }
}

/// Formats text that came from an input file. A leading apostrophe stops spreadsheets from
/// evaluating it as a formula.
fn text(cell: &str) -> String {
    if cell.starts_with(FORMULA_STARTS) {
        format!("'{cell}")
    } else {
        cell.to_owned()
    }
}

/// The shortest form that reads back the same. `Debug` uses an exponent where `Display` would
/// spell out hundreds of zeros.
fn number(value: impl Into<Option<f64>>) -> String {
    value.into().map_or_else(String::new, |v| format!("{v:?}"))
}
