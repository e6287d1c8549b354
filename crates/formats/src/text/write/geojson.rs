//! Writes GeoJSON in the format of the USGS summary feeds. Properties that do not apply are null.

use std::io::{self, BufWriter, Write};

use aftermatch_core::{Event, Time};
use serde_json::{Value, json};

use super::{magnitude_type, undated};

#[derive(Clone, Copy)]
pub struct GeoJson<'a> {
    pub author: &'a str,
    /// The server's base URL. If it is `None`, the links are null.
    pub base: Option<&'a str>,
}

pub fn write_geojson(events: &[Event], style: GeoJson, out: impl Write) -> io::Result<()> {
    style.write(json!({"title": style.author}), undated(events), out)
}

impl GeoJson<'_> {
    /// Writes a feature collection and adds its `count` to `metadata`. Each event comes with the
    /// time of its revision, if that is known.
    pub fn write<'e>(
        self,
        mut metadata: Value,
        events: impl Iterator<Item = (&'e Event, Option<Time>)>,
        out: impl Write,
    ) -> io::Result<()> {
        let events: Vec<_> = events.collect();
        metadata["count"] = events.len().into();
        let mut out = BufWriter::new(out);
        write!(
            out,
            r#"{{"type":"FeatureCollection","metadata":{metadata},"#
        )?;
        let corner = |extreme: fn(f64, f64) -> f64| {
            let points = events.iter().map(|(event, _)| coordinates(event));
            points.reduce(|a, b| std::array::from_fn(|i| extreme(a[i], b[i])))
        };
        if let Some((least, most)) = corner(f64::min).zip(corner(f64::max)) {
            write!(out, r#""bbox":{},"#, json!([least, most].as_flattened()))?;
        }
        write!(out, r#""features":["#)?;
        for (i, &(event, revised)) in events.iter().enumerate() {
            writeln!(out, "{}", if i == 0 { "" } else { "," })?;
            serde_json::to_writer(&mut out, &self.feature(event, revised))?;
        }
        writeln!(out, "]}}")?;
        out.flush()
    }

    pub fn feature(self, event: &Event, revised: Option<Time>) -> Value {
        let Event { id, .. } = event;
        let also = event.catalog_id.as_ref().filter(|other| *other != id);
        let detail = |base| format!("{base}/feeds/detail/{}.geojson", event.id_in_url());
        json!({
            "type": "Feature",
            "id": id,
            "geometry": {"type": "Point", "coordinates": coordinates(event)},
            "properties": {
                "mag": event.magnitude,
                "place": event.place(),
                "time": event.time.millis(),
                "updated": revised.unwrap_or(event.time).millis(),
                "tz": null,
                "url": self.base.map(|base| event.page_url(base)),
                "detail": self.base.map(detail),
                "felt": null,
                "cdi": null,
                "mmi": null,
                "alert": null,
                "status": event.verdict.map_or("automatic", |_| "reviewed"),
                "tsunami": 0,
                "sig": null,
                "net": self.author,
                "code": id,
                "ids": also.map_or(format!(",{id},"), |other| format!(",{id},{other},")),
                "sources": format!(",{},", self.author),
                "types": if event.picks.is_empty() { ",origin," } else { ",origin,phase-data," },
                "nst": Some(event.stations).filter(|&count| count > 0),
                "dmin": null,
                "rms": event.rms_residual_s(),
                "gap": null,
                "magType": event.magnitude.map(|_| magnitude_type(event)),
                "type": event.stated_type().unwrap_or("earthquake"),
                "title": format!("{} - {}", event.size(), event.place()),
                "cc": event.cc,
                "template": event.template,
                "method": event.method,
                "magnitude_local": event.magnitude_local,
                "supporting_stations": event.supporting_stations,
                "flags": event.flags,
                "bonds": event.relocation.as_ref().map(|relocation| relocation.bonds),
                "family": event.repeater.as_ref().map(|repeater| &repeater.family),
            },
        })
    }
}

/// The depth is in kilometres, and positive downwards.
fn coordinates(event: &Event) -> [f64; 3] {
    [event.longitude, event.latitude, event.depth_km]
}
