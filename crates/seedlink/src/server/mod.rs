//! The replay server. Records pass through [`schedule`] into the [`ring`], which each client's
//! [`session`] reads at its own pace.

mod info;
mod ring;
mod schedule;
mod select;
mod session;
mod stream;

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::ChannelId;
use aftermatch_formats::waveform::RawRecord;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::ring::Ring;
use self::schedule::{Schedule, ScheduledPacket};
use self::session::Session;
use self::stream::Flow;

/// About a day of 20 channels at 100 Hz.
const RING_BYTES: usize = 256 << 20;
/// A client beyond this limit gets an error line and is disconnected.
pub(super) const MAX_CLIENTS: usize = 200;
/// Packets prepared ahead of the clock.
const READ_AHEAD: usize = 256;
/// The pause after a failed accept, which usually means that file descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(200);
/// How long a finished client has to read the last bytes and disconnect.
const LINGER: Duration = Duration::from_secs(10);

/// How fast the replay clock runs.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// Seconds of data per second; positive.
    pub speed: f64,
    /// This much data is there before the clock starts.
    pub head_start_s: f64,
}

/// When clients began to read, and how far the fastest has got.
#[derive(Clone, Copy)]
struct ClientProgress {
    /// When the first client asked for data. The replay clock starts then.
    since: Instant,
    /// The highest sequence number that any of them has reached.
    reached: u64,
}

struct Shared {
    channels: BTreeSet<ChannelId>,
    ring: watch::Sender<Ring>,
    progress: watch::Sender<Option<ClientProgress>>,
}

/// Serves `records`, which come in order of start time, until `stop` is cancelled. Only the
/// stations of `channels` can be asked for. The iterator runs on a thread of its own, so it may
/// block, and it is read only a little ahead of the clock, so it may be endless.
pub async fn serve(
    listener: TcpListener,
    channels: Vec<ChannelId>,
    records: impl Iterator<Item = RawRecord> + Send + 'static,
    pace: Pace,
    stop: CancellationToken,
) {
    serve_recent(listener, channels, records, pace, f64::INFINITY, stop).await;
}

/// As [`serve`], but forgets the records that ended more than `buffer_s` before the newest.
pub async fn serve_recent(
    listener: TcpListener,
    channels: Vec<ChannelId>,
    records: impl Iterator<Item = RawRecord> + Send + 'static,
    pace: Pace,
    buffer_s: f64,
    stop: CancellationToken,
) {
    let shared = Arc::new(Shared {
        channels: channels.into_iter().collect(),
        ring: watch::Sender::new(Ring::new(RING_BYTES)),
        progress: watch::Sender::new(None),
    });
    let (prepared, scheduled_packets) = mpsc::channel(READ_AHEAD);
    // Not joined, as it may be blocked in the iterator. It ends at its next send.
    std::thread::spawn(move || {
        Schedule::new(records).all(|scheduled| prepared.blocking_send(scheduled).is_ok())
    });
    let mut tasks = JoinSet::new();
    tasks.spawn(release_packets(
        scheduled_packets,
        pace,
        buffer_s,
        shared.clone(),
    ));
    let client_slots = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        while tasks.try_join_next().is_some() {}
        match accepted {
            Ok((mut socket, peer)) => {
                let Ok(slot) = client_slots.clone().try_acquire_owned() else {
                    // A new socket has room for this line, so the write never waits.
                    let refusal =
                        format!("ERROR LIMIT this server takes {MAX_CLIENTS} clients\r\n");
                    let outcome = socket.write_all(refusal.as_bytes()).await;
                    tracing::debug!("SeedLink client {peer} was one too many: {outcome:?}");
                    continue;
                };
                let shared = shared.clone();
                tasks.spawn(async move {
                    let outcome = serve_client(socket, &shared).await;
                    tracing::debug!("SeedLink client {peer} left: {outcome:?}");
                    drop(slot);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept a SeedLink client: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    tasks.shutdown().await;
}

/// Moves each packet into the ring when the replay clock passes its end.
async fn release_packets(
    mut scheduled_packets: mpsc::Receiver<ScheduledPacket>,
    pace: Pace,
    buffer_s: f64,
    shared: Arc<Shared>,
) {
    let mut progress = shared.progress.subscribe();
    while let Some(scheduled) = scheduled_packets.recv().await {
        let due_s = (scheduled.due_s - pace.head_start_s) / pace.speed;
        if due_s > 0.0 {
            let Ok(Some(first)) = progress.wait_for(Option::is_some).await.map(|seen| *seen) else {
                return;
            };
            let due = Duration::try_from_secs_f64(due_s).unwrap_or(Duration::MAX);
            if let Some(wait) = due.checked_sub(first.since.elapsed()) {
                sleep(wait).await;
            }
        }
        // Wait only for the fastest client, so that a stuck one does not delay the others.
        let needed = shared.ring.borrow().must_be_read_before_push();
        if let Some(needed) = needed {
            let read = progress.wait_for(|seen| seen.is_some_and(|d| d.reached >= needed));
            drop(read.await);
        }
        shared.ring.send_modify(|ring| {
            ring.forget_before(scheduled.packet.record.header.end().plus_seconds(-buffer_s));
            ring.push(scheduled.packet, scheduled.complete_before);
        });
    }
    shared.ring.send_modify(Ring::finish);
    tracing::info!("the last record is out; still serving what was sent");
}

async fn serve_client(mut socket: TcpStream, shared: &Shared) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut ring = shared.ring.subscribe();
    let mut session = Session::new(&shared.channels);
    let mut input = [0; 1024];
    loop {
        let mut output = Vec::new();
        let mut flow = Flow::Idle;
        // This runs under the lock on `progress`, so that exactly one client is the first.
        shared.progress.send_if_modified(|progress| {
            flow = session.poll_output(&ring.borrow_and_update(), progress.is_none(), &mut output);
            let Some(reached) = session.cursor() else {
                return false;
            };
            let since = progress.map_or_else(Instant::now, |progress| progress.since);
            let further = progress.is_none_or(|progress| progress.reached < reached);
            if further {
                *progress = Some(ClientProgress { since, reached });
            }
            further
        });
        socket.write_all(&output).await?;
        if flow == Flow::Finished {
            break;
        }
        tokio::select! {
            count = socket.read(&mut input), if session.wants_input() => match count? {
                0 => return Ok(()),
                count => session.handle_bytes(&input[..count]),
            },
            () = tokio::task::yield_now(), if flow == Flow::More => {}
            _ = ring.changed(), if session.cursor().is_some() => {}
        }
    }
    // Closing with input unread would reset the connection and lose the last packets.
    socket.shutdown().await?;
    timeout(LINGER, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await??;
    Ok(())
}

#[cfg(test)]
mod tests;
