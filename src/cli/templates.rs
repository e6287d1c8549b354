//! `aftermatch templates`.

use std::io::{self, BufWriter, Write, stdout};

use anyhow::{Result, ensure};

use super::masters;
use super::options::Options;
use crate::config::Settings;
use crate::domain::TemplateSummary;
use crate::formats::text::write_jsonl;
use crate::project::{Project, Recut};
use crate::store::Store;
use crate::templates::Bank;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Cut the templates that are missing or out of date, and say what is skipped
    Build {
        /// Cut them all again
        #[arg(long)]
        force: bool,
    },
    /// Print the bank as it was last built
    List {
        /// How the templates are printed
        #[arg(long, value_enum, default_value = "table")]
        format: Format,
    },
    /// Print the catalogue's templates as CSV, the best masters first
    Rank {
        /// What makes a template better
        #[arg(long, value_enum, default_value = "represents")]
        by: masters::Order,
        #[command(flatten)]
        likeness: masters::Args,
    },
    /// Print as CSV a few templates that represent all the others, for templates.masters
    Thin(masters::Args),
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    Jsonl,
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.options.load()?;
    match args.command {
        Command::Build { force: true } => build(settings, Recut::All),
        Command::Build { force: false } => build(settings, Recut::Outdated),
        Command::Rank { by, likeness } => masters::rank(settings, likeness, by),
        Command::Thin(likeness) => masters::thin(settings, likeness),
        Command::List { format } => list(&settings, format),
    }
}

fn build(settings: Settings, recut: Recut) -> Result<()> {
    let mut project = Project::open(settings)?;
    let _lock = project.store.lock_writer()?;
    let (bank, summary) = build_aloud(&mut project, recut)?;
    ensure!(!bank.templates.is_empty(), NO_TEMPLATES);
    Ok(writeln!(stdout(), "{summary}")?)
}

pub const NO_TEMPLATES: &str = "no event of the catalogue makes a template, so nothing can be \
                                monitored";

/// Builds the bank and prints every skip. Returns it with a line that sums it up.
pub fn build_aloud(project: &mut Project, recut: Recut) -> Result<(Bank, String)> {
    let (mut events, mut parts, mut printed) = (0, 0, Ok(()));
    let bank = project.build_bank(recut, |skip| {
        match skip.part {
            Some(_) => parts += 1,
            None => events += 1,
        }
        if printed.is_ok() {
            printed = writeln!(stdout(), "skipped {skip}");
        }
    })?;
    printed?;
    let summary = format!(
        "{} templates on {} channels of {} stations; {events} events and {parts} stations or \
         windows skipped",
        bank.templates.len(),
        bank.roster.channels.len(),
        bank.roster.stations.len(),
    );
    Ok((bank, summary))
}

fn list(settings: &Settings, format: Format) -> Result<()> {
    let bank = Store::open(&settings.data_dir)?.bank_summary()?;
    if bank.is_empty() {
        tracing::warn!("there are no templates yet; `aftermatch templates build` cuts them");
        return Ok(());
    }
    let mut out = BufWriter::new(stdout().lock());
    match format {
        Format::Table => write_table(&bank, &mut out)?,
        Format::Jsonl => write_jsonl(&bank, &mut out)?,
    }
    Ok(out.flush()?)
}

fn write_table(bank: &[TemplateSummary], out: &mut impl Write) -> io::Result<()> {
    let header =
        "time (UTC)                   lat        lon   depth    mag  sta  windows      snr";
    writeln!(out, "{header}  id")?;
    for it in bank {
        let magnitude = it.magnitude.map_or("-".into(), |m| format!("{m:.2}"));
        writeln!(
            out,
            "{:.22}  {:8.4}  {:9.4}  {:6.2}  {magnitude:>5}  {:3}  {:7}  {:7.1}  {}",
            it.time,
            it.latitude,
            it.longitude,
            it.depth_km,
            it.stations,
            it.channels,
            it.snr,
            it.id.escape_debug()
        )?;
    }
    Ok(())
}
