//! Why a connection could not be opened, or had to be dropped.

use std::io;

use aftermatch_core::SettingError;
use aftermatch_net::TlsError;

use crate::frame::NotSeedLink;

/// A failure before the first SeedLink command is sent.
#[derive(Debug, thiserror::Error)]
pub enum ConnectError {
    #[error("cannot connect: {0}")]
    Tcp(io::Error),
    #[error(transparent)]
    Credentials(#[from] SettingError),
    #[error("`{0}` is not a name that a certificate can have")]
    HostName(String),
    #[error("source.link.ca_file: {0}")]
    CaFile(TlsError),
    #[error("TLS failed: {0}; check the port, the host's name and source.link.ca_file")]
    Tls(io::Error),
}

/// Something from the server that ends the connection. A quoted line may repeat the password or
/// token, so the client removes that from the message before reporting it.
#[derive(Debug, thiserror::Error)]
pub enum ProtocolError {
    #[error(transparent)]
    NotSeedLink(#[from] NotSeedLink),
    #[error("HELLO was answered with `{0}`; check that this is a SeedLink port")]
    BadGreeting(String),
    #[error("{command} was answered with `{line}`")]
    UnexpectedReply { command: &'static str, line: String },
    #[error("the login was refused with `{0}`; check the user, password or token in [source.link]")]
    LoginRefused(String),
    #[error("the server accepts none of the stations")]
    NoStationAccepted,
    #[error("the server ended the stream")]
    StreamEnded,
    #[error("the server sent `{0}`")]
    ErrorLine(String),
}
