//! fdsnws-dataselect, by bulk requests.

use std::io::{self, Read};
use std::ops::Range;

use aftermatch_core::{ChannelId, Segment, Time};
use aftermatch_formats::waveform::miniseed::{self, Payload, Scanner};

use super::client::{Client, format_time};
use super::error::{Cause, Error};

const SERVICE: &str = "dataselect";
const MAX_LINES: usize = 500;
/// The most data in one request, summed over its lines. It is about 10 MB at 100 Hz, which a slow
/// link can carry within the timeout.
const MAX_REQUEST_S: f64 = 12.0 * 3600.0;
/// A request this short is not split further, even if the service says that it is too large.
const SHORTEST_SPLIT_S: f64 = 10.0;
const MAX_REPLY_BYTES: u64 = 1 << 30;

type Window = (ChannelId, Range<Time>);

impl Client {
    /// Calls `on_record` with the decoded samples and raw bytes of each record as it arrives. Codes
    /// may hold `*` and `?`. Records may extend beyond a window, and may arrive twice where a
    /// request was split. Records delivered before an error are valid.
    pub fn waveforms(
        &self,
        windows: &[(ChannelId, Range<Time>)],
        on_record: &mut dyn FnMut(Segment, &[u8]),
    ) -> Result<(), Error> {
        let valid_windows = windows
            .iter()
            .filter(|window| request_line(window).is_some());
        let mut requests = vec![valid_windows.cloned().collect::<Vec<_>>()];
        while let Some(request) = requests.pop().filter(|request| !request.is_empty()) {
            let total_s: f64 = request.iter().map(|(_, span)| length_s(span)).sum();
            if request.len() <= MAX_LINES && total_s <= MAX_REQUEST_S {
                let can_split = request.len() > 1 || total_s > SHORTEST_SPLIT_S;
                match self.fetch(&request, on_record) {
                    Ok(()) => continue,
                    Err(cause) if cause.is_too_large() && can_split => {}
                    Err(cause) => return Err(self.error(SERVICE, cause)),
                }
            }
            requests.extend(split_request(request).into_iter().rev());
        }
        Ok(())
    }

    fn fetch(
        &self,
        request: &[Window],
        on_record: &mut dyn FnMut(Segment, &[u8]),
    ) -> Result<(), Cause> {
        let lines: String = request.iter().filter_map(request_line).collect();
        let Some(reply) = self.post(SERVICE, &lines)? else {
            return Ok(());
        };
        let mut reply = UntilError {
            reader: reply.take(MAX_REPLY_BYTES),
            error: None,
        };
        let mut any_record = false;
        let mut faults = 0;
        let mut last_fault = None;
        let scanned = Scanner::new(&mut reply, &mut Vec::new()).visit_all(|_, record| {
            any_record |= record.is_ok();
            last_fault = record.as_ref().err().cloned();
            match record.and_then(|record| Ok((record.decode()?, record.bytes))) {
                Ok((Payload::Samples(segment), bytes)) => on_record(segment, bytes),
                Ok(_) => {}
                Err(_) => faults += 1,
            }
        });
        reply
            .error
            .map_or(scanned, Err)
            .map_err(|error| self.transport_error(error))?;
        match last_fault {
            _ if reply.reader.limit() == 0 => return Err(Cause::TooLarge(MAX_REPLY_BYTES)),
            Some(fault) if !any_record || fault == miniseed::Error::Truncated => {
                return Err(Cause::Unusable(fault.to_string()));
            }
            _ if faults > 0 => {
                tracing::warn!("skipped {faults} corrupt records from the data centre")
            }
            _ => {}
        }
        Ok(())
    }
}

/// A reader that turns an I/O error into the end of input and keeps the error, so that the records
/// before it are still used.
struct UntilError<R> {
    reader: R,
    error: Option<io::Error>,
}

impl<R: Read> Read for UntilError<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.reader.read(buffer) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                self.error = Some(error);
                Ok(0)
            }
            read => read,
        }
    }
}

fn length_s(span: &Range<Time>) -> f64 {
    span.end.seconds_since(span.start)
}

/// One line of a bulk request. It is `None` for an invalid window, which would make the service
/// refuse the whole request.
fn request_line((id, span): &Window) -> Option<String> {
    let location = if id.location.is_empty() {
        "--"
    } else {
        &id.location
    };
    let codes = [&*id.station.network, &id.station.code, location, &id.code];
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "*?-_".contains(c);
    let (start, end) = (format_time(span.start), format_time(span.end));
    let fits = codes
        .iter()
        .all(|code| !code.is_empty() && code.chars().all(is_allowed));
    (fits && start < end).then(|| format!("{} {start} {end}\n", codes.join(" ")))
}

fn split_request(mut request: Vec<Window>) -> [Vec<Window>; 2] {
    if let [(id, span)] = &request[..] {
        let middle = span.start.plus_seconds(length_s(span) / 2.0);
        return [span.start..middle, middle..span.end].map(|half| vec![(id.clone(), half)]);
    }
    let second = request.split_off(request.len() / 2);
    [request, second]
}
