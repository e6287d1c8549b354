//! The text format of fdsnws-event 1.2.

use std::io::{self, BufWriter, Write};

use aftermatch_core::Event;

use super::magnitude_type;
use crate::text::error::printable;

const HEADER: &str = "#EventID|Time|Latitude|Longitude|Depth/km|Author|Catalog|Contributor|\
                      ContributorID|MagType|Magnitude|MagAuthor|EventLocationName|EventType";

pub fn write_fdsn_text<'e>(
    events: impl Iterator<Item = &'e Event>,
    author: &str,
    out: impl Write,
) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    writeln!(out, "{HEADER}")?;
    // The format has no way to quote.
    let cell = |text: &str| printable(text).replace('|', " ");
    let author = cell(author);
    for event in events {
        let Event {
            latitude,
            longitude,
            depth_km,
            ..
        } = event;
        let (id, time) = (cell(&event.id), event.time.round_to_micros().civil());
        let magnitude = event.magnitude.map_or("||".to_owned(), |value| {
            format!("{}|{value}|{author}", magnitude_type(event))
        });
        writeln!(
            out,
            "{id}|{time:.6}|{latitude}|{longitude}|{depth_km}|{author}|{author}|{author}|{id}|\
             {magnitude}|{}|{}",
            event.place(),
            cell(event.stated_type().unwrap_or_default()),
        )?;
    }
    out.flush()
}
