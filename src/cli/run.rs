//! `aftermatch run`.

use anyhow::Result;

use super::options::Options;
use crate::config;
use crate::daemon::{self, Daemon};
use crate::domain::{Action, Event};
use crate::store::Numbered;

#[derive(clap::Args)]
pub struct Args {
    /// This machine's part in a cluster; needs [cluster]
    #[arg(long, value_enum)]
    role: Option<Role>,
    /// This machine's share of the templates, with I counting from 0; needs [cluster]
    #[arg(long, value_name = "I/N")]
    shard: Option<String>,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    Ingest,
    Detect,
    Catalog,
}

pub fn run(args: Args) -> Result<()> {
    if args.role.is_some() || args.shard.is_some() {
        let message = "--role and --shard need [cluster], and this version runs on one machine; \
                       leave them out";
        return Err(config::Error(message.into()).into());
    }
    let settings = args.options.load()?;
    daemon::until_signal(async |stop| {
        let log = |change: &Numbered| tracing::info!("{}", describe(change));
        Daemon::open(settings).await?.run(log, stop).await
    })
}

/// A change to an event, in one line.
pub fn describe(Numbered { action, event, .. }: &Numbered) -> String {
    let Event {
        id,
        time,
        latitude,
        longitude,
        depth_km,
        cc,
        stations,
        ..
    } = event;
    let state = match action {
        Action::Delete => "deleted".to_owned(),
        Action::Create | Action::Update => event.status.to_string(),
    };
    let magnitude = event.magnitude.map_or("-".into(), |m| format!("{m:.1}"));
    format!(
        "{id} {state:<11} {time:.22} M {magnitude:>4} at {latitude:.4} {longitude:.4} \
         {depth_km:.1} km, CC {cc:.2} on {stations} stations"
    )
}
