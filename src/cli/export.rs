//! `aftermatch export`.

use std::fs::File;
use std::io::{self, Write, stdout};
use std::path::PathBuf;

use aftermatch_core::Event;
use aftermatch_formats::text::write::{GeoJson, QuakeMl, undated};
use aftermatch_formats::text::{Program, write_csv, write_geojson, write_jsonl};
use anyhow::{Context, Result};

use super::options::Options;
use crate::postprocess::StoredCatalog;
use crate::project::Project;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long, value_enum)]
    format: Format,
    /// The file to write [default: standard output], or for hypodd and growclust the folder
    /// [default: the format's name]
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Jsonl,
    Csv,
    Quakeml,
    Geojson,
    Hypodd,
    Growclust,
}

type Writer<'a> = dyn Fn(&[Event], Box<dyn Write>) -> io::Result<()> + 'a;

pub fn run(args: Args) -> Result<()> {
    let settings = args.options.load()?;
    let (author, base) = (settings.http.author.clone(), settings.http.public_base());
    let catalog = StoredCatalog::load(Project::open(settings)?)?;
    let folder = |name: &str| args.out.clone().unwrap_or_else(|| name.into());
    let (quakeml, geojson) = (
        QuakeMl::whole(&author),
        GeoJson {
            author: &author,
            base: base.as_deref(),
        },
    );
    let write: &Writer = match args.format {
        Format::Jsonl => &write_jsonl,
        Format::Csv => &write_csv,
        Format::Quakeml => &|events, out| quakeml.write(undated(events), out),
        Format::Geojson => &|events, out| write_geojson(events, geojson, out),
        Format::Hypodd => return catalog.export(Program::HypoDd, &folder("hypodd")),
        Format::Growclust => return catalog.export(Program::GrowClust, &folder("growclust")),
    };
    let events = catalog.into_listed();
    match args.out {
        None => Ok(write(&events, Box::new(stdout().lock()))?),
        Some(path) => File::create(&path)
            .and_then(|file| write(&events, Box::new(file)))
            .with_context(|| format!("cannot write {}", path.display())),
    }
}
