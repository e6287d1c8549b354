//! The stream's messages, by sequence number.
//!
//! The newest messages are cached once, as text, for all clients. Each client has only its sequence
//! number, and reads from the store if it is further behind than the cache. So there is no queue
//! per client, and catching up works the same way as following live.

use std::collections::VecDeque;
use std::sync::Arc;

use aftermatch_core::{Action, Event};
use axum::extract::ws::Utf8Bytes;
use serde::Serialize;
use tokio::sync::{OnceCell, watch};
use utoipa::ToSchema;

use super::pool::StorePool;
use crate::store::query::Selection;
use crate::store::{Error, Numbered, Store};

/// The number of messages cached in memory: about ten megabytes.
pub const RECENT: usize = 1024;
/// The number of messages that a client takes at a time, which bounds a stalled client's memory.
const BATCH: usize = 32;

#[derive(Default)]
pub struct Feed(watch::Sender<Recent>);

#[derive(Default)]
struct Recent {
    last_seq: u64,
    /// Consecutive, ending with `last_seq`.
    messages: VecDeque<Arc<Entry>>,
}

/// One change.
#[derive(Serialize, ToSchema)]
pub struct StreamMessage<'a> {
    seq: u64,
    action: Action,
    event: &'a Event,
    /// On a `delete` of an event that still exists, but has left the client's filter.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    #[schema(required = false)]
    filtered: bool,
}

pub struct Entry {
    change: Numbered,
    text: Utf8Bytes,
    /// The event before this change. It is read when a client with a filter first needs it.
    before: OnceCell<Option<Event>>,
}

impl Entry {
    fn new(change: Numbered) -> Arc<Self> {
        Arc::new(Self {
            text: text(&change, change.action),
            change,
            before: OnceCell::new(),
        })
    }

    pub fn seq(&self) -> u64 {
        self.change.seq
    }

    /// The message for a client with this filter, if any. An event that enters the filter is sent
    /// as created, and one that leaves it as deleted. So a client can resume anywhere, and the
    /// server need not remember what each has seen.
    pub async fn message(
        &self,
        selection: &Selection,
        pool: &StorePool,
    ) -> Result<Option<Utf8Bytes>, Error> {
        if *selection == Selection::default() {
            return Ok(Some(self.text.clone()));
        }
        let Numbered {
            seq,
            action,
            ref event,
        } = self.change;
        let before = self.before.get_or_try_init(|| {
            let id = event.id.clone();
            pool.read(move |store| store.event_before(&id, seq))
        });
        let was_in = before.await?.iter().any(|old| selection.admits(old));
        let is_in = action != Action::Delete && selection.admits(event);
        Ok(Some(match (was_in, is_in) {
            (false, false) => return Ok(None),
            (false, true) if action != Action::Create => text(&self.change, Action::Create),
            (true, false) if action != Action::Delete => text(&self.change, Action::Delete),
            _ => self.text.clone(),
        }))
    }
}

impl Feed {
    /// Adds committed changes, which must be in order. Duplicates and gaps are allowed.
    pub fn push(&self, changes: &[Numbered]) {
        let newest = changes[changes.len().saturating_sub(RECENT)..].iter();
        let messages: Vec<_> = newest.cloned().map(Entry::new).collect();
        self.0.send_if_modified(|recent| {
            let before = recent.last_seq;
            for message in messages.into_iter().filter(|it| it.seq() > before) {
                let seq = message.seq();
                if seq != recent.last_seq + 1 {
                    recent.messages.clear();
                } else if recent.messages.len() == RECENT {
                    recent.messages.pop_front();
                }
                recent.messages.push_back(message);
                recent.last_seq = seq;
            }
            recent.last_seq > before
        });
    }

    /// Adds the store's newer changes, and returns the store's last sequence number.
    pub async fn refresh(&self, pool: &StorePool) -> Result<u64, Error> {
        let known = self.0.borrow().last_seq;
        let read_new = move |store: &Store| {
            let last_seq = store.last_seq()?;
            let from = known.max(last_seq.saturating_sub(RECENT as u64));
            Ok((last_seq, store.changes_after(from, RECENT)?))
        };
        let (last_seq, changes) = pool.read(read_new).await?;
        self.push(&changes);
        Ok(last_seq)
    }

    /// Waits until there is a change after `seq`.
    pub async fn wait_for_change_after(&self, seq: u64) {
        let mut recent = self.0.subscribe();
        let moved = recent.wait_for(|recent| recent.last_seq > seq).await;
        drop(moved.expect("the sender is `self`"));
    }

    /// The next few messages after `seq`.
    pub async fn after(&self, seq: u64, pool: &StorePool) -> Result<Vec<Arc<Entry>>, Error> {
        if let Some(cached) = self.cached_after(seq) {
            return Ok(cached);
        }
        let stored = move |store: &Store| {
            let changes = store.changes_after(seq, BATCH)?;
            Ok(changes.into_iter().map(Entry::new).collect())
        };
        pool.read(stored).await
    }

    fn cached_after(&self, seq: u64) -> Option<Vec<Arc<Entry>>> {
        let recent = self.0.borrow();
        let behind = usize::try_from(recent.last_seq.saturating_sub(seq)).ok()?;
        let first = recent.messages.len().checked_sub(behind)?;
        Some(
            recent
                .messages
                .range(first..)
                .take(BATCH)
                .cloned()
                .collect(),
        )
    }
}

fn text(change: &Numbered, action: Action) -> Utf8Bytes {
    let message = StreamMessage {
        seq: change.seq,
        action,
        event: &change.event,
        filtered: action == Action::Delete && change.action != action,
    };
    let json = serde_json::to_string(&message);
    json.expect("the store has written it as JSON").into()
}
