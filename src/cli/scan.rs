//! `aftermatch scan`.

use std::collections::HashSet;
use std::io::stdout;
use std::path::PathBuf;

use aftermatch_core::Event;
use aftermatch_engine::shaking::ShakingWatch;
use aftermatch_engine::{Engine, Report, RescanMerger};
use aftermatch_formats::text::{write_csv, write_jsonl, write_quakeml, write_table};
use aftermatch_formats::waveform::Archive;
use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use tracing::{info, warn};

use super::options::Options;
use crate::background::TRAVEL_S;
use crate::config::{self, Settings};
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
    let Settings { templates, .. } = &project.settings;
    if args.paths.is_empty() && templates.waveforms.is_empty() && templates.catalog.is_none() {
        let advice = "name the waveforms to search, as in `aftermatch scan FOLDER`, or set templates.waveforms";
        return Err(config::Error(advice.to_owned()).into());
    }
    let archive = project.waveforms(&args.paths)?;
    let mut engine = {
        let bank = project.bank_or_none()?;
        let needs_none =
            project.settings.uses_backprojection() && project.settings.templates.catalog.is_none();
        if !needs_none {
            project.require_templates(&bank)?;
        }
        project.engine(bank)
    };
    let setup = engine.setup();
    ensure!(
        !setup.masters.is_empty() || setup.source_grid.is_some(),
        "there is no template, and backprojection needs 3 stations at different places; set templates.catalog"
    );
    let mut recorder = Recorder::new(lock, &engine);
    let mut watch = ShakingWatch::default();
    let events = match project.settings.templates.promote && project.has_promoted_from(&archive)? {
        true => scan_again(&mut project, &mut engine, &archive, &mut watch)?,
        false => scan_anew(
            &mut project,
            &mut engine,
            &archive,
            &mut watch,
            &mut recorder,
        )?,
    };

    let unexplained = project.unexplained(watch.found())?;
    for shaking in &unexplained {
        warn!("{shaking}");
    }
    match unexplained.len() {
        0 => info!("{} events", events.len()),
        count => warn!(
            "{} events; times of strong shaking without one: {count}",
            events.len()
        ),
    }
    Ok(args.format.print(&events, &project.settings.http.author)?)
}

/// Stores and returns the events of the files, oldest first.
fn scan_anew(
    project: &mut Project,
    engine: &mut Engine,
    archive: &Archive,
    watch: &mut ShakingWatch,
    recorder: &mut Recorder,
) -> Result<Vec<Event>> {
    let mut ids = Vec::new();
    with_progress_bar(engine, archive, Some(watch), |report| {
        ids.extend(recorder.record(&mut project.store, report, None)?.finals);
        Ok(())
    })?;
    let stored = ids
        .iter()
        .filter_map(|id| project.store.event(id).transpose());
    let mut events = stored.collect::<Result<Vec<Event>, _>>()?;
    events.sort_by_key(|event| event.time);
    if !project.settings.templates.promote {
        return Ok(events);
    }
    project.promote_in_rounds(events, archive)?;
    project.events_of(archive)
}

/// Scans files from which templates have been promoted. Their catalogue was merged from several
/// searches, so this one is merged too, and only events that are new to it may be promoted.
fn scan_again(
    project: &mut Project,
    engine: &mut Engine,
    archive: &Archive,
    watch: &mut ShakingWatch,
) -> Result<Vec<Event>> {
    let known: HashSet<_> = project
        .events_of(archive)?
        .into_iter()
        .map(|it| it.id)
        .collect();
    let span = archive.span().context("the waveforms are empty")?;
    let times = span.start.plus_seconds(-TRAVEL_S)..span.end;
    let mut merger = RescanMerger::new(&engine.setup().config, times, known.clone());
    with_progress_bar(engine, archive, Some(watch), |report| {
        project
            .store
            .amend(|store| merger.record(report.finals, store))?;
        Ok(())
    })?;
    let mut new = project.events_of(archive)?;
    new.retain(|event| !known.contains(&event.id));
    project.promote_in_rounds(new, archive)?;
    project.events_of(archive)
}

/// Scans on the compute threads. The bar shows only on a terminal.
pub fn with_progress_bar(
    engine: &mut Engine,
    archive: &Archive,
    watch: Option<&mut ShakingWatch>,
    reported: impl FnMut(Report) -> Result<()> + Send,
) -> Result<()> {
    let Some(span) = archive.span() else {
        return Ok(());
    };
    let style = ProgressStyle::with_template("{wide_bar} {percent:>3}%  {msg}  {eta} left")?;
    let bar = ProgressBar::new(span.end.seconds_since(span.start) as u64).with_style(style);
    let outcome = rayon::scope(|_| {
        crate::scan::scan(engine, archive, watch, reported, |time| {
            bar.set_position(time.seconds_since(span.start) as u64);
            bar.set_message(format!("{:.19}", time.to_string()));
        })
    });
    bar.finish_and_clear();
    outcome
}
