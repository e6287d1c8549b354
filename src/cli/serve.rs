//! `aftermatch serve`.

use anyhow::Result;

use super::options::Options;
use crate::api::{self, Service};
use crate::store::Store;
use crate::{config, daemon};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    options: Options,
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.options.load()?;
    settings
        .http
        .check_tokens()
        .map_err(|cause| config::Error(cause.to_string()))?;
    if Store::open(&settings.data_dir)?.last_seq()? == 0 {
        let folder = settings.data_dir.display();
        tracing::warn!("{folder} holds no event yet; `run` and `scan` add them");
    }
    let service = Service::new(&settings.data_dir, settings.http.clone());
    crate::evidence::attach(&settings, &service);
    daemon::until_signal(async |stop| {
        let listener = daemon::listen(&service).await?;
        Ok(api::serve(listener, service, stop).await?)
    })
}
