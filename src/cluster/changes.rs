//! Publishes every change of an event to a NATS subject, once and in order.

use std::time::Duration;

use anyhow::Result;
use async_nats::jetstream::stream;
use serde::Deserialize;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;
use tracing::{error, info};

use super::broker::{Broker, Outgoing, retry_until_ok};
use crate::config::Settings;
use crate::store::{Numbered, Store};

const POLL: Duration = Duration::from_millis(50);
const AFTER_FAILURE: Duration = Duration::from_secs(5);
/// The size limit of a stream that we create. It has no age limit, so its last message always shows
/// where to resume.
const STREAM_BYTES: i64 = 1 << 30;

/// Follows the store's log on a thread of its own, if `nats.subject` is set. A broker that is away
/// holds up nothing else.
pub fn publish_changes(
    settings: &Settings,
    stop: CancellationToken,
    runtime: Handle,
) -> Result<()> {
    let Some(subject) = settings.nats.subject.clone() else {
        return Ok(());
    };
    Broker::options(&settings.nats)?;
    let (store, settings) = (Store::open(&settings.data_dir)?, settings.clone());
    std::thread::Builder::new()
        .name("publish".into())
        .spawn(move || {
            runtime.block_on(stop.run_until_cancelled(follow(&settings, &subject, &store)));
        })?;
    Ok(())
}

async fn follow(Settings { nats, cluster, .. }: &Settings, subject: &str, store: &Store) {
    let servers = if nats.servers.is_empty() {
        &cluster.nats
    } else {
        &nats.servers
    };
    let what = "publish event changes";
    let broker = retry_until_ok(what, || Broker::connect(servers, &cluster.name, nats)).await;
    let mut seq = retry_until_ok(what, || {
        last_published(&broker, subject, cluster.replicas, store)
    })
    .await;
    info!("publishing the changes after {seq} to {subject}");
    loop {
        let changes = store
            .changes_after(seq, 64)
            .inspect_err(|cause| error!("cannot {what}: {cause}"));
        match changes {
            Err(_) => tokio::time::sleep(AFTER_FAILURE).await,
            Ok(none) if none.is_empty() => tokio::time::sleep(POLL).await,
            Ok(changes) => {
                for change in changes {
                    broker.send(&[outgoing(subject, &change)]).await;
                    seq = change.seq;
                }
            }
        }
    }
}

fn outgoing(subject: &str, change: &Numbered) -> Outgoing {
    Outgoing {
        subject: subject.to_owned(),
        id: format!(
            "{}-{}-{}",
            change.seq, change.event.id, change.event.revision
        ),
        payload: serde_json::to_vec(change).expect("the store has written it as JSON"),
    }
}

/// Returns the sequence number of the last change published, and creates the stream if needed. If
/// the stream's last change came from another store, returns 0 so that all of ours are published.
async fn last_published(
    broker: &Broker,
    subject: &str,
    num_replicas: usize,
    store: &Store,
) -> Result<u64> {
    #[derive(Deserialize)]
    struct Published {
        seq: u64,
        event: Named,
    }
    #[derive(Deserialize)]
    struct Named {
        id: String,
    }
    let name = match broker.jetstream.stream_by_subject(subject).await {
        Ok(name) => name,
        Err(_) => {
            let (name, subjects) = (subject.replace('.', "_"), vec![subject.to_owned()]);
            let config = stream::Config {
                name: name.clone(),
                subjects,
                max_bytes: STREAM_BYTES,
                num_replicas,
                ..Default::default()
            };
            broker.jetstream.create_stream(config).await?;
            name
        }
    };
    let last = broker.last(&name, subject).await?;
    let Some(Published { seq, event }) = last.and_then(|it| serde_json::from_slice(&it).ok())
    else {
        return Ok(0);
    };
    let ours = store.changes_after(seq.saturating_sub(1), 1)?.pop();
    Ok(if ours.is_some_and(|it| it.event.id == event.id) {
        seq
    } else {
        0
    })
}
