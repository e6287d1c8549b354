//! `aftermatch capacity`.

use std::io::{Write, stdout};

use aftermatch_core::{Network, Offset};
use aftermatch_engine::simulate::{Quake, Scenario};
use aftermatch_engine::templates::Bank;
use anyhow::{Result, ensure};

use super::options::Options;
use crate::capacity;
use crate::config::Settings;
use crate::project::Project;

/// A packet may just miss a step, and then waits for that step, the rest after it, and its own.
const STEPS_IN_LATENCY: f64 = 2.5;
/// The share of free memory to plan on. A stalled stream or a late station lengthens the traces.
const MEMORY_SHARE: f64 = 0.7;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.options.load_or_default()?;
    let (network, bank, whose) = match settings.templates.catalog {
        Some(_) => {
            let mut project = Project::open(settings.clone())?;
            let bank = project.bank()?;
            (project.network, bank, "your templates")
        }
        None => simulated(&settings)?,
    };
    let cost = capacity::measure(&settings, &network, &bank);
    let windows = bank
        .templates
        .iter()
        .flat_map(|template| template.windows())
        .count();
    let (each, threads) = (
        windows as f64 / bank.templates.len() as f64,
        rayon::current_num_threads(),
    );

    let mut out = stdout().lock();
    writeln!(
        out,
        "Measured with {} copies of {whose}, of {each:.0} windows each, on {threads} threads.",
        cost.templates_tried
    )?;
    writeln!(
        out,
        "Each 1,000 templates take {:.0} ms for a step of one second.",
        cost.step_s * 1e6
    )?;
    let fit = cost
        .bytes
        .zip(capacity::available_bytes())
        .map(|(each, free)| {
            (
                each,
                free as f64,
                MEMORY_SHARE * free as f64 / each.max(1.0),
            )
        });
    if let Some((each, free, count)) = fit {
        let (each, free) = (each * 1e3 / 2f64.powi(20), free / 2f64.powi(30));
        writeln!(
            out,
            "They take {each:.0} MiB; the {free:.1} GiB that are free hold {}.",
            roughly(count)
        )?;
    }
    writeln!(out, "\nThis machine can carry live:")?;
    for latency_s in [0.25, 2.0] {
        let by_time = latency_s / STEPS_IN_LATENCY / cost.step_s;
        let by_memory = fit.map_or(f64::MAX, |(_, _, count)| count);
        let limit = if by_memory < by_time {
            "memory"
        } else {
            "processor"
        };
        let count = roughly(by_time.min(by_memory));
        writeln!(
            out,
            "  {count:>9} templates, telling of an event within {latency_s} s (limited by {limit})"
        )?;
    }
    Ok(writeln!(
        out,
        "This is on noise. A swarm that every template sees costs more."
    )?)
}

fn simulated(settings: &Settings) -> Result<(Network, Bank, &'static str)> {
    let Settings {
        templates,
        processing,
        ..
    } = settings;
    let [low_hz, high_hz] = processing.bands_hz[0];
    let network = Scenario::ring(1, 10, Scenario::LOCAL_RANGE_KM, processing.sample_rate_hz);
    let scenario = Scenario {
        dominant_hz: (low_hz + high_hz) / 2.0,
        ..network
    };
    let recording = scenario.recording(&Quake::at(0.0, Offset::zeros(), 3.0), "simulated");
    let bank = scenario.bank([recording], templates, processing);
    ensure!(
        !bank.templates.is_empty(),
        "these windows do not suit the simulated network; set templates.catalog to use your own"
    );
    Ok((
        scenario.network(),
        bank,
        "a simulated template on 10 stations",
    ))
}

/// Rounded down to two digits.
fn roughly(count: f64) -> u64 {
    let unit = 10u64.pow((count as u64).max(10).ilog10() - 1);
    count as u64 / unit * unit
}
