//! Runs the client on tokio.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::{StationId, Time};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::link::{Socket, connect};
use super::machine::{Client, Output};
use super::{ClientSettings, Content, Delivery, LinkStatus, Subscription};

const READ_BYTES: usize = 16 * 1024;
/// How often a short extra connection checks whether the server now accepts a rejected station.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1800);

/// Streams the subscribed stations from `server` to `out`, reconnecting as often as needed, until
/// `stop` is cancelled or `out` is closed. `server` must pass `is_address`, and the settings must
/// be valid.
pub async fn follow(
    server: String,
    subscription: Subscription,
    settings: ClientSettings,
    out: mpsc::Sender<Delivery>,
    stop: CancellationToken,
) {
    let server = Server {
        name: server.into(),
        settings,
    };
    tokio::select! {
        () = server.follow(subscription, RECHECK_INTERVAL, &out) => {}
        () = out.closed() => {}
        () = stop.cancelled() => {}
    }
}

pub(super) struct Server {
    pub name: Arc<str>,
    pub settings: ClientSettings,
}

impl Server {
    pub async fn follow(
        &self,
        subscription: Subscription,
        recheck_interval: Duration,
        out: &mpsc::Sender<Delivery>,
    ) {
        let reconnect = Notify::new();
        let (rejected_sender, mut rejected) = watch::channel(Vec::new());
        let on_status = |status: &LinkStatus| {
            log(&self.name, status);
            rejected_sender.send_replace(match status {
                LinkStatus::Connected { rejected, .. } => rejected.clone(),
                // The next attempt asks for them all.
                LinkStatus::Down { .. } => Vec::new(),
            });
        };
        // A station cannot be added to a running stream. So reconnect, but only once a separate
        // connection has shown that the server accepts one of the rejected stations.
        let watch_rejected = async {
            loop {
                sleep(recheck_interval).await;
                let stations = rejected.borrow_and_update().clone();
                if !stations.is_empty()
                    && self.accepts_any(&subscription, &stations).await
                    && rejected.has_changed().is_ok_and(|changed| !changed)
                {
                    reconnect.notify_one();
                }
            }
        };
        tokio::select! {
            () = self.drive(subscription.clone(), out, &on_status, &reconnect) => {}
            () = watch_rejected => {}
        }
    }

    /// Opens a separate, short connection to check whether the server accepts any of `stations`.
    async fn accepts_any(&self, subscription: &Subscription, stations: &[StationId]) -> bool {
        let mut channels = subscription.channels.clone();
        channels.retain(|channel| stations.contains(&channel.station));
        let probe = Subscription {
            channels,
            since: None,
        };
        let never_reconnect = Notify::new();
        let (out, mut deliveries) = mpsc::channel(1);
        tokio::select! {
            () = self.drive(probe, &out, &|_| {}, &never_reconnect) => false,
            first = deliveries.recv() => first.is_some_and(|first| {
                matches!(first.content, Content::Status(LinkStatus::Connected { .. }))
            }),
        }
    }

    async fn drive(
        &self,
        subscription: Subscription,
        out: &mpsc::Sender<Delivery>,
        on_status: &(dyn Fn(&LinkStatus) + Sync),
        reconnect: &Notify,
    ) {
        let mut client = Client::new(subscription, self.settings.clone());
        // The zero of the client's clock. It is moved forward by the time spent waiting for room in
        // `out`, so that our own blocking is not mistaken for a silent server.
        let mut epoch = Instant::now();
        let mut read_at = epoch.into_std();
        let mut socket: Option<Box<dyn Socket>> = None;
        let mut buffer = vec![0; READ_BYTES];
        loop {
            let deadline = epoch + client.poll_timeout();
            let content = match client.poll_output() {
                Some(Output::Samples(segment, record)) => Content::Samples {
                    segment,
                    record,
                    read_at,
                },
                Some(Output::Corrupt(cause)) => Content::Corrupt(cause),
                Some(Output::Status(status)) => {
                    on_status(&status);
                    Content::Status(status)
                }
                Some(Output::Anonymous(reason)) => {
                    tracing::warn!(
                        "{}: not logged in, as {reason}; only open stations will come",
                        self.name
                    );
                    continue;
                }
                Some(Output::Close) => {
                    socket = None;
                    continue;
                }
                Some(Output::Connect) => {
                    match timeout_at(deadline, connect(&self.name, &self.settings)).await {
                        Ok(Ok((opened, login))) => {
                            socket = Some(opened);
                            client.handle_connected(epoch.elapsed(), Time::now(), login);
                        }
                        Ok(Err(error)) => client.handle_lost(epoch.elapsed(), error.to_string()),
                        Err(_) => client.handle_timeout(epoch.elapsed()),
                    }
                    continue;
                }
                Some(Output::Send(line)) => {
                    // A failure here shows at the next read, as an error or as silence.
                    let _ = timeout_at(deadline, write(&mut socket, line + "\r\n")).await;
                    continue;
                }
                None => {
                    let outcome = tokio::select! {
                        outcome = timeout_at(deadline, read(&mut socket, &mut buffer)) => outcome,
                        () = reconnect.notified() => {
                            client.handle_reconnect_request(epoch.elapsed());
                            continue;
                        }
                    };
                    read_at = std::time::Instant::now();
                    let now = epoch.elapsed();
                    match outcome {
                        Ok(Ok(0)) => {
                            client.handle_lost(now, "the server closed the connection".into())
                        }
                        Ok(Ok(count)) => client.handle_bytes(now, &buffer[..count]),
                        Ok(Err(error)) => client.handle_lost(now, error.to_string()),
                        Err(_) => {}
                    }
                    // Check the deadline after a read too, so that a flood of invalid bytes still
                    // times out.
                    client.handle_timeout(now);
                    continue;
                }
            };
            let (server, waiting_since) = (self.name.clone(), Instant::now());
            if out.send(Delivery { server, content }).await.is_err() {
                return;
            }
            epoch += waiting_since.elapsed();
        }
    }
}

async fn write(socket: &mut Option<Box<dyn Socket>>, line: String) -> io::Result<()> {
    let Some(socket) = socket else { return Ok(()) };
    socket.write_all(line.as_bytes()).await?;
    socket.flush().await
}

async fn read(socket: &mut Option<Box<dyn Socket>>, buffer: &mut [u8]) -> io::Result<usize> {
    let Some(socket) = socket else {
        return std::future::pending().await;
    };
    match socket.read(buffer).await {
        // Few servers send TLS's close_notify. That is harmless, because an incomplete packet is
        // never used.
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(0),
        read => read,
    }
}

fn log(server: &str, status: &LinkStatus) {
    let rejected = match status {
        LinkStatus::Connected { version, rejected } => {
            tracing::info!("{server}: connected with SeedLink {version}");
            rejected
        }
        LinkStatus::Down { reason, rejected } => {
            tracing::warn!("{server}: {reason}; will try again");
            rejected
        }
    };
    if !rejected.is_empty() {
        let names: Vec<_> = rejected.iter().map(ToString::to_string).collect();
        tracing::warn!("{server}: rejected {}; check the codes", names.join(", "));
    }
}
