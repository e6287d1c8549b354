//! `aftermatch relocate`.

use anyhow::Result;

use super::options::Options;
use super::scan::Format;
use crate::postprocess::StoredCatalog;
use crate::project::Project;

#[derive(clap::Args)]
pub struct Args {
    /// How the events are printed
    #[arg(long, value_enum, default_value = "table")]
    format: Format,
    #[command(flatten)]
    options: Options,
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.options.load()?;
    let author = settings.http.author.clone();
    let mut catalog = StoredCatalog::load(Project::open(settings)?)?;
    catalog.relocate()?;
    Ok(args.format.print(&catalog.into_listed(), &author)?)
}
