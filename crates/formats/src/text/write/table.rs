//! Aligned columns for a terminal.

use std::io::{self, BufWriter, Write};

use aftermatch_core::{Event, Method};

use super::magnitude_type;
use crate::text::error::printable;

/// Lines are at most this wide. Long template ids are shortened to fit.
const WIDTH: usize = 119;

const GAP: &str = "  ";

const HEADER: [&str; 11] = [
    "id",
    "time (UTC)",
    "lat",
    "lon",
    "depth",
    "mag",
    "type",
    "cc",
    "mad",
    "sta",
    "template",
];

/// The first two columns, id and time, are left-aligned. The numbers after them are right-aligned.
const TEXT_COLUMNS: usize = 2;

pub fn write_table(events: &[Event], out: impl Write) -> io::Result<()> {
    let mut rows = vec![HEADER.map(str::to_owned)];
    rows.extend(events.iter().map(cells));
    let widths: [usize; HEADER.len()] =
        std::array::from_fn(|i| rows.iter().map(|row| row[i].len()).max().unwrap_or(0));
    let mut out = BufWriter::new(out);
    for [fixed @ .., template] in &rows {
        let mut line = String::new();
        for (i, (cell, width)) in fixed.iter().zip(widths).enumerate() {
            line += &match i {
                ..TEXT_COLUMNS => format!("{cell:<width$}{GAP}"),
                _ => format!("{cell:>width$}{GAP}"),
            };
        }
        let room = WIDTH.saturating_sub(line.len());
        writeln!(out, "{line}{}", shortened(template, room))?;
    }
    out.flush()
}

fn cells(event: &Event) -> [String; HEADER.len()] {
    [
        event.id.clone(),
        // Formatting truncates, so add 5 ms to round to the nearest hundredth.
        format!("{:.2}", event.time.plus_seconds(0.005).civil()),
        format!("{:.4}", event.latitude),
        format!("{:.4}", event.longitude),
        format!("{:.2}", event.depth_km),
        (event.magnitude).map_or("-".to_owned(), |magnitude| format!("{magnitude:.2}")),
        event
            .magnitude
            .map_or("-", |_| magnitude_type(event))
            .to_owned(),
        format!("{:.3}", event.cc),
        format!("{:.1}", event.mad_ratio),
        event.stations.to_string(),
        match event.method {
            Method::Backprojection => format!("({})", event.method),
            _ => printable(&event.template),
        },
    ]
}

/// Shortens an id by removing its start, because ids usually differ at the end.
fn shortened(id: &str, room: usize) -> String {
    match id.chars().count().saturating_sub(room) {
        0 => id.to_owned(),
        excess => format!("~{}", id.chars().skip(excess + 1).collect::<String>()),
    }
}
