//! JSON Lines.

use std::io::{self, BufWriter, Write};

use serde::Serialize;

/// Writes one item per line, in the same JSON form as the API.
pub fn write_jsonl(items: &[impl Serialize], out: impl Write) -> io::Result<()> {
    let mut out = BufWriter::new(out);
    for item in items {
        serde_json::to_writer(&mut out, item)?;
        writeln!(out)?;
    }
    out.flush()
}
