//! Writes stations, catalogues and picks in the CSV formats that this crate reads.

use aftermatch_core::{Instrument, KnownEvent, Quantity, Site, Time};

use super::table::FORMULA_STARTS;

/// The instruments' columns are written only if some site has a value for them.
pub fn stations_csv(sites: &[Site]) -> String {
    let has_instruments = sites
        .iter()
        .any(|site| site.instrument != Instrument::default());
    let ending = |cells: &str| match has_instruments {
        true => format!(",{cells}\n"),
        false => "\n".to_owned(),
    };
    let bound =
        |time: Time| blank_or(Some(time).filter(|time| ![Time::MIN, Time::MAX].contains(time)));
    let row = |site: &Site| {
        let (location, code) = site
            .channel
            .as_ref()
            .map_or(("", ""), |it| (&it.location, &it.code));
        let codes = [&site.station.network, &site.station.code, location, code]
            .map(cell)
            .join(",");
        let (at, start, end) = (
            site.position,
            bound(site.epoch.start),
            bound(site.epoch.end),
        );
        format!(
            "{codes},{},{},{:.1},{start},{end}{}",
            at.latitude,
            at.longitude,
            0.0 - at.depth_km * 1000.0,
            ending(&instrument_cells(&site.instrument))
        )
    };
    let header = "network,station,location,channel,latitude,longitude,elevation_m,start,end";
    std::iter::once(header.to_owned() + &ending("sensitivity,units,azimuth,dip"))
        .chain(sites.iter().map(row))
        .collect()
}

fn instrument_cells(instrument: &Instrument) -> String {
    let units = instrument.quantity.map(|quantity| match quantity {
        Quantity::Velocity => "m/s",
        Quantity::Acceleration => "m/s**2",
    });
    [
        blank_or(instrument.sensitivity),
        blank_or(units),
        blank_or(instrument.azimuth_deg),
        blank_or(instrument.dip_deg),
    ]
    .join(",")
}

pub fn catalog_csv(events: &[KnownEvent]) -> String {
    let row = |event: &KnownEvent| {
        let (at, kind) = (
            event.position,
            event.event_type.as_deref().unwrap_or_default(),
        );
        let place = format!("{},{},{}", at.latitude, at.longitude, at.depth_km);
        format!(
            "{},{},{place},{},{}\n",
            cell(&event.id),
            event.time,
            blank_or(event.magnitude),
            cell(kind)
        )
    };
    let header = "id,time,latitude,longitude,depth_km,magnitude,type\n";
    std::iter::once(header.to_owned())
        .chain(events.iter().map(row))
        .collect()
}

pub fn picks_csv(events: &[KnownEvent]) -> String {
    let mut text = "event_id,network,station,phase,time\n".to_owned();
    for event in events {
        for pick in &event.picks {
            let names =
                [&event.id, &pick.station.network, &pick.station.code].map(|name| cell(name));
            text += &format!("{},{},{}\n", names.join(","), pick.phase, pick.time);
        }
    }
    text
}

fn blank_or(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

/// Escapes a CSV cell, and stops spreadsheets from evaluating it as a formula.
fn cell(text: &str) -> String {
    let guard = if text.starts_with(FORMULA_STARTS) {
        "'"
    } else {
        ""
    };
    match text.contains([',', '"', '\n', '\r']) {
        true => format!("\"{guard}{}\"", text.replace('"', "\"\"")),
        false => format!("{guard}{text}"),
    }
}
