//! fdsnws, the feeds and OpenAPI. `tests/interop/test_fdsn.py` tries the first with ObsPy.

use std::collections::BTreeSet;

use aftermatch_core::Review;
use serde_json::json;

use super::*;

const QUERY: &str = "/fdsnws/event/1/query";

/// Events `e1` to `e3`, of which the last is rejected.
fn three() -> Server {
    let mut server = Server::with("author = 'A&B'");
    let second = Event {
        latitude: 50.0,
        longitude: -179.0,
        depth_km: 30.0,
        magnitude: Some(3.0),
        event_type: Some("quarry blast".to_owned()),
        catalog_id: Some("listed".to_owned()),
        ..event(2)
    };
    let third = Event {
        magnitude: None,
        ..event(3)
    };
    server.commit([event(1), second, third]);
    let rejected = Some(Review::Rejected);
    server.store.set_verdict("e3", rejected).unwrap();
    server
}

fn listed(server: &Server, query: &str) -> String {
    let reply = server.get(&format!("{QUERY}?format=text&{query}"));
    let status = if reply.body().is_empty() { 204 } else { 200 };
    assert_eq!(reply.status(), status, "{query}: {}", reply.body());
    let rows = reply.body().lines().skip(1);
    rows.map(|row| row.split('|').next().unwrap()).collect()
}

#[test]
fn each_fdsn_parameter_selects_as_the_specification_says() {
    let mut server = three();
    let before = Time::now().plus_seconds(1e-6);
    server.commit([event(1)]);
    for (query, expected) in [
        ("", "e3e2e1"),
        (
            "start=1970-01-01T00:00:02&endtime=1970-01-01T00:00:02.000000",
            "e2",
        ),
        ("starttime=1970-01-02", ""),
        ("minlat=50&maxlatitude=50", "e2"),
        ("minlon=170&maxlon=-170", "e2"),
        ("lat=50&lon=179&maxradius=1.3", "e2"),
        ("lat=50&lon=179&minradius=1.3", "e3e1"),
        ("mindepth=10&maxdepth=9999", "e2"),
        ("maxmag=2&magtype=mrel", "e1"),
        ("eventtype=Quarry+Blast,not%20existing", "e3e2"),
        ("eventtype=unknown", "e1"),
        ("eventid=e1", "e1"),
        ("eventid=listed", "e2"),
        ("eventid=absent", ""),
        ("orderby=time-asc&offset=2&limit=1", "e2"),
        ("offset=4294967295", ""),
        ("orderby=magnitude", "e2e1e3"),
        ("orderby=magnitude-asc", "e1e2e3"),
        ("catalog=A%26B&contributor=A%26B&limit=99999", "e3e2e1"),
        ("contributor=other", ""),
        (&format!("updatedafter={before}"), "e1"),
    ] {
        assert_eq!(listed(&server, query), expected, "{query}");
    }
    let row = "e2|1970-01-01T00:00:02.000000|50|-179|30|A&B|A&B|A&B|e2|Mrel|3|A&B|\
               50.000N 179.000W|quarry blast";
    let text = server.text(&format!("{QUERY}?format=text&eventid=e2"));
    assert_eq!(text.lines().nth(1), Some(row));
    assert!(
        server
            .text("/fdsnws/event/1/catalogs")
            .contains("<Catalog>A&amp;B<")
    );
}

#[test]
fn fdsn_errors_are_plain_text_in_the_set_form() {
    let mut server = Server::start();
    let bare = |number| Event {
        picks: Vec::new(),
        ..event(number)
    };
    server.commit((1..=2001).map(bare));
    for (query, status, words) in [
        ("minmag=big", 400, "minmagnitude: `big`"),
        ("minmag=1&minmagnitude=2", 400, "twice"),
        ("orderby=depth", 400, "time, time-asc"),
        ("minradius=2&maxradius=1", 400, "swap"),
        ("offset=0", 400, "from 1"),
        ("min_magnitude=1", 400, "not a parameter"),
        ("minmag=9&nodata=404", 404, "no event"),
        ("includearrivals=TRUE", 413, "more than 2000"),
        ("includearrivals=true&limit=2001", 413, "more than 2000"),
    ] {
        let reply = server.get(&format!("{QUERY}?{query}"));
        let text = reply.body();
        assert_eq!(reply.status(), status, "{query}");
        assert!(text.starts_with(&format!("Error {status}: ")), "{text}");
        assert!(
            text.contains(words) && text.ends_with("Version:\n1.2.0\n"),
            "{text}"
        );
    }
    assert_eq!(listed(&server, "includearrivals=true&offset=2001"), "e1");
}

#[test]
fn a_feed_has_the_recent_events_of_its_size_that_are_not_rejected() {
    let mut server = Server::with("public_url = 'https://monitor.example/quakes/'");
    let now = Time::now();
    let aged = |(id, hours, magnitude): (&str, f64, f64)| Event {
        magnitude: Some(magnitude),
        depth_km: hours,
        ..Event::example(id, now.plus_seconds(-3600.0 * hours))
    };
    let ages = [
        ("a/b", 0.5, 2.5),
        ("c", 2.0, 1.0),
        ("d", 3.0, 3.0),
        ("e", 25.0, 3.0),
    ];
    server.commit(ages.map(aged));
    server
        .store
        .set_verdict("d", Some(Review::Rejected))
        .unwrap();
    let feed = |name| server.json(&format!("/feeds/summary/{name}.geojson"), 200);
    for (name, expected) in [
        ("all_hour", "a/b"),
        ("all_day", "a/bc"),
        ("2.5_week", "a/be"),
        ("9_month", ""),
    ] {
        let features = feed(name)["features"].as_array().unwrap().clone();
        let ids: String = features
            .iter()
            .map(|it| it["id"].as_str().unwrap())
            .collect();
        assert_eq!(ids, expected, "{name}");
    }
    let day = feed("all_day");
    assert_eq!(day["bbox"], json!([140.25, 37.5, 0.5, 140.25, 37.5, 2.0]));
    assert_eq!(day["metadata"]["count"], 2);
    let properties = &day["features"][0]["properties"];
    assert_eq!(properties["title"], "M 2.5 - 37.500N 140.250E");
    assert_eq!(properties["time"], now.millis() - 1_800_000);
    assert!(properties["updated"].as_i64().unwrap() >= now.millis());
    let detail = properties["detail"].as_str().unwrap();
    let detail = detail
        .strip_prefix("https://monitor.example/quakes")
        .unwrap();
    assert_eq!(server.json(detail, 200), day["features"][0]);
    for path in [
        "detail/d.geojson",
        "summary/NaN_day.geojson",
        "summary/all_year.geojson",
    ] {
        server.json(&format!("/feeds/{path}"), 404);
    }
}

#[test]
fn openapi_names_what_each_route_takes_and_defines_what_it_refers_to() {
    let server = three();
    let text = server.text("/api/v1/openapi.json");
    let document: Value = serde_json::from_str(&text).unwrap();
    let references = text.split("\"$ref\":\"#").skip(1);
    for pointer in references.map(|rest| rest.split('"').next().unwrap()) {
        assert!(document.pointer(pointer).is_some(), "{pointer}");
    }
    let fields = &document["components"]["schemas"]["Event"]["properties"];
    let event = server.json("/api/v1/events/e3", 200);
    assert!(
        event
            .as_object()
            .unwrap()
            .keys()
            .all(|key| fields[key].is_object())
    );

    let paths = &document["paths"];
    assert!(paths["/api/v1/events/{id}/verdict"]["put"]["security"].is_array());
    for path in ["/api/v1/events", "/api/v1/stream", QUERY] {
        let refusal = server.text(&format!("{path}?unheard=1"));
        let taken = refusal
            .split_once("takes ")
            .unwrap()
            .1
            .split(['"', '\n'])
            .next();
        let taken: BTreeSet<_> = taken.unwrap().split(", ").collect();
        let described = paths[path]["get"]["parameters"].as_array().unwrap().iter();
        let described = described.map(|parameter| parameter["name"].as_str().unwrap());
        assert_eq!(described.collect::<BTreeSet<_>>(), taken, "{path}");
    }
}
