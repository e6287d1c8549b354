//! The ingest role: SeedLink in, NATS out.

use std::time::Instant;

use anyhow::Result;
use tokio::sync::watch;
use tracing::info;

use super::{HEARTBEAT, WorkerContext};
use crate::api::MonitorStatus;
use crate::cluster::{self, ManifestStore, Tick, retry_until_ok};
use crate::daemon::intake::RecordSource;
use crate::daemon::seedlink_source::SeedLinkSource;

/// A tick follows this many records, unless more are passed on at once after being held.
const RECORDS_PER_TICK: usize = 256;

pub fn run(context: &WorkerContext) -> Result<()> {
    let WorkerContext {
        settings,
        broker,
        service,
        runtime,
        stop,
    } = context;
    info!("asking the catalog role which stations it needs");
    let beginning = async {
        let mut manifests = ManifestStore::new(broker).await;
        let last = retry_until_ok("read from NATS", || Tick::last(broker)).await;
        (manifests.next().await, manifests, last.unwrap_or_default())
    };
    let Some((manifest, mut manifests, mut tick)) = context.wait_for(beginning) else {
        return Ok(());
    };
    // After a restart, data that it had already stopped waiting for is not requested again.
    let since = tick.progress().map(|it| it.horizon).or(manifest.since());
    let mut source = SeedLinkSource::open(
        &settings.source,
        manifest.selection.clone(),
        since,
        manifest.memory_s,
        service.clone(),
        runtime,
    );
    let (selections, mut selection) = watch::channel(manifest.selection);
    runtime
        .spawn(async move { while selections.send(manifests.next().await.selection).is_ok() {} });

    let mut due = Instant::now();
    while !stop.is_cancelled() {
        if selection.has_changed()? {
            source.select(&selection.borrow_and_update());
        }
        let mut records = Vec::new();
        let (_, state) = source.take(|record| {
            records.push((record.segment, record.bytes));
            records.len() >= RECORDS_PER_TICK
        })?;
        let before = (tick.progress(), tick.is_stalled);
        if let Some(state) = state {
            tick.advance(state.progress);
            tick.is_stalled = state.is_stalled;
        }
        let started = Instant::now();
        tick.sources = (started >= due).then(|| source.sources());
        tick.misdated.clear();
        if tick.sources.is_some() {
            tick.misdated = source.misdated();
            due = started + HEARTBEAT;
            let data_time = tick.progress().map(|it| it.network);
            service.set_monitor(MonitorStatus {
                shaking: Vec::new(),
                sources: source.sources(),
                data_time,
                ..MonitorStatus::default()
            });
        }
        if !records.is_empty()
            || tick.sources.is_some()
            || before != (tick.progress(), tick.is_stalled)
        {
            context.wait_for(cluster::publish_records(broker, records, tick.clone()));
            if started.elapsed() > HEARTBEAT {
                source.pause_clock(started.elapsed());
            }
        }
    }
    Ok(())
}
