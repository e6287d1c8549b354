//! The stream's messages, by sequence number.
//!
//! The newest are held once, as text, for all clients. A client has only its place in the
//! sequence, and one that has fallen further behind reads from the store. So there is no queue to
//! grow, and no seam between catching up and following live.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use axum::extract::ws::Utf8Bytes;
use tokio::sync::watch;

use super::readers::Readers;
use crate::store::{Error, Numbered, Store};

/// Messages held in memory: a few megabytes.
pub const RECENT: usize = 1024;
/// Messages that a client takes at a time, and so the most that a stalled one holds.
const BATCH: usize = 32;
/// How often the store is checked for what other processes have committed.
const POLL: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Feed(watch::Sender<Recent>);

#[derive(Default)]
struct Recent {
    last_seq: u64,
    /// Consecutive, ending with `last_seq`.
    messages: VecDeque<Utf8Bytes>,
}

impl Feed {
    /// Takes committed changes in order. Repeats and holes do no harm.
    pub fn push(&self, changes: &[Numbered]) {
        let newest = changes[changes.len().saturating_sub(RECENT)..].iter();
        let messages: Vec<_> = newest.map(message).collect();
        self.0.send_if_modified(|recent| {
            let before = recent.last_seq;
            for (seq, message) in messages.into_iter().filter(|(seq, _)| *seq > before) {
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

    /// Takes in what the store has beyond the feed, and returns the store's last number.
    pub async fn refresh(&self, readers: &Readers) -> Result<u64, Error> {
        let known = self.0.borrow().last_seq;
        let news = move |store: &Store| {
            let last_seq = store.last_seq()?;
            let from = known.max(last_seq.saturating_sub(RECENT as u64));
            Ok((last_seq, store.changes_after(from, RECENT)?))
        };
        let (last_seq, changes) = readers.read(news).await?;
        self.push(&changes);
        Ok(last_seq)
    }

    pub async fn follow(&self, readers: &Readers) -> Infallible {
        let mut failing = false;
        loop {
            tokio::time::sleep(POLL).await;
            let result = self.refresh(readers).await;
            if let (Err(error), false) = (&result, failing) {
                tracing::error!("{error}");
            }
            failing = result.is_err();
        }
    }

    /// Waits until there is a change after `seq`.
    pub async fn moved_past(&self, seq: u64) {
        let mut recent = self.0.subscribe();
        let moved = recent.wait_for(|recent| recent.last_seq > seq).await;
        drop(moved.expect("the sender is `self`"));
    }

    /// The next few messages after `seq`, each with its number.
    pub async fn after(&self, seq: u64, readers: &Readers) -> Result<Vec<(u64, Utf8Bytes)>, Error> {
        if let Some(held) = self.held_after(seq) {
            return Ok(held);
        }
        let stored = move |store: &Store| {
            let changes = store.changes_after(seq, BATCH)?;
            Ok(changes.iter().map(message).collect())
        };
        readers.read(stored).await
    }

    fn held_after(&self, seq: u64) -> Option<Vec<(u64, Utf8Bytes)>> {
        let recent = self.0.borrow();
        let behind = usize::try_from(recent.last_seq.saturating_sub(seq)).ok()?;
        let first = recent.messages.len().checked_sub(behind)?;
        let messages = recent.messages.range(first..).take(BATCH).cloned();
        Some((seq + 1..).zip(messages).collect())
    }
}

fn message(change: &Numbered) -> (u64, Utf8Bytes) {
    let json = serde_json::to_string(change).expect("the store has written it as JSON");
    (change.seq, json.into())
}
