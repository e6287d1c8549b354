//! A data centre on loopback with the three FDSN web services. It shares no code with the client,
//! and refuses what the specifications refuse.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use jiff::civil::{Date, DateTime};

const BOX: &str = "minlatitude maxlatitude minlongitude maxlongitude";

#[derive(Clone, Debug)]
pub struct MockEvent {
    pub id: String,
    pub time: String,
    pub latitude: f64,
    pub longitude: f64,
    pub depth_km: f64,
    pub magnitude: f64,
    /// Network, station, phase and time.
    pub picks: Vec<(String, String, String, String)>,
}

#[derive(Clone, Debug)]
pub struct MockChannel {
    /// `NET.STA.LOC.CHA`.
    pub id: String,
    pub latitude: f64,
    pub longitude: f64,
    pub elevation_m: f64,
}

/// The ways in which real services differ.
#[derive(Default)]
pub struct Quirks {
    /// Answers 413 to a request that matches more events or records.
    pub too_many: Option<usize>,
    /// Cuts every page to this many events.
    pub page: Option<usize>,
    /// Refuses `limit`, `offset` and `includearrivals`, which are optional.
    pub minimal: bool,
    /// Knows an event only by its whole `publicID`.
    pub long_ids: bool,
}

#[derive(Default)]
struct State {
    events: Vec<MockEvent>,
    withdrawn: Vec<String>,
    channels: Vec<MockChannel>,
    /// Records by network, station, location and channel code.
    records: BTreeMap<[String; 4], Vec<Record>>,
    quirks: Quirks,
    outage: bool,
    script: VecDeque<Reply>,
    log: Vec<String>,
}

/// The times of its first and last sample, and its bytes.
type Record = (RangeInclusive<f64>, Vec<u8>);
/// A status, further header lines, and a body.
type Reply = (u16, String, Vec<u8>);
type ErrorReply = (u16, String);

/// Stops listening when it is dropped.
pub struct Mock {
    address: SocketAddr,
    state: Option<Arc<Mutex<State>>>,
}

impl Mock {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (address, state) = (listener.local_addr().unwrap(), Arc::default());
        let alive = Arc::downgrade(&state);
        std::thread::spawn(move || {
            while let (Ok((socket, _)), Some(state)) = (listener.accept(), alive.upgrade()) {
                std::thread::spawn(move || serve_request(socket, &state));
            }
        });
        Self {
            address,
            state: Some(state),
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn set_events(&self, events: Vec<MockEvent>) {
        self.state().events = events;
    }

    /// The event stays listed, as `not existing`.
    pub fn withdraw(&self, id: &str) {
        self.state().withdrawn.push(id.to_owned());
    }

    pub fn set_stations(&self, channels: Vec<MockChannel>) {
        self.state().channels = channels;
    }

    /// Reads the files of big-endian miniSEED 2 in `folder`, at any depth.
    pub fn set_waveforms(&self, folder: impl AsRef<Path>) {
        let mut records = BTreeMap::<_, Vec<_>>::new();
        for entry in walkdir::WalkDir::new(folder).sort_by_file_name() {
            let bytes = std::fs::read(entry.unwrap().path()).unwrap_or_default();
            let mut rest = &bytes[..];
            while let Some((codes, span, record)) = first_record(rest) {
                records
                    .entry(codes)
                    .or_default()
                    .push((span, record.to_vec()));
                rest = &rest[record.len()..];
            }
        }
        self.state().records = records;
    }

    pub fn set_quirks(&self, quirks: Quirks) {
        self.state().quirks = quirks;
    }

    /// During an outage, every request is answered with 503.
    pub fn set_outage(&self, outage: bool) {
        self.state().outage = outage;
    }

    /// Queues a reply for the next request, whatever it asks. `headers` are like `Retry-After: 1`.
    pub fn script(&self, status: u16, headers: &[&str], body: &[u8]) {
        let headers = headers.iter().map(|line| format!("{line}\r\n")).collect();
        self.state()
            .script
            .push_back((status, headers, body.to_vec()));
    }

    /// Each request so far, as its method and target, with any body on the next lines.
    pub fn requests(&self) -> Vec<String> {
        self.state().log.clone()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.as_ref().unwrap().lock().unwrap()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.state = None;
        drop(TcpStream::connect(self.address));
    }
}

fn serve_request(mut socket: TcpStream, state: &Mutex<State>) -> io::Result<()> {
    let mut reader = BufReader::new(&socket);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let Some((request, _)) = head.first().and_then(|line| line.rsplit_once(' ')) else {
        return Ok(());
    };
    let length = |line: &String| {
        line.to_lowercase()
            .strip_prefix("content-length: ")?
            .parse()
            .ok()
    };
    let mut body = String::new();
    reader
        .take(head.iter().find_map(length).unwrap_or(0))
        .read_to_string(&mut body)?;

    let (status, headers, body) = state.lock().unwrap().reply(request, &body);
    let length = body.len();
    let head = format!(
        "HTTP/1.1 {status} -\r\n{headers}Content-Length: {length}\r\nConnection: close\r\n\r\n"
    );
    socket.write_all(&[head.into_bytes(), body].concat())
}

impl State {
    fn reply(&mut self, request: &str, body: &str) -> Reply {
        self.log
            .push(format!("{request}\n{body}").trim_end().to_owned());
        if let Some(reply) = self.script.pop_front() {
            return reply;
        }
        let (route, query) = request.split_once('?').unwrap_or((request, ""));
        let query = Query(
            url::form_urlencoded::parse(query.as_bytes())
                .into_owned()
                .collect(),
        );
        let answer = match route {
            _ if self.outage => Err((503, "down for maintenance".into())),
            "GET /fdsnws/event/1/query" => self.events(&query).map(String::into_bytes),
            "GET /fdsnws/station/1/query" => self.stations(&query).map(String::into_bytes),
            "POST /fdsnws/dataselect/1/query" => self.waveforms(body),
            _ if route.starts_with("GET /fdsnws/") && route.ends_with("/1/version") => {
                Ok(b"1.2.0".into())
            }
            _ => Err((404, "no such page".into())),
        };
        match answer {
            Ok(body) => (if body.is_empty() { 204 } else { 200 }, String::new(), body),
            Err((status, detail)) => {
                let text = format!(
                    "Error {status}: {detail}\n\nUsage details are available from /\n\nRequest:\n{request}\n"
                );
                (status, String::new(), text.into_bytes())
            }
        }
    }

    fn limit(&self, count: usize) -> Result<(), ErrorReply> {
        match self.quirks.too_many {
            Some(most) if count > most => Err((413, "too much data".into())),
            _ => Ok(()),
        }
    }

    fn events(&self, query: &Query) -> Result<String, ErrorReply> {
        let optional = if self.quirks.minimal {
            ""
        } else {
            "limit offset includearrivals"
        };
        query.allow(&format!(
            "{BOX} starttime endtime minmagnitude maxmagnitude orderby eventid {optional}"
        ))?;
        let times = query.range("starttime", "endtime", seconds)?;
        let magnitudes = query.range("minmagnitude", "maxmagnitude", number)?;
        let inside = query.region()?;
        let time = |event: &MockEvent| seconds(event.time.trim_end_matches('Z')).unwrap();
        let prefix = if self.quirks.long_ids {
            "smi:org.example/event/"
        } else {
            ""
        };
        let matches = |event: &&MockEvent| {
            times.contains(&time(event))
                && magnitudes.contains(&event.magnitude)
                && inside(event.latitude, event.longitude)
                && query
                    .get("eventid")
                    .is_none_or(|id| id == prefix.to_owned() + &event.id)
        };
        let mut events: Vec<_> = self.events.iter().filter(matches).collect();
        events.sort_by(|a, b| time(a).total_cmp(&time(b)));
        match query.get("orderby") {
            None | Some("time") => events.reverse(),
            Some("time-asc") => {}
            Some(_) => return Err((400, "bad orderby".into())),
        }
        let count = |name| query.parse(name, |text| text.parse().ok().filter(|&n: &usize| n > 0));
        events.drain(
            ..events
                .len()
                .min(count("offset")?.map_or(0, |first| first - 1)),
        );
        events.truncate(count("limit")?.unwrap_or(usize::MAX));
        events.truncate(self.quirks.page.unwrap_or(usize::MAX));
        self.limit(events.len())?;
        let with_picks = query.get("includearrivals") == Some("true");
        let xml = events
            .iter()
            .map(|it| quakeml(it, with_picks, self.withdrawn.contains(&it.id)));
        Ok(wrap(
            "<q:quakeml xmlns='http://quakeml.org/xmlns/bed/1.2' xmlns:q='http://quakeml.org/xmlns/quakeml/1.2'>\
             <eventParameters publicID='smi:org.example/list'>",
            xml.collect(),
            "</eventParameters></q:quakeml>",
        ))
    }

    fn stations(&self, query: &Query) -> Result<String, ErrorReply> {
        query.allow(&format!("{BOX} starttime endtime channel level"))?;
        query.range("starttime", "endtime", seconds)?;
        let (inside, patterns) = (query.region()?, query.get("channel").unwrap_or("*"));
        let mut stations = BTreeMap::new();
        for it in self
            .channels
            .iter()
            .filter(|it| inside(it.latitude, it.longitude))
        {
            let codes: Vec<_> = it.id.split('.').collect();
            let (location, code) = (codes[2], codes[3]);
            if !patterns
                .split(',')
                .any(|pattern| glob(pattern.as_bytes(), code.as_bytes()))
            {
                continue;
            }
            let place = format!(
                "<Latitude>{}</Latitude><Longitude>{}</Longitude><Elevation>{}</Elevation>",
                it.latitude, it.longitude, it.elevation_m
            );
            let xml = (stations.entry((codes[0], codes[1])))
                .or_insert(format!("{place}<Site><Name/></Site>"));
            if query.get("level") == Some("channel") {
                *xml += &format!(
                    "<Channel code='{code}' locationCode='{location}' startDate='2000-01-01T00:00:00Z'>\
                     {place}<Depth>0</Depth></Channel>"
                );
            }
        }
        let xml = stations.iter().map(|((network, code), xml)| {
            format!("<Network code='{network}'><Station code='{code}'>{xml}</Station></Network>\n")
        });
        Ok(wrap(
            "<FDSNStationXML xmlns='http://www.fdsn.org/xml/station/1' schemaVersion='1.1'>\
             <Source>mock</Source><Created>2000-01-01T00:00:00Z</Created>",
            xml.collect(),
            "</FDSNStationXML>",
        ))
    }

    fn waveforms(&self, body: &str) -> Result<Vec<u8>, ErrorReply> {
        let mut found: Vec<&[u8]> = Vec::new();
        for line in body.lines().chain(body.is_empty().then_some("")) {
            let bad = || (400, format!("bad selection: {line}"));
            let [network, station, location, code, start, end] =
                line.split(' ').collect::<Vec<_>>()[..]
            else {
                return Err(bad());
            };
            let times = seconds(start).zip(seconds(end));
            let (start, end) = times
                .filter(|(start, end)| start < end && !location.is_empty())
                .ok_or_else(bad)?;
            let patterns = [network, station, location.trim_matches('-'), code];
            for (codes, records) in &self.records {
                if patterns
                    .iter()
                    .zip(codes)
                    .all(|(pattern, code)| glob(pattern.as_bytes(), code.as_bytes()))
                {
                    let within = records
                        .iter()
                        .filter(|(span, _)| *span.start() <= end && *span.end() >= start);
                    found.extend(within.map(|(_, record)| &record[..]));
                }
            }
        }
        self.limit(found.len())?;
        Ok(found.concat())
    }
}

struct Query(BTreeMap<String, String>);

impl Query {
    fn allow(&self, names: &str) -> Result<(), ErrorReply> {
        let unknown = self
            .0
            .keys()
            .find(|key| !names.split(' ').any(|name| name == *key));
        unknown.map_or(Ok(()), |key| Err((400, format!("unknown parameter {key}"))))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    fn parse<T>(&self, name: &str, parse: fn(&str) -> Option<T>) -> Result<Option<T>, ErrorReply> {
        let parsed = self
            .get(name)
            .map(|text| parse(text).ok_or((400, format!("bad {name}"))));
        parsed.transpose()
    }

    fn range(
        &self,
        min: &str,
        max: &str,
        parse: fn(&str) -> Option<f64>,
    ) -> Result<RangeInclusive<f64>, ErrorReply> {
        let range = self.parse(min, parse)?.unwrap_or(f64::MIN)
            ..=self.parse(max, parse)?.unwrap_or(f64::MAX);
        Some(range)
            .filter(|range| !range.is_empty())
            .ok_or((400, format!("{min} exceeds {max}")))
    }

    fn region(&self) -> Result<impl Fn(f64, f64) -> bool, ErrorReply> {
        let latitudes = self.range("minlatitude", "maxlatitude", |text| {
            number(text).filter(|n| n.abs() <= 90.0)
        })?;
        let longitudes = self.range("minlongitude", "maxlongitude", |text| {
            number(text).filter(|n| n.abs() <= 180.0)
        })?;
        Ok(move |latitude, longitude| {
            latitudes.contains(&latitude) && longitudes.contains(&longitude)
        })
    }
}

/// Parses a number, in decimal notation only.
fn number(text: &str) -> Option<f64> {
    text.parse()
        .ok()
        .filter(|_| !text.contains(char::is_alphabetic))
}

/// Parses a time with no zone and at most six decimals into seconds since 1970.
fn seconds(text: &str) -> Option<f64> {
    let time: DateTime = text.parse().ok().filter(|_| text.len() <= 26)?;
    Some(
        time.duration_since(DateTime::constant(1970, 1, 1, 0, 0, 0, 0))
            .as_secs_f64(),
    )
}

fn glob(pattern: &[u8], text: &[u8]) -> bool {
    match (pattern, text) {
        ([b'*', rest @ ..], _) => (0..=text.len()).any(|skip| glob(rest, &text[skip..])),
        ([p, pattern @ ..], [t, text @ ..]) => (p == t || *p == b'?') && glob(pattern, text),
        _ => pattern.is_empty() && text.is_empty(),
    }
}

/// Wraps `items` in an XML document. Returns an empty string if there are none.
fn wrap(opening: &str, items: String, closing: &str) -> String {
    match items.is_empty() {
        true => items,
        false => format!("<?xml version='1.0' encoding='UTF-8'?>\n{opening}\n{items}{closing}\n"),
    }
}

fn quakeml(event: &MockEvent, with_picks: bool, withdrawn: bool) -> String {
    let MockEvent {
        id,
        time,
        latitude,
        longitude,
        magnitude,
        ..
    } = event;
    let (mut picks, mut arrivals) = (String::new(), String::new());
    for (n, (network, station, phase, time)) in
        event.picks.iter().enumerate().filter(|_| with_picks)
    {
        let pick = format!("smi:org.example/pick/{id}.{n}");
        picks += &format!(
            "<pick publicID='{pick}'><time><value>{time}</value></time>\
             <waveformID networkCode='{network}' stationCode='{station}'/></pick>"
        );
        arrivals += &format!(
            "<arrival publicID='{pick}.arrival'><pickID>{pick}</pickID><phase>{phase}</phase></arrival>"
        );
    }
    let kind = if withdrawn {
        "not existing"
    } else {
        "earthquake"
    };
    format!(
        "<event publicID='smi:org.example/event/{id}'><type>{kind}</type>{picks}\
         <origin publicID='smi:org.example/origin/{id}'><time><value>{time}</value></time>\
         <latitude><value>{latitude}</value></latitude><longitude><value>{longitude}</value></longitude>\
         <depth><value>{}</value></depth>{arrivals}</origin>\
         <magnitude publicID='smi:org.example/magnitude/{id}'><mag><value>{magnitude}</value></mag></magnitude>\
         </event>\n",
        event.depth_km * 1000.0
    )
}

/// The first record's codes, the times of its first and last sample, and its bytes.
fn first_record(bytes: &[u8]) -> Option<([String; 4], RangeInclusive<f64>, &[u8])> {
    let word = |at: usize| Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let mut blockette = usize::from(word(46).filter(|_| b"DRQM".contains(&bytes[6]))?);
    while word(blockette)? != 1000 {
        blockette = Some(word(blockette + 2)?.into()).filter(|&next| next > blockette)?;
    }
    let record = bytes.get(..1_usize.checked_shl((*bytes.get(blockette + 6)?).into())?)?;
    let codes = [18..20, 8..13, 13..15, 15..18]
        .map(|at| String::from_utf8_lossy(&bytes[at]).trim().to_owned());
    let new_year = seconds(&Date::new(word(20)?.cast_signed(), 1, 1).ok()?.to_string())?;
    let hours = (f64::from(word(22)?) - 1.0) * 24.0 + f64::from(bytes[24]);
    let start = new_year
        + hours * 3600.0
        + f64::from(bytes[25]) * 60.0
        + f64::from(bytes[26])
        + f64::from(word(28)?) / 1e4;
    let term = |word: u16| match f64::from(word.cast_signed()) {
        negative @ ..0.0 => -1.0 / negative,
        positive => positive,
    };
    let length_s = (f64::from(word(30)?) - 1.0) / (term(word(32)?) * term(word(34)?));
    Some((codes, start..=start + length_s, record))
}
