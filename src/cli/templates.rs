//! `aftermatch templates`.

use std::io::{self, BufWriter, Write, stdout};
use std::path::PathBuf;

use aftermatch_core::{TemplateListing, TemplateState};
use aftermatch_engine::templates::Bank;
use aftermatch_formats::text::write_jsonl;
use anyhow::{Result, ensure};

use super::options::Options;
use super::{edit_templates, masters};
use crate::bank::{Recut, Skipped};
use crate::config::Settings;
use crate::project::Project;
use crate::store::Store;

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
    /// Add templates, also while a monitor runs
    Add {
        /// A catalogue of earthquakes to cut from the waveforms, the archive or the data centre
        #[arg(value_name = "CATALOG", required_unless_present = "event")]
        catalog: Option<PathBuf>,
        /// Their picks: event_id,network,station,phase,time
        #[arg(long, value_name = "FILE", requires = "catalog")]
        picks: Option<PathBuf>,
        /// Their waveforms, in place of templates.waveforms. May be repeated
        #[arg(long, value_name = "PATH", requires = "catalog")]
        waveforms: Vec<PathBuf>,
        /// A stored event to make a template of. May be repeated
        #[arg(long, value_name = "ID")]
        event: Vec<String>,
    },
    /// Retire templates; their events stay
    Remove(Ids),
    /// Switch templates off
    Disable(Ids),
    /// Switch disabled or retired templates on again
    Enable(Ids),
    /// Print the bank as it was last built
    List {
        /// Also those that are pending, disabled, failed or retired
        #[arg(long)]
        all: bool,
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

#[derive(clap::Args)]
struct Ids {
    /// As `templates list` prints them
    #[arg(value_name = "ID", required = true)]
    ids: Vec<String>,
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
        Command::List { all, format } => list(&settings, all, format),
        Command::Add {
            catalog,
            picks,
            waveforms,
            event,
        } => edit_templates::add(settings, catalog, picks, waveforms, &event),
        Command::Remove(Ids { ids }) => {
            edit_templates::set_state(&settings, &ids, TemplateState::Retired)
        }
        Command::Disable(Ids { ids }) => {
            edit_templates::set_state(&settings, &ids, TemplateState::Disabled)
        }
        Command::Enable(Ids { ids }) => {
            edit_templates::set_state(&settings, &ids, TemplateState::Active)
        }
    }
}

fn build(settings: Settings, recut: Recut) -> Result<()> {
    let mut project = Project::open(settings)?;
    let _lock = project.store.lock_writer()?;
    let (bank, summary) = build_and_print_skips(&mut project, recut)?;
    ensure!(
        !bank.templates.is_empty() || project.settings.templates.catalog.is_none(),
        NO_TEMPLATES
    );
    project.require_templates(&bank)?;
    Ok(writeln!(stdout(), "{summary}")?)
}

pub const NO_TEMPLATES: &str = "no event of the catalogue makes a template, so nothing can be \
                                monitored";

/// Builds the bank and prints every skip. Returns it with a line that sums it up.
pub fn build_and_print_skips(project: &mut Project, recut: Recut) -> Result<(Bank, String)> {
    let (mut skipped, mut printed) = (Skipped::default(), Ok(()));
    let bank = project.build_bank(recut, &mut |skip| {
        skipped.count(&skip);
        if printed.is_ok() {
            printed = writeln!(stdout(), "skipped {skip}");
        }
    })?;
    printed?;
    let summary = format!("{bank}; {skipped}");
    Ok((bank, summary))
}

fn list(settings: &Settings, all: bool, format: Format) -> Result<()> {
    let mut bank = Store::open(&settings.data_dir)?.template_listings()?;
    bank.retain(|it| all || it.state == TemplateState::Active);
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

fn write_table(bank: &[TemplateListing], out: &mut impl Write) -> io::Result<()> {
    let header =
        "time (UTC)                   lat        lon   depth    mag  sta  windows      snr";
    writeln!(out, "{header}  events  source    state     id")?;
    for TemplateListing {
        summary: it,
        detections,
        source,
        state,
        reason,
        ..
    } in bank
    {
        let magnitude = it.magnitude.map_or("-".into(), |m| format!("{m:.2}"));
        let reason = reason
            .as_ref()
            .map(|it| format!(" ({it})"))
            .unwrap_or_default();
        writeln!(
            out,
            "{:.22}  {:8.4}  {:9.4}  {:6.2}  {magnitude:>5}  {:3}  {:7}  {:7.1}  {detections:6}  \
             {source:8}  {state:8}  {}{reason}",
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
