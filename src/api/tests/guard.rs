use std::io::{Read, Write};
use std::net::TcpStream;

use axum::routing::get;

use super::*;
use crate::api::connections::{HEADER_TIMEOUT, WRITE_TIMEOUT, accept};
use crate::api::guard::{BODY_TIMEOUT, MAX_BODY_BYTES};

#[track_caller]
fn assert_refused(reply: &Reply, status: u16, words: &str) {
    assert_eq!(reply.status(), status, "{}", reply.body());
    assert!(reply.body().contains(words), "{}", reply.body());
}

/// A connection on which `text` has been sent.
fn raw(address: SocketAddr, text: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    let timeout = Some(Duration::from_secs(60));
    socket.set_read_timeout(timeout).unwrap();
    socket.write_all(text.as_bytes()).unwrap();
    socket
}

fn rest(mut socket: TcpStream) -> String {
    let mut text = String::new();
    socket.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn changes_are_off_until_a_token_is_set_and_then_need_it() {
    let (off, on) = (
        Server::start(),
        Server::with("token = 'do'\nread_token = 'look'"),
    );
    for method in ["PUT", "POST", "PATCH", "DELETE"] {
        // No such route need exist: the guard comes first.
        let line = format!("{method} /healthz");
        let with = |server: &Server, value| server.send(&line, &[("Authorization", value)], "");
        assert_refused(&with(&off, "Bearer do"), 403, "set http.token");
        for wrong in ["", "Bearer ", "Bearer d", "Bearer look", "Basic do"] {
            assert_refused(&with(&on, wrong), 401, "http.token");
        }
        assert_refused(&with(&on, "bearer do"), 405, "method");
    }
}

#[test]
fn a_read_token_closes_all_but_the_page_and_the_probes() {
    let server = Server::with("token = 'do'\nread_token = 'look'");
    for path in [
        "/api/v1/events",
        "/metrics",
        "/absent",
        "/api/v1/events?token=look",
    ] {
        let reply = server.get(path);
        assert_refused(&reply, 401, "http.read_token");
        assert_eq!(reply.headers()["www-authenticate"], "Bearer");
    }
    for token in ["Bearer do", "Bearer look"] {
        let reply = server.send("GET /api/v1/events", &[("Authorization", token)], "");
        assert_eq!(reply.status(), 200);
    }
    for path in ["/", "/assets/icon.svg", "/healthz", "/readyz"] {
        assert_eq!(server.get(path).status(), 200, "{path}");
    }
}

#[test]
fn on_loopback_only_its_own_names_are_answered() {
    let server = Server::with("public_url = 'https://monitor.example/quakes'");
    let named = |host| server.send("GET /healthz", &[("Host", host)], "");
    for host in ["localhost:1", "[::1]:8080", "127.0.0.1", "Monitor.example"] {
        assert_eq!(named(host).status(), 200, "{host}");
    }
    for host in ["other.example", "localhost.example", "127.0.0.1.example"] {
        assert_refused(&named(host), 403, "http.public_url");
    }
}

#[test]
fn only_listed_sites_may_read_replies_or_make_changes() {
    let server = Server::with("token = 'do'\nread_token = 'look'\norigins = ['https://a.example']");
    for (origin, is_listed) in [("https://a.example", true), ("https://b.example", false)] {
        let asking = [("Origin", origin), ("Access-Control-Request-Method", "PUT")];
        for (line, status) in [("OPTIONS /api/v1/events", 200), ("GET /api/v1/events", 401)] {
            let reply = server.send(line, &asking, "");
            let is_allowed = reply.headers().contains_key("access-control-allow-origin");
            assert_eq!((reply.status().as_u16(), is_allowed), (status, is_listed));
        }
        let headers = [("Origin", origin), ("Authorization", "Bearer do")];
        let status = server.send("PUT /healthz", &headers, "").status();
        assert_eq!(status, if is_listed { 405 } else { 403 });
    }
}

#[test]
fn a_request_that_is_too_large_is_refused_before_it_is_read() {
    let server = Server::with("token = 'do'");
    let head = "PUT /healthz HTTP/1.1\r\nAuthorization: Bearer do\r\nContent-Length";
    let request = format!("{head}: {}\r\n\r\n", MAX_BODY_BYTES + 1);
    let reply = rest(raw(server.address, &request));
    assert!(
        reply.contains(" 413 ") && reply.contains("1048576"),
        "{reply}"
    );
    let reply = server.send("GET /healthz", &[("X-Long", &"x".repeat(17_000))], "");
    assert_eq!(reply.status(), 431);
}

#[test]
fn a_request_that_never_ends_is_given_up() {
    let server = Server::with("token = 'do'");
    let head = "PUT /healthz HTTP/1.1\r\nAuthorization: Bearer do\r\nContent-Length: 9\r\n";
    let [idle, headless, bodiless] =
        ["", head, &format!("{head}\r\n{{")].map(|text| raw(server.address, text));
    // Answered after the three were taken up.
    server.get("/readyz");
    server.skip(HEADER_TIMEOUT.max(BODY_TIMEOUT));
    assert_eq!([rest(idle), rest(headless)], ["", ""]);
    assert!(rest(bodiless).contains(" 408 "));
}

#[test]
fn replies_that_nobody_reads_are_limited_and_then_dropped() {
    let server = Server::start();
    let listening = server.runtime.block_on(TcpListener::bind("127.0.0.1:0"));
    let listener = listening.unwrap();
    let address = listener.local_addr().unwrap();
    // Zeroed memory takes no room until it is written to.
    let bulky = Router::new().route("/", get(async || vec![0_u8; 200 << 20]));
    let guarded = Guard::new(&HttpSettings::default()).unwrap().wrap(bulky);
    (server.runtime).spawn(accept(listener, guarded, 3, server.stop.clone()));
    let ask = || {
        let (mut socket, mut status) = (raw(address, "GET / HTTP/1.1\r\n\r\n"), [0; 12]);
        socket.read_exact(&mut status).unwrap();
        (String::from_utf8_lossy(&status[9..]).into_owned(), socket)
    };
    let held = [ask(), ask(), ask()];
    assert_eq!(held.each_ref().map(|it| &it.0), ["200", "200", "503"]);
    assert!(rest(ask().1).contains("limit of 3 connections"));
    // The first wait may end in a little more room in the socket's buffer.
    let is_free = (0..10).any(|_| {
        server.skip(WRITE_TIMEOUT);
        ask().0 == "200"
    });
    assert!(is_free);
}

#[test]
fn bad_settings_name_their_key_and_show_no_token() {
    for (line, words) in [
        ("origins = ['quakes.example']", "http.origins"),
        ("origins = ['https://quakes.example/map']", "http.origins"),
        ("origins = ['https://*.example']", "http.origins"),
        (
            "public_url = 'https://me:hunter2@a.example'",
            "http.public_url",
        ),
        ("author = 'a|b'", "http.author"),
        ("map_tiles = 'https://a.example/{z}.png'", "http.map_tiles"),
        ("token = 'hunter2 too'", "http.token has a space"),
        ("read_token = 'env:AFTERMATCH_UNSET'", "http.read_token"),
        ("token = 'hunter2'\nread_token = 'hunter2'", "the same"),
    ] {
        let settings: HttpSettings = toml::from_str(line).unwrap();
        let outcome = settings.validate().and(settings.check_tokens());
        let error = outcome.unwrap_err().to_string();
        assert!(
            error.contains(words) && !error.contains("hunter2"),
            "{error}"
        );
    }
}
