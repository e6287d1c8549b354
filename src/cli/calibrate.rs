//! `aftermatch calibrate`.

use std::collections::BTreeSet;
use std::io::{Write, stdout};
use std::path::PathBuf;

use aftermatch_core::{DAY_S, Event, Method};
use aftermatch_engine::calibrate::Alarm;
use aftermatch_engine::signal::SIGMA_PER_MAD;
use aftermatch_engine::templates::{Bank, Template};
use aftermatch_engine::{Engine, EngineMode, calibrate};
use aftermatch_formats::waveform::Archive;
use anyhow::{Context, Result, ensure};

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

/// Less data gives too few false alarms to fit.
const LEAST_DATA_S: f64 = 300.0;
const RATES_PER_DAY: [f64; 6] = [1000.0, 100.0, 10.0, 1.0, 0.1, 0.01];

/// What one method found with the reversed templates.
struct Trial {
    method: Method,
    engine: Engine,
    alarms: Vec<Alarm>,
    /// The rate that its lowered thresholds aimed for.
    aimed_per_day: f64,
}

impl Trial {
    fn run(method: Method, project: &Project, bank: Bank, archive: &Archive) -> Result<Self> {
        let lowered = calibrate::lowered(
            &project.settings.engine_config(),
            method,
            archive.covered_s(),
        );
        let mut engine = Engine::with_bank(&lowered, &project.network, bank, EngineMode::Files);
        let mut events: Vec<Event> = Vec::new();
        with_progress_bar(&mut engine, archive, None, |report| {
            events.extend(report.finals.into_iter().map(|found| found.event));
            Ok(())
        })?;
        let seconds = engine.data_s();
        ensure!(
            seconds >= LEAST_DATA_S,
            "{seconds:.0} s of data is too little; give 20 minutes or more"
        );
        let sigmas_for = |per_day| Some(engine.typical_thresholds(per_day, 1.0)?.0 / SIGMA_PER_MAD);
        let alarms = events
            .iter()
            .filter_map(|event| Alarm::new(event, sigmas_for))
            .collect();
        Ok(Self {
            method,
            engine,
            alarms,
            aimed_per_day: lowered.detection.false_alarms_per_day,
        })
    }

    fn days(&self) -> f64 {
        self.engine.data_s() / DAY_S
    }

    /// A typical template's threshold, in MADs and as a CC.
    fn thresholds(&self, per_day: f64, tail_scale: f64) -> Result<(f64, f64)> {
        let thresholds = self.engine.typical_thresholds(per_day, tail_scale);
        thresholds.context("the end of the data has too few live channels to give thresholds")
    }

    fn print(&self, tail_scale: f64, out: &mut impl Write) -> Result<()> {
        let (method, days) = (self.method, self.days());
        let templates = self.engine.setup().masters.len();
        let hours = days * 24.0;
        writeln!(
            out,
            "# {templates} time-reversed templates, {method}, {hours:.2} hours of data\n#"
        )?;
        if method == Method::Weak {
            let seen = self.alarms.len();
            let per_day = seen as f64 / days;
            return Ok(writeln!(
                out,
                "# {seen} seen at its fixed thresholds, which is {per_day:.0} a day\n#"
            )?);
        }
        writeln!(
            out,
            "# {:>13} {:>8} {:>6} {:>7} {:>6}",
            "false a day", "expected", "seen", "min_mad", "min_cc"
        )?;
        for per_day in RATES_PER_DAY
            .into_iter()
            .filter(|&rate| rate <= self.aimed_per_day)
        {
            let expected = per_day * days;
            let seen = self
                .alarms
                .iter()
                .filter(|it| it.rescaled(tail_scale) <= per_day)
                .count();
            write!(out, "# {per_day:>13} {expected:>8.2} {seen:>6}")?;
            if method != Method::Association {
                let (mad, cc) = self.thresholds(per_day, tail_scale)?;
                write!(out, " {mad:>7.1} {cc:>6.3}")?;
            }
            writeln!(out)?;
        }
        Ok(writeln!(out, "#")?)
    }
}

/// Prints settings that can be pasted into the file, with what was measured as comments.
pub fn run(args: Args) -> Result<()> {
    let mut project = Project::open(args.options.load()?)?;
    let archive = project.waveforms(&args.paths)?;
    let mut bank = project.bank()?;
    bank.templates.iter_mut().for_each(Template::reverse);

    // Each method runs alone, since a stack would outrank an association at the same time.
    let detection = &project.settings.detection;
    let mut methods = BTreeSet::from_iter(detection.methods.iter().copied());
    // It has no template to reverse, and measures its own noise as it runs.
    methods.remove(&Method::Backprojection);
    anyhow::ensure!(
        !methods.is_empty(),
        "detection.methods has only backprojection, which needs no calibration"
    );
    let trials = methods
        .into_iter()
        .map(|method| Trial::run(method, &project, bank.clone(), &archive));
    let trials = trials.collect::<Result<Vec<_>>>()?;
    let follow_rate = trials.iter().filter(|trial| trial.method != Method::Weak);
    let scales = follow_rate.map(|trial| calibrate::tail_scale(&trial.alarms, trial.days()));
    let tail_scale = scales.fold(1.0, f64::max);

    let mut out = stdout().lock();
    for trial in &trials {
        trial.print(tail_scale, &mut out)?;
    }
    let per_day = args.per_day.unwrap_or(detection.false_alarms_per_day);
    let is_stack =
        |trial: &&Trial| matches!(trial.method, Method::MatchLocate | Method::MatchedFilter);
    if let Some(trial) = trials.iter().find(is_stack) {
        let (mad, cc) = trial.thresholds(per_day, tail_scale)?;
        writeln!(
            out,
            "# The thresholds follow each template's noise, grid and live channels; those above are"
        )?;
        writeln!(
            out,
            "# for a typical one. To fix them instead, use min_mad = {mad:.1} (a CC of about {cc:.3})."
        )?;
    }
    Ok(writeln!(
        out,
        "[detection]\nfalse_alarms_per_day = {per_day:?}\ntail_scale = {tail_scale:?}"
    )?)
}
