//! Tests of TLS, login and rechecking rejected stations, against the replay server behind a proxy.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use aftermatch_core::{Segment, StationId};
use rcgen::generate_simple_self_signed;
use tempfile::NamedTempFile;
use tokio::io::{
    AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy, copy_bidirectional,
};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::PrivatePkcs8KeyDer;
use tokio_util::sync::CancellationToken;

use super::driver::Server;
use super::{ClientSettings, Content, Delivery, LinkStatus, Subscription};
use crate::fixtures::{at, channels, record, segment};
use crate::{Pace, Version, serve};

const IDS: [&str; 2] = ["XX.A..HHZ", "XX.B..HHZ"];

async fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Serves one record of each channel.
async fn replay(ids: &'static [&str]) -> SocketAddr {
    let (listener, address) = listen().await;
    let records = ids.iter().map(|id| record(&segment(id, 0, 5), 512));
    let pace = Pace {
        speed: 1.0,
        head_start_s: 10.0,
    };
    tokio::spawn(serve(
        listener,
        channels(ids),
        records,
        pace,
        CancellationToken::new(),
    ));
    address
}

/// Starts a TLS proxy for `localhost`. Clients that log in with the token `right` get both
/// stations, and those that do not log in get only station A. Returns the proxy's port, and a file
/// with its certificate.
async fn tls_proxy() -> (u16, NamedTempFile) {
    let identity = generate_simple_self_signed(["localhost".to_owned()]).unwrap();
    let ca_file = NamedTempFile::new().unwrap();
    std::fs::write(&ca_file, identity.cert.pem()).unwrap();
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let config = ServerConfig::builder_with_provider(aftermatch_net::crypto_provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(vec![identity.cert.der().clone()], key.into())
        .unwrap();
    let (acceptor, (listener, address)) = (TlsAcceptor::from(Arc::new(config)), listen().await);
    let (open, restricted) = (replay(&IDS[..1]).await, replay(&IDS).await);
    let serve_client = move |socket| {
        let accepted = acceptor.accept(socket);
        async move {
            let (mut client_side, mut line) = (BufReader::new(accepted.await?), String::new());
            for reply in [
                "SeedLink v4.0 :: SLPROTO:4.0\r\ntest\r\n",
                "OK\r\n",
                "OK\r\n",
                "",
            ] {
                line.clear();
                client_side.read_line(&mut line).await?;
                client_side.write_all(reply.as_bytes()).await?;
            }
            let mut server_side = match &*line {
                "AUTH JWT right\r\n" => {
                    line = "USERAGENT front/1\r\n".into();
                    TcpStream::connect(restricted).await?
                }
                _ if line.starts_with("AUTH") => {
                    return client_side
                        .write_all(format!("ERROR AUTH bad: {line}").as_bytes())
                        .await;
                }
                _ => TcpStream::connect(open).await?,
            };
            server_side
                .write_all(format!("SLPROTO 4.0\r\n{line}").as_bytes())
                .await?;
            copy(&mut (&mut server_side).take(4), &mut tokio::io::sink()).await?;
            copy_bidirectional(&mut client_side, &mut server_side)
                .await
                .map(drop)
        }
    };
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            tokio::spawn(serve_client(socket));
        }
    });
    (address.port(), ca_file)
}

struct TestClient(mpsc::Receiver<Delivery>);

impl TestClient {
    fn new(name: String, ca_file: Option<&NamedTempFile>, token: &str) -> Self {
        let settings = ClientSettings {
            max_reconnect_s: 0.01,
            ca_file: ca_file.map(|file| file.path().into()),
            token: Some(token.into()),
            ..ClientSettings::default()
        };
        let (server, (out, deliveries)) = (
            Server {
                name: name.into(),
                settings,
            },
            mpsc::channel(1),
        );
        let wanted = Subscription {
            channels: channels(&IDS),
            since: Some(at(0)),
        };
        tokio::spawn(async move { server.follow(wanted, Duration::from_millis(30), &out).await });
        Self(deliveries)
    }

    async fn next(&mut self) -> Content {
        let delivery = timeout(Duration::from_secs(120), self.0.recv()).await;
        delivery.unwrap().unwrap().content
    }

    async fn down(&mut self) -> String {
        match self.next().await {
            Content::Status(LinkStatus::Down { reason, .. }) => reason,
            other => panic!("{other:?}"),
        }
    }

    async fn rejected(&mut self) -> Vec<StationId> {
        match self.next().await {
            Content::Status(LinkStatus::Connected {
                version: Version::V4,
                rejected,
            }) => rejected,
            other => panic!("{other:?}"),
        }
    }

    async fn samples(&mut self) -> Segment {
        match self.next().await {
            Content::Samples { segment, .. } => segment,
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
async fn a_refused_token_leaves_the_open_stations_and_a_renewed_one_brings_the_rest() {
    let (port, ca_file) = tls_proxy().await;
    let token = NamedTempFile::new().unwrap();
    std::fs::write(&token, "expired").unwrap();
    let secret = format!("file:{}", token.path().display());
    let mut client = TestClient::new(format!("tls://localhost:{port}"), Some(&ca_file), &secret);
    let reason = client.down().await;
    assert!(
        reason.contains("AUTH JWT (hidden)") && !reason.contains("expired"),
        "{reason}"
    );
    assert_eq!(client.rejected().await, [StationId::new("XX", "B")]);
    assert_eq!(client.samples().await, segment(IDS[0], 0, 5));
    // While the station is still rejected, rechecking it does not interrupt the stream.
    assert!(
        timeout(Duration::from_millis(200), client.next())
            .await
            .is_err()
    );

    std::fs::write(&token, "right").unwrap();
    assert_eq!(client.rejected().await, []);
    assert_eq!(client.samples().await, segment(IDS[1], 0, 5));
}

#[tokio::test]
async fn a_server_that_cannot_prove_its_name_gets_no_secret() {
    let ((port, ca_file), (_, other_ca_file)) = (tls_proxy().await, tls_proxy().await);
    let not_pem = NamedTempFile::new().unwrap();
    for (host, ca_file, words) in [
        ("127.0.0.1", &ca_file, "not valid for name"),
        ("localhost", &other_ca_file, "invalid peer certificate"),
        ("localhost", &not_pem, "holds no certificate"),
    ] {
        let mut client = TestClient::new(format!("tls://{host}:{port}"), Some(ca_file), "right");
        let reason = client.down().await;
        assert!(
            reason.contains(words) && reason.contains("ca_file"),
            "{reason}"
        );
    }
}

#[tokio::test]
async fn a_server_without_accounts_is_read_all_the_same() {
    let mut client = TestClient::new(replay(&IDS).await.to_string(), None, "unused");
    assert_eq!(client.rejected().await, []);
    assert_eq!(client.samples().await, segment(IDS[0], 0, 5));
}
