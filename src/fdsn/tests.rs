use std::io::Write;
use std::ops::Range;
use std::time::Duration;

use aftermatch_core::{ChannelId, Position, Segment, Time};
use aftermatch_formats::waveform::miniseed;

use super::mock::{Mock, MockChannel, MockEvent, Quirks};
use super::*;

/// On the antimeridian.
const CENTRE: Position = Position {
    latitude: -17.0,
    longitude: 179.95,
    depth_km: 0.0,
};

fn at(seconds: f64) -> Time {
    "2024-01-01".parse::<Time>().unwrap().plus_seconds(seconds)
}

fn service() -> (Mock, Client) {
    let mock = Mock::start();
    let client = Client::new(&mock.url(), Duration::from_secs(60));
    (mock, client)
}

/// A minute apart, and on alternate sides of the antimeridian.
fn event(number: usize) -> MockEvent {
    let time = at(60.0 * number as f64);
    MockEvent {
        id: format!("ev{number}"),
        time: time.to_string(),
        latitude: -17.0,
        longitude: [179.9, -179.9][number % 2],
        depth_km: 8.0,
        magnitude: 3.0,
        picks: vec![(
            "XX".into(),
            "A".into(),
            "Pg".into(),
            time.plus_seconds(2.0).to_string(),
        )],
    }
}

fn list(client: &Client) -> Result<Vec<AgencyEvent>, Error> {
    client.events(&EventQuery {
        start: at(0.0),
        end: None,
        centre: CENTRE,
        radius_km: 50.0,
        min_magnitude: Some(2.0),
        max_magnitude: None,
    })
}

fn ids(client: &Client) -> Vec<String> {
    list(client)
        .unwrap()
        .into_iter()
        .map(|it| it.event.id)
        .collect()
}

fn failure(client: &Client) -> String {
    list(client).unwrap_err().to_string()
}

#[test]
fn the_list_has_the_circle_and_the_magnitudes_and_marks_the_withdrawn() {
    let (mock, client) = service();
    assert_eq!(list(&client).unwrap(), []);
    let mut events: Vec<_> = (0..5).map(event).collect();
    events[2].magnitude = 1.0;
    // In a corner of the box.
    (events[3].latitude, events[3].longitude) = (-17.4, 179.55);
    events[4].depth_km = f64::INFINITY;
    mock.set_events(events);
    mock.withdraw("ev1");
    let listed = list(&client).unwrap();
    let listed: Vec<_> = listed
        .iter()
        .map(|it| (&*it.event.id, it.withdrawn))
        .collect();
    assert_eq!(listed, [("ev0", false), ("ev1", true)]);
}

#[test]
fn every_event_comes_once_however_the_service_limits_a_reply() {
    let (mock, client) = service();
    mock.set_events((0..250).map(event).collect());
    let all: Vec<_> = (0..250).map(|number| format!("ev{number}")).collect();
    for quirks in [
        Quirks {
            page: Some(100),
            ..Quirks::default()
        },
        Quirks {
            too_many: Some(90),
            minimal: true,
            ..Quirks::default()
        },
    ] {
        mock.set_quirks(quirks);
        assert_eq!(ids(&client), all);
    }
}

#[test]
fn one_event_has_its_picks_where_they_are_offered_under_either_form_of_id() {
    for (minimal, long_ids, picks) in [(false, false, 1), (true, false, 0), (false, true, 1)] {
        let (mock, client) = service();
        mock.set_events(vec![event(0), event(1)]);
        mock.set_quirks(Quirks {
            minimal,
            long_ids,
            ..Quirks::default()
        });
        let found = client.event(&ids(&client)[1]).unwrap().unwrap().event;
        assert_eq!(
            (&*found.id, found.time, found.picks.len()),
            ("ev1", at(60.0), picks)
        );
        assert_eq!(client.event("ev2").unwrap(), None);
    }
}

#[test]
fn a_deleted_event_is_none_but_a_wrong_address_or_an_outage_is_an_error() {
    let (mock, client) = service();
    mock.set_events(vec![event(0)]);
    for status in [204, 404, 409] {
        mock.script(status, &[], b"");
        assert_eq!(client.event("ev0").unwrap(), None);
    }
    let wrong_address = Client::new(&(mock.url() + "/elsewhere"), Duration::from_secs(60));
    assert!(
        wrong_address
            .event("ev0")
            .unwrap_err()
            .to_string()
            .contains("no such service")
    );
    mock.script(200, &[], b"<html><body>Sign in</body></html>");
    assert!(failure(&client).contains("`html` document"));
    mock.set_outage(true);
    let expected = "/: it answered 503 Service Unavailable: down for maintenance";
    assert_eq!(
        failure(&client),
        format!("fdsnws-event at {}{expected}", mock.url())
    );
}

#[test]
fn a_short_wait_is_slept_and_a_long_one_is_returned() {
    let (mock, client) = service();
    mock.set_events(vec![event(0)]);
    mock.script(429, &["Retry-After: 0"], b"");
    mock.script(503, &["Retry-After: Mon, 01 Jan 2024 00:00:00 GMT"], b"");
    assert_eq!(ids(&client), ["ev0"]);
    let dated = [
        "Retry-After: Mon, 01 Jan 2024 00:02:00 GMT",
        "Date: Mon, 01 Jan 2024 00:00:00 GMT",
    ];
    for headers in [&["Retry-After: 120"][..], &dated] {
        let asked = mock.requests().len();
        mock.script(429, headers, b"");
        assert_eq!(
            list(&client).unwrap_err().retry_after(),
            Some(Duration::from_secs(120))
        );
        assert_eq!(mock.requests().len(), asked + 1);
    }
}

#[test]
fn a_silent_service_times_out_and_a_password_is_never_repeated() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    let error = |url: String| failure(&Client::new(&url, Duration::from_millis(50)));
    assert!(
        error(format!("http://{address}/fdsnws/event/1/"))
            .ends_with("/: it gave no full reply in 0.05 s")
    );
    let refused = error(format!("http://me:hunter2@{address}"));
    assert!(refused.contains("a user or a password") && !refused.contains("hunter2"));
}

#[test]
fn a_compressed_reply_is_bounded_by_its_real_size() {
    let (mock, client) = service();
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    (0..65).for_each(|_| packer.write_all(&vec![b' '; 1 << 20]).unwrap());
    mock.script(200, &["Content-Encoding: gzip"], &packer.finish().unwrap());
    let error = client.stations(&CENTRE, 1.0, "*", at(0.0)).unwrap_err();
    assert!(error.to_string().contains("limit of 64 MiB"), "{error}");
}

#[test]
fn stations_are_found_on_both_sides_of_the_antimeridian() {
    let (mock, client) = service();
    let channels = [
        ("XX.A..HHZ", 179.9),
        ("XX.A..LHZ", 179.9),
        ("XX.B.00.HHZ", -179.9),
        ("XX.C..HHZ", 170.0),
    ];
    let channel = |(id, longitude): (&str, f64)| MockChannel {
        id: id.into(),
        latitude: -17.0,
        longitude,
        elevation_m: 10.0,
    };
    mock.set_stations(channels.map(channel).into());
    let sites = client.stations(&CENTRE, 50.0, "HH?,EH?", at(0.0)).unwrap();
    let found: Vec<_> = sites
        .into_iter()
        .map(|site| site.channel.unwrap().to_string())
        .collect();
    assert_eq!(found, ["XX.A..HHZ", "XX.B.00.HHZ"]);
}

fn trace(id: &str) -> Segment {
    Segment {
        channel: id.parse().unwrap(),
        start: at(0.0),
        rate_hz: 20.0,
        samples: (0..6000).map(|i| f64::from(i * i % 9973)).collect(),
    }
}

fn fetch(client: &Client, ids: &[&str]) -> (Vec<Segment>, Result<(), Error>) {
    let windows: Vec<(ChannelId, Range<Time>)> = ids
        .iter()
        .map(|id| (id.parse().unwrap(), at(0.0)..at(300.0)))
        .collect();
    let mut segments = Vec::new();
    let outcome = client.waveforms(&windows, &mut |segment, record| {
        assert_eq!(
            miniseed::Header::parse(record).unwrap().start,
            segment.start
        );
        segments.push(segment);
    });
    (Segment::join(segments, 1e-3), outcome)
}

#[test]
fn a_bulk_request_is_redirected_and_split_until_the_service_takes_it() {
    let (mock, client) = service();
    let (folder, traces) = (
        tempfile::tempdir().unwrap(),
        ["XX.A..HHN", "XX.A..HHZ", "XX.B.00.HHZ"].map(trace),
    );
    let records = traces
        .iter()
        .flat_map(|it| miniseed::encode(it, 512).unwrap().concat());
    std::fs::write(folder.path().join("all"), records.collect::<Vec<_>>()).unwrap();
    mock.set_waveforms(&folder);
    for too_many in [None, Some(12)] {
        mock.set_quirks(Quirks {
            too_many,
            ..Quirks::default()
        });
        mock.script(307, &["Location: /fdsnws/dataselect/1/query"], b"");
        let (segments, outcome) = fetch(
            &client,
            &["XX.A..HH?", "XX.B.*.HHZ", "XX.C..HHZ", "XX.NO SUCH..HHZ"],
        );
        outcome.unwrap();
        assert!(segments == traces);
        assert_eq!(mock.requests().len() == 2, too_many.is_none());
    }
    mock.set_quirks(Quirks {
        too_many: Some(0),
        ..Quirks::default()
    });
    assert!(
        fetch(&client, &["XX.A..HHZ"])
            .1
            .unwrap_err()
            .to_string()
            .contains("413")
    );
}

#[test]
fn a_reply_that_breaks_off_gives_its_whole_records_and_an_error() {
    let (mock, client) = service();
    let records = miniseed::encode(&trace("XX.A..HHZ"), 512).unwrap().concat();
    for (body, count, cause) in [
        (&records[..700], 1, "cut short"),
        (b"<html>Sign in</html>", 0, "not a miniSEED"),
    ] {
        mock.script(200, &[], body);
        let (segments, outcome) = fetch(&client, &["XX.A..HHZ"]);
        assert_eq!(segments.len(), count);
        assert!(outcome.unwrap_err().to_string().contains(cause));
    }
}
