//! Buckets with remote reservations, as `store/redis/lua/reservations.lua` keeps them.
//!
//! A memory store does the arithmetic. This adds what only the script does, under the script's
//! names, and has to change when the script does.

use std::{sync::Arc, time::Duration};

use super::{KEYS, ServerId, key_number};
use crate::{
    bucket::{Bucket, Limit, Time},
    store::{Change, Key, MemoryStore, Op, Outcome, RemoteRank},
};

const MAX_LATENESS: Duration = Duration::from_millis(10);
const RESERVATION_GRACE: Duration = Duration::from_millis(100);

pub type StoreOp = Op<Arc<Key>>;

pub struct SharedBuckets {
    balances: MemoryStore,
    keys: [KeyState; KEYS],
}

/// One call of the script. The transactions that a server sends at the same time share one.
#[derive(Clone, Copy, PartialEq)]
pub struct Batch {
    pub server: ServerId,
    pub now: Time,
    /// This is false if the server takes the other one for dead.
    pub is_peer_alive: bool,
}

#[derive(Default)]
struct KeyState {
    /// Expired reservations stay in the list, so that one that is never released is noticed.
    reservations: Vec<Reservation>,
    limit: Option<Limit>,
    /// The last waiter that the bucket refused. Later waiters of that batch must not overtake it.
    refused: Option<(Batch, RemoteRank)>,
}

struct Reservation {
    server: ServerId,
    rank: RemoteRank,
    since: Time,
    tokens: u64,
    /// This is `None` if the waiter wants the tokens as soon as possible.
    due: Option<Time>,
    expires: Time,
}

/// What an operation finds in its bucket, before the transaction changes anything.
struct Found {
    bucket: Bucket,
    lateness: Duration,
    reserved: u64,
    reserved_until: Time,
}

impl SharedBuckets {
    pub fn new() -> Self {
        Self {
            balances: MemoryStore::new(usize::MAX, |_| false),
            keys: Default::default(),
        }
    }

    /// Returns true if every reservation has ended with a grant or a release.
    pub fn has_no_reservations(&self) -> bool {
        self.keys.iter().all(|key| key.reservations.is_empty())
    }

    /// Applies a transaction. Also returns the keys that the other server has to be notified of.
    pub fn apply(&mut self, ops: &[StoreOp], batch: Batch) -> (Outcome, Vec<Arc<Key>>) {
        let found: Vec<_> = ops.iter().map(|op| self.read(op, batch)).collect();
        let with_reservations: Vec<_> = (ops.iter().zip(&found))
            .map(|(op, found)| self.keys[key_number(&op.key)].restrict(op, found, batch))
            .collect();
        let mut outcome = self.balances.apply(&with_reservations, batch.now).unwrap();
        let mut changed = Vec::new();
        for ((op, found), reading) in ops.iter().zip(found).zip(&mut outcome.readings) {
            let key = &mut self.keys[key_number(&op.key)];
            if let Some(found) = &found {
                (reading.reserved, reading.reserved_until) = (found.reserved, found.reserved_until);
            }
            let should_publish = match (op.change, found) {
                (Change::Read, _) => false,
                (Change::Reserve { .. }, Some(found)) => {
                    reading.state = found.bucket.into();
                    key.reserve(op.change, &found, batch);
                    false
                }
                (Change::Release { waiter }, _) => key.release(waiter, batch),
                (Change::Take { rank, .. }, _) => {
                    if outcome.granted {
                        key.release(rank.waiter, batch);
                    } else if reading.insufficient && !key.would_overtake(rank, batch) {
                        key.refused = (rank.waiter > 0).then_some((batch, rank)).or(key.refused);
                    }
                    key.set_limit(reading.state.bucket().limit)
                }
                _ => {
                    key.set_limit(reading.state.bucket().limit);
                    true
                }
            };
            if should_publish && key.live(batch).any(|it| it.server != batch.server) {
                changed.push(op.key.clone());
            }
        }
        (outcome, changed)
    }

    /// Returns `None` if reservations make no difference to the operation.
    fn read(&self, op: &StoreOp, batch: Batch) -> Option<Found> {
        let key = &self.keys[key_number(&op.key)];
        let has_reservations = key.live(batch).next().is_some();
        let (rank, lateness) = match op.change {
            Change::Take { rank, lateness, .. } if has_reservations => (rank, lateness),
            Change::Reserve { rank, .. } => (rank, Duration::ZERO),
            _ => return None,
        };
        let has_waiters = has_reservations && rank.waiter > 0;
        let lateness = if has_waiters { MAX_LATENESS } else { lateness };
        // Unlike a read, a take that cannot be granted reports the tokens that lateness adds.
        let change = Change::Take {
            tokens: 1,
            min_remaining: u64::MAX,
            lateness,
            rank,
        };
        let probe = Op {
            change,
            ..op.clone()
        };
        let bucket = self
            .balances
            .apply_one(&probe, batch.now)
            .unwrap()
            .state
            .bucket();
        let (reserved, reserved_until) = key.count_reserved(rank, &bucket.limit, batch);
        Some(Found {
            bucket,
            lateness,
            reserved,
            reserved_until,
        })
    }
}

impl KeyState {
    fn live(&self, batch: Batch) -> impl Iterator<Item = &Reservation> {
        (self.reservations.iter()).filter(move |it| it.expires > batch.now)
    }

    fn own(&self, waiter: u64, batch: Batch) -> Option<&Reservation> {
        self.live(batch).find(|it| it.is_of(batch.server, waiter))
    }

    /// Returns true if the bucket had another limit until now.
    fn set_limit(&mut self, limit: Limit) -> bool {
        self.limit.replace(limit).is_some_and(|old| old != limit)
    }

    fn would_overtake(&self, rank: RemoteRank, batch: Batch) -> bool {
        self.refused.is_some_and(|(refused_in, refused)| {
            let goes_first = refused.headroom <= rank.headroom && refused.priority >= rank.priority;
            rank.waiter > 0 && refused_in == batch && goes_first
        })
    }

    /// Returns the operation as the memory store needs it: a take leaves what others have reserved.
    fn restrict(&self, op: &StoreOp, found: &Option<Found>, batch: Batch) -> StoreOp {
        let mut op = op.clone();
        if let Change::Take {
            min_remaining,
            lateness,
            rank,
            ..
        } = &mut op.change
        {
            if let Some(found) = found {
                *min_remaining = min_remaining.saturating_add(found.reserved);
                *lateness = found.lateness;
            }
            if self.would_overtake(*rank, batch) {
                *min_remaining = u64::MAX;
            }
        }
        op
    }

    /// Returns the tokens reserved for the other server's waiters that go before `rank`, and the
    /// time at which the first of those reservations expires.
    fn count_reserved(&self, rank: RemoteRank, limit: &Limit, batch: Batch) -> (u64, Time) {
        let own = self.own(rank.waiter, batch);
        let since = own.map_or(batch.now.saturating_sub(rank.age), |own| own.since);
        let servers = self.live(batch).count() as u32 + u32::from(own.is_none());
        let goes_first = |other: &&Reservation| {
            let ranks_higher = other.rank.priority > rank.priority
                || (other.rank.priority == rank.priority && other.since < since);
            let is_peers = other.server != batch.server && batch.is_peer_alive;
            ranks_higher && is_peers && other.rank.headroom <= rank.headroom
        };
        (self.live(batch).filter(goes_first))
            .map(|it| (it.tokens_reserved(rank, limit, servers, batch.now), it))
            .filter(|(tokens, _)| *tokens > 0)
            .fold((0, Time::NEVER), |(sum, first), (tokens, it)| {
                (sum + tokens, first.min(it.expires))
            })
    }

    fn reserve(&mut self, change: Change, found: &Found, batch: Batch) {
        let Change::Reserve {
            tokens,
            due_in,
            rank,
        } = change
        else {
            return;
        };
        let own = self.own(rank.waiter, batch);
        let since = own.map_or(batch.now.saturating_sub(rank.age), |own| own.since);
        let due = (!due_in.is_zero()).then(|| batch.now + due_in);
        let wait = (found.bucket).wait_for(found.reserved + tokens + rank.headroom);
        self.release(rank.waiter, batch);
        self.reservations.push(Reservation {
            server: batch.server,
            rank,
            since,
            tokens,
            due,
            expires: due.unwrap_or(batch.now + wait) + RESERVATION_GRACE,
        });
    }

    /// Returns true if the waiter had a reservation that had not expired.
    fn release(&mut self, waiter: u64, batch: Batch) -> bool {
        let was_live = self.own(waiter, batch).is_some();
        (self.reservations).retain(|it| !it.is_of(batch.server, waiter));
        was_live
    }
}

impl Reservation {
    fn is_of(&self, server: ServerId, waiter: u64) -> bool {
        (self.server, self.rank.waiter) == (server, waiter)
    }

    /// Returns how many tokens a caller of this rank must leave for the reservation.
    fn tokens_reserved(&self, rank: RemoteRank, limit: &Limit, servers: u32, now: Time) -> u64 {
        if self.due.is_some() || rank.waiter == 0 {
            let refill = limit.tokens_in(self.due.unwrap_or(now).since(now));
            return self.tokens.saturating_sub(refill);
        }
        let shares = match self.rank.priority > rank.priority {
            true => 1,
            false => servers,
        };
        let waited = now.since(self.since).min(2 * MAX_LATENESS) / shares;
        self.tokens.max(limit.tokens_in(waited))
    }
}
