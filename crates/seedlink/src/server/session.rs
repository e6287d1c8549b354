//! The protocol state of one client's connection. It has no socket.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use aftermatch_core::{ChannelId, StationId};

use super::info::{self, ORGANIZATION, SOFTWARE};
use super::ring::Ring;
use super::select::{Selector, glob, station_id};
use super::stream::{Flow, Request, Stream};
use crate::command::{Start, Version};

/// The protocol's limit, line end included.
const MAX_COMMAND_BYTES: usize = 255;
const MAX_SELECTORS: usize = 1000;

/// Why a command was refused. The message is v4's error code and a description. v3 clients get only
/// `ERROR`, because some of them understand nothing more.
#[derive(Debug, thiserror::Error)]
enum CommandError {
    #[error("LIMIT a command is at most 255 bytes")]
    CommandTooLong,
    #[error("LIMIT a station has at most 1000 selectors")]
    TooManySelectors,
    #[error("UNEXPECTED send an accepted STATION first")]
    StationNeeded,
    #[error("UNEXPECTED no station was accepted")]
    NoStationAccepted,
    #[error("ARGUMENTS bad sequence number")]
    BadSequence,
    #[error("ARGUMENTS wrong number")]
    ArgumentCount,
    #[error("ARGUMENTS no such station")]
    UnknownStation,
    #[error("ARGUMENTS bad selector, or a filter other than native")]
    BadSelector,
    #[error("ARGUMENTS bad start or end time")]
    BadTime,
    #[error("UNSUPPORTED command or version")]
    Unsupported,
}

/// What an accepted command leads to.
enum CommandOutcome {
    Acknowledge,
    Stream,
}

/// Give it the client's bytes with [`Self::handle_bytes`] while it [`Self::wants_input`], and
/// call [`Self::poll_output`] after that and whenever the ring has grown.
pub struct Session<'a> {
    channels: &'a BTreeSet<ChannelId>,
    input: Vec<u8>,
    version: Version,
    /// v3's BATCH: no more OK or ERROR.
    batch: bool,
    dial_up: bool,
    /// What the latest STATION matched, until its DATA. `None` before any STATION, when commands
    /// apply to all stations.
    current: Option<Vec<&'a StationId>>,
    /// The request that is being built for the stations in `current`.
    request: Request,
    requests: HashMap<StationId, Arc<Request>>,
    stream: Option<Stream>,
}

impl<'a> Session<'a> {
    pub fn new(channels: &'a BTreeSet<ChannelId>) -> Self {
        Self {
            channels,
            input: Vec::new(),
            version: Version::V3,
            batch: false,
            dial_up: false,
            current: None,
            request: Request::default(),
            requests: HashMap::new(),
            stream: None,
        }
    }

    /// The next packet that it will look at, once it has asked for data.
    pub fn cursor(&self) -> Option<u64> {
        self.stream.as_ref().map(|stream| stream.cursor)
    }

    /// False while a command is waiting for its reply. This limits how much input is buffered.
    pub fn wants_input(&self) -> bool {
        self.line_end().is_none()
    }

    pub fn handle_bytes(&mut self, bytes: &[u8]) {
        self.input.extend(bytes);
    }

    /// Clients end lines with CR, LF or both.
    fn line_end(&self) -> Option<usize> {
        self.input.iter().position(|byte| b"\r\n".contains(byte))
    }

    /// Answers one command, or sends some packets.
    pub fn poll_output(&mut self, ring: &Ring, first_client: bool, out: &mut Vec<u8>) -> Flow {
        if self.line_end().unwrap_or(self.input.len()) >= MAX_COMMAND_BYTES {
            self.refuse(CommandError::CommandTooLong, out);
            return Flow::Finished;
        }
        let Some(end) = self.line_end() else {
            let stream = self.stream.as_mut();
            return stream.map_or(Flow::Idle, |stream| stream.poll_output(ring, out));
        };
        let line: Vec<u8> = self.input.drain(..=end).collect();
        let line = String::from_utf8_lossy(&line);
        let words: Vec<&str> = line.split_whitespace().collect();
        let Some((verb, arguments)) = words.split_first() else {
            return Flow::More;
        };
        match verb.to_ascii_uppercase().as_str() {
            "BYE" => return Flow::Finished,
            "INFO" => info::reply(self.version, arguments, self.channels, ring, out),
            // A reply line among the packets would break their framing.
            _ if self.stream.is_some() => {}
            "HELLO" => out.extend(format!("{SOFTWARE}\r\n{ORGANIZATION}\r\n").bytes()),
            "BATCH" if self.version == Version::V3 => {
                self.reply("OK", out);
                self.batch = true;
            }
            verb => match self.negotiate(verb, arguments) {
                Ok(CommandOutcome::Acknowledge) => self.reply("OK", out),
                Ok(CommandOutcome::Stream) => {
                    let requests = std::mem::take(&mut self.requests);
                    let stream =
                        Stream::new(self.version, requests, self.dial_up, ring, first_client);
                    self.stream = Some(stream);
                }
                Err(error) => self.refuse(error, out),
            },
        }
        Flow::More
    }

    fn reply(&self, line: &str, out: &mut Vec<u8>) {
        if !self.batch {
            out.extend(line.bytes().chain(*b"\r\n"));
        }
    }

    fn refuse(&self, error: CommandError, out: &mut Vec<u8>) {
        match self.version {
            Version::V3 => self.reply("ERROR", out),
            Version::V4 => self.reply(&format!("ERROR {error}"), out),
        }
    }

    fn negotiate(
        &mut self,
        verb: &str,
        arguments: &[&str],
    ) -> Result<CommandOutcome, CommandError> {
        use Version::{V3, V4};
        match (verb, arguments, self.version) {
            ("SLPROTO", ["4.0"], _) if self.current.is_none() && !self.batch => self.version = V4,
            ("SLPROTO", ["3.0" | "3.1"], V3) | ("USERAGENT" | "CAPABILITIES", [_, ..], _) => {}
            ("STATION", [code], V3) => self.station(&format!("*_{code}"))?,
            ("STATION", [code, network], V3) => self.station(&format!("{network}_{code}"))?,
            ("STATION", [pattern], V4) => self.station(pattern)?,
            ("SELECT" | "DATA" | "FETCH" | "TIME", _, _) if !self.has_station() => {
                return Err(CommandError::StationNeeded);
            }
            ("SELECT", [], V3) => self.request.selectors.clear(),
            ("SELECT", [_, ..], _) => self.select(arguments)?,
            ("DATA", _, _) | ("FETCH", _, V3) => {
                let (sequence, times) = match arguments {
                    [] => (None, arguments),
                    ["ALL", times @ ..] => (times.is_empty().then_some(0), times),
                    [word, times @ ..] => {
                        let number = self.version.parse_sequence(word);
                        (Some(number.ok_or(CommandError::BadSequence)?), times)
                    }
                };
                return self.action(sequence, times, verb == "FETCH");
            }
            ("TIME", [_, ..], V3) => return self.action(None, arguments, false),
            ("END" | "ENDFETCH", [], _) => {
                if self.current.is_some() {
                    self.close_station();
                }
                if self.requests.is_empty() {
                    return Err(CommandError::NoStationAccepted);
                }
                self.dial_up |= verb == "ENDFETCH";
                return Ok(CommandOutcome::Stream);
            }
            ("STATION" | "SELECT" | "USERAGENT", _, _) => return Err(CommandError::ArgumentCount),
            _ => return Err(CommandError::Unsupported),
        }
        Ok(CommandOutcome::Acknowledge)
    }

    fn has_station(&self) -> bool {
        let current = self.current.as_ref();
        current.map_or(self.version == Version::V3, |matched| !matched.is_empty())
    }

    fn matching(&self, pattern: &str) -> Vec<&'a StationId> {
        let mut stations: Vec<_> = self.channels.iter().map(|c| &c.station).collect();
        stations.dedup();
        stations.retain(|station| glob(pattern, &station_id(station)));
        stations
    }

    fn station(&mut self, pattern: &str) -> Result<(), CommandError> {
        self.close_station();
        self.current = Some(self.matching(pattern));
        self.has_station()
            .then_some(())
            .ok_or(CommandError::UnknownStation)
    }

    /// Stores the request for the current stations. A station that already has one keeps it.
    fn close_station(&mut self) {
        let request = Arc::new(std::mem::take(&mut self.request));
        for station in self.current.replace(Vec::new()).unwrap_or_default() {
            let entry = self.requests.entry(station.clone());
            entry.or_insert_with(|| request.clone());
        }
    }

    fn select(&mut self, words: &[&str]) -> Result<(), CommandError> {
        if self.request.selectors.len() + words.len() > MAX_SELECTORS {
            return Err(CommandError::TooManySelectors);
        }
        let selectors = words.iter().map(|word| Selector::parse(self.version, word));
        let selectors: Option<Vec<_>> = selectors.collect();
        let selectors = selectors.ok_or(CommandError::BadSelector)?;
        self.request.selectors.extend(selectors);
        Ok(())
    }

    /// DATA, FETCH or TIME. With no STATION before it, it starts the flow of all stations.
    fn action(
        &mut self,
        sequence: Option<u64>,
        times: &[&str],
        dial_up: bool,
    ) -> Result<CommandOutcome, CommandError> {
        let times = times.iter().map(|word| self.version.parse_time(word));
        let times = times.collect::<Option<Vec<_>>>().filter(|t| t.len() <= 2);
        let times = times.ok_or(CommandError::BadTime)?;
        let time = times.first().copied();
        self.request.start = Start { sequence, time };
        self.request.until = times.get(1).copied();
        self.dial_up |= dial_up;
        let mut outcome = CommandOutcome::Acknowledge;
        if self.current.is_none() {
            self.current = Some(self.matching("*"));
            outcome = CommandOutcome::Stream;
        }
        self.close_station();
        Ok(outcome)
    }
}
