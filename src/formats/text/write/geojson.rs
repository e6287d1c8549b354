//! GeoJSON, with the fields of the USGS summary feeds that apply.

use std::io::{self, BufWriter, Write};

use serde_json::{Value, json};

use crate::domain::Event;

/// A collection of points, whose third coordinate is the depth in kilometres.
pub fn write_geojson(events: &[Event], out: impl Write) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    let metadata = json!({"title": "aftermatch", "count": events.len()});
    write!(
        out,
        r#"{{"type":"FeatureCollection","metadata":{metadata},"features":["#
    )?;
    for (i, event) in events.iter().enumerate() {
        write!(out, "{}\n{}", if i == 0 { "" } else { "," }, feature(event))?;
    }
    writeln!(out, "]}}")?;
    out.flush()
}

fn feature(event: &Event) -> Value {
    json!({
        "type": "Feature",
        "id": event.id,
        "geometry": {
            "type": "Point",
            "coordinates": [event.longitude, event.latitude, event.depth_km],
        },
        "properties": {
            "mag": event.magnitude,
            "place": null,
            "time": event.time.plus_seconds(0.0005).nanos().div_euclid(1_000_000),
            "status": "automatic",
            "type": event.event_type.as_deref().unwrap_or("earthquake"),
            "nst": event.stations,
            "cc": event.cc,
            "template": event.template,
            "flags": event.flags,
            "bonds": event.relocation.as_ref().map(|relocation| relocation.bonds),
            "family": event.repeater.as_ref().map(|repeater| &repeater.family),
        },
    })
}
