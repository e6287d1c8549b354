//! Candidates in order of time and rank, bounded in number.

use std::collections::BTreeMap;

use crate::detect::{Bucket, Candidate, KEPT, SLOT, bucket};

#[derive(Clone)]
pub struct Entry {
    pub candidate: Candidate,
    /// How many subtractions it was found beneath.
    pub generation: u8,
}

impl Entry {
    pub fn new(candidate: Candidate) -> Self {
        Self {
            candidate,
            generation: 0,
        }
    }
}

#[derive(Clone, Default)]
pub struct Pool {
    /// None is empty. Those filled by [`Self::admit`] have their best last.
    buckets: BTreeMap<Bucket, Vec<Entry>>,
}

impl Pool {
    /// Adds entries in any order. What [`Self::take_before`] gives does not depend on that order.
    pub fn extend(&mut self, entries: impl IntoIterator<Item = Entry>) {
        for entry in entries {
            let bucket = self.buckets.entry(key(&entry.candidate)).or_default();
            bucket.push(entry);
            if bucket.len() > 2 * KEPT {
                keep_best(bucket);
            }
        }
    }

    /// Takes the best entries of the slots that end by grid index `end`.
    pub fn take_before(&mut self, end: i64) -> Vec<Entry> {
        let later = self.buckets.split_off(&first_key(end));
        let mut taken: Vec<_> = std::mem::replace(&mut self.buckets, later)
            .into_values()
            .collect();
        taken.iter_mut().for_each(keep_best);
        taken.into_iter().flatten().collect()
    }

    /// Adds entries for [`Self::take_winner`] to choose from.
    pub fn admit(&mut self, entries: Vec<Entry>) {
        for entry in entries {
            let bucket = self.buckets.entry(key(&entry.candidate)).or_default();
            let place =
                bucket.partition_point(|other| other.candidate.rank(&entry.candidate).is_lt());
            bucket.insert(place, entry);
        }
    }

    /// The grid index at which its first slot starts.
    pub fn earliest(&self) -> Option<i64> {
        Some(self.buckets.keys().next()?.0 * SLOT as i64)
    }

    /// Takes the earliest entry that is the best within `reach` after it, looking on at most
    /// `hops` times. `None` until the slots within `reach` of it are complete, at `frontier`.
    pub fn take_winner(&mut self, reach: i64, hops: usize, frontier: i64) -> Option<Entry> {
        let mut leader = *self.buckets.keys().next()?;
        for hop in 0.. {
            let end = first_key((leader.0 + 2) * SLOT as i64 + reach);
            if end > first_key(frontier) {
                return None;
            }
            let heads = self
                .buckets
                .range(..end)
                .filter_map(|(key, bucket)| Some((key, bucket.last()?)));
            let best = *heads.max_by(|a, b| a.1.candidate.rank(&b.1.candidate))?.0;
            if best == leader || hop == hops {
                break;
            }
            leader = best;
        }
        let bucket = self.buckets.get_mut(&leader)?;
        let winner = bucket.pop();
        if bucket.is_empty() {
            self.buckets.remove(&leader);
        }
        winner
    }

    /// Removes and returns the candidates that `loses`.
    pub fn remove(&mut self, loses: impl Fn(&Candidate) -> bool) -> Vec<Candidate> {
        let mut removed = Vec::new();
        for bucket in self.buckets.values_mut() {
            removed.extend(
                bucket
                    .extract_if(.., |entry| loses(&entry.candidate))
                    .map(|e| e.candidate),
            );
        }
        self.buckets.retain(|_, bucket| !bucket.is_empty());
        removed
    }
}

fn key(candidate: &Candidate) -> Bucket {
    bucket(candidate.peak as i64, &candidate.master)
}

/// The least key of the slot that holds grid index `index`.
fn first_key(index: i64) -> Bucket {
    (index.div_euclid(SLOT as i64), [i32::MIN; 2])
}

fn keep_best(bucket: &mut Vec<Entry>) {
    bucket.sort_by(|a, b| a.candidate.rank(&b.candidate));
    bucket.drain(..bucket.len().saturating_sub(KEPT));
}
