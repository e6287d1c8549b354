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

/// The bucket whose best candidate is to be decided on next.
pub struct Choice {
    pub bucket: Bucket,
    /// The bucket of a better candidate that follows closely, and cannot be decided on yet.
    pub better: Option<Bucket>,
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

    /// Adds entries for [`Self::next_choice`] to choose from.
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

    /// Finds the next candidate to decide on. `None` until the slots that the choice depends on
    /// are complete, at `frontier`.
    ///
    /// It starts at the earliest candidate, and moves on to the best within `reach` until none is
    /// better. After `max_moves` it gives up, and goes back to the candidate that was furthest from
    /// its better successor.
    pub fn next_choice(&self, reach: i64, max_moves: usize, frontier: i64) -> Option<Choice> {
        let mut path = vec![*self.buckets.keys().next()?];
        while path.len() <= max_moves {
            let leader = path[path.len() - 1];
            let end = first_key((leader.0 + 2) * SLOT as i64 + reach);
            if end > first_key(frontier) {
                return None;
            }
            let heads = self
                .buckets
                .range(..end)
                .filter_map(|(key, bucket)| Some((key, bucket.last()?)));
            let best = *heads.max_by(|a, b| a.1.candidate.rank(&b.1.candidate))?.0;
            if best == leader {
                return Some(Choice {
                    bucket: leader,
                    better: None,
                });
            }
            path.push(best);
        }
        // The first on the path is only the earliest, and not the best of any time.
        let pair = path[1..]
            .windows(2)
            .max_by_key(|pair| pair[1].0 - pair[0].0)?;
        Some(Choice {
            bucket: pair[0],
            better: Some(pair[1]),
        })
    }

    pub fn best_of(&self, bucket: Bucket) -> Option<&Candidate> {
        Some(&self.buckets.get(&bucket)?.last()?.candidate)
    }

    pub fn take_best_of(&mut self, bucket: Bucket) -> Option<Entry> {
        let entries = self.buckets.get_mut(&bucket)?;
        let best = entries.pop();
        if entries.is_empty() {
            self.buckets.remove(&bucket);
        }
        best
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
