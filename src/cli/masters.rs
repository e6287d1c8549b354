//! `aftermatch templates rank` and `aftermatch templates thin`.

use std::io::stdout;

use aftermatch_core::TemplateSummary;
use aftermatch_engine::masters::{self, Likeness};
use aftermatch_engine::templates::Template;
use anyhow::Result;
use tracing::info;

use crate::config::Settings;
use crate::project::Project;

#[derive(clap::Args)]
pub struct Args {
    /// One template represents another that it matches this well, each station at its best shift
    #[arg(long, value_name = "CC", default_value_t = 0.6, value_parser = not_negative)]
    min_cc: f64,
    /// ...and that lies within this distance
    #[arg(long, value_name = "KM", default_value_t = 2.0, value_parser = not_negative)]
    radius_km: f64,
}

fn not_negative(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|value| (0.0..f64::MAX).contains(value))
        .ok_or("give a number, 0 or more")
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Order {
    /// How many other templates each represents, then SNR
    Represents,
    Snr,
}

/// Every template of the catalogue, with those that it represents.
struct Coverage {
    bank: Vec<TemplateSummary>,
    represented: Vec<Vec<usize>>,
}

pub fn rank(settings: Settings, args: Args, order: Order) -> Result<()> {
    let coverage = Coverage::new(settings, args)?;
    let mut ranked: Vec<usize> = (0..coverage.bank.len()).collect();
    ranked.sort_by(|&a, &b| coverage.bank[b].snr.total_cmp(&coverage.bank[a].snr));
    if let Order::Represents = order {
        ranked.sort_by_key(|&template| std::cmp::Reverse(coverage.represented[template].len()));
    }
    coverage.print(&ranked)
}

pub fn thin(settings: Settings, args: Args) -> Result<()> {
    let coverage = Coverage::new(settings, args)?;
    let snr: Vec<f64> = coverage.bank.iter().map(|template| template.snr).collect();
    let kept = masters::thin(&coverage.represented, &snr);
    coverage.print(&kept)?;
    info!(
        "{} templates represent all {}; save them and name the file in templates.masters",
        kept.len(),
        snr.len()
    );
    Ok(())
}

impl Coverage {
    fn new(settings: Settings, Args { min_cc, radius_km }: Args) -> Result<Self> {
        let templates = Project::open(settings)?.whole_bank()?.templates;
        Ok(Self {
            bank: templates.iter().map(Template::summary).collect(),
            represented: masters::represented(&templates, Likeness { min_cc, radius_km }),
        })
    }

    /// Prints the templates as a catalogue, so that any of its rows can be used as
    /// `templates.masters`.
    fn print(&self, templates: &[usize]) -> Result<()> {
        let rows = templates
            .iter()
            .map(|&i| (&self.bank[i], self.represented[i].len()));
        Ok(aftermatch_formats::text::write_masters(
            rows,
            stdout().lock(),
        )?)
    }
}
