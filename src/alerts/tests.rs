//! The rules over a real store, and delivery over loopback. `tests/interop/test_alerts.py` has the
//! whole path, with signatures and a crash.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use Kind::*;
use aftermatch_core::Action::{Create, Delete, Update};
use aftermatch_core::{Action, Change, Evidence, Method, Repeater, Review, Status};
use prometheus::Opts;
use tempfile::TempDir;

use super::*;
use crate::store::outbox::DeliveryState;

const FELT: &str = "rules.felt = { on = 'magnitude', min_magnitude = 3 }";

struct Fixture {
    folder: TempDir,
    settings: AlertSettings,
    store: Store,
    alerts: Alerts,
    seen: usize,
}

fn open(folder: &Path, settings: &AlertSettings) -> Alerts {
    let options = || Opts::new("name", "help");
    let metrics = AlertMetrics {
        raised: IntCounterVec::new(options(), &["type"]).unwrap(),
        attempts: IntCounterVec::new(options(), &["webhook", "outcome"]).unwrap(),
        pending: IntGaugeVec::new(options(), &["webhook"]).unwrap(),
    };
    let sender = Sender {
        author: "us".to_owned(),
        base: Some("https://monitor.example".to_owned()),
    };
    let webhooks = settings.open_webhooks().unwrap();
    Alerts::open(folder, settings.clone(), webhooks, sender, metrics).unwrap()
}

impl Fixture {
    fn new(settings: &str) -> Self {
        let (folder, settings) = (TempDir::new().unwrap(), parse(settings).unwrap());
        Self {
            store: Store::open(&folder).unwrap(),
            alerts: open(folder.path(), &settings),
            folder,
            settings,
            seen: 0,
        }
    }

    fn restart(&mut self) {
        self.alerts = open(self.folder.path(), &self.settings);
    }

    /// The kinds of alert that a change raises.
    fn alerts_after(&mut self, action: Action, event: &Event) -> Vec<Kind> {
        commit(&mut self.store, action, event);
        self.step(&[], 0.0)
    }

    fn step(&mut self, problems: &[String], now_s: f64) -> Vec<Kind> {
        self.alerts.watcher.step(problems, at(now_s)).unwrap();
        let new = self.raised().split_off(self.seen);
        self.seen += new.len();
        new.iter().map(|alert| alert.kind).collect()
    }

    fn raised(&self) -> Vec<Alert> {
        let alerts = self.store.alerts(999).unwrap().into_iter();
        alerts.map(|(alert, _)| alert).collect()
    }

    /// The times, of those given, at which a new event raises an alert.
    fn alerted(&mut self, times_s: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let times_s = times_s.into_iter();
        times_s
            .filter(|&s| !self.alerts_after(Create, &quake(s, 1.0)).is_empty())
            .collect()
    }
}

fn parse(text: &str) -> Result<AlertSettings, String> {
    let settings: AlertSettings = toml::from_str(text).map_err(|it| it.message().to_owned())?;
    settings.validate().map_err(|error| error.to_string())?;
    settings
        .open_webhooks()
        .map_err(|error| error.to_string())?;
    Ok(settings)
}

fn commit(store: &mut Store, action: Action, event: &Event) {
    let (event, waveforms) = (event.clone(), Vec::new());
    store
        .commit(
            &[Change {
                action,
                event,
                waveforms,
            }],
            None,
        )
        .unwrap();
}

fn at(seconds: f64) -> Time {
    Time::from_nanos(0).plus_seconds(seconds)
}

fn quake(seconds: u32, magnitude: f64) -> Event {
    Event {
        magnitude: Some(magnitude),
        ..Event::example(&format!("e{seconds}"), at(seconds.into()))
    }
}

#[test]
fn an_event_alerts_once_and_again_only_when_much_revised_or_gone() {
    let mut fixture = Fixture::new(FELT);
    assert_eq!(fixture.alerts_after(Create, &quake(1, 2.9)), []);
    assert_eq!(fixture.alerts_after(Update, &quake(1, 3.1)), [Magnitude]);
    fixture.restart();
    assert_eq!(fixture.alerts_after(Update, &quake(1, 3.5)), []);
    assert_eq!(fixture.alerts_after(Update, &quake(1, 3.6)), [Revised]);
    let moved = Event {
        depth_km: 19.0,
        ..quake(1, 3.6)
    };
    assert_eq!(fixture.alerts_after(Update, &moved), [Revised]);
    assert_eq!(fixture.alerts_after(Delete, &moved), [Retracted]);
    let [first, rest @ ..] = &fixture.raised()[..] else {
        panic!()
    };
    assert!(
        rest.iter()
            .all(|it| it.follows.as_ref() == Some(&first.id) && it.id != first.id)
    );
    let text =
        "M 3.1 earthquake at 1970-01-01 00:00:01 UTC, 37.500N 140.250E, 8.0 km deep (e1, final)";
    assert_eq!(first.text, text);

    assert_eq!(fixture.alerts_after(Create, &quake(2, 3.0)), [Magnitude]);
    fixture
        .store
        .set_verdict("e2", Some(Review::Rejected))
        .unwrap();
    assert_eq!(fixture.step(&[], 0.0), [Retracted]);
    assert_eq!(fixture.alerts_after(Update, &quake(2, 5.0)), []);
}

#[test]
fn a_rule_keeps_to_its_region_and_may_wait_for_final_events() {
    let mut fixture = Fixture::new(
        "[rules.near]\non = 'magnitude'\nmin_magnitude = 3\nfinal_only = true\n\
         latitude = 37.5\nlongitude = 179.95\nradius_km = 10",
    );
    let across = |longitude, status| Event {
        longitude,
        status,
        ..quake(1, 3.0)
    };
    assert_eq!(
        fixture.alerts_after(Create, &across(-179.95, Status::Preliminary)),
        []
    );
    assert_eq!(
        fixture.alerts_after(Update, &across(-179.9, Status::Final)),
        []
    );
    assert_eq!(
        fixture.alerts_after(Update, &across(-179.95, Status::Final)),
        [Magnitude]
    );
}

#[test]
fn a_cool_down_holds_back_all_but_a_larger_event() {
    let mut fixture =
        Fixture::new("rules.felt = { on = 'magnitude', min_magnitude = 3, cooldown_s = 60 }");
    for (seconds, magnitude, alerts) in [
        (0, 4.0, 1),
        (10, 4.0, 0),
        (20, 6.0, 1),
        (79, 5.0, 0),
        (80, 3.0, 1),
    ] {
        assert_eq!(
            fixture
                .alerts_after(Create, &quake(seconds, magnitude))
                .len(),
            alerts,
            "{seconds}"
        );
    }
    assert_eq!(fixture.alerts_after(Update, &quake(10, 4.0)), []);
}

#[test]
fn a_crash_loses_no_alert_and_scanned_or_old_events_raise_none() {
    let mut fixture = Fixture::new(FELT);
    commit(&mut fixture.store, Create, &quake(1, 3.0));
    let mut scan = Store::open(&fixture.folder).unwrap();
    scan.mute_alerts().unwrap();
    commit(&mut scan, Create, &quake(2, 3.0));
    fixture.restart();
    assert_eq!(fixture.step(&[], 0.0), [Magnitude]);
    assert_eq!(fixture.raised()[0].event.as_ref().unwrap().id, "e1");
    assert_eq!(fixture.alerts_after(Update, &quake(2, 4.0)), []);
    assert_eq!(
        fixture.alerts_after(
            Create,
            &Event {
                backfilled: true,
                ..quake(3, 3.0)
            }
        ),
        []
    );

    let listed = |id: &str, age_s: f64| Event {
        id: id.to_owned(),
        catalog_id: Some(id.to_owned()),
        method: Method::Catalog,
        time: Time::now().plus_seconds(-age_s),
        ..quake(0, 3.0)
    };
    assert_eq!(fixture.alerts_after(Create, &listed("old", 7200.0)), []);
    let new = listed("new", 300.0);
    assert_eq!(fixture.alerts_after(Create, &new), [Magnitude]);
    // Our own detection takes its place.
    commit(&mut fixture.store, Delete, &new);
    let ours = Event {
        id: "ours".to_owned(),
        method: Method::Weak,
        ..new
    };
    assert_eq!(fixture.alerts_after(Create, &ours), []);
}

#[test]
fn a_swarm_alerts_once_and_again_only_after_a_calm() {
    let mut fixture = Fixture::new("rules.swarm = { on = 'rate', count = 4, window_s = 60 }");
    assert_eq!(fixture.alerted([0, 30, 60, 70, 80]), [80]);
    // The rate hovers about the threshold for much longer than the cool-down.
    assert_eq!(
        fixture.alerted([100, 125, 150, 155, 160, 200, 205, 210]),
        [0; 0]
    );
    assert_eq!(fixture.alerted([500, 501, 502, 503, 504]), [503]);
}

#[test]
fn a_rate_with_a_factor_alerts_only_when_it_rises() {
    let mut fixture = Fixture::new(
        "rules.rising = { on = 'rate', count = 3, window_s = 10, factor = 2, background_s = 40 }",
    );
    // The sequence's start is a rise too.
    assert_eq!(fixture.alerted((0..100).step_by(2)), [4]);
    assert_eq!(fixture.alerted(100..120), [109]);
    assert!(
        fixture.raised()[1]
            .text
            .starts_with("10 events in 10 s, against a mean of 5.0 over the 40 s")
    );
}

#[test]
fn of_a_new_family_only_the_later_event_alerts() {
    let mut fixture = Fixture::new("rules.creep = { on = 'repeater' }");
    assert_eq!(fixture.alerted([1, 2]), [0; 0]);
    let member = |seconds, of: &str| Event {
        repeater: Some(Repeater {
            family: "e1".to_owned(),
            of: of.to_owned(),
            evidence: Evidence::default(),
        }),
        ..quake(seconds, 1.0)
    };
    assert_eq!(fixture.alerts_after(Update, &member(1, "e2")), []);
    assert_eq!(
        fixture.alerts_after(Update, &member(2, "e1")),
        [Kind::Repeater]
    );
    assert_eq!(fixture.alerts_after(Update, &member(2, "e1")), []);
}

#[test]
fn lasting_blindness_alerts_once_and_so_does_the_recovery() {
    let mut fixture = Fixture::new("rules.blind = { on = 'blind', after_s = 60 }");
    let down = ["the link is down".to_owned()];
    for (problems, now_s) in [(&down[..], 0.0), (&[], 50.0), (&down, 55.0), (&down, 114.0)] {
        assert_eq!(fixture.step(problems, now_s), []);
    }
    assert_eq!(fixture.step(&down, 115.0), [Blind]);
    assert!(fixture.raised()[0].text.ends_with("60 s: the link is down"));
    fixture.restart();
    assert_eq!(
        [fixture.step(&down, 120.0), fixture.step(&down, 200.0)],
        [[], []]
    );
    assert_eq!(fixture.step(&[], 210.0), [Recovered]);
    assert_eq!(
        [fixture.step(&down, 220.0), fixture.step(&down, 714.0)],
        [[], []]
    );
    assert_eq!(fixture.step(&down, 715.0), [Blind]);
}

/// Answers a request with each of `replies`, and gives their bodies.
fn receiver(replies: &'static [&str]) -> (String, thread::JoinHandle<Vec<String>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/hunter2", listener.local_addr().unwrap());
    let answer = move |reply| {
        let mut socket = BufReader::new(listener.accept().unwrap().0);
        let head = (&mut socket).lines().map(Result::unwrap);
        let head = head.take_while(|line| !line.is_empty());
        let lengths =
            head.filter_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok());
        let mut body = vec![0; lengths.sum()];
        socket.read_exact(&mut body).unwrap();
        let reply = format!("HTTP/1.1 {reply}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n");
        socket.get_mut().write_all(reply.as_bytes()).unwrap();
        String::from_utf8(body).unwrap()
    };
    (
        url,
        thread::spawn(move || replies.iter().map(answer).collect()),
    )
}

#[test]
fn delivery_backs_off_keeps_order_and_gives_up_only_on_refused_content() {
    let (url, bodies) = receiver(&[
        "500 Oops",
        "429 Slow\r\nretry-after: 30",
        "302 Found\r\nlocation: /",
        "200 OK",
        "400 No",
        "400 No",
        "400 No",
        "400 No",
        "400 No",
        "204 Fine",
    ]);
    let mut fixture = Fixture::new(&format!(
        "webhooks.chat = {{ url = '{url}', format = 'slack' }}\nwebhooks.other.url = '{url}'\n\
         rules.felt = {{ on = 'magnitude', min_magnitude = 3, webhooks = ['chat'] }}"
    ));
    for seconds in 1..=3 {
        let event_type = Some("<!channel>".to_owned());
        fixture.alerts_after(
            Create,
            &Event {
                event_type,
                ..quake(seconds, 3.0)
            },
        );
    }
    let waits = [(); 11].map(|()| fixture.alerts.webhook_senders[0].step().unwrap().as_secs());
    assert_eq!(waits, [1, 30, 4, 0, 1, 2, 4, 8, 0, 0, 0]);
    let bodies = bodies.join().unwrap();
    assert!(bodies[0].starts_with(r#"{"text":"[us felt] M 3.0 &lt;!channel&gt; at"#));
    assert!(bodies[3] == bodies[0] && bodies[9].ends_with(r#"e3|Open>"}"#));
    let deliveries = fixture
        .store
        .alerts(9)
        .unwrap()
        .into_iter()
        .flat_map(|it| it.1);
    let outcomes: Vec<_> = deliveries.map(|it| (it.state, it.attempts)).collect();
    use DeliveryState::{Delivered, Refused};
    assert_eq!(outcomes, [(Delivered, 4), (Refused, 5), (Delivered, 1)]);
}

#[test]
fn bad_settings_name_their_key_and_show_no_secret() {
    for (text, words) in [
        (
            "rules.a = { on = 'magnitude' }",
            "rules.a.min_magnitude is not set",
        ),
        (
            "rules.a = { on = 'rate', windows_s = 1 }",
            "unknown key `windows_s`",
        ),
        ("rules.a = { on = 'rate', count = 1 }", "rules.a.count is 1"),
        (
            "rules.a = { on = 'rate', window_s = nan }",
            "window_s is NaN",
        ),
        ("rules.a = { on = 'rate', radius_km = 5 }", "go together"),
        (
            "rules.a = { on = 'blind', count = 5 }",
            "count means nothing",
        ),
        (
            "rules.a = { on = 'blind', webhooks = ['b'] }",
            "no [alerts.webhooks.b]",
        ),
        ("rules.a = { on = 'rate', count = 'x' }", "in `count`"),
        (
            "webhooks.url = 'https://a.example/hunter2'",
            "a named table",
        ),
        (
            "webhooks.a.url = 'a.example/hunter2'",
            "webhooks.a.url is not an address",
        ),
    ] {
        let error = parse(text).unwrap_err();
        assert!(
            error.contains(words) && !error.contains("hunter2"),
            "{error}"
        );
    }
}

#[test]
fn a_faulty_station_alerts_once_and_again_when_it_is_back() {
    let mut fixture = Fixture::new("rules.sensors = { on = 'sensor' }");
    let fault = vec!["XX.A..HHZ is reversed".to_owned()];
    let faulty = BTreeMap::from([("XX.A".parse().unwrap(), fault)]);
    let well = BTreeMap::new();
    for (faults, now_s, expected) in [
        (&well, 0.0, &[][..]),
        (&faulty, 10.0, &[Sensor]),
        (&faulty, 20.0, &[]),
        (&well, 30.0, &[Recovered]),
        (&faulty, 609.0, &[]),
        (&faulty, 610.0, &[Sensor]),
    ] {
        fixture.restart();
        fixture
            .alerts
            .watcher
            .check_sensors(faults, at(now_s))
            .unwrap();
        assert_eq!(fixture.step(&[], now_s), expected, "{now_s}");
    }
    let raised = fixture.raised();
    assert!(raised[0].text.contains("XX.A..HHZ is reversed"));
    assert_eq!(raised[1].follows.as_ref(), Some(&raised[0].id));
}
