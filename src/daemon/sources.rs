//! The connections to the SeedLink servers.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::resume::is_another_stream;
use crate::config::SourceSettings;
use crate::domain::{Aliases, ChannelId, Time};
use crate::seedlink::{self, Content, Delivery, Subscription};
use crate::templates::Roster;

/// A server that has the data asked for has usually begun to send it by now.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(3);
/// How long live data is listened to, so that one misdated record does not tell the time.
const SAMPLING: Duration = Duration::from_secs(2);

/// The most that has come from any server.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Heard {
    Nothing,
    Greeting,
    Records,
}

/// One client for each server. Dropping it disconnects them.
struct Links {
    _clients: JoinSet<()>,
}

impl Links {
    /// Call it inside the runtime.
    fn open(source: &SourceSettings, wanted: &Subscription, out: &mpsc::Sender<Delivery>) -> Self {
        let follow = |server: &String| {
            let (link, never) = (source.link.clone(), CancellationToken::new());
            seedlink::follow(server.clone(), wanted.clone(), link, out.clone(), never)
        };
        Self {
            _clients: source.seedlink.iter().map(follow).collect(),
        }
    }
}

/// Asks for every monitored channel under each of its names.
pub fn subscription(roster: &Roster, aliases: &Aliases, since: Option<Time>) -> Subscription {
    let channels = roster.channels.iter();
    Subscription {
        channels: channels.flat_map(|(id, _)| aliases.names_of(id)).collect(),
        since,
    }
}

/// Fills `queue` until it is closed.
///
/// A server whose data is older than the time asked for sends nothing at all. So when nothing
/// comes, a second connection finds the stream's time, and if that is earlier the stream is taken
/// up `memory_s` before it. The first connection stays meanwhile, as its server may only be slow.
pub async fn supply(
    source: SourceSettings,
    mut wanted: Subscription,
    memory_s: f64,
    mut heard: watch::Receiver<Heard>,
    queue: mpsc::Sender<Delivery>,
) {
    let mut links = Links::open(&source, &wanted, &queue);
    if let Some(since) = wanted.since.take() {
        drop(heard.wait_for(|&heard| heard >= Heard::Greeting).await);
        let probe = async {
            sleep(BACKLOG_PATIENCE).await;
            warn!("no server has sent data from {since} on; asking for live data too");
            stream_time(&source, &wanted).await
        };
        let time = tokio::select! {
            _ = heard.wait_for(|&heard| heard == Heard::Records) => None,
            time = probe => time,
        };
        if let Some(time) = time.filter(|&time| is_another_stream(time, since)) {
            wanted.since = Some(time.plus_seconds(-memory_s));
            links = Links::open(&source, &wanted, &queue);
        }
    }
    queue.closed().await;
    drop(links);
}

/// Waits for live data, and returns the time that it has reached.
async fn stream_time(source: &SourceSettings, live: &Subscription) -> Option<Time> {
    let (out, mut deliveries) = mpsc::channel(1);
    let _links = Links::open(source, live, &out);
    let mut next_end = async || loop {
        if let Content::Samples { segment, .. } = deliveries.recv().await?.content {
            return Some(segment.end());
        }
    };
    let (mut newest, deadline) = (next_end().await, Instant::now() + SAMPLING);
    while let Ok(end) = timeout_at(deadline, next_end()).await {
        newest = newest.max(end);
    }
    newest
}

/// Notes the channels that the servers send, by the monitor's names, until all of the roster's have
/// come or a monitor would have stopped waiting for them.
pub async fn survey(
    source: &SourceSettings,
    roster: &Roster,
    aliases: &Aliases,
    heard: &mut BTreeSet<ChannelId>,
) {
    let (out, mut deliveries) = mpsc::channel(1);
    let _links = Links::open(source, &subscription(roster, aliases, None), &out);
    let deadline = Instant::now() + Duration::from_secs_f64(source.max_wait_s);
    while !roster.channels.iter().all(|(id, _)| heard.contains(id))
        && let Ok(Some(delivery)) = timeout_at(deadline, deliveries.recv()).await
    {
        if let Content::Samples { segment, .. } = delivery.content {
            heard.insert(aliases.resolve(segment.channel));
        }
    }
}
