//! `aftermatch alerts`.

use std::io::{Write, stdout};

use aftermatch_formats::text::write_jsonl;
use anyhow::{Result, ensure};
use serde::Serialize;

use super::options::Options;
use crate::alerts::Sender;
use crate::config::{self, Settings};
use crate::store::Store;
use crate::store::outbox::{Alert, Delivery, Kind};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: Options,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Send a test alert to each webhook, once, and say how that went
    Test {
        /// Only to this one
        webhook: Option<String>,
    },
    /// Print the newest alerts, and what became of them
    List {
        /// How many
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: u32,
        #[arg(long, value_enum, default_value = "text")]
        format: Format,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Jsonl,
}

#[derive(Serialize)]
struct Listed {
    #[serde(flatten)]
    alert: Alert,
    deliveries: Vec<Delivery>,
}

pub fn run(args: Args) -> Result<()> {
    let settings = args.options.load()?;
    match args.command {
        Command::Test { webhook } => test(settings, webhook),
        Command::List { limit, format } => list(&settings, limit, format),
    }
}

fn test(
    Settings {
        mut alerts, http, ..
    }: Settings,
    only: Option<String>,
) -> Result<()> {
    (alerts.webhooks).retain(|name, _| only.as_ref().is_none_or(|only| only == name));
    if alerts.webhooks.is_empty() {
        let key = format!("alerts.webhooks.{}.url", only.as_deref().unwrap_or("NAME"));
        return Err(config::Error::missing(&key, "where alerts are sent").into());
    }
    let sender = Sender {
        base: http.public_base(),
        author: http.author,
    };
    let text = "This is a test. No earthquake has been detected.".to_owned();
    let (alert, mut failures) = (sender.alert(Kind::Test, "test", text, None), 0);
    for webhook in alerts
        .open_webhooks()
        .map_err(|cause| config::Error(cause.to_string()))?
    {
        let sent = webhook.send(&alert);
        failures += usize::from(sent.is_err());
        let outcome = sent.map_or_else(|cause| format!("failed: {cause}"), |()| "delivered".into());
        writeln!(stdout(), "{}: {outcome}", webhook.name)?;
    }
    ensure!(
        failures == 0,
        "{failures} of {} webhooks failed",
        alerts.webhooks.len()
    );
    Ok(())
}

fn list(settings: &Settings, limit: u32, format: Format) -> Result<()> {
    let alerts = Store::open(&settings.data_dir)?.alerts(limit)?.into_iter();
    let listed: Vec<_> = alerts
        .map(|(alert, deliveries)| Listed { alert, deliveries })
        .collect();
    if listed.is_empty() {
        tracing::info!("no alert has been raised");
    }
    let mut out = stdout().lock();
    if let Format::Jsonl = format {
        return Ok(write_jsonl(&listed, out)?);
    }
    for Listed { alert, deliveries } in listed {
        writeln!(out, "{:.19}Z {}: {}", alert.time, alert.rule, alert.text)?;
        for Delivery {
            webhook,
            state,
            attempts,
            last_error,
        } in deliveries
        {
            let cause = last_error.map_or(String::new(), |cause| {
                format!(" (attempt {attempts}: {cause})")
            });
            writeln!(out, "    {webhook}: {state}{cause}")?;
        }
    }
    Ok(())
}
