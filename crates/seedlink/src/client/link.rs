//! Opens a connection to a server: address parsing, TLS and credentials.

use std::net::{IpAddr, SocketAddr};

use aftermatch_core::SettingError;
use aftermatch_net::tls_config;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;

use super::ClientSettings;
use super::error::ConnectError;

const TLS_SCHEME: &str = "tls://";
const PLAIN_PORT: u16 = 18000;
const TLS_PORT: u16 = 18500;

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

/// An AUTH command. It has no `Debug`, so that it cannot be logged.
#[derive(Clone)]
pub struct Login {
    pub command: String,
    pub secret: String,
}

/// The secrets and `ca_file` are read for each connection, so that they can be renewed.
pub async fn connect(
    server: &str,
    settings: &ClientSettings,
) -> Result<(Box<dyn Socket>, Option<Login>), ConnectError> {
    let (address, is_tls) = socket_address(server);
    let socket = TcpStream::connect(&address)
        .await
        .map_err(ConnectError::Tcp)?;
    socket.set_nodelay(true).map_err(ConnectError::Tcp)?;
    let peer = socket.peer_addr().map_err(ConnectError::Tcp)?;
    let login = login(server, peer.ip(), settings)?;
    if !is_tls {
        return Ok((Box::new(socket), login));
    }
    let host = address.rsplit_once(':').unwrap_or_default().0;
    let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned());
    let name = name.map_err(|_| ConnectError::HostName(host.to_owned()))?;
    let config = tls_config(settings.ca_file.as_deref()).map_err(ConnectError::CaFile)?;
    let socket = TlsConnector::from(config)
        .connect(name, socket)
        .await
        .map_err(ConnectError::Tls)?;
    Ok((Box::new(socket), login))
}

/// The login to send. It is `None` if no credentials are set, or if they would cross the network
/// unencrypted.
fn login(
    server: &str,
    peer: IpAddr,
    settings: &ClientSettings,
) -> Result<Option<Login>, SettingError> {
    let (secret, key, method) = match (&settings.token, &settings.user, &settings.password) {
        (Some(token), _, _) => (token, "source.link.token", "JWT".to_owned()),
        (_, Some(user), Some(password)) => {
            (password, "source.link.password", format!("USERPASS {user}"))
        }
        _ => return Ok(None),
    };
    if !server.starts_with(TLS_SCHEME) && !peer.to_canonical().is_loopback() {
        tracing::warn!(
            "{server}: {key} is not sent, as others could read it on a plain connection; only open \
             stations will come. Write the server as tls://host to log in"
        );
        return Ok(None);
    }
    let secret = secret.reveal(key)?;
    if !is_word(&secret) {
        return Err(SettingError::invalid(
            key,
            "holds a space or a line break, which SeedLink cannot carry",
        ));
    }
    let command = format!("AUTH {method} {secret}");
    Ok(Some(Login { command, secret }))
}

/// Whether `text` can be one argument of a command.
pub fn is_word(text: &str) -> bool {
    !text.is_empty() && !text.contains(|c: char| c.is_whitespace() || c.is_control())
}

/// Whether `server` is written `host` or `host:port`, with or without `tls://` before it.
pub fn is_address(server: &str) -> bool {
    let (address, _) = socket_address(server);
    let is_name = |host: &str| {
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        !host.is_empty() && host.chars().all(is_allowed)
    };
    let named = address.split_once(':');
    address.parse::<SocketAddr>().is_ok()
        || named.is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok())
}

/// Returns `host:port`, with the default port if none is given, and whether to use TLS.
fn socket_address(server: &str) -> (String, bool) {
    let (host, port) = match server.strip_prefix(TLS_SCHEME) {
        Some(host) => (host, TLS_PORT),
        None => (server, PLAIN_PORT),
    };
    let address = match host.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(address) => SocketAddr::new(address, port).to_string(),
        Err(_) if host.contains(':') => host.to_owned(),
        Err(_) => format!("{host}:{port}"),
    };
    (address, port == TLS_PORT)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_without_a_port_gets_the_usual_one() {
        for (server, address) in [
            ("localhost", "localhost:18000"),
            ("localhost:9", "localhost:9"),
            ("127.0.0.1", "127.0.0.1:18000"),
            ("::1", "[::1]:18000"),
            ("[::1]", "[::1]:18000"),
            ("[::1]:9", "[::1]:9"),
            ("tls://localhost", "localhost:18500"),
            ("tls://[::1]:9", "[::1]:9"),
        ] {
            assert_eq!(
                socket_address(server),
                (address.into(), server.starts_with("tls"))
            );
            assert!(is_address(server));
        }
        assert!(
            !["tls://", "https://host", "tls://me:pw@host"]
                .into_iter()
                .any(is_address)
        );
    }

    #[test]
    fn a_secret_goes_only_over_tls_or_loopback_and_as_one_word() {
        let command = |server, peer: &str, table| {
            let login = login(
                server,
                peer.parse().unwrap(),
                &toml::from_str(table).unwrap(),
            );
            login.map(|login| login.map(|login| login.command))
        };
        let (password, token) = ("user = 'me'\npassword = 'hunter2'", "token = 'a.b.c'");
        assert_eq!(command("localhost", "192.0.2.1", password), Ok(None));
        assert_eq!(
            command("host", "::1", token),
            Ok(Some("AUTH JWT a.b.c".into()))
        );
        let sent = command("tls://host", "192.0.2.1", password);
        assert_eq!(sent, Ok(Some("AUTH USERPASS me hunter2".into())));
        let error = command("host", "::1", r#"token = "hunter2\nBYE""#)
            .unwrap_err()
            .to_string();
        assert!(error.starts_with("source.link.token") && !error.contains("hunter2"));
    }
}
