//! `aftermatch scan`.

use std::io::stdout;
use std::path::PathBuf;

use aftermatch_core::Event;
use aftermatch_engine::{Engine, Report};
use aftermatch_formats::text::{write_csv, write_jsonl, write_quakeml, write_table};
use aftermatch_formats::waveform::Archive;
use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use tracing::info;

use super::options::Options;
use crate::project::Project;
use crate::recorder::Recorder;

#[derive(clap::Args)]
pub struct Args {
    /// miniSEED or SAC files, folders or SDS trees [default: the template waveforms]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// How the events are printed
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    Table,
    Jsonl,
    Csv,
    Quakeml,
}

impl Format {
    /// `author` names this monitor in QuakeML.
    pub fn print(self, events: &[Event], author: &str) -> std::io::Result<()> {
        let out = stdout().lock();
        match self {
            Self::Table => write_table(events, out),
            Self::Jsonl => write_jsonl(events, out),
            Self::Csv => write_csv(events, out),
            Self::Quakeml => write_quakeml(events, author, out),
        }
    }
}

pub fn run(args: Args) -> Result<()> {
    let mut project = Project::open(args.options.load()?)?;
    let lock = project.store.lock_writer()?;
    project.store.mute_alerts()?;
    let archive = project.waveforms(&args.paths)?;
    let bank = project.bank()?;
    let mut engine = project.engine(bank);
    let mut recorder = Recorder::new(lock, &engine);
    let mut ids = Vec::new();
    with_progress_bar(&mut engine, &archive, |report| {
        ids.extend(recorder.record(&mut project.store, report, None)?.finals);
        Ok(())
    })?;
    info!("{} events", ids.len());

    let stored = ids
        .iter()
        .filter_map(|id| project.store.event(id).transpose());
    let mut events = stored.collect::<Result<Vec<Event>, _>>()?;
    events.sort_by_key(|event| event.time);
    Ok(args.format.print(&events, &project.settings.http.author)?)
}

/// Scans on the compute threads. The bar shows only on a terminal.
pub fn with_progress_bar(
    engine: &mut Engine,
    archive: &Archive,
    reported: impl FnMut(Report) -> Result<()> + Send,
) -> Result<()> {
    let Some(span) = archive.span() else {
        return Ok(());
    };
    let style = ProgressStyle::with_template("{wide_bar} {percent:>3}%  {msg}  {eta} left")?;
    let bar = ProgressBar::new(span.end.seconds_since(span.start) as u64).with_style(style);
    let outcome = rayon::scope(|_| {
        crate::scan::scan(engine, archive, reported, |time| {
            bar.set_position(time.seconds_since(span.start) as u64);
            bar.set_message(format!("{:.19}", time.to_string()));
        })
    });
    bar.finish_and_clear();
    outcome
}
