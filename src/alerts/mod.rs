//! Alerts: rules on the catalogue and the monitor's health, and their delivery.
//!
//! The [`watcher`] evaluates the [`rules`] and queues alerts in the store's outbox. For each
//! [`webhook`], a [`webhook_sender`] delivers them. Each has its own thread and store connection,
//! so that none delays another, or the monitor.

mod rules;
mod settings;
#[cfg(test)]
mod tests;
mod watcher;
mod webhook;
mod webhook_sender;

use std::collections::BTreeMap;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use aftermatch_engine::shaking::Shaking;
use prometheus::{IntCounterVec, IntGaugeVec};
use tokio_util::sync::CancellationToken;

pub use settings::AlertSettings;
pub use webhook::Webhook;

use crate::store::outbox::{Alert, Kind};
use crate::store::{Error, Store};
use aftermatch_core::{Event, SettingError, StationId, Time};
use watcher::AlertWatcher;
use webhook_sender::WebhookSender;

/// How often an idle thread polls the store, and a waiting thread checks for shutdown.
const POLL: Duration = Duration::from_millis(100);
/// The wait after a store error. A webhook sender then sends its last alert again.
const STORE_RETRY_WAIT: Duration = Duration::from_secs(30);

pub struct AlertMetrics {
    /// By `type`.
    pub raised: IntCounterVec,
    /// By `webhook` and `outcome`.
    pub attempts: IntCounterVec,
    /// By `webhook`.
    pub pending: IntGaugeVec,
}

/// The monitor that alerts come from.
pub struct Sender {
    pub author: String,
    /// Its dashboard's address.
    pub base: Option<String>,
}

impl Sender {
    pub fn alert(&self, kind: Kind, rule: &str, text: String, event: Option<&Event>) -> Alert {
        let link = |base: &String| event.map_or(format!("{base}/"), |it| it.page_url(base));
        Alert {
            id: format!("{:032x}", fastrand::u128(..)),
            kind,
            rule: rule.to_owned(),
            time: Time::now().round_to_micros(),
            author: self.author.clone(),
            // The text may quote files and servers, and is shown in terminals, so control
            // characters are removed.
            text: text.replace(char::is_control, " "),
            url: self.base.as_ref().map(link),
            follows: None,
            event: event.cloned(),
        }
    }
}

impl AlertSettings {
    /// Fails if a secret cannot be read, or an address is not an HTTP URL.
    pub fn open_webhooks(&self) -> Result<Vec<Webhook>, SettingError> {
        let webhooks = self.webhooks.iter();
        webhooks.map(|(name, it)| Webhook::new(name, it)).collect()
    }
}

/// The watcher and the webhook senders, ready to start.
pub struct Alerts {
    watcher: AlertWatcher,
    webhook_senders: Vec<WebhookSender>,
}

impl Alerts {
    pub fn open(
        data_dir: &Path,
        settings: AlertSettings,
        webhooks: Vec<Webhook>,
        sender: Sender,
        metrics: AlertMetrics,
    ) -> Result<Self, Error> {
        let webhook_sender = |webhook| {
            Ok(WebhookSender::new(
                Store::open(data_dir)?,
                webhook,
                &metrics,
            ))
        };
        Ok(Self {
            webhook_senders: webhooks
                .into_iter()
                .map(webhook_sender)
                .collect::<Result<_, _>>()?,
            watcher: AlertWatcher::new(Store::open(data_dir)?, settings, sender, metrics.raised)?,
        })
    }

    /// Starts the threads, which end when `stop` is cancelled. They need not be joined, because
    /// unfinished work stays in the store. `problems` returns the reasons why the monitor could not
    /// detect an earthquake now, `sensor_faults` the faults of each station that has any, and
    /// `shaking` the strong shaking that has no event.
    pub fn start(
        self,
        problems: impl Fn() -> Vec<String> + Send + 'static,
        sensor_faults: impl Fn() -> BTreeMap<StationId, Vec<String>> + Send + 'static,
        shaking: impl Fn() -> Vec<Shaking> + Send + 'static,
        stop: &CancellationToken,
    ) -> std::io::Result<()> {
        let Self {
            mut watcher,
            webhook_senders,
        } = self;
        for mut webhook_sender in webhook_senders {
            spawn_loop("webhook", stop.clone(), move || webhook_sender.step())?;
        }
        spawn_loop("alerts", stop.clone(), move || {
            watcher.check_sensors(&sensor_faults(), Time::now())?;
            watcher.check_shaking(&shaking())?;
            let is_behind = watcher.step(&problems(), Time::now())?;
            Ok(if is_behind { Duration::ZERO } else { POLL })
        })
    }
}

/// Calls `step` repeatedly on a new thread. `step` returns the time to wait before the next call.
/// Store errors are only logged here, because the monitor stops if the store stays unusable.
fn spawn_loop(
    name: &str,
    stop: CancellationToken,
    mut step: impl FnMut() -> Result<Duration, Error> + Send + 'static,
) -> std::io::Result<()> {
    let work = move || {
        let mut due = Instant::now();
        while !stop.is_cancelled() {
            if Instant::now() >= due {
                let wait =
                    step().inspect_err(|error| tracing::error!("alerts are held up: {error}"));
                due = Instant::now() + wait.unwrap_or(STORE_RETRY_WAIT);
            }
            thread::sleep(due.saturating_duration_since(Instant::now()).min(POLL));
        }
    };
    thread::Builder::new()
        .name(name.into())
        .spawn(work)
        .map(drop)
}
