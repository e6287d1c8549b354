use std::net::TcpStream;
use std::ops::RangeInclusive;

use serde_json::json;
use tungstenite::client::ClientRequestBuilder;
use tungstenite::{HandshakeError, Message, WebSocket};

use super::*;
use crate::api::feed::RECENT;
use crate::api::stream::PONG_TIMEOUT;

struct Client(WebSocket<TcpStream>);

impl Client {
    fn connect(server: &Server, query: &str) -> Self {
        Self::with(server, query, |request| request).unwrap()
    }

    /// Fails with the HTTP status.
    fn with(
        server: &Server,
        query: &str,
        adjust: impl FnOnce(ClientRequestBuilder) -> ClientRequestBuilder,
    ) -> Result<Self, u16> {
        let url = format!("ws://{}/api/v1/stream{query}", server.address);
        let request = adjust(ClientRequestBuilder::new(url.parse().unwrap()));
        let socket = TcpStream::connect(server.address).unwrap();
        // A lost message then fails the test instead of hanging it.
        let timeout = Some(Duration::from_secs(60));
        socket.set_read_timeout(timeout).unwrap();
        match tungstenite::client(request, socket) {
            Ok((socket, _)) => Ok(Self(socket)),
            Err(HandshakeError::Failure(tungstenite::Error::Http(reply))) => {
                Err(reply.status().as_u16())
            }
            Err(error) => panic!("{error}"),
        }
    }

    fn next(&mut self) -> Message {
        let mut messages = std::iter::repeat_with(|| self.0.read().unwrap());
        messages.find(|message| !message.is_ping()).unwrap()
    }

    fn change(&mut self) -> Value {
        serde_json::from_str(self.next().to_text().unwrap()).unwrap()
    }

    #[track_caller]
    fn expect(&mut self, seqs: RangeInclusive<u32>) {
        for seq in seqs {
            assert_eq!(self.change()["seq"], seq);
        }
    }

    fn close_code(&mut self) -> u16 {
        match self.next() {
            Message::Close(Some(frame)) => frame.code.into(),
            other => panic!("{other:?}"),
        }
    }

    /// Answers the server's next ping, and returns once the server has read the answer.
    fn answer_ping(&mut self) {
        assert!(self.0.read().unwrap().is_ping());
        self.0.flush().unwrap();
        self.0.send(Message::Ping(Vec::new().into())).unwrap();
        assert!(self.next().is_pong());
    }
}

#[test]
fn without_after_only_new_changes_come() {
    let mut server = Server::start();
    server.commit([event(1)]);
    let mut client = Client::connect(&server, "");
    server.publish([event(2)]);
    let expected = json!({"seq": 2, "action": "create", "event": event(2)});
    assert_eq!(client.change(), expected);
}

#[test]
fn clients_that_join_during_a_swarm_get_every_change_once() {
    let mut server = Server::start();
    let old = RECENT as u32 + 200;
    server.publish((1..=old).map(event));
    let last = old + 400;
    thread::scope(|scope| {
        for first in (old + 1..=last).step_by(20) {
            let after = (first - old - 1) * 4;
            let mut client = Client::connect(&server, &format!("?after={after}"));
            scope.spawn(move || client.expect(after + 1..=last));
            // Some changes come from another process, and some reach the feed twice.
            let changes = server.commit((first..first + 20).map(event));
            server.service.publish(&changes[first as usize % 3..]);
            server.service.publish(&changes[..5]);
        }
    });
}

#[test]
fn an_event_is_created_on_entering_a_filter_and_deleted_on_leaving_it() {
    use Action::*;
    let mut server = Server::start();
    let filter = "?min_magnitude=2&max_latitude=40&after";
    let live = Client::connect(&server, &format!("{filter}=0"));
    let life = [
        (Create, 1.0),
        (Update, 2.0),
        (Update, 3.0),
        (Update, 1.0),
        (Delete, 1.0),
        (Create, 2.0),
        (Delete, 2.0),
    ];
    let changes = life.map(|(action, magnitude)| Change {
        action,
        event: Event {
            magnitude: Some(magnitude),
            ..event(1)
        },
        waveforms: Vec::new(),
    });
    server.store.commit(&changes, None).unwrap();
    let resumed = Client::connect(&server, &format!("{filter}=3"));
    let expected = [
        json!([2, "create", null]),
        json!([3, "update", null]),
        json!([4, "delete", true]),
        json!([6, "create", null]),
        json!([7, "delete", null]),
    ];
    for (mut client, expected) in [(live, &expected[..]), (resumed, &expected[2..])] {
        for expected in expected {
            let it = client.change();
            assert_eq!(json!([it["seq"], it["action"], it["filtered"]]), *expected);
        }
    }
}

#[test]
fn what_another_process_commits_is_noticed() {
    let mut server = Server::start();
    let mut client = Client::connect(&server, "?after=0");
    server.commit([event(1), event(2)]);
    client.expect(1..=2);
}

#[test]
fn an_after_beyond_the_last_change_is_told_so() {
    let mut server = Server::start();
    server.commit([event(1)]);
    assert_eq!(Client::connect(&server, "?after=2").close_code(), 4000);
    let mut client = Client::connect(&server, "?after=1");
    server.publish([event(2)]);
    client.expect(2..=2);
}

#[test]
fn only_the_servers_own_page_and_listed_sites_may_open_the_stream() {
    let server = Server::with("origins = ['https://Quakes.example:443/']");
    let from =
        |origin: &str| Client::with(&server, "", |it| it.with_header("Origin", origin)).err();
    let own = format!("http://{}", server.address);
    assert_eq!([from(&own), from("https://quakes.example")], [None, None]);
    for other in ["http://quakes.example", "null", &format!("{own}.example")] {
        assert_eq!(from(other), Some(403), "{other}");
    }
}

#[test]
fn a_browser_offers_its_token_as_a_subprotocol() {
    let server = Server::with("read_token = 'look'");
    // The client fails the handshake unless the server answers with one that it offered.
    let offering = |token: &str| {
        let offer =
            |it: ClientRequestBuilder| it.with_sub_protocol("bearer").with_sub_protocol(token);
        Client::with(&server, "", offer).err()
    };
    assert_eq!([offering("look"), offering("other")], [None, Some(401)]);
    assert_eq!(Client::with(&server, "", |it| it).err(), Some(401));
}

#[test]
fn a_client_that_never_reads_holds_up_nobody_and_is_dropped() {
    let server = Server::start();
    let _deaf = Client::connect(&server, "");
    let mut reader = Client::connect(&server, "");
    // Far more than the sockets' buffers hold.
    let bulky = |number| Event {
        template: "x".repeat(100_000),
        ..event(number)
    };
    let changes = (1..=200).map(|number| Numbered {
        seq: number.into(),
        action: Action::Create,
        event: bulky(number),
    });
    server.service.publish(&changes.collect::<Vec<_>>());
    reader.expect(1..=200);

    for _ in 0..3 {
        server.skip(PONG_TIMEOUT / 2);
        reader.answer_ping();
    }
    assert_eq!(server.metric("stream_dropped_clients_total"), 1.0);
    assert_eq!(server.metric("stream_clients"), 1.0);
}

#[test]
fn stopping_delivers_the_last_changes_and_says_goodbye() {
    let mut server = Server::start();
    let mut client = Client::connect(&server, "");
    server.publish((1..=100).map(event));
    server.stop.cancel();
    client.expect(1..=100);
    assert_eq!(client.close_code(), 1001);
}
