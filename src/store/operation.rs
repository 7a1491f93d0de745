//! The operations that make up a transaction, and the outcome that a store returns for it.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Holder, assignment::PatternId};
use crate::{
    bucket::{Limit, Time},
    limit::{KeyState, Limits, Undo, UpstreamReport},
};

/// An operation on one bucket. The operations of a transaction must have distinct keys.
#[derive(Debug, Clone)]
pub struct Op<K> {
    pub key: K,
    pub limits: Limits,
    /// Whether `limits` replace those that the bucket already has. If not, they are used only when
    /// the bucket is missing, or is full and not paused.
    pub replaces_limit: bool,
    /// Whether `limits` are a caller's own. The key then fails the operation rather than forget the
    /// use of an earlier limit, and a read reports the stored limits.
    pub is_inline: bool,
    /// Whether the bucket is in shadow mode: it tracks its balance, but never refuses the
    /// transaction or makes it fail.
    pub shadow: bool,
    /// The configured pattern that the bucket counts under. It is set only if the pattern has a
    /// `max_buckets`, or if the key is shortened and so cannot be matched again. Redis ignores it.
    pub pattern: Option<PatternId>,
    pub change: Change,
    pub holder: Holder,
}

impl<K> Op<K> {
    pub fn with_key<L>(&self, key: L) -> Op<L> {
        Op {
            key,
            limits: self.limits.clone(),
            replaces_limit: self.replaces_limit,
            is_inline: self.is_inline,
            shadow: self.shadow,
            pattern: self.pattern,
            change: self.change,
            holder: self.holder.clone(),
        }
    }

    /// Returns an operation on a key's leases, or an operator's. It leaves the key's limits as they are.
    pub fn without_limits(key: K, change: Change, holder: Holder) -> Self {
        Self {
            key,
            // The placeholder is used only if the bucket does not exist, and so counts as full.
            limits: Limit::ONE_PER_SECOND.into(),
            replaces_limit: false,
            is_inline: false,
            shadow: false,
            pattern: None,
            change,
            holder,
        }
    }
}

/// What an operation does to its bucket.
#[derive(Debug, Clone, Copy)]
pub enum Change {
    Read,
    /// Takes tokens. The whole transaction is refused unless `min_remaining` tokens would be left.
    Take {
        tokens: u64,
        min_remaining: u64,
        /// How late the waiter's timer fired. The bucket may exceed its capacity by this much
        /// refill, so that a late timer wastes no tokens.
        lateness: Duration,
        rank: RemoteRank,
    },
    /// Makes a remote reservation: other servers must leave these tokens for a waiter on this one.
    /// They leave the tokens from now on if `due_in` is zero, and otherwise leave enough for the
    /// tokens to be there by then. The reservation ends when the waiter's `Take` is granted.
    Reserve {
        tokens: u64,
        due_in: Duration,
        rank: RemoteRank,
    },
    /// Ends a waiter's remote reservation without taking the tokens.
    Release {
        waiter: u64,
    },
    /// Undoes a `Take` whose tokens nobody received, and does what `AbandonLease` does.
    Refund(Undo),
    Adjust(i64),
    /// Adjusts the balance, and then lowers it to what the upstream reports.
    Follow(i64, UpstreamReport),
    Pause(Duration),
    /// Forgets all use, and revokes the key's leases.
    Reset,
    /// Extends the holder's lease if it is live. Like the next two, it changes nothing but that lease.
    RenewLease,
    ReleaseLease,
    /// Releases the holder's lease only if the same call took it and no repeat has been answered.
    AbandonLease,
}

impl Change {
    /// Returns true if it changes nothing but the holder's lease.
    pub fn is_on_lease(self) -> bool {
        matches!(
            self,
            Self::RenewLease | Self::ReleaseLease | Self::AbandonLease
        )
    }

    /// Returns the refund for this change, if it took tokens. `reading` and `store_time` are from
    /// the outcome of the transaction that granted it.
    pub fn undo(self, reading: &Reading, store_time: Duration) -> Option<Self> {
        match self {
            Self::Take { tokens, .. } => Self::refund_of(tokens, reading, store_time),
            _ => None,
        }
    }

    /// Like [`Self::undo`], for a take of `tokens`. A repeat took none, and neither did a shadow
    /// bucket that lacked them.
    pub fn refund_of(tokens: u64, reading: &Reading, store_time: Duration) -> Option<Self> {
        let taken_at = store_time + Duration::from_micros(reading.delay_micros.into());
        (!reading.insufficient && !reading.is_repeat)
            .then(|| Self::Refund(reading.state.undo_of(tokens, taken_at)))
    }
}

/// How a caller ranks against the waiters of other servers. The memory store ignores it.
#[derive(Debug, Clone, Copy, Default)]
pub struct RemoteRank {
    pub priority: i32,
    pub headroom: u64,
    /// The waiter's id within its server, or zero if the caller is not a waiter.
    pub waiter: u64,
    /// How long the waiter's queue has gone without a grant. At equal priority, the older goes first.
    pub age: Duration,
}

/// The result of a transaction.
#[derive(Debug)]
pub struct Outcome {
    /// Whether the transaction was applied. A refused transaction takes no tokens, but its
    /// operations with `replaces_limit` still change their buckets' limits.
    pub granted: bool,
    /// One reading for each operation, in the same order.
    pub readings: SmallVec<[Reading; 2]>,
    /// When the transaction was applied, on the store's own clock.
    pub store_time: Duration,
}

impl Outcome {
    /// Returns the outcome of a transaction that has no operations.
    pub fn empty() -> Self {
        Self {
            granted: true,
            readings: SmallVec::new(),
            store_time: Duration::ZERO,
        }
    }
}

/// The state of a bucket just after a transaction.
#[derive(Debug, Clone)]
pub struct Reading {
    pub state: KeyState,
    /// Whether the bucket had too few tokens for the operation.
    pub insufficient: bool,
    /// The tokens that it had to have, which tell which of several limits refused. It is meaningless
    /// unless `insufficient` is set.
    pub required: u64,
    /// Whether the holder's lease has slots on the key, after a take or a renewal.
    pub holds_lease: bool,
    /// The transaction repeats one that was granted, and took nothing. All of its readings have this.
    pub is_repeat: bool,
    /// The tokens that are reserved for other servers' waiters who go before this caller.
    pub reserved: u64,
    /// When a waiter must make its remote reservation again: either one of those may have ended, or
    /// this server's own has or is about to.
    pub reserved_until: Time,
    /// How many microseconds after the outcome's `store_time` the key was changed, if the store split
    /// the transaction. It is this small to fit in the struct's padding.
    pub delay_micros: u32,
}

impl Reading {
    /// Returns a reading of a bucket that had enough tokens and has no remote reservations.
    #[inline(always)]
    pub fn new(state: KeyState) -> Self {
        Self {
            state,
            insufficient: false,
            required: 0,
            holds_lease: false,
            is_repeat: false,
            reserved: 0,
            reserved_until: Time::NEVER,
            delay_micros: 0,
        }
    }

    pub fn add_delay(&mut self, delay: Duration) {
        let delay = u32::try_from(delay.as_micros()).unwrap_or(u32::MAX);
        self.delay_micros = self.delay_micros.saturating_add(delay);
    }

    /// Returns the reading as if the key had no concurrency limit, or `None` if it has no other.
    pub fn without_slots(self) -> Option<Self> {
        let state = self.state.without_slots()?;
        Some(Self { state, ..self })
    }

    /// Makes the reading of a read describe a claim that needs `tokens`.
    pub fn require(&mut self, tokens: u64) {
        (self.insufficient, self.required) = (!self.state.can_take(tokens), tokens);
    }

    /// Returns the tokens that the bucket lacked, if it did.
    #[inline(always)]
    pub fn refused(&self) -> Option<u64> {
        self.insufficient.then_some(self.required)
    }
}
