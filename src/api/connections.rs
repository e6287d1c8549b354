//! Accepts connections up to a limit, and closes those that are idle or stalled.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Sleep, sleep, timeout};
use tokio_util::sync::CancellationToken;

/// Includes the stream's clients. It leaves room for the store and the sources under the usual
/// limit of 1,024 open files.
pub const MAX_CONNECTIONS: u32 = 860;
/// Beyond the limit, this many connections at a time get a 503 reply. Others are just closed.
const MAX_REJECTIONS: usize = 16;
/// The time allowed for the request line and the headers. It also closes idle connections.
pub const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEADER_BYTES: usize = 16 << 10;
/// How long a client may go without reading any of its reply. The stream has a shorter limit.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(60);

/// Serves until `stop` is cancelled, and then until the connections have ended.
pub async fn accept(
    mut listener: TcpListener,
    router: Router,
    limit: u32,
    stop: CancellationToken,
) {
    let permits = Arc::new(Semaphore::new(limit as usize));
    let rejections = Arc::new(Semaphore::new(MAX_REJECTIONS));
    // This `accept` waits and tries again when the process is out of files.
    while let Some((socket, _)) = (stop.run_until_cancelled(Listener::accept(&mut listener))).await
    {
        if let Ok(permit) = Arc::clone(&permits).try_acquire_owned() {
            tokio::spawn(serve_connection(
                socket,
                permit,
                router.clone(),
                stop.clone(),
            ));
        } else if let Ok(permit) = Arc::clone(&rejections).try_acquire_owned() {
            let rejection = reject(socket, limit, permit);
            tokio::spawn(timeout(Duration::from_secs(1), rejection));
        }
    }
    drop(listener);
    drop(permits.acquire_many(limit).await);
}

async fn serve_connection(
    socket: TcpStream,
    permit: OwnedSemaphorePermit,
    router: Router,
    stop: CancellationToken,
) {
    // Otherwise a change can wait 40 ms for the acknowledgement of the one before.
    if let Err(error) = socket.set_nodelay(true) {
        tracing::debug!("cannot set TCP_NODELAY: {error}");
    }
    let connection = Connection {
        socket,
        stalled: None,
        _permit: permit,
    };
    let mut serving = pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_header_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(connection), TowerToHyperService::new(router))
            .with_upgrades()
    );
    // A connection's errors are ignored, as they only mean that the client has gone.
    if stop.run_until_cancelled(&mut serving).await.is_none() {
        serving.as_mut().graceful_shutdown();
        drop(serving.await);
    }
}

async fn reject(mut socket: TcpStream, limit: u32, _: OwnedSemaphorePermit) -> io::Result<u64> {
    let body =
        format!(r#"{{"error":"the server has its limit of {limit} connections; try later"}}"#);
    let reply = format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 10\r\n\
         connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    socket.write_all(reply.as_bytes()).await?;
    socket.shutdown().await?;
    // Closing with the request unread would reset the connection, and could lose the reply.
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
}

/// A socket whose writes time out. It owns its permit, so it still counts against the limit after
/// an upgrade to a WebSocket.
struct Connection {
    socket: TcpStream,
    /// Set while a write is waiting for the client.
    stalled: Option<Pin<Box<Sleep>>>,
    _permit: OwnedSemaphorePermit,
}

type Polled<T> = Poll<io::Result<T>>;

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context, into: &mut ReadBuf) -> Polled<()> {
        Pin::new(&mut self.socket).poll_read(cx, into)
    }
}

impl AsyncWrite for Connection {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Polled<usize> {
        let written = Pin::new(&mut self.socket).poll_write_vectored(cx, slices);
        if written.is_ready() {
            self.stalled = None;
            return written;
        }
        let stalled = (self.stalled).get_or_insert_with(|| Box::pin(sleep(WRITE_TIMEOUT)));
        ready!(stalled.as_mut().poll(cx));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Polled<usize> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    /// Otherwise hyper would copy each reply, and the copy would count against no limit.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled<()> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
