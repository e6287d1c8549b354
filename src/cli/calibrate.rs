//! `aftermatch calibrate`.

use std::io::{Write, stdout};
use std::path::PathBuf;

use aftermatch_core::Event;
use aftermatch_engine::templates::Template;
use aftermatch_engine::{Engine, EngineMode, calibrate};
use anyhow::{Context, Result};

use super::options::Options;
use super::scan::with_progress_bar;
use crate::project::Project;

#[derive(clap::Args)]
pub struct Args {
    /// Continuous data: miniSEED or SAC files, folders or SDS trees [default: the template waveforms]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The false alarms a day to aim for [default: detection.false_alarms_per_day]
    #[arg(long, value_name = "RATE", value_parser = rate)]
    per_day: Option<f64>,
    #[command(flatten)]
    options: Options,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    let rate = text.parse().ok().filter(|rate| (1e-9..=1e9).contains(rate));
    rate.ok_or("give a positive number, such as 0.1")
}

/// Prints settings that can be pasted into the file, with what was measured as comments.
pub fn run(args: Args) -> Result<()> {
    let mut project = Project::open(args.options.load()?)?;
    let archive = project.waveforms(&args.paths)?;
    let mut bank = project.bank()?;
    bank.templates.iter_mut().for_each(Template::reverse);
    let templates = bank.templates.len();

    let lowered = calibrate::lowered(&project.settings.engine_config(), archive.covered_s());
    let mut engine = Engine::with_bank(&lowered, &project.network, bank, EngineMode::Files);
    let mut alarms: Vec<Event> = Vec::new();
    with_progress_bar(&mut engine, &archive, |report| {
        alarms.extend(report.finals.into_iter().map(|found| found.event));
        Ok(())
    })?;
    let seconds = engine.data_s();
    let days = seconds / 86_400.0;
    let too_few = || format!("{seconds:.0} s of data is too little; give 20 minutes or more");
    let tail_scale = calibrate::tail_scale(&alarms, days).with_context(too_few)?;
    let target_per_day = args
        .per_day
        .unwrap_or(project.settings.detection.false_alarms_per_day);
    let thresholds = |per_day: f64| {
        engine
            .typical_thresholds(per_day, tail_scale)
            .with_context(too_few)
    };

    let mut out = stdout().lock();
    let (method, hours) = (lowered.detection.methods[0], seconds / 3600.0);
    writeln!(
        out,
        "# {templates} time-reversed templates, {method}, {hours:.2} hours of data"
    )?;
    writeln!(
        out,
        "#\n# {:>13}  {:>8}  {:>6}  {:>7}  {:>6}",
        "false a day", "expected", "seen", "min_mad", "min_cc"
    )?;
    let lowest = lowered.detection.false_alarms_per_day;
    for per_day in [1000.0, 100.0, 10.0, 1.0, 0.1, 0.01]
        .into_iter()
        .filter(|&rate| rate <= lowest)
    {
        let (mad, cc) = thresholds(per_day)?;
        let seen = alarms
            .iter()
            .filter(|alarm| calibrate::rescaled(alarm, tail_scale) <= per_day)
            .count();
        writeln!(
            out,
            "# {per_day:>13}  {:>8.2}  {seen:>6}  {mad:>7.1}  {cc:>6.3}",
            per_day * days
        )?;
    }
    let (mad, cc) = thresholds(target_per_day)?;
    writeln!(
        out,
        "#\n# The thresholds follow each template's noise, grid and live channels; those above are"
    )?;
    writeln!(
        out,
        "# for a typical one. To fix them instead, use min_mad = {mad:.1} (a CC of about {cc:.3})."
    )?;
    Ok(writeln!(
        out,
        "[detection]\nfalse_alarms_per_day = {target_per_day:?}\ntail_scale = {tail_scale:?}"
    )?)
}
