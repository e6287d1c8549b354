//! JSON Lines.

use std::io::{self, BufWriter, Write};

use crate::domain::Event;

/// One event a line, as the API gives it.
pub fn write_jsonl(events: &[Event], out: impl Write) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    for event in events {
        serde_json::to_writer(&mut out, event)?;
        writeln!(out)?;
    }
    out.flush()
}
