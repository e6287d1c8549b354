//! `aftermatch import`.

use std::path::{Path, PathBuf};

use aftermatch_core::Site;
use aftermatch_formats::import::{Imported, read_detectors, read_tribe};
use aftermatch_formats::text::{catalog_csv, picks_csv, read_stations, stations_csv};
use anyhow::{Result, ensure};

use super::init::{Draft, NEEDED};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    program: Program,
}

#[derive(clap::Subcommand)]
enum Program {
    /// From scdetect's templates.json
    Scdetect {
        #[arg(value_name = "TEMPLATES_JSON")]
        file: PathBuf,
        /// The origins that it names, with their picks: SeisComP XML or QuakeML
        #[arg(long, value_name = "FILE")]
        catalog: PathBuf,
        #[command(flatten)]
        common: Common,
    },
    /// From an EQcorrscan Tribe: its .tgz, or its folder
    Eqcorrscan {
        #[arg(value_name = "TRIBE")]
        file: PathBuf,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
struct Common {
    /// StationXML, FDSN text or CSV; the channels that the templates used are copied from it
    #[arg(long, value_name = "FILE")]
    stations: Option<PathBuf>,
    /// The raw recordings from which the templates are cut again: files, folders or SDS trees
    #[arg(long, value_name = "PATH", num_args = 1..)]
    waveforms: Vec<PathBuf>,
    /// The folder for monitor.toml and its inputs; nothing in it is overwritten
    #[arg(long, value_name = "DIR", default_value = "imported")]
    out: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let (mut imported, common) = match args.program {
        Program::Scdetect {
            file,
            catalog,
            common,
        } => (read_detectors(&file, &catalog)?, common),
        Program::Eqcorrscan { file, common } => (read_tribe(&file)?, common),
    };
    let mut draft = Draft::new(common.out.join("monitor.toml"))?;
    match &common.stations {
        Some(file) => draft.attach(
            "network.stations",
            "stations.csv",
            stations_csv(&used_sites(file, &mut imported)?),
        ),
        None => draft
            .choices
            .push(("network.stations", Err(NEEDED.to_owned()))),
    }
    let Imported {
        events,
        settings,
        mut notes,
        ..
    } = imported;
    draft.attach("templates.catalog", "catalog.csv", catalog_csv(&events));
    draft.attach("templates.picks", "picks.csv", picks_csv(&events));
    draft.set_list(
        "templates.waveforms",
        draft.paths_for_settings(&common.waveforms)?,
        NEEDED,
    );
    settings
        .into_iter()
        .for_each(|(key, value)| draft.set(key, value));

    // A setting beyond our limits gives way to the default.
    while let Err(error) = draft.check() {
        let named = |key: &str| {
            error
                .0
                .split_once(key)
                .map(|(_, cause)| format!("{key}{cause}"))
        };
        let mut choices = draft.choices.iter().enumerate();
        let refused = choices.find_map(|(at, (key, _))| Some((at, named(key)?)));
        // The default band and windows do not suit every rate.
        let rate = draft
            .choices
            .iter()
            .position(|(key, _)| *key == "processing.sample_rate_hz");
        let Some((at, cause)) = refused.or(rate.map(|at| (at, error.0.clone()))) else {
            return Err(error.into());
        };
        notes.push(format!(
            "{} was left at its default: {cause}",
            draft.choices.remove(at).0
        ));
    }
    notes.insert(0, format!("the templates ({}) will be cut again from raw data, each on every channel of the stations file", events.len()));
    draft.write(&notes)
}

/// The epochs of the channels that the templates used.
fn used_sites(file: &Path, imported: &mut Imported) -> Result<Vec<Site>> {
    let (inventory, mut sites, mut absent) = (read_stations(file)?, Vec::new(), Vec::new());
    for channel in &imported.channels {
        let all = inventory.sites(&channel.station);
        let lists_channels = all.iter().any(|site| site.channel.is_some());
        let before = sites.len();
        let own = all
            .iter()
            .filter(|site| site.channel.as_ref() == lists_channels.then_some(channel));
        sites.extend(own.map(|site| Site {
            channel: Some(channel.clone()),
            ..site.clone()
        }));
        absent.extend((sites.len() == before).then(|| channel.to_string()));
    }
    sites.dedup_by(|a, b| (&a.channel, &a.epoch) == (&b.channel, &b.epoch));
    let (name, absent) = (
        file.display(),
        absent.join(", ").replace(char::is_control, " "),
    );
    ensure!(
        !sites.is_empty(),
        "{name} has none of the templates' channels: {absent}"
    );
    imported
        .notes
        .extend((!absent.is_empty()).then(|| format!("{name} lacks {absent}")));
    Ok(sites)
}
