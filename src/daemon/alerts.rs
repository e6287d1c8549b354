//! Starts the threads that raise and deliver a live monitor's alerts.

use anyhow::{Context, Result};
use prometheus::{IntCounterVec, IntGaugeVec, Opts};
use tokio_util::sync::CancellationToken;

use crate::alerts::{AlertMetrics, Alerts, Sender};
use crate::api::{Metrics, Service};
use crate::config::{self, Settings};

/// The threads run until `stop` is cancelled.
pub fn start(settings: Settings, service: &Service, stop: &CancellationToken) -> Result<()> {
    settings
        .http
        .check_tokens()
        .map_err(|cause| config::Error(cause.to_string()))?;
    let webhooks = settings
        .alerts
        .open_webhooks()
        .map_err(|cause| config::Error(cause.to_string()))?;
    let sender = Sender {
        base: settings.http.public_base(),
        author: settings.http.author,
    };
    let metrics = alert_metrics(service.metrics());
    let alerts = Alerts::open(
        &settings.data_dir,
        settings.alerts,
        webhooks,
        sender,
        metrics,
    )?;
    let problems = {
        let service = service.clone();
        move || service.problems()
    };
    let sensor_faults = {
        let service = service.clone();
        move || service.sensor_faults()
    };
    let shaking = {
        let service = service.clone();
        move || service.shaking()
    };
    (alerts.start(problems, sensor_faults, shaking, stop)).context("cannot start the alerts")?;
    Ok(())
}

fn alert_metrics(metrics: &Metrics) -> AlertMetrics {
    let counters =
        |name, help, labels| metrics.add(IntCounterVec::new(Opts::new(name, help), labels));
    let pending = Opts::new("alerts_pending", "Alerts in the outbox.");
    AlertMetrics {
        raised: counters("alerts_total", "Alerts raised.", &["type"]),
        attempts: counters(
            "alert_attempts_total",
            "Attempts to deliver an alert.",
            &["webhook", "outcome"],
        ),
        pending: metrics.add(IntGaugeVec::new(pending, &["webhook"])),
    }
}
