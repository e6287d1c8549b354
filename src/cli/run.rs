//! `aftermatch run`.

use aftermatch_core::{Action, Event, Method};
use anyhow::Result;

use super::options::Options;
use crate::cluster::Shard;
use crate::config;
use crate::daemon::{self, Daemon, Worker};
use crate::store::Numbered;

#[derive(clap::Args)]
pub struct Args {
    /// This machine's part in a cluster; needs [cluster]
    #[arg(long, value_enum)]
    role: Option<Role>,
    /// The detect role's share of the templates, with I counting from 0
    #[arg(long, value_name = "I/N")]
    shard: Option<Shard>,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Role {
    /// Reads SeedLink, and publishes the records
    Ingest,
    /// Correlates a share of the templates
    Detect,
    /// Makes the events, stores them and serves them
    Catalog,
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.options.clone().load()?;
    let refusal = |message: &str| Err(config::Error(message.into()).into());
    match (args.role, settings.cluster.nats.is_empty()) {
        (Some(_), true) => {
            return Err(config::Error::missing(
                "cluster.nats",
                "the NATS servers of the [cluster] that --role needs",
            )
            .into());
        }
        (None, false) => {
            tracing::warn!("without --role, [cluster] is not used: this is a whole monitor")
        }
        _ => {}
    }
    daemon::until_signal(async |stop| {
        let log = |change: &Numbered| tracing::info!("{}", describe(change));
        let file = args.options.file().to_owned();
        let options = args.options;
        let reload = daemon::follow_settings(settings.clone(), file, move || options.read())?;
        let monitor =
            async |daemon: Daemon| daemon.with_reload(reload).run(log, stop.clone()).await;
        match (args.role, args.shard) {
            (Some(Role::Detect), Some(shard)) => Worker::Detect(shard).run(settings, stop).await,
            (Some(Role::Detect), None) => refusal("--role detect needs --shard, such as 0/3"),
            (_, Some(_)) => refusal("--shard is only for --role detect"),
            (Some(Role::Ingest), _) => Worker::Ingest.run(settings, stop).await,
            (Some(Role::Catalog), _) => monitor(Daemon::open_catalog(settings).await?).await,
            (None, _) => monitor(Daemon::open(settings).await?).await,
        }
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
    let found_by = match event.method {
        Method::Backprojection => "by its onsets".to_owned(),
        _ => format!("CC {cc:.2}"),
    };
    format!(
        "{id} {state:<11} {time:.22} M {magnitude:>4} at {latitude:.4} {longitude:.4} \
         {depth_km:.1} km, {found_by} on {stations} stations"
    )
}
