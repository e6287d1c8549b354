use aftermatch_core::{ChannelHealth, ChannelState, Status};
use serde_json::json;

use super::*;

fn ids(page: &Value) -> String {
    let events = page["events"].as_array().unwrap().iter();
    events.map(|event| event["id"].as_str().unwrap()).collect()
}

fn monitor(connected: bool, state: ChannelState) -> MonitorStatus {
    let latest = Some(Time::now().plus_seconds(-1000.0));
    MonitorStatus {
        shaking: Vec::new(),
        problems: Vec::new(),
        channels: vec![ChannelHealth {
            id: "XX.AAA..HHZ".parse().unwrap(),
            state,
            latest,
            near_miss: None,
            fault: None,
            records: 1,
            duplicates: 2,
            late: 3,
            rejected: 4,
            gaps: 5,
            flat_samples: 6,
            spike_samples: 7,
            clipped_samples: 8,
            clock_steps: 10,
        }],
        sources: vec![SourceStatus {
            server: "127.0.0.1:18000".to_owned(),
            connected,
            reconnects: 9,
            last_error: Some("connection refused".to_owned()),
            rejected_stations: vec!["XX.BBB".parse().unwrap()],
        }],
        data_time: latest,
    }
}

#[test]
fn pages_run_from_the_newest_event_and_ignore_later_arrivals() {
    let mut server = Server::start();
    server.commit((1..=4).map(event));
    let first = server.json("/api/v1/events?limit=2", 200);
    assert_eq!((ids(&first).as_str(), &first["seq"]), ("e4e3", &json!(4)));
    server.commit([event(5)]);
    let cursor = first["next"].as_str().unwrap();
    let last = server.json(&format!("/api/v1/events?limit=2&cursor={cursor}"), 200);
    assert_eq!((ids(&last).as_str(), &last["next"]), ("e2e1", &Value::Null));
    assert_eq!(server.json("/api/v1/events/e3", 200), json!(event(3)));
}

#[test]
fn each_filter_selects_by_its_own_field() {
    let mut server = Server::start();
    let other = Event {
        latitude: 50.0,
        longitude: -179.0,
        depth_km: 30.0,
        magnitude: Some(3.0),
        template: "a b'".to_owned(),
        status: Status::Preliminary,
        ..event(2)
    };
    server.commit([event(1), other]);
    for (query, expected) in [
        ("from=1970-01-01T00:00:02Z", "e2"),
        ("to=1970-01-01T00%3A00%3A02", "e1"),
        ("min_latitude=40", "e2"),
        ("max_latitude=40", "e1"),
        ("min_longitude=170&max_longitude=-170", "e2"),
        ("min_longitude=-170&max_longitude=170", "e1"),
        ("min_depth_km=10", "e2"),
        ("max_depth_km=10", "e1"),
        ("min_magnitude=3", "e2"),
        ("max_magnitude=2", "e1"),
        ("template=a%20b%27", "e2"),
        ("status=final", "e1"),
    ] {
        let page = server.json(&format!("/api/v1/events?{query}"), 200);
        assert_eq!(ids(&page), expected, "{query}");
    }
}

#[test]
fn an_operator_gives_and_withdraws_a_verdict() {
    let mut server = Server::with("token = 'do'");
    server.commit([event(1), event(2)]);
    let put = |id: &str, body: &str| {
        let line = format!("PUT /api/v1/events/{id}/verdict");
        server.send(&line, &[("Authorization", "Bearer do")], body)
    };
    let listed = |verdict| ids(&server.json(&format!("/api/v1/events?verdict={verdict}"), 200));
    let reply = put("e1", "\u{feff}{\"verdict\": \"rejected\"}");
    let rejected = server.json("/api/v1/events/e1", 200);
    assert_eq!(
        serde_json::from_str::<Value>(reply.body()).unwrap(),
        rejected
    );
    assert_eq!(
        [&rejected["verdict"], &rejected["revision"]],
        [&json!("rejected"), &json!(2)]
    );
    assert_eq!([listed("rejected"), listed("confirmed,none")], ["e1", "e2"]);
    for body in [
        "",
        "{}",
        r#"{"verdict": "maybe"}"#,
        r#"{"verdict": null, "why": 1}"#,
    ] {
        assert_eq!(put("e1", body).status(), 400, "{body}");
    }
    assert_eq!(put("e3", r#"{"verdict": null}"#).status(), 404);
    assert_eq!(put("e1", r#"{"verdict": null}"#).status(), 200);
    assert_eq!(listed("none"), "e2e1");
}

#[test]
fn a_bad_request_is_told_what_is_wrong() {
    let server = Server::start();
    for (path, status, words) in [
        ("/api/v1/events?minmag=1", 400, "min_magnitude"),
        ("/api/v1/events?limit=0", 400, "from 1 to 10000"),
        ("/api/v1/events?limit=10001", 400, "from 1 to 10000"),
        ("/api/v1/events?limit=1&limit=2", 400, "twice"),
        ("/api/v1/events?min_magnitude=NaN", 400, "not a number"),
        ("/api/v1/events?from=today", 400, "from: `today`"),
        ("/api/v1/events?status=done", 400, "preliminary"),
        ("/api/v1/events?cursor=x", 400, "earlier page"),
        ("/api/v1/events?min_latitude=2&max_latitude=1", 400, "swap"),
        ("/api/v1/events/%FF", 400, "UTF-8"),
        ("/api/v1/events/absent", 404, "`absent`"),
        ("/api/v1/families?limit=1", 400, "takes none"),
        ("/api/v1/stream?after=-1", 400, "after: `-1`"),
        ("/api/v1/stream", 400, "WebSocket"),
        ("/fdsnws/station/1/application.wadl", 404, "no such route"),
    ] {
        let reply = server.json(path, status);
        assert!(reply["error"].as_str().unwrap().contains(words), "{reply}");
    }
}

#[test]
fn a_monitor_is_ready_only_with_a_source_and_a_live_channel() {
    let server = Server::start();
    assert_eq!(server.json("/readyz", 200)["ready"], true);
    for (status, words) in [
        (MonitorStatus::default(), "starting"),
        (monitor(false, ChannelState::Live), "connection refused"),
        (monitor(true, ChannelState::Masked), "channels is live"),
    ] {
        server.service.set_monitor(status);
        let reply = server.json("/readyz", 503);
        assert!(reply["problems"].to_string().contains(words), "{reply}");
        server.json("/healthz", 200);
    }
    server
        .service
        .set_monitor(monitor(true, ChannelState::Live));
    assert_eq!(server.json("/readyz", 200)["problems"], json!([]));
}

#[test]
fn degraded_channels_are_named_to_readers_and_leave_the_monitor_ready() {
    let server = Server::with("read_token = 'look'");
    let mut status = monitor(true, ChannelState::Live);
    status.channels.push(ChannelHealth {
        id: "XX.CCC..HHZ".parse().unwrap(),
        state: ChannelState::Silent,
        ..status.channels[0].clone()
    });
    server.service.set_monitor(status);
    let reply = server.send("GET /readyz", &[("Authorization", "Bearer look")], "");
    let degraded = [
        "XX.BBB is rejected by 127.0.0.1:18000",
        "XX.CCC..HHZ is silent or late",
    ];
    let told: Value = serde_json::from_str(reply.body()).unwrap();
    assert_eq!(
        told,
        json!({"ready": true, "problems": [], "degraded": degraded})
    );
    assert_eq!(server.json("/readyz", 200)["degraded"], json!([]));
}

#[tokio::test(start_paused = true)]
async fn a_monitor_whose_data_stands_still_is_not_ready() {
    let (shown, mut status) = (Monitor::default(), monitor(true, ChannelState::Live));
    shown.set(status.clone());
    tokio::time::advance(Duration::from_secs(200)).await;
    shown.set(status.clone());
    assert_eq!(shown.get().unwrap().problems(), ["no new data for 200 s"]);
    status.data_time = Some(Time::now());
    shown.set(status);
    assert!(shown.get().unwrap().problems().is_empty());
}

#[test]
fn the_monitors_status_shows_in_channels_and_metrics() {
    let mut server = Server::start();
    assert_eq!(server.json("/api/v1/channels", 200)["monitor"], Value::Null);
    server
        .service
        .set_monitor(monitor(true, ChannelState::Live));
    server.publish([event(1), event(2)]);
    server.service.metrics().detection_latency_s.observe(0.22);

    let reply = server.json("/api/v1/channels", 200);
    assert_eq!(reply["channels"][0]["id"], "XX.AAA..HHZ");
    assert!(reply["channels"][0]["delay_s"].as_f64().unwrap() > 999.0);
    let rejected = &reply["monitor"]["sources"][0]["rejected_stations"];
    assert_eq!(*rejected, json!(["XX.BBB"]));
    for (series, value) in [
        (r#"event_changes_total{action="create"}"#, 2.0),
        (r#"event_changes_total{action="delete"}"#, 0.0),
        (r#"source_up{server="127.0.0.1:18000"}"#, 1.0),
        (r#"source_reconnects_total{server="127.0.0.1:18000"}"#, 9.0),
        (
            r#"channel_faults_total{channel="XX.AAA..HHZ",kind="gap"}"#,
            5.0,
        ),
        (r#"detection_latency_seconds_bucket{le="0.2"}"#, 0.0),
        (r#"detection_latency_seconds_bucket{le="0.25"}"#, 1.0),
        ("packet_delay_seconds_count", 0.0),
        (
            r#"channel_faults_total{channel="XX.AAA..HHZ",kind="clock_step"}"#,
            10.0,
        ),
        (r#"source_rejected_stations{server="127.0.0.1:18000"}"#, 1.0),
        ("ready", 1.0),
    ] {
        assert_eq!(server.metric(series), value, "{series}");
    }
}

#[test]
fn the_page_and_all_that_it_names_are_served_under_a_policy() {
    let server = Server::start();
    let policy = server.get("/").headers()["content-security-policy"].clone();
    assert!(policy.to_str().unwrap().starts_with("default-src 'none'"));
    let page = server.text("/");
    let assets: Vec<_> = page
        .split('"')
        .filter(|s| s.starts_with("assets/"))
        .collect();
    assert!(!assets.is_empty());
    for asset in assets {
        assert_eq!(server.get(&format!("/{asset}")).status(), 200, "{asset}");
    }
}

#[test]
fn a_taken_port_names_the_setting() {
    let server = Server::start();
    let listen = server.address;
    let second = Service::new(
        server.folder.path(),
        HttpSettings {
            listen,
            ..HttpSettings::default()
        },
    );
    let error = server.runtime.block_on(second.bind()).unwrap_err();
    assert!(error.to_string().contains("http.listen"), "{error}");
}

#[test]
fn families_are_listed_with_their_intervals() {
    let mut server = Server::start();
    let member = |(id, seconds): (&str, f64)| Event {
        repeater: Some(aftermatch_core::Repeater {
            family: "a".to_owned(),
            of: "a".to_owned(),
            evidence: aftermatch_core::Evidence::default(),
        }),
        ..Event::example(id, Time::from_nanos(0).plus_seconds(seconds))
    };
    server.commit([("b", 90.0), ("a", 0.0)].map(member));
    let family = &server.json("/api/v1/families", 200)["families"][0];
    assert_eq!(family["events"], serde_json::json!(["a", "b"]));
    assert_eq!(family["intervals_s"], serde_json::json!([90.0]));
}
