//! Prometheus metrics. Their names and labels are public.

use std::sync::Arc;

use aftermatch_core::{Action, ChannelFault, ChannelHealth, ChannelState};
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry,
    TEXT_FORMAT, TextEncoder,
};

use super::Shared;
use super::health::{self, SourceStatus};

const PROCESSING_BUCKETS_S: &[f64] = &[
    0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.35, 0.5, 0.75, 1.0, 1.5, 2.0,
    3.0, 5.0, 10.0,
];
const TELEMETRY_BUCKETS_S: &[f64] = &[
    0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0, 300.0, 3600.0,
];

/// The monitor updates the public fields. Their help texts in [`Self::new`] define them.
pub struct Metrics {
    pub records: IntCounter,
    pub corrupt_records: IntCounter,
    pub templates: IntGauge,
    pub template_channels: IntGauge,
    pub processing_lag_s: Gauge,
    pub step_duration_s: Histogram,
    pub detection_latency_s: Histogram,
    pub packet_delay_s: Histogram,
    pub(super) dropped_clients: IntCounter,
    clients: IntGauge,
    changes: IntCounterVec,
    group: Group,
}

impl Metrics {
    pub(super) fn new() -> Self {
        let group = Group::new();
        let counter = |name, help| group.add(IntCounter::new(name, help));
        let gauge = |name, help| group.add(IntGauge::new(name, help));
        let histogram = |name, help, buckets: &[f64]| {
            let options = HistogramOpts::new(name, help).buckets(buckets.to_vec());
            group.add(Histogram::with_opts(options))
        };
        let changes = group.counters("event_changes_total", "Changes published.", &["action"]);
        for action in [Action::Create, Action::Update, Action::Delete] {
            changes.with_label_values(&[action.to_string()]);
        }
        Self {
            records: counter("records_total", "Waveform records received."),
            corrupt_records: counter("corrupt_records_total", "Records skipped as unreadable."),
            templates: gauge("templates", "Templates being matched."),
            template_channels: gauge("template_channels", "Template windows being correlated."),
            processing_lag_s: group.add(Gauge::new(
                "processing_lag_seconds",
                "Age of the oldest packet not yet processed.",
            )),
            step_duration_s: histogram(
                "step_duration_seconds",
                "Time taken by one step of the detector.",
                PROCESSING_BUCKETS_S,
            ),
            detection_latency_s: histogram(
                "detection_latency_seconds",
                "From the arrival of the packet that completed an event's windows to its first message.",
                PROCESSING_BUCKETS_S,
            ),
            packet_delay_s: histogram(
                "packet_delay_seconds",
                "From a packet's last sample to its arrival.",
                TELEMETRY_BUCKETS_S,
            ),
            dropped_clients: counter(
                "stream_dropped_clients_total",
                "WebSocket clients dropped for not reading.",
            ),
            clients: gauge("stream_clients", "WebSocket clients connected."),
            changes,
            group,
        }
    }

    /// Adds a metric that another part of the monitor owns. Its name gets the common prefix.
    pub fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        self.group.add(metric)
    }

    pub(super) fn count_change(&self, action: Action) {
        self.changes.with_label_values(&[action.to_string()]).inc();
    }
}

/// The metrics.
#[utoipa::path(get, path = "/metrics", tag = "health",
    responses((status = OK, description = "In Prometheus's text format", body = String)))]
pub async fn scrape_metrics(State(shared): State<Arc<Shared>>) -> impl IntoResponse {
    shared.metrics.clients.set(shared.clients.count() as i64);
    let mut text = shared.metrics.group.text();
    // These are rebuilt for each scrape, so that delays are current and removed channels disappear.
    if let Some(report) = shared.monitor.get() {
        let group = Group::new();
        let help = "1 while the monitor could detect an earthquake.";
        (group.add(IntGauge::new("ready", help))).set(report.problems().is_empty().into());
        describe_sources(&group, &report.status.sources);
        describe_channels(&group, &report.status.channels);
        describe_faults(&group, &report.status.channels);
        text += &group.text();
    }
    ([(CONTENT_TYPE, TEXT_FORMAT)], text)
}

fn describe_sources(group: &Group, sources: &[SourceStatus]) {
    let labels = &["server"];
    let up = group.gauges("source_up", "1 while the server is connected.", labels);
    let help = "Connections to the server that were lost or failed.";
    let reconnects = group.counters("source_reconnects_total", help, labels);
    let help = "Stations that the server refuses to send.";
    let rejected = group.gauges("source_rejected_stations", help, labels);
    for source in sources {
        let server = &[&source.server];
        (rejected.with_label_values(server)).set(source.rejected_stations.len() as f64);
        up.with_label_values(server).set(source.connected.into());
        reconnects
            .with_label_values(server)
            .inc_by(source.reconnects);
    }
}

fn describe_channels(group: &Group, channels: &[ChannelHealth]) {
    let labels = &["channel"];
    let live = group.gauges("channel_live", "1 while the channel is live.", labels);
    let help = "Age of the channel's newest sample.";
    let delay = group.gauges("channel_delay_seconds", help, labels);
    let help = "Gaps, clock steps, and records that were duplicate, late or rejected.";
    let faults = group.counters("channel_faults_total", help, &["channel", "kind"]);
    let help = "Raw samples masked as flat, spike or clipped.";
    let masked = group.counters("channel_masked_samples_total", help, &["channel", "kind"]);
    for channel in channels {
        let id = channel.id.to_string();
        let is_live = channel.state == ChannelState::Live;
        live.with_label_values(&[&id]).set(is_live.into());
        if let Some(delay_s) = health::delay_s(channel) {
            delay.with_label_values(&[&id]).set(delay_s);
        }
        for (counters, kind, count) in [
            (&faults, "gap", channel.gaps),
            (&faults, "clock_step", channel.clock_steps),
            (&faults, "duplicate", channel.duplicates),
            (&faults, "late", channel.late),
            (&faults, "rejected", channel.rejected),
            (&masked, "flat", channel.flat_samples),
            (&masked, "spike", channel.spike_samples),
            (&masked, "clipped", channel.clipped_samples),
        ] {
            counters.with_label_values(&[&id, kind]).inc_by(count);
        }
    }
}

fn describe_faults(group: &Group, channels: &[ChannelHealth]) {
    let help = "1 while the channel is left out for a fault that the earthquakes show.";
    let left_out = group.gauges("channel_left_out", help, &["channel", "kind"]);
    let help = "How late the waves are on a channel with a wrong clock.";
    let offset = group.gauges("channel_clock_offset_seconds", help, &["channel"]);
    let help = "A faulty channel's amplitudes over those expected; -1 if it is reversed.";
    let gain = group.gauges("channel_gain_ratio", help, &["channel"]);
    for channel in channels {
        let id = channel.id.to_string();
        for kind in ["clock", "reversed", "gain", "dead"] {
            let has_it = channel.fault.is_some_and(|fault| fault.kind() == kind);
            left_out.with_label_values(&[&id, kind]).set(has_it.into());
        }
        let Some(fault) = channel.fault else { continue };
        let (gauges, size) = match fault {
            ChannelFault::Clock { offset_s } => (&offset, offset_s),
            ChannelFault::Reversed => (&gain, -1.0),
            ChannelFault::Gain { ratio } | ChannelFault::Dead { ratio } => (&gain, ratio),
        };
        gauges.with_label_values(&[&id]).set(size);
    }
}

/// A registry that prefixes its metrics. Only a mistake in a name above can make it fail.
struct Group(Registry);

impl Group {
    fn new() -> Self {
        let registry = Registry::new_custom(Some("aftermatch".to_owned()), None);
        Self(registry.expect("the prefix is valid"))
    }

    fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("the name is valid");
        let registered = self.0.register(Box::new(metric.clone()));
        registered.expect("the name is new");
        metric
    }

    fn counters(&self, name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
        self.add(IntCounterVec::new(Opts::new(name, help), labels))
    }

    fn gauges(&self, name: &str, help: &str, labels: &[&str]) -> GaugeVec {
        self.add(GaugeVec::new(Opts::new(name, help), labels))
    }

    fn text(&self) -> String {
        let text = TextEncoder::new().encode_to_string(&self.0.gather());
        text.expect("gathering leaves out empty metrics")
    }
}
