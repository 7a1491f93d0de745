//! The protobuf messages for a block of keys that were saved at the same moment.
//!
//! The field numbers are part of the file format, and must not change.

use std::{collections::VecDeque, time::Duration};

use prost::Message;

use super::stored_key::{StoredKey, StoredLease};
use crate::{
    bucket::{Limit, Rate, Saved, Time},
    limit::{Limits, Moment, Part},
    store::{KeyCopy, PatternId, SavedLease},
    wire::notation::MAX_PARTS,
};

#[derive(Message)]
pub struct Block {
    /// How long after the file's timestamp these keys were copied.
    #[prost(uint64, tag = "1")]
    pub nanos_after_stamp: u64,
    #[prost(message, repeated, tag = "2")]
    pub limits: Vec<StoredLimit>,
    /// The keys that have one token bucket. If a key appears more than once in the file, here or in
    /// `keys`, its last entry wins.
    #[prost(message, repeated, tag = "3")]
    pub buckets: Vec<StoredBucket>,
    /// The latest time that the wall clock has shown, in seconds since 1970. Only the last block has
    /// it. A reader that doesn't know this field has no calendar windows, and so doesn't need it.
    #[prost(uint64, tag = "4")]
    pub latest_wall_second: u64,
    /// Limits in the notation. This and the next two fields need version 2.
    #[prost(string, repeated, tag = "5")]
    pub specs: Vec<String>,
    #[prost(message, repeated, tag = "6")]
    pub keys: Vec<StoredKey>,
    /// A key's leases are in its own block, and in as many of the blocks before it as they need.
    #[prost(message, repeated, tag = "7")]
    pub leases: Vec<StoredLease>,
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
    pub fn is_empty(&self) -> bool {
        let entries = self.buckets.len() + self.keys.len() + self.leases.len();
        entries == 0 && self.latest_wall_second == 0
    }

    /// Returns the keys as of `now`, which is `elapsed` after the block was saved, or `None` if any
    /// stored value is invalid. `leases` holds those that have been read, and whose key has not.
    pub fn into_keys(
        self,
        leases: &mut VecDeque<SavedLease>,
        elapsed: Duration,
        now: Moment,
    ) -> Option<Vec<KeyCopy>> {
        for stored in self.leases {
            leases.push_back(stored.lease(elapsed)?);
        }
        let limits: Vec<_> = self.limits.iter().map(StoredLimit::validate).collect();
        let specs: Vec<_> = self.specs.iter().map(|text| parse_spec(text)).collect();
        let buckets = (self.buckets.into_iter()).map(|it| it.restore(&limits, elapsed, now.time));
        let keys = self.keys.into_iter().map(|stored| {
            let count = usize::try_from(stored.leases).ok()?;
            let leases: Vec<_> =
                (count <= leases.len()).then(|| leases.drain(..count).collect())?;
            Some(KeyCopy {
                state: stored.state(&specs, &leases)?.restore(elapsed, now)?,
                key: stored.key,
                pattern: PatternId::from_bits(stored.pattern),
                leases,
            })
        });
        buckets.chain(keys).collect()
    }
}

/// Parses one limit at a time, because limits can be printed longer than the notation lets them be
/// written. Restoring a key checks that no two of its limits have the same kind and period.
fn parse_spec(text: &str) -> Option<Limits> {
    let mut parts: Vec<Part> = Vec::new();
    for written in text.split(';') {
        parts.extend_from_slice(&written.parse::<Limits>().ok()?.parts());
    }
    (parts.len() <= MAX_PARTS).then(|| Limits::from_parts(parts))
}

/// A bucket's limit, the denominator of its balance, and its pattern.
type ValidLimit = (Limit, u64, Option<PatternId>);

impl StoredBucket {
    fn restore(
        self,
        limits: &[Option<ValidLimit>],
        elapsed: Duration,
        now: Time,
    ) -> Option<KeyCopy> {
        let (limit, denominator, pattern) = (*limits.get(self.limit as usize)?)?;
        let saved = Saved {
            whole: self.whole,
            numerator: self.numerator,
            denominator,
            pause_left: Duration::from_nanos(self.pause_nanos),
        };
        Some(KeyCopy {
            key: self.key,
            state: saved.restore(limit, elapsed, now)?.into(),
            pattern,
            leases: Vec::new(),
        })
    }
}

impl StoredLimit {
    fn validate(&self) -> Option<ValidLimit> {
        let rate = Rate {
            tokens: self.rate,
            per: Duration::from_nanos(self.per_nanos),
        };
        let limit = Limit::new(rate, self.capacity).ok()?;
        Some((limit, self.denominator, PatternId::from_bits(self.pattern)))
    }
}
