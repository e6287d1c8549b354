//! The client on virtual time, with the test playing the server.

use std::mem::take;
use std::time::Duration;

use aftermatch_core::{Segment, Time};

use super::link::Login;
use super::machine::{Client, Output};
use super::{ClientSettings, LinkStatus, Subscription};
use crate::command::Version;
use crate::fixtures::{at, channels, packet, record};

pub struct Harness {
    client: Client,
    pub now: Duration,
    /// A connection has been asked for and not yet given.
    connecting: bool,
    pub login: Option<Login>,
    /// Why it went on without logging in.
    pub anonymous: Option<&'static str>,
    pub sent: Vec<String>,
    pub samples: Vec<Segment>,
    pub corrupt: usize,
    pub status: Option<LinkStatus>,
}

impl Harness {
    pub fn new(ids: &[&str], since: Option<Time>) -> Self {
        Self::with(ids, since, ClientSettings::default())
    }

    pub fn with(ids: &[&str], since: Option<Time>, settings: ClientSettings) -> Self {
        let channels = channels(ids);
        Self {
            client: Client::new(Subscription { channels, since }, settings),
            now: Duration::ZERO,
            connecting: false,
            login: None,
            anonymous: None,
            sent: Vec::new(),
            samples: Vec::new(),
            corrupt: 0,
            status: None,
        }
    }

    fn drain(&mut self) {
        while let Some(output) = self.client.poll_output() {
            match output {
                Output::Connect => self.connecting = true,
                Output::Anonymous(reason) => self.anonymous = Some(reason),
                Output::Close => self.connecting = false,
                Output::Send(line) => self.sent.push(line),
                Output::Samples(segment, _) => self.samples.push(segment),
                Output::Corrupt(_) => self.corrupt += 1,
                Output::Status(status) => self.status = Some(status),
            }
        }
    }

    /// Runs to the next deadline, and gives the seconds that passed.
    pub fn wait(&mut self) -> u64 {
        let waited = self.client.poll_timeout() - self.now;
        self.now += waited;
        self.client.handle_timeout(self.now);
        self.drain();
        waited.as_secs()
    }

    /// Accepts the client's next connection. The time of day is a day after the fixtures' zero.
    pub fn connect(&mut self) {
        self.wait();
        assert!(take(&mut self.connecting));
        self.sent.clear();
        self.client
            .handle_connected(self.now, at(86_400), self.login.clone());
        self.drain();
    }

    pub fn disconnect(&mut self) {
        self.client.handle_lost(self.now, "cut".to_owned());
        self.drain();
    }

    pub fn receive(&mut self, bytes: &[u8]) {
        self.client.handle_bytes(self.now, bytes);
        self.drain();
    }

    pub fn receive_record(&mut self, version: Version, sequence: u64, segment: &Segment) {
        self.receive(&packet(version, sequence, &record(segment, 512).bytes));
    }

    /// Connects, greets, and gives each command its `reply`, until END or a failure.
    pub fn run_handshake(&mut self, greeting: &[u8], reply: impl Fn(&str) -> Vec<u8>) {
        self.connect();
        self.receive(greeting);
        let mut answered = 1;
        while let Some(command) = self.sent.get(answered).filter(|&line| line != "END") {
            self.receive(&reply(command));
            answered += 1;
        }
    }

    /// A handshake with a server that accepts all but what `refuses` picks.
    pub fn open_refusing(&mut self, version: Version, refuses: impl Fn(&str) -> bool) {
        let greeting = match version {
            Version::V3 => "SeedLink v3.3 (test) :: SLPROTO:3.1\r\ntest\r\n",
            Version::V4 => "SeedLink v4.0 (test) :: SLPROTO:4.0 SLPROTO:3.1\r\ntest\r\n",
        };
        self.run_handshake(greeting.as_bytes(), |command| {
            let reply = if refuses(command) { "ERROR" } else { "OK" };
            format!("{reply}\r\n").into_bytes()
        });
    }

    pub fn open(&mut self, version: Version) {
        self.open_refusing(version, |_| false);
    }

    /// The DATA and TIME commands of the latest connection.
    pub fn requests(&self) -> Vec<&str> {
        let lines = self.sent.iter().map(String::as_str);
        lines
            .filter(|line| line.starts_with("DATA") || line.starts_with("TIME"))
            .collect()
    }

    /// Why the link is down; empty if it is not.
    pub fn reason(&self) -> &str {
        match &self.status {
            Some(LinkStatus::Down { reason, .. }) => reason,
            _ => "",
        }
    }
}
