//! `aftermatch repeaters`.

use std::io::{self, Write, stdout};

use aftermatch_core::{Evidence, Family, Verdict, VerdictReason};
use aftermatch_engine::signal::median;
use aftermatch_formats::text::write_jsonl;
use anyhow::Result;
use serde::Serialize;
use tracing::info;

use super::options::Options;
use crate::postprocess::StoredCatalog;
use crate::project::Project;

#[derive(clap::Args)]
pub struct Args {
    /// How the families are printed
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    /// Print every pair that was judged instead, with its verdict and evidence, as JSON Lines
    #[arg(long)]
    pairs: bool,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Jsonl,
}

#[derive(Serialize)]
struct Pair<'a> {
    events: [&'a str; 2],
    verdict: Verdict,
    reason: VerdictReason,
    #[serde(flatten)]
    evidence: &'a Evidence,
}

pub fn run(args: Args) -> Result<()> {
    let mut catalog = StoredCatalog::load(Project::open(args.options.load()?)?)?;
    let (families, judgements) = catalog.find_repeaters()?;
    let pairs = judgements.iter().map(|pair| {
        let [a, b] = pair.events;
        Pair {
            events: [a.min(b), a.max(b)].map(|event| catalog.name(event)),
            verdict: pair.ground.verdict(),
            reason: pair.ground,
            evidence: &pair.evidence,
        }
    });
    let pairs: Vec<_> = pairs.collect();
    let [yes, no, undetermined] = [Verdict::Yes, Verdict::No, Verdict::Undetermined]
        .map(|verdict| pairs.iter().filter(|pair| pair.verdict == verdict).count());
    info!(
        "{} families; pairs: {yes} yes, {no} no, {undetermined} undetermined",
        families.len()
    );
    let out = stdout().lock();
    Ok(match args.format {
        _ if args.pairs => write_jsonl(&pairs, out),
        Format::Jsonl => write_jsonl(&families, out),
        Format::Table => write_table(&families, out),
    }?)
}

fn write_table(families: &[Family], mut out: impl Write) -> io::Result<()> {
    for family in families {
        let days = median(family.intervals_s.clone()).unwrap_or_default() / 86_400.0;
        let (name, count) = (family.family.escape_debug(), family.events.len());
        writeln!(
            out,
            "family {name}: {count} events, median interval {days:.4} days"
        )?;
        for (id, time) in family.events.iter().zip(&family.times) {
            writeln!(out, "  {time}  {}", id.escape_debug())?;
        }
    }
    Ok(())
}
