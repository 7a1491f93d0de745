//! The protobuf messages for a block of buckets that were saved at the same moment.
//!
//! The field numbers are part of the file format, and must not change.

use std::time::Duration;

use prost::Message;

use crate::{
    bucket::{Bucket, Limit, Rate, Saved, Time},
    limit::KeyState,
    store::{KeyCopy, PatternId},
};

/// Before a block adds a limit, it searches this many of its latest limits for an equal one to reuse.
const RECENT_LIMITS: usize = 16;

#[derive(Message)]
pub struct Block {
    /// How long after the file's timestamp these buckets were copied.
    #[prost(uint64, tag = "1")]
    pub nanos_after_stamp: u64,
    #[prost(message, repeated, tag = "2")]
    pub limits: Vec<StoredLimit>,
    /// If a key appears more than once in the file, its last entry wins.
    #[prost(message, repeated, tag = "3")]
    pub buckets: Vec<StoredBucket>,
}

#[derive(PartialEq, Message)]
pub struct StoredLimit {
    #[prost(double, tag = "1")]
    pub rate: f64,
    #[prost(uint64, tag = "2")]
    pub per_nanos: u64,
    #[prost(uint64, tag = "3")]
    pub capacity: u64,
    /// A bucket with this limit holds `whole + numerator / denominator` tokens.
    #[prost(uint64, tag = "4")]
    pub denominator: u64,
    /// The [`PatternId`] that the buckets count under, or zero for none. A reader that doesn't know
    /// this field loses nothing that it uses, so the field needs no format version of its own.
    #[prost(fixed64, tag = "5")]
    pub pattern: u64,
}

#[derive(Message)]
pub struct StoredBucket {
    #[prost(string, tag = "1")]
    pub key: String,
    /// An index into the block's `limits`.
    #[prost(uint32, tag = "2")]
    pub limit: u32,
    #[prost(sint64, tag = "3")]
    pub whole: i64,
    #[prost(uint64, tag = "4")]
    pub numerator: u64,
    #[prost(uint64, tag = "5")]
    pub pause_nanos: u64,
}

impl Block {
    /// Builds a block of the buckets that are paused or not full, or returns `None` if there are none.
    pub fn new(buckets: Vec<KeyCopy>, now: Time, after_stamp: Duration) -> Option<Self> {
        let mut block = Self {
            nanos_after_stamp: after_stamp.as_nanos() as u64,
            ..Self::default()
        };
        for KeyCopy {
            key,
            state,
            pattern,
            ..
        } in buckets
        {
            if let KeyState::Bucket(bucket) = state.at(now)
                && !bucket.is_full_and_unpaused()
            {
                block.push(key, &bucket, pattern);
            }
        }
        (!block.buckets.is_empty()).then_some(block)
    }

    /// Yields each bucket as of `now`, which is `elapsed` after the block was saved. It yields
    /// `None` for a bucket whose stored values are invalid.
    pub fn buckets(self, elapsed: Duration, now: Time) -> impl Iterator<Item = Option<KeyCopy>> {
        let limits: Vec<_> = self.limits.iter().map(StoredLimit::validate).collect();
        self.buckets.into_iter().map(move |stored| {
            let (limit, denominator, pattern) = (*limits.get(stored.limit as usize)?)?;
            let saved = Saved {
                whole: stored.whole,
                numerator: stored.numerator,
                denominator,
                pause_left: Duration::from_nanos(stored.pause_nanos),
            };
            Some(KeyCopy {
                key: stored.key,
                state: saved.restore(limit, elapsed, now)?.into(),
                pattern,
                leases: Vec::new(),
            })
        })
    }

    fn push(&mut self, key: String, bucket: &Bucket, pattern: Option<PatternId>) {
        let (saved, rate) = (bucket.save(), bucket.limit.rate());
        let limit = self.limit_index(StoredLimit {
            rate: rate.tokens,
            per_nanos: rate.per.as_nanos() as u64,
            capacity: bucket.limit.capacity(),
            denominator: saved.denominator,
            pattern: pattern.map_or(0, PatternId::bits),
        });
        self.buckets.push(StoredBucket {
            key,
            limit: limit as u32,
            whole: saved.whole,
            numerator: saved.numerator,
            pause_nanos: saved.pause_left.as_nanos() as u64,
        });
    }

    fn limit_index(&mut self, limit: StoredLimit) -> usize {
        let mut recent = (0..self.limits.len()).rev().take(RECENT_LIMITS);
        let known = recent.find(|&position| self.limits[position] == limit);
        known.unwrap_or_else(|| {
            self.limits.push(limit);
            self.limits.len() - 1
        })
    }
}

impl StoredLimit {
    fn validate(&self) -> Option<(Limit, u64, Option<PatternId>)> {
        let rate = Rate {
            tokens: self.rate,
            per: Duration::from_nanos(self.per_nanos),
        };
        let limit = Limit::new(rate, self.capacity).ok()?;
        Some((limit, self.denominator, PatternId::from_bits(self.pattern)))
    }
}
