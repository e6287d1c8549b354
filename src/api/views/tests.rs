use aftermatch_core::{Action, Change, Event, Status};
use axum::extract::{FromRequestParts, Path};
use axum::response::IntoResponse;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::*;
use crate::api::HttpSettings;

/// A server without stations, whose store holds `changes`.
fn server(changes: &[(Action, Event)]) -> (TempDir, State<Arc<Shared>>) {
    let folder = TempDir::new().unwrap();
    let changes = changes.iter().cloned().map(|(action, event)| Change {
        action,
        event,
        waveforms: Vec::new(),
    });
    let mut store = Store::open(&folder).unwrap();
    store.commit(&changes.collect::<Vec<_>>(), None).unwrap();
    let Service(shared) = Service::new(folder.path(), HttpSettings::default());
    (folder, State(shared))
}

async fn no_parameters() -> Parameters {
    let (mut parts, ()) = axum::http::Request::new(()).into_parts();
    let parameters = Parameters::from_request_parts(&mut parts, &()).await;
    parameters.unwrap()
}

async fn json(reply: impl IntoResponse) -> Value {
    let body = axum::body::to_bytes(reply.into_response().into_body(), usize::MAX);
    serde_json::from_slice(&body.await.unwrap()).unwrap()
}

fn event(id: &str, seconds: f64, status: Status) -> Event {
    Event {
        status,
        ..Event::example(id, Time::from_nanos(0).plus_seconds(seconds))
    }
}

#[tokio::test]
async fn the_columns_hold_the_present_events_oldest_first() {
    let known = Event {
        magnitude: None,
        catalog_id: Some("<b>".into()),
        ..event("a", -1.0005, Status::Final)
    };
    let (_folder, state) = server(&[
        (Action::Create, event("b", 2.0, Status::Preliminary)),
        (Action::Create, event("gone", 3.0, Status::Preliminary)),
        (Action::Create, known),
        (Action::Delete, event("gone", 3.0, Status::Preliminary)),
    ]);
    let columns = json(events::dashboard_events(state, no_parameters().await).await).await;
    for (field, expected) in [
        ("seq", json!(4)),
        ("id", json!(["a", "b"])),
        ("time_ms", json!([-1001, 2000])),
        ("magnitude", json!([null, 0.75])),
        ("status", json!(["final", "preliminary"])),
        ("cc", json!([0.5, 0.5])),
        ("catalog_id", json!(["<b>", null])),
    ] {
        assert_eq!(columns[field], expected, "{field}");
    }
}

#[tokio::test]
async fn an_event_without_evidence_says_why_and_a_deleted_one_keeps_its_revisions() {
    let (_folder, state) = server(&[
        (Action::Create, event("early", 1.0, Status::Preliminary)),
        (Action::Create, event("bare", 2.0, Status::Final)),
        (Action::Create, event("gone", 3.0, Status::Preliminary)),
        (Action::Delete, event("gone", 3.0, Status::Preliminary)),
    ]);
    let name = |name: &str| Ok(Path(name.to_owned()));
    for (id, words) in [
        ("early", "becomes final"),
        ("bare", "No waveforms"),
        ("gone", "no such event"),
    ] {
        let reply = evidence::dashboard_evidence(state.clone(), name(id), no_parameters().await);
        let reply = json(reply.await).await;
        assert!(reply["absent"].as_str().unwrap().contains(words), "{reply}");
    }
    let history = events::dashboard_event(state, name("gone"), no_parameters().await);
    let history = json(history.await).await;
    assert_eq!(history["event"], Value::Null);
    let revisions = history["revisions"].as_array().unwrap().iter();
    let actions: Vec<_> = revisions.map(|change| &change["action"]).collect();
    assert_eq!(actions, ["delete", "create"]);
}
