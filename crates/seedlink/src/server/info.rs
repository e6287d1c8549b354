//! Replies to HELLO and INFO.

use std::collections::{BTreeMap, BTreeSet};

use aftermatch_core::{ChannelId, StationId, Time};
use aftermatch_formats::waveform::miniseed;
use quick_xml::escape::escape;
use serde_json::json;

use super::ring::Ring;
use super::select::{glob, station_id, stream_id};
use crate::command::{V3_SEQUENCE_MASK, Version};
use crate::frame::{self, V3_RECORD_BYTES};

pub const SOFTWARE: &str = concat!(
    "SeedLink v4.0 (aftermatch/",
    env!("CARGO_PKG_VERSION"),
    ") :: SLPROTO:4.0 SLPROTO:3.1 CAP NSWILDCARD BATCH"
);
pub const ORGANIZATION: &str = "aftermatch replay";

const V3_CAPABILITIES: [&str; 7] = [
    "dialup",
    "multistation",
    "window-extraction",
    "info:id",
    "info:capabilities",
    "info:stations",
    "info:streams",
];

/// The format and time span of a channel's packets in the ring.
struct BufferedStream {
    format: [u8; 2],
    start: Time,
    end: Time,
}

/// Channels without packets are listed too, so that a client can choose before the replay starts.
type Listing<'a> = BTreeMap<&'a StationId, Vec<(&'a ChannelId, Option<BufferedStream>)>>;

/// Answers `INFO item [stations [streams]]`.
pub fn reply(
    version: Version,
    arguments: &[&str],
    channels: &BTreeSet<ChannelId>,
    ring: &Ring,
    out: &mut Vec<u8>,
) {
    let item = arguments.first().unwrap_or(&"").to_ascii_uppercase();
    let [stations, streams] = [1, 2].map(|i| arguments.get(i).unwrap_or(&"*"));
    let mut buffered = BTreeMap::new();
    if item == "STREAMS" {
        buffered = buffered_streams(ring);
    }
    let mut listing = Listing::new();
    if item == "STATIONS" || item == "STREAMS" {
        for channel in channels {
            if glob(stations, &station_id(&channel.station)) && glob(streams, &stream_id(channel)) {
                let listed = listing.entry(&channel.station).or_default();
                listed.extend((item == "STREAMS").then(|| (channel, buffered.remove(channel))));
            }
        }
    }
    match version {
        Version::V3 => reply_in_xml(&item, &listing, ring, out),
        Version::V4 => reply_in_json(&item, &listing, ring, out),
    }
}

fn buffered_streams(ring: &Ring) -> BTreeMap<&ChannelId, BufferedStream> {
    let mut buffered_streams = BTreeMap::new();
    for packet in ring.packets().filter(|p| p.only_for != Some(Version::V3)) {
        let header = &packet.record.header;
        let (format, start, end) = (packet.format(), header.start, header.end());
        let buffered = buffered_streams.entry(&header.channel);
        buffered
            .or_insert(BufferedStream { format, start, end })
            .end = end;
    }
    buffered_streams
}

fn reply_in_xml(item: &str, listing: &Listing, ring: &Ring, out: &mut Vec<u8>) {
    let mut xml = format!(
        r#"<?xml version="1.0"?><seedlink software="{SOFTWARE}" organization="{ORGANIZATION}">"#
    );
    if item == "CAPABILITIES" {
        xml.extend(V3_CAPABILITIES.map(|name| format!(r#"<capability name="{name}"/>"#)));
    }
    let [begin, end] = [ring.oldest(), ring.next() - 1].map(|number| number & V3_SEQUENCE_MASK);
    for (station, streams) in listing {
        xml += &format!(
            r#"<station name="{}" network="{}" description="" begin_seq="{begin:06X}" end_seq="{end:06X}">"#,
            escape(&station.code),
            escape(&station.network),
        );
        for (channel, buffered) in streams {
            let (location, code) = (escape(&channel.location), escape(&channel.code));
            xml += &format!(r#"<stream location="{location}" seedname="{code}""#);
            if let Some(BufferedStream { format, start, end }) = buffered {
                let kind = char::from(format[1]);
                xml += &format!(r#" type="{kind}" begin_time="{start}" end_time="{end}""#);
            }
            xml += "/>";
        }
        xml += "</station>";
    }
    xml += "</seedlink>";
    let known = matches!(item, "ID" | "CAPABILITIES" | "STATIONS" | "STREAMS");
    let channel = ChannelId::new("XX", "INFO", "", if known { "INF" } else { "ERR" });
    let records = miniseed::encode_text(&channel, Time::now(), &xml, V3_RECORD_BYTES)
        .expect("these codes and this size suit miniSEED 2");
    for (index, record) in records.iter().enumerate() {
        frame::write_v3_info(out, index + 1 < records.len(), record);
    }
}

fn reply_in_json(item: &str, listing: &Listing, ring: &Ring, out: &mut Vec<u8>) {
    let mut reply = json!({"software": SOFTWARE, "organization": ORGANIZATION});
    let mut format = *b"JI";
    match item {
        "ID" => {}
        "CAPABILITIES" => reply["capability"] = json!(["SLPROTO:4.0", "SLPROTO:3.1", "TIME"]),
        "FORMATS" | "STATIONS" | "STREAMS" => {
            let kinds = json!({"D": "data", "L": "log"});
            let about = json!({"mimetype": "application/vnd.fdsn.mseed", "subformat": kinds});
            reply["format"] = json!({"2": about, "3": about});
            reply["filter"] = json!({"native": "as recorded"});
            let stations = listing.iter().map(|(station, streams)| {
                let mut entry = json!({
                    "id": station_id(station),
                    "description": "",
                    "start_seq": ring.oldest(),
                    "end_seq": ring.next(),
                });
                if !streams.is_empty() {
                    entry["stream"] = streams.iter().map(stream_in_json).collect();
                }
                entry
            });
            if item != "FORMATS" {
                reply["station"] = stations.collect();
            }
        }
        _ => {
            format = *b"JE";
            let message = "ask for ID, CAPABILITIES, FORMATS, STATIONS or STREAMS";
            reply["error"] = json!({"code": "ARGUMENTS", "message": message});
        }
    }
    frame::write_v4(out, format, 0, "", reply.to_string().as_bytes());
}

fn stream_in_json((channel, buffered): &(&ChannelId, Option<BufferedStream>)) -> serde_json::Value {
    match buffered {
        None => json!({"id": stream_id(channel)}),
        Some(BufferedStream { format, start, end }) => json!({
            "id": stream_id(channel),
            "format": char::from(format[0]),
            "subformat": char::from(format[1]),
            "start_time": start,
            "end_time": end,
        }),
    }
}
