//! The WebSocket that carries event changes.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Bytes;
use axum::extract::State;
use axum::extract::ws::rejection::WebSocketUpgradeRejection;
use axum::extract::ws::{CloseFrame, Message, Utf8Bytes, WebSocket, WebSocketUpgrade, close_code};
use axum::http::StatusCode;
use axum::response::Response;
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use tokio::sync::Semaphore;
use tokio::time::{Instant, MissedTickBehavior, interval_at, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::catalog::selection;
use super::feed::StreamMessage;
use super::guard::BEARER;
use super::request::{Parameters, Refusal};
use super::{SHUTDOWN_GRACE, Shared, shutdown_deadline};
use crate::store::Error;
use crate::store::query::Selection;

/// Leaves some of the server's connections for the other routes.
const MAX_CLIENTS: u32 = 800;
const PING_INTERVAL: Duration = Duration::from_secs(10);
/// A client answers a ping only after reading all that came before it. One that answers none for
/// this long is gone or is not reading.
pub const PONG_TIMEOUT: Duration = Duration::from_secs(30);
/// The largest message accepted from a client. Clients only need to send control frames.
const INBOUND_BYTES: usize = 1024;
/// The close code for an `after` that the store has not reached. An HTTP status is not used,
/// because a browser's script cannot see the status of a failed handshake.
const UNKNOWN_SEQ: u16 = 4000;

/// Limits and counts the stream's clients.
pub struct Clients(Arc<Semaphore>);

impl Default for Clients {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(MAX_CLIENTS as usize)))
    }
}

impl Clients {
    pub fn count(&self) -> usize {
        MAX_CLIENTS as usize - self.0.available_permits()
    }
}

/// A WebSocket of event changes.
///
/// With a filter, an event that enters it comes as `create`, and one that leaves it as `delete`.
#[utoipa::path(get, path = "/api/v1/stream", tag = "events",
    params(
        Selection,
        ("after" = Option<u64>, Query, description = "Begin after this `seq`, and not now"),
    ),
    responses((status = SWITCHING_PROTOCOLS, description = "Each message", body = StreamMessage)))]
pub async fn stream_changes(
    State(shared): State<Arc<Shared>>,
    Extension(stop): Extension<CancellationToken>,
    mut parameters: Parameters,
    upgrade: Result<WebSocketUpgrade, WebSocketUpgradeRejection>,
) -> Result<Response, Refusal> {
    let after = parameters.number("after", 0..=u64::MAX)?;
    let selection = selection(&mut parameters)?;
    parameters.finish()?;
    let upgrade = upgrade.map_err(|rejection| {
        let message = format!("this route is a WebSocket: {rejection}");
        Refusal::new(rejection.status(), message)
    })?;
    let permit = Arc::clone(&shared.clients.0).try_acquire_owned();
    let permit = permit.map_err(|_| {
        let message = format!("the stream has its limit of {MAX_CLIENTS} clients; try later");
        Refusal::new(StatusCode::SERVICE_UNAVAILABLE, message)
    })?;
    // Refreshed before the handshake ends, so that the client gets every change committed after it
    // has connected, and none from before.
    let last_seq = shared.feed.refresh(&shared.pool).await?;

    let upgrade = upgrade
        .protocols([BEARER])
        .read_buffer_size(INBOUND_BYTES)
        .max_frame_size(INBOUND_BYTES)
        .max_message_size(INBOUND_BYTES)
        .write_buffer_size(16 << 10)
        .max_write_buffer_size(4 << 20);
    Ok(upgrade.on_upgrade(move |socket| async move {
        let after = after.unwrap_or(last_seq);
        serve_client(socket, &shared, &selection, after, last_seq, &stop).await;
        drop(permit);
    }))
}

async fn serve_client(
    socket: WebSocket,
    shared: &Shared,
    selection: &Selection,
    after: u64,
    last_seq: u64,
    stop: &CancellationToken,
) {
    let (mut outgoing, incoming) = socket.split();
    let send = async {
        let close_message = if after > last_seq {
            let reason = format!("after={after} is beyond the last change, {last_seq}; start over");
            close(UNKNOWN_SEQ, &reason)
        } else {
            send_changes(&mut outgoing, shared, selection, after, stop).await?
        };
        outgoing.send(close_message).await?;
        // Closing the socket before the client answers could discard what it has yet to read.
        sleep(SHUTDOWN_GRACE).await;
        Ok::<(), axum::Error>(())
    };
    tokio::select! {
        _ = send => {}
        ending = listen(incoming) => if ending == Ending::Silent {
            tracing::info!("dropped a stream client that was not reading");
            shared.metrics.dropped_clients.inc();
        },
        () = shutdown_deadline(stop) => {}
    }
}

/// Sends every change after `seq`. When it must end, returns the close message that says why.
async fn send_changes(
    outgoing: &mut SplitSink<WebSocket, Message>,
    shared: &Shared,
    selection: &Selection,
    mut seq: u64,
    stop: &CancellationToken,
) -> Result<Message, axum::Error> {
    let mut pings = interval_at(Instant::now() + PING_INTERVAL, PING_INTERVAL);
    pings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            _ = pings.tick() => {
                outgoing.send(Message::Ping(Bytes::new())).await?;
                continue;
            }
            () = shared.feed.wait_for_change_after(seq) => {}
            () = stop.cancelled() => {}
        }
        let messages = match next_messages(shared, selection, &mut seq).await {
            // The wait ends without a change only at shutdown, and by then everything has been
            // sent.
            Ok(None) => return Ok(close(close_code::AWAY, "the server is stopping")),
            Ok(Some(messages)) => messages,
            Err(error) => {
                tracing::error!("{error}");
                return Ok(close(close_code::ERROR, "the store cannot be read"));
            }
        };
        for text in messages {
            outgoing.feed(Message::Text(text)).await?;
        }
        outgoing.flush().await?;
    }
}

/// The client's messages for the next batch of changes, or `None` if there are no more changes.
/// Advances `seq` past the batch.
async fn next_messages(
    shared: &Shared,
    selection: &Selection,
    seq: &mut u64,
) -> Result<Option<Vec<Utf8Bytes>>, Error> {
    let entries = shared.feed.after(*seq, &shared.pool).await?;
    let mut messages = Vec::new();
    for entry in &entries {
        messages.extend(entry.message(selection, &shared.pool).await?);
        *seq = entry.seq();
    }
    Ok((!entries.is_empty()).then_some(messages))
}

fn close(code: u16, reason: &str) -> Message {
    let reason = reason.into();
    Message::Close(Some(CloseFrame { code, reason }))
}

#[derive(PartialEq)]
enum Ending {
    Closed,
    Silent,
}

async fn listen(mut incoming: SplitStream<WebSocket>) -> Ending {
    let mut deadline = Instant::now() + PONG_TIMEOUT;
    loop {
        match timeout_at(deadline, incoming.next()).await {
            Ok(Some(Ok(Message::Pong(_)))) => deadline = Instant::now() + PONG_TIMEOUT,
            // Reading on after a close frame is what sends the reply to it.
            Ok(Some(Ok(_))) => {}
            Ok(_) => return Ending::Closed,
            Err(_) => return Ending::Silent,
        }
    }
}
