//! The connections to the SeedLink servers.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use aftermatch_core::{ChannelId, Time};
use aftermatch_seedlink::{self as seedlink, Content, Delivery, Subscription};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::resume::is_another_stream;
use crate::channel_selection::ChannelSelection;
use crate::config::SourceSettings;

/// A server that has the data asked for has usually begun to send it by now.
const BACKLOG_TIMEOUT: Duration = Duration::from_secs(3);
/// How long live data is sampled, so that a few misdated stations do not set the stream's time.
const SAMPLING: Duration = Duration::from_secs(2);

/// The furthest stage that any server's connection has reached.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Received {
    Nothing,
    Greeting,
    Records,
}

/// One client for each server. Dropping it disconnects them.
struct Clients {
    _clients: JoinSet<()>,
}

impl Clients {
    /// Call it inside the runtime.
    fn open(
        source: &SourceSettings,
        subscription: &Subscription,
        out: &mpsc::Sender<Delivery>,
    ) -> Self {
        let follow = |server: &String| {
            let (link, never) = (source.link.clone(), CancellationToken::new());
            seedlink::follow(
                server.clone(),
                subscription.clone(),
                link,
                out.clone(),
                never,
            )
        };
        Self {
            _clients: source.seedlink.iter().map(follow).collect(),
        }
    }
}

/// Fills `queue` until it is closed, connecting anew whenever the subscription changes.
///
/// A server whose data is older than the time asked for sends nothing at all. So when nothing
/// comes, a second connection finds the stream's time, and if that is earlier the stream is taken
/// up `memory_s` before it. The first connection stays meanwhile, as its server may only be slow.
pub async fn fill_queue(
    source: SourceSettings,
    mut subscription: watch::Receiver<Subscription>,
    memory_s: f64,
    mut received: watch::Receiver<Received>,
    queue: mpsc::Sender<Delivery>,
) {
    loop {
        let current = subscription.borrow_and_update().clone();
        tokio::select! {
            () = follow(&source, current, memory_s, &mut received, &queue) => return,
            changed = subscription.changed() => if changed.is_err() { return },
        }
    }
}

async fn follow(
    source: &SourceSettings,
    mut subscription: Subscription,
    memory_s: f64,
    received: &mut watch::Receiver<Received>,
    queue: &mpsc::Sender<Delivery>,
) {
    let mut clients = Clients::open(source, &subscription, queue);
    if let Some(since) = subscription.since.take() {
        drop(
            received
                .wait_for(|&received| received >= Received::Greeting)
                .await,
        );
        let probe = async {
            sleep(BACKLOG_TIMEOUT).await;
            warn!("no server has sent data from {since} on; asking for live data too");
            stream_time(source, &subscription).await
        };
        let time = tokio::select! {
            _ = received.wait_for(|&received| received == Received::Records) => None,
            time = probe => time,
        };
        if let Some(time) = time.filter(|&time| is_another_stream(time, since)) {
            subscription.since = Some(time.plus_seconds(-memory_s));
            clients = Clients::open(source, &subscription, queue);
        }
    }
    queue.closed().await;
    drop(clients);
}

/// Waits for live data, and returns the time that most stations have reached.
async fn stream_time(source: &SourceSettings, live: &Subscription) -> Option<Time> {
    let (out, mut deliveries) = mpsc::channel(1);
    let _clients = Clients::open(source, live, &out);
    let mut next_end = async || loop {
        if let Content::Samples { segment, .. } = deliveries.recv().await?.content {
            return Some((segment.channel.station.clone(), segment.end()));
        }
    };
    let mut ends = BTreeMap::from([next_end().await?]);
    let deadline = Instant::now() + SAMPLING;
    while let Ok(Some((station, end))) = timeout_at(deadline, next_end()).await {
        ends.insert(station, end);
    }
    let mut ends = Vec::from_iter(ends.into_values());
    ends.sort();
    ends.get(ends.len() / 2).copied()
}

/// Notes the channels that the servers send, by the monitor's names, until `is_enough` or a
/// monitor would have stopped waiting for them.
pub async fn survey(
    source: &SourceSettings,
    selection: &ChannelSelection,
    heard: &mut BTreeSet<ChannelId>,
    is_enough: impl Fn(&BTreeSet<ChannelId>) -> bool,
) {
    let (out, mut deliveries) = mpsc::channel(1);
    let _clients = Clients::open(source, &selection.subscription(None), &out);
    let deadline = Instant::now() + Duration::from_secs_f64(source.max_wait_s);
    while !is_enough(heard)
        && let Ok(Some(delivery)) = timeout_at(deadline, deliveries.recv()).await
    {
        if let Content::Samples { segment, .. } = delivery.content {
            heard.insert(selection.aliases.resolve(segment.channel));
        }
    }
}
