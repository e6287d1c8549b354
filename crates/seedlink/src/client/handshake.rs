//! The exchange from HELLO to END. Each command waits for its reply, because on v3 a DATA that
//! follows a refused STATION starts the flow at once.

use std::collections::{BTreeSet, VecDeque};

use aftermatch_core::{StationId, Time};

use super::error::ProtocolError;
use super::progress::Progress;
use crate::command::Version;

const USER_AGENT: &str = concat!("USERAGENT aftermatch/", env!("CARGO_PKG_VERSION"));

/// What to do after a reply line.
pub enum NextStep {
    Wait,
    Send(String),
    /// Every station has been asked for, and at least one accepted.
    Stream(Version),
    Fail(ProtocolError),
}

/// The reply line that the handshake is waiting for.
#[derive(Clone, Copy)]
enum ExpectedReply {
    Software,
    Organization { offers_v4: bool },
    Protocol,
    UserAgent,
    Login,
    Station,
    Select,
    Data,
}

/// The commands still to send for one station.
struct Request {
    station: StationId,
    selects: VecDeque<String>,
    /// Alternatives: each is sent only if the one before it is refused.
    data: VecDeque<String>,
}

/// The state of one handshake. Create it when HELLO is sent.
pub struct Handshake {
    expected: ExpectedReply,
    allow_v4: bool,
    version: Version,
    wall_time: Time,
    /// The AUTH command, until it is sent.
    login: Option<String>,
    pub logged_in: bool,
    /// The stations still to request. The first is in progress.
    requests: VecDeque<Request>,
    any_accepted: bool,
    pub rejected: Vec<StationId>,
}

impl Handshake {
    pub fn new(allow_v4: bool, wall_time: Time, login: Option<String>) -> Self {
        Self {
            expected: ExpectedReply::Software,
            allow_v4,
            version: Version::V3,
            wall_time,
            login,
            logged_in: false,
            requests: VecDeque::new(),
            any_accepted: false,
            rejected: Vec::new(),
        }
    }

    /// The command whose reply has not arrived yet.
    pub fn pending_command(&self) -> &'static str {
        match self.expected {
            ExpectedReply::Software | ExpectedReply::Organization { .. } => "HELLO",
            ExpectedReply::Protocol => "SLPROTO",
            ExpectedReply::UserAgent => "USERAGENT",
            ExpectedReply::Login => "AUTH",
            ExpectedReply::Station => "STATION",
            ExpectedReply::Select => "SELECT",
            ExpectedReply::Data => "DATA",
        }
    }

    pub fn handle_line(&mut self, line: &str, progress: &Progress) -> NextStep {
        let ok = line.starts_with("OK");
        match self.expected {
            ExpectedReply::Software if line.to_ascii_lowercase().starts_with("seedlink") => {
                let offers_v4 = line.contains("SLPROTO:4.");
                self.expected = ExpectedReply::Organization { offers_v4 };
                NextStep::Wait
            }
            ExpectedReply::Software => NextStep::Fail(ProtocolError::BadGreeting(line.to_owned())),
            ExpectedReply::Organization { offers_v4: true } if self.allow_v4 => {
                self.send(ExpectedReply::Protocol, "SLPROTO 4.0".to_owned())
            }
            ExpectedReply::Organization { .. } => self.request_stations(progress),
            _ if !ok && !line.starts_with("ERROR") => {
                NextStep::Fail(ProtocolError::UnexpectedReply {
                    command: self.pending_command(),
                    line: line.to_owned(),
                })
            }
            ExpectedReply::Protocol if ok => {
                self.version = Version::V4;
                self.send(ExpectedReply::UserAgent, USER_AGENT.to_owned())
            }
            ExpectedReply::Protocol => self.request_stations(progress),
            ExpectedReply::UserAgent => match self.login.take() {
                Some(command) => self.send(ExpectedReply::Login, command),
                None => self.request_stations(progress),
            },
            ExpectedReply::Login if ok || line.starts_with("ERROR UNSUPPORTED") => {
                self.logged_in = ok;
                self.request_stations(progress)
            }
            ExpectedReply::Login => NextStep::Fail(ProtocolError::LoginRefused(line.to_owned())),
            ExpectedReply::Station if !ok => self.finish_station(false),
            ExpectedReply::Data if ok => self.finish_station(true),
            // A refused selector only lets more channels through.
            ExpectedReply::Station | ExpectedReply::Select | ExpectedReply::Data => {
                self.continue_station()
            }
        }
    }

    fn send(&mut self, expected: ExpectedReply, command: String) -> NextStep {
        self.expected = expected;
        NextStep::Send(command)
    }

    fn request_stations(&mut self, progress: &Progress) -> NextStep {
        let version = self.version;
        for (station, codes) in progress.stations() {
            if !is_safe_in_command(station) {
                self.rejected.push(station.clone());
                continue;
            }
            let selects = instruments(&codes).into_iter();
            let start_options = progress
                .start_options(station, version, self.wall_time)
                .into_iter();
            self.requests.push_back(Request {
                station: station.clone(),
                selects: selects.map(|code| version.select_command(code)).collect(),
                data: start_options
                    .map(|start| version.data_command(start))
                    .collect(),
            });
        }
        self.begin_station()
    }

    fn begin_station(&mut self) -> NextStep {
        match self.requests.front() {
            Some(next) => self.send(
                ExpectedReply::Station,
                self.version.station_command(&next.station),
            ),
            None if self.any_accepted => NextStep::Stream(self.version),
            None => NextStep::Fail(ProtocolError::NoStationAccepted),
        }
    }

    fn continue_station(&mut self) -> NextStep {
        let request = &mut self.requests[0];
        if let Some(select) = request.selects.pop_front() {
            self.send(ExpectedReply::Select, select)
        } else if let Some(data) = request.data.pop_front() {
            self.send(ExpectedReply::Data, data)
        } else {
            self.finish_station(false)
        }
    }

    fn finish_station(&mut self, accepted: bool) -> NextStep {
        let refused = self.requests.pop_front().filter(|_| !accepted);
        self.rejected.extend(refused.map(|request| request.station));
        self.any_accepted |= accepted;
        self.begin_station()
    }
}

/// Whether a station's codes can go in a command. Spaces, line ends and wildcards would change the
/// command's meaning.
fn is_safe_in_command(station: &StationId) -> bool {
    let mut letters = station.network.chars().chain(station.code.chars());
    !station.code.is_empty() && letters.all(|c| c.is_ascii_graphic() && !"*?".contains(c))
}

/// The instrument letters of the channel codes. Selecting by these alone brings a channel whose
/// band, component or location was renamed, and leaves out state-of-health streams. Empty, which
/// selects everything, if a code does not have SEED's three letters.
fn instruments(codes: &BTreeSet<&str>) -> BTreeSet<char> {
    let letters = codes.iter().map(|code| match *code.as_bytes() {
        [_, letter, _] if letter.is_ascii_alphanumeric() => Some(char::from(letter)),
        _ => None,
    });
    letters.collect::<Option<_>>().unwrap_or_default()
}
