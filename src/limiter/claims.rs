//! Validated claims and adjustments, and the merging of those that name the same key.

use smallvec::SmallVec;

use crate::{
    limit::{Limits, UpstreamReport},
    store::{Change, Key},
};

#[derive(Debug, Clone)]
pub struct Claim {
    pub key: Key,
    /// A claim of zero tokens only reads the bucket.
    pub tokens: u64,
    pub headroom: u64,
    pub limit: Option<Limits>,
}

#[derive(Debug, Clone)]
pub struct Adjustment {
    pub key: Key,
    pub tokens: i64,
    pub limit: Option<Limits>,
    pub report: Option<UpstreamReport>,
}

impl Adjustment {
    pub fn change(&self) -> Change {
        match self.report {
            Some(report) => Change::Follow(self.tokens, report),
            None => Change::Adjust(self.tokens),
        }
    }
}

/// A claim or adjustment, which can be added to another one on the same key.
pub trait Mergeable {
    fn key(&self) -> &Key;
    fn into_key(self) -> Key;
    fn merge(&mut self, later: Self);
}

impl Mergeable for Claim {
    fn key(&self) -> &Key {
        &self.key
    }

    fn into_key(self) -> Key {
        self.key
    }

    fn merge(&mut self, later: Self) {
        self.tokens += later.tokens;
        self.headroom = self.headroom.max(later.headroom);
        self.limit = later.limit.or(self.limit.take());
    }
}

impl Mergeable for Adjustment {
    fn key(&self) -> &Key {
        &self.key
    }

    fn into_key(self) -> Key {
        self.key
    }

    fn merge(&mut self, later: Self) {
        self.tokens += later.tokens;
        let reports = later.report.into_iter().chain(self.report);
        self.report = reports.min_by_key(|report| report.at_most);
        self.limit = later.limit.or(self.limit.take());
    }
}

/// A call's claims or adjustments, merged into one for each key. It remembers the request's order,
/// because the response has one entry for each entry of the request.
#[derive(Debug)]
pub struct Merged<T> {
    distinct: SmallVec<[T; 1]>,
    /// For each entry of the request, its position in `distinct`.
    positions: SmallVec<[usize; 2]>,
}

impl<T: Mergeable> FromIterator<T> for Merged<T> {
    fn from_iter<I: IntoIterator<Item = T>>(entries: I) -> Self {
        let mut merged = Self {
            distinct: SmallVec::new(),
            positions: SmallVec::new(),
        };
        for entry in entries {
            let known = merged
                .distinct
                .iter()
                .position(|known| known.key() == entry.key());
            merged
                .positions
                .push(known.unwrap_or(merged.distinct.len()));
            match known {
                Some(position) => merged.distinct[position].merge(entry),
                None => merged.distinct.push(entry),
            }
        }
        merged
    }
}

impl<T: Mergeable> Merged<T> {
    pub fn distinct(&self) -> &[T] {
        &self.distinct
    }

    pub fn into_distinct(self) -> impl Iterator<Item = T> {
        self.distinct.into_iter()
    }

    /// Returns one answer for each entry of the request. `answer` is passed the entry's key and its
    /// position in [`Self::distinct`].
    pub fn answer_each<A>(self, answer: impl Fn(Key, usize) -> A) -> Vec<A> {
        if self.distinct.len() == self.positions.len() {
            self.distinct
                .into_iter()
                .zip(0..)
                .map(|(entry, at)| answer(entry.into_key(), at))
                .collect()
        } else {
            self.positions
                .iter()
                .map(|&at| answer(self.distinct[at].key().clone(), at))
                .collect()
        }
    }
}
