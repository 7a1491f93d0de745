//! The protobuf messages that version 2 adds: a key with anything but one token bucket, and a lease.
//!
//! The field numbers are part of the file format, and must not change. The job store also uses
//! [`StoredUsage`], for a job's own limit.

use std::time::Duration;

use prost::{Message, Oneof};

use crate::{
    bucket::{Saved, nanos},
    limit::{Limits, SavedState, SavedUsage},
    store::{LeaseOwner, LeaseRecord, SavedLease},
};

#[derive(Message)]
pub struct StoredKey {
    #[prost(string, tag = "1")]
    pub key: String,
    /// The index, in the block's `specs`, of the limits in force.
    #[prost(uint32, tag = "2")]
    pub spec: u32,
    /// One for each limit in force, in order.
    #[prost(message, repeated, tag = "3")]
    pub usages: Vec<StoredUsage>,
    /// The limits that have left the key but are still in use.
    #[prost(message, repeated, tag = "4")]
    pub remembered: Vec<StoredUsage>,
    #[prost(uint64, tag = "5")]
    pub pause_nanos: u64,
    /// The id of the pattern that the key counts under, or zero for none.
    #[prost(fixed64, tag = "6")]
    pub pattern: u64,
    /// The key has this many of the file's leases, starting after those of the keys before it.
    #[prost(uint64, tag = "7")]
    pub leases: u64,
}

#[derive(Clone, Message)]
pub struct StoredUsage {
    /// For a remembered limit, its index in the block's `specs`.
    #[prost(uint32, tag = "1")]
    pub spec: u32,
    #[prost(oneof = "Kind", tags = "2, 3, 4, 5, 6")]
    pub kind: Option<Kind>,
}

/// The fields mean what they do in [`SavedUsage`].
#[derive(Clone, Oneof)]
pub enum Kind {
    #[prost(message, tag = "2")]
    Bucket(BucketUsage),
    #[prost(message, tag = "3")]
    Sliding(SlidingUsage),
    #[prost(message, tag = "4")]
    Fixed(FixedUsage),
    #[prost(message, tag = "5")]
    Calendar(CalendarUsage),
    /// The slots in use are those of the key's leases.
    #[prost(message, tag = "6")]
    Slots(()),
}

#[derive(Clone, Message)]
pub struct BucketUsage {
    #[prost(sint64, tag = "1")]
    pub whole: i64,
    #[prost(uint64, tag = "2")]
    pub numerator: u64,
    #[prost(uint64, tag = "3")]
    pub denominator: u64,
    #[prost(uint64, tag = "4")]
    pub pause_nanos: u64,
}

/// The two lists have one element for each entry of the window's log.
#[derive(Clone, Message)]
pub struct SlidingUsage {
    #[prost(uint64, repeated, tag = "1")]
    pub expires_in_nanos: Vec<u64>,
    #[prost(uint64, repeated, tag = "2")]
    pub tokens: Vec<u64>,
    #[prost(uint64, tag = "3")]
    pub open_for_nanos: u64,
}

#[derive(Clone, Message)]
pub struct FixedUsage {
    #[prost(uint64, tag = "1")]
    pub used: u64,
    #[prost(uint64, tag = "2")]
    pub ends_in_nanos: u64,
}

#[derive(Clone, Message)]
pub struct CalendarUsage {
    #[prost(uint64, tag = "1")]
    pub used: u64,
    #[prost(uint64, tag = "2")]
    pub start_second: u64,
    #[prost(uint64, tag = "3")]
    pub end_second: u64,
}

/// The fields mean what they do in [`SavedLease`].
#[derive(Message)]
pub struct StoredLease {
    #[prost(string, tag = "1")]
    pub id: String,
    #[prost(uint64, tag = "2")]
    pub slots: u64,
    #[prost(fixed64, tag = "3")]
    pub owner: u64,
    #[prost(fixed64, tag = "4")]
    pub claims: u64,
    #[prost(uint64, tag = "5")]
    pub expires_in_nanos: u64,
}

impl StoredKey {
    /// Returns `None` if the stored values are invalid. `specs` has the block's limits.
    pub fn state(&self, specs: &[Option<Limits>], leases: &[SavedLease]) -> Option<SavedState> {
        let limits = |index: u32| specs.get(index as usize)?.clone();
        let slots = (leases.iter()).try_fold(0, |sum, it| it.record.slots.checked_add(sum))?;
        let remembered = |stored: &StoredUsage| match &*limits(stored.spec)?.parts() {
            [part] => Some((part.clone(), stored.usage(slots)?)),
            _ => None,
        };
        Some(SavedState {
            limits: limits(self.spec)?,
            usages: (self.usages.iter().map(|it| it.usage(slots))).collect::<Option<_>>()?,
            remembered: (self.remembered.iter().map(remembered)).collect::<Option<_>>()?,
            pause_left: Duration::from_nanos(self.pause_nanos),
        })
    }
}

impl StoredUsage {
    pub fn new(spec: u32, usage: SavedUsage) -> Self {
        let kind = match usage {
            SavedUsage::Bucket(saved) => Kind::Bucket(BucketUsage {
                whole: saved.whole,
                numerator: saved.numerator,
                denominator: saved.denominator,
                pause_nanos: nanos(saved.pause_left),
            }),
            SavedUsage::Sliding { entries, open_for } => Kind::Sliding(SlidingUsage {
                expires_in_nanos: entries.iter().map(|&(left, _)| nanos(left)).collect(),
                tokens: entries.iter().map(|&(_, tokens)| tokens).collect(),
                open_for_nanos: nanos(open_for),
            }),
            SavedUsage::Fixed { used, ends_in } => Kind::Fixed(FixedUsage {
                used,
                ends_in_nanos: nanos(ends_in),
            }),
            SavedUsage::Calendar { used, span } => Kind::Calendar(CalendarUsage {
                used,
                start_second: span.start,
                end_second: span.end,
            }),
            SavedUsage::Slots { .. } => Kind::Slots(()),
        };
        let kind = Some(kind);
        Self { spec, kind }
    }

    /// Returns `None` if the stored values are invalid.
    pub fn usage(&self, slots_in_use: u64) -> Option<SavedUsage> {
        Some(match self.kind.as_ref()? {
            Kind::Bucket(bucket) => SavedUsage::Bucket(Saved {
                whole: bucket.whole,
                numerator: bucket.numerator,
                denominator: bucket.denominator,
                pause_left: Duration::from_nanos(bucket.pause_nanos),
            }),
            Kind::Sliding(log) if log.expires_in_nanos.len() != log.tokens.len() => return None,
            Kind::Sliding(log) => SavedUsage::Sliding {
                entries: (log.expires_in_nanos.iter().zip(&log.tokens))
                    .map(|(&left, &tokens)| (Duration::from_nanos(left), tokens))
                    .collect(),
                open_for: Duration::from_nanos(log.open_for_nanos),
            },
            Kind::Fixed(fixed) => SavedUsage::Fixed {
                used: fixed.used,
                ends_in: Duration::from_nanos(fixed.ends_in_nanos),
            },
            Kind::Calendar(window) => SavedUsage::Calendar {
                used: window.used,
                span: window.start_second..window.end_second,
            },
            // The store takes the expiry from the leases when it inserts the key.
            Kind::Slots(()) => SavedUsage::Slots {
                in_use: slots_in_use,
                next_expiry: Duration::MAX,
            },
        })
    }
}

impl StoredLease {
    pub fn new(lease: SavedLease) -> Self {
        Self {
            id: lease.id.into(),
            slots: lease.record.slots,
            owner: lease.record.owner.0,
            claims: lease.record.claims,
            expires_in_nanos: nanos(lease.expires_in),
        }
    }

    /// Returns the lease as of `elapsed` after it was saved, or `None` if it is invalid.
    pub fn lease(self, elapsed: Duration) -> Option<SavedLease> {
        let record = LeaseRecord {
            slots: self.slots,
            owner: LeaseOwner(self.owner),
            claims: self.claims,
            // The call that took the lease ended with its server.
            call: 0,
        };
        (record.slots > 0 && record.owner != LeaseOwner::ATTEMPT).then(|| SavedLease {
            id: self.id.into(),
            record,
            expires_in: Duration::from_nanos(self.expires_in_nanos).saturating_sub(elapsed),
        })
    }
}
