//! The client's state machine. It has no socket and no clock, so tests run it on virtual time.

use std::collections::VecDeque;
use std::time::Duration;

use aftermatch_core::{Segment, Time};
use aftermatch_formats::waveform::miniseed::{self, Payload};
use aftermatch_net::retry_delay;

use super::error::ProtocolError;
use super::handshake::{Handshake, NextStep};
use super::link::Login;
use super::progress::Progress;
use super::{ClientSettings, LinkStatus, Subscription};
use crate::command::Version;
use crate::frame::{Frame, Framer};

const FIRST_RECONNECT_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
pub enum Output {
    /// Open a connection, and report it with `handle_connected` or `handle_lost`.
    Connect,
    /// Write this line and a CRLF.
    Send(String),
    /// Drop the connection, or the attempt at one.
    Close,
    /// A record's decoded samples, and its bytes as they were received.
    Samples(Segment, Vec<u8>),
    Corrupt(String),
    /// The stream begins without the login that was given, for this reason.
    Anonymous(&'static str),
    Status(LinkStatus),
}

enum Stage {
    Waiting,
    Connecting,
    Handshake(Handshake),
    Streaming {
        version: Version,
        keepalive_pending: bool,
    },
}

/// Follows one server through any number of connections.
///
/// Call one `handle_*` method, act on [`Self::poll_output`] until it gives `None`, then wait for
/// the socket or for [`Self::poll_timeout`]. Each `now` is the time since the client was made.
pub struct Client {
    settings: ClientSettings,
    progress: Progress,
    stage: Stage,
    /// When the current stage times out. Only a complete line or frame extends it, so a server that
    /// sends a few bytes at a time still times out.
    deadline: Duration,
    framer: Framer,
    outputs: VecDeque<Output>,
    /// Connections that failed or ended since new samples last arrived.
    failures: u32,
    /// The earliest time for a keepalive, on this connection or a later one.
    next_keepalive: Duration,
    /// This connection's password or token, kept so that it can be removed from error messages.
    secret: Option<String>,
    /// Whether the last login was refused. Some servers then disconnect, so the next connection is
    /// made without logging in.
    login_refused: bool,
}

impl Client {
    /// The settings must be valid.
    pub fn new(subscription: Subscription, settings: ClientSettings) -> Self {
        Self {
            settings,
            progress: Progress::new(subscription),
            stage: Stage::Waiting,
            deadline: Duration::ZERO,
            framer: Framer::default(),
            outputs: VecDeque::new(),
            failures: 0,
            next_keepalive: Duration::ZERO,
            secret: None,
            login_refused: false,
        }
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    /// When to call [`Self::handle_timeout`].
    pub fn poll_timeout(&self) -> Duration {
        self.deadline
    }

    pub fn handle_timeout(&mut self, now: Duration) {
        if now < self.deadline {
            return;
        }
        let pending_command = match &mut self.stage {
            Stage::Waiting => {
                self.stage = Stage::Connecting;
                self.outputs.push_back(Output::Connect);
                return self.extend_deadline(now);
            }
            Stage::Connecting => "the connection request",
            Stage::Handshake(handshake) => handshake.pending_command(),
            Stage::Streaming {
                keepalive_pending: true,
                ..
            } => "a keepalive",
            Stage::Streaming { .. } if now < self.next_keepalive => {
                self.deadline = self.next_keepalive;
                return;
            }
            Stage::Streaming {
                keepalive_pending, ..
            } => {
                *keepalive_pending = true;
                self.next_keepalive = now + Duration::from_secs_f64(self.settings.keepalive_s);
                self.send("INFO ID");
                return self.extend_deadline(now);
            }
        };
        let timeout_s = self.settings.timeout_s;
        self.handle_lost(
            now,
            format!("no answer to {pending_command} in {timeout_s} s"),
        );
    }

    /// `wall_time` is the current UTC time, against which resume times are checked.
    pub fn handle_connected(&mut self, now: Duration, wall_time: Time, login: Option<Login>) {
        let (mut command, secret) = login.map(|login| (login.command, login.secret)).unzip();
        self.secret = secret;
        if std::mem::take(&mut self.login_refused) {
            (command, self.secret) = (None, None);
            self.outputs
                .push_back(Output::Anonymous("the login was refused"));
        }
        self.stage = Stage::Handshake(Handshake::new(
            self.settings.max_version >= 4,
            wall_time,
            command,
        ));
        self.send("HELLO");
        self.extend_deadline(now);
    }

    /// Reconnects at once, to ask for every station again. The link does not count as down.
    pub fn handle_reconnect_request(&mut self, now: Duration) {
        if let Stage::Streaming { .. } = self.stage {
            self.stage = Stage::Waiting;
            self.deadline = now;
            self.framer = Framer::default();
            self.outputs.push_back(Output::Close);
        }
    }

    /// The connection failed or ended.
    pub fn handle_lost(&mut self, now: Duration, mut reason: String) {
        if let Some(secret) = self.secret.take() {
            reason = reason.replace(&secret, "(hidden)");
        }
        let rejected = match std::mem::replace(&mut self.stage, Stage::Waiting) {
            Stage::Handshake(handshake) => handshake.rejected,
            _ => Vec::new(),
        };
        let longest = Duration::from_secs_f64(self.settings.max_reconnect_s);
        self.failures = self.failures.saturating_add(1);
        self.deadline = now + retry_delay(self.failures, FIRST_RECONNECT_WAIT, longest);
        self.framer = Framer::default();
        let down = LinkStatus::Down { reason, rejected };
        self.outputs.extend([Output::Close, Output::Status(down)]);
    }

    pub fn handle_bytes(&mut self, now: Duration, bytes: &[u8]) {
        self.framer.push(bytes);
        loop {
            match self.read_one() {
                Ok(true) => self.extend_deadline(now),
                Ok(false) => return,
                Err(error) => return self.handle_lost(now, error.to_string()),
            }
        }
    }

    /// Processes the next complete line or frame. Returns false if there is none yet.
    fn read_one(&mut self) -> Result<bool, ProtocolError> {
        match &mut self.stage {
            Stage::Waiting | Stage::Connecting => return Ok(false),
            Stage::Handshake(handshake) => {
                let Some(line) = self.framer.line()? else {
                    return Ok(false);
                };
                match handshake.handle_line(&line, &self.progress) {
                    NextStep::Wait => {}
                    NextStep::Send(command) => self.send(&command),
                    NextStep::Fail(error) => {
                        self.login_refused |= matches!(error, ProtocolError::LoginRefused(_));
                        return Err(error);
                    }
                    NextStep::Stream(version) => {
                        if self.secret.is_some() && !handshake.logged_in {
                            self.outputs.push_back(Output::Anonymous(match version {
                                Version::V3 => "SeedLink v3 has no login",
                                Version::V4 => "the server takes none of this kind",
                            }));
                        }
                        let rejected = std::mem::take(&mut handshake.rejected);
                        let keepalive_pending = false;
                        self.stage = Stage::Streaming {
                            version,
                            keepalive_pending,
                        };
                        self.send("END");
                        let connected = LinkStatus::Connected { version, rejected };
                        self.outputs.push_back(Output::Status(connected));
                    }
                }
            }
            &mut Stage::Streaming {
                version,
                ref mut keepalive_pending,
            } => {
                let Some(frame) = self.framer.frame(version)? else {
                    return Ok(false);
                };
                *keepalive_pending = false;
                match frame {
                    Frame::Record { sequence, bytes } => self.take_record(version, sequence, bytes),
                    Frame::Other => {}
                    Frame::Corrupt(cause) => self.outputs.push_back(Output::Corrupt(cause)),
                    Frame::End => return Err(ProtocolError::StreamEnded),
                    Frame::ErrorLine(line) => return Err(ProtocolError::ErrorLine(line)),
                }
            }
        }
        Ok(true)
    }

    fn take_record(&mut self, version: Version, sequence: u64, bytes: Vec<u8>) {
        match miniseed::decode(&bytes) {
            Ok(Payload::Samples(segment)) => {
                if self.progress.advance(version, sequence, &segment) {
                    self.failures = 0;
                    self.outputs.push_back(Output::Samples(segment, bytes));
                }
            }
            Ok(_) => {}
            Err(error) => {
                let cause = format!("packet {sequence}: {error}");
                self.outputs.push_back(Output::Corrupt(cause));
            }
        }
    }

    fn send(&mut self, command: &str) {
        self.outputs.push_back(Output::Send(command.to_owned()));
    }

    fn extend_deadline(&mut self, now: Duration) {
        self.deadline = now + Duration::from_secs_f64(self.settings.timeout_s);
    }
}
