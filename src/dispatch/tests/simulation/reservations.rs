//! Buckets with remote reservations, as the scripts in `store/redis/lua/` keep them.
//!
//! A memory store does the arithmetic. This adds what only the script does, under the script's
//! names, and has to change when the script does. It leaves out the credits of
//! `sharing.lua`, which only even out the servers' shares.

use std::{cmp::Reverse, sync::Arc, time::Duration};

use super::{KEYS, ServerId, key_number, limits::wall_clock};
use crate::{
    bucket::Time,
    fault::Fault,
    limit::{KeyState, Limits, Reserve, Reserved},
    store::{Change, Holder, Key, MemoryStore, Op, Outcome, RemoteRank},
};

const MAX_LATENESS: Duration = Duration::from_millis(10);
const RESERVATION_GRACE: Duration = Duration::from_millis(100);
const RENEWAL_MARGIN: Duration = Duration::from_secs(1);
const LAPSES_AFTER: Duration = Duration::from_millis(250);

pub type StoreOp = Op<Arc<Key>>;

pub struct SharedBuckets {
    balances: MemoryStore,
    keys: [ReservedKey; KEYS],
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
struct ReservedKey {
    /// Expired reservations stay in the list, so that one that is never released is noticed.
    reservations: Vec<Reservation>,
    limit: Option<Limits>,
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
    /// When it lapses, if its key has windows or slots and its tokens are there.
    lapses: Option<Time>,
}

/// What an operation finds in its bucket, before the transaction changes anything.
struct Found {
    bucket: KeyState,
    lateness: Duration,
    reserved: u64,
    reserved_until: Time,
}

impl SharedBuckets {
    pub fn new() -> Self {
        Self {
            balances: MemoryStore::new(usize::MAX, |_| false).with_wall_clock(wall_clock()),
            keys: Default::default(),
        }
    }

    /// Returns true if every reservation has ended with a grant or a release.
    pub fn has_no_reservations(&self) -> bool {
        self.keys.iter().all(|key| key.reservations.is_empty())
    }

    pub fn peek(&self, key: &Key, now: Time) -> KeyState {
        let read = Op::without_limits(key, Change::Read, Holder::None);
        self.balances.apply_one(&read, now).unwrap().state
    }

    /// Applies a transaction. Also returns the keys that the other server has to be notified of.
    pub fn apply(
        &mut self,
        ops: &[StoreOp],
        batch: Batch,
    ) -> Result<(Outcome, Vec<Arc<Key>>), Fault> {
        let lapsed = ops.iter().filter(|op| self.review(op, batch));
        let mut changed: Vec<_> = lapsed.map(|op| op.key.clone()).collect();
        let found: Vec<_> = ops.iter().map(|op| self.read(op, batch)).collect();
        let first_expiry = |state: &KeyState| state.leases().map(|(_, expiry)| expiry);
        let expiries: Vec<_> = (ops.iter())
            .map(|op| first_expiry(&op.holder.lease().map(|_| self.peek(&op.key, batch.now))?))
            .collect();
        let with_reservations: Vec<_> = (ops.iter().zip(&found))
            .map(|(op, found)| self.keys[key_number(&op.key)].restrict(op, found, batch))
            .collect();
        let mut outcome = self.balances.apply(&with_reservations, batch.now)?;
        let before = ops.iter().zip(found).zip(expiries);
        for (((op, found), expiry), reading) in before.zip(&mut outcome.readings) {
            let key = &mut self.keys[key_number(&op.key)];
            if let Some(found) = &found {
                (reading.reserved, reading.reserved_until) = (found.reserved, found.reserved_until);
            }
            let should_publish = match (op.change, found) {
                (Change::Read | Change::RenewLease, _) => false,
                (Change::ReleaseLease | Change::AbandonLease, _) => true,
                (Change::Reserve { .. }, Some(found)) => {
                    reading.state = found.bucket.clone();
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
                    key.set_limit(reading.state.limits())
                }
                _ => {
                    key.set_limit(reading.state.limits());
                    true
                }
            };
            if !matches!(reading.state, KeyState::Bucket(_)) {
                let renewal = key.renewal_time(reading.state.has_slots(), batch);
                reading.reserved_until = reading.reserved_until.min(renewal);
            }
            let expires_sooner =
                reading.holds_lease && first_expiry(&reading.state) < expiry.or(Some(Time::NEVER));
            if (should_publish || expires_sooner)
                && key.live(batch).any(|it| it.server != batch.server)
            {
                changed.push(op.key.clone());
            }
        }
        Ok((outcome, changed))
    }

    /// Drops the reservations whose tokens have been there for too long. Returns true if there were any.
    fn review(&mut self, op: &StoreOp, batch: Batch) -> bool {
        let (number, now) = (key_number(&op.key), batch.now);
        if matches!(op.limits, Limits::Bucket(_)) || self.keys[number].reservations.is_empty() {
            return false;
        }
        let read = Op {
            change: Change::Read,
            replaces_limit: false,
            ..op.clone()
        };
        let state = self.balances.apply_one(&read, now).unwrap().state;
        let reservations = &mut self.keys[number].reservations;
        let (before, mut ahead) = (reservations.len(), 0);
        reservations.sort_by_key(|it| (Reverse(it.rank.priority), it.since));
        reservations.retain_mut(|it| {
            if it.due.is_some() || it.expires <= now {
                return true;
            }
            let required = ahead + it.tokens + it.rank.headroom;
            let is_ready = state.can_take(required);
            it.lapses = is_ready.then(|| it.lapses.unwrap_or(now + LAPSES_AFTER));
            let is_kept = it.lapses.is_none_or(|time| time > now);
            ahead += it.tokens * u64::from(is_kept);
            is_kept
        });
        reservations.len() < before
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
            holder: Holder::SkipsSlots,
            ..op.clone()
        };
        let bucket = self.balances.apply_one(&probe, batch.now).ok()?.state;
        let (reserved, reserved_until) = key.count_reserved(rank, &bucket, batch);
        Some(Found {
            bucket,
            lateness,
            reserved,
            reserved_until,
        })
    }
}

impl ReservedKey {
    fn live(&self, batch: Batch) -> impl Iterator<Item = &Reservation> {
        (self.reservations.iter()).filter(move |it| it.expires > batch.now)
    }

    fn own(&self, waiter: u64, batch: Batch) -> Option<&Reservation> {
        self.live(batch).find(|it| it.is_of(batch.server, waiter))
    }

    /// Returns true if the bucket had another limit until now.
    fn set_limit(&mut self, limit: Limits) -> bool {
        self.limit
            .replace(limit.clone())
            .is_some_and(|old| old != limit)
    }

    /// Returns when the calling server must make its reservation again, if it has a waiter.
    fn renewal_time(&self, has_slots: bool, batch: Batch) -> Time {
        let own = self.live(batch).filter(|it| it.server == batch.server);
        let renewals = own.map(|it| match has_slots {
            true => it.expires.saturating_sub(RENEWAL_MARGIN),
            false => Time::NEVER,
        });
        renewals.fold(batch.now, Time::max)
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
    fn count_reserved(&self, rank: RemoteRank, state: &KeyState, batch: Batch) -> (u64, Time) {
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
            .map(|it| (it.tokens_reserved(rank, state, servers, batch.now), it))
            .filter(|(tokens, _)| *tokens > 0)
            .fold((0, Time::NEVER), |(sum, first), (tokens, it)| {
                (
                    sum + tokens,
                    first.min(it.expires).min(it.lapses.unwrap_or(Time::NEVER)),
                )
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
        let required = found.reserved + tokens + rank.headroom;
        let mut ready = batch.now + found.bucket.wait_for(required);
        if let Some((1.., expiry)) = found.bucket.leases()
            && found.bucket.lacks_slots(required)
        {
            ready = ready.max(expiry);
        }
        if found.bucket.has_slots() {
            ready = ready + 2 * RENEWAL_MARGIN;
        }
        self.release(rank.waiter, batch);
        self.reservations.push(Reservation {
            server: batch.server,
            rank,
            since,
            tokens,
            due,
            expires: due.unwrap_or(ready) + RESERVATION_GRACE,
            lapses: None,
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
    fn tokens_reserved(&self, rank: RemoteRank, state: &KeyState, servers: u32, now: Time) -> u64 {
        let limit = match (state, self.due) {
            (KeyState::Bucket(bucket), _) => bucket.limit,
            (_, None) => return self.tokens,
            (_, Some(due)) => {
                let mut reserved = Reserved::none(state);
                let reserve = Reserve {
                    tokens: self.tokens,
                    due_in: due.since(now),
                    starts_early: true,
                    includes_slots: true,
                };
                reserved.add(state, reserve);
                return reserved.min_remaining(state);
            }
        };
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
