//! One bucket's wait queue, and how long a caller must wait for that bucket.

use std::{collections::BTreeSet, time::Duration};

use smallvec::SmallVec;

use super::{
    cached_bucket::CachedBucket,
    ids::WaiterId,
    need::Need,
    passed_over::ServedWaiters,
    rank::Rank,
    remote_queue_state::RemoteQueueState,
    reservations::Reservations,
    sorted_waiters::{BucketSet, SortedWaiters},
    store_request::{StoreRequest, Target},
};
use crate::{
    bucket::Time,
    limiter::{Claim, Precedence},
    store::{Holder, Reading},
};

/// When a timer fires late, its waiter may use the tokens that overflowed the bucket meanwhile, but
/// no more than this much refill. That bounds the burst after the process was frozen (B2 in docs/rules.md).
const MAX_LATENESS: Duration = Duration::from_millis(10);

type Front = SmallVec<[WaiterId; 1]>;

pub struct WaitQueue {
    bucket: CachedBucket,
    waiters: SortedWaiters,
    /// Every waiter that needs this bucket, in whichever queue it is, by the capacity that it needs.
    dependents: BTreeSet<(u64, WaiterId)>,
    reservations: Reservations,
    remote: RemoteQueueState,
    served: ServedWaiters,
    /// The waiters that were at the front when the queue was last examined.
    last_front: Front,
    last_timer: Option<FiredTimer>,
}

#[derive(Clone, Copy)]
struct FiredTimer {
    due: Time,
    fired: Time,
}

/// Which claims of other waiters count against a bucket's balance.
#[derive(Clone, Copy, PartialEq)]
pub enum Counting {
    All,
    /// This leaves out the takes in flight and other servers' reservations: see `remote_stall.rs`.
    OnlyCertain,
    /// This also leaves out the reservations of this server's waiters.
    OnlyQueued,
}

/// When a waiter can take its tokens from one bucket.
pub struct Availability {
    /// The wait for tokens that come back with time.
    pub wait: Duration,
    pub slots: SlotShortage,
    /// The tokens that the waiter must leave in the bucket, as headroom or for reservations.
    pub min_remaining: u64,
}

/// How far a bucket's free slots fall short of what a waiter needs.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum SlotShortage {
    None,
    SomeFree,
    NoneFree,
}

/// What a completed request did to the cached bucket.
pub enum CacheUpdate {
    Ignored,
    /// It is unknown whether the reading is newer than the cache, so the bucket must be read again.
    Uncertain,
    Done,
}

impl WaitQueue {
    pub fn new(bucket: CachedBucket) -> Self {
        Self {
            bucket,
            waiters: SortedWaiters::default(),
            dependents: BTreeSet::new(),
            reservations: Reservations::default(),
            remote: RemoteQueueState::default(),
            served: ServedWaiters::default(),
            last_front: Front::new(),
            last_timer: None,
        }
    }

    pub fn bucket(&self) -> &CachedBucket {
        &self.bucket
    }

    pub fn bucket_mut(&mut self) -> &mut CachedBucket {
        &mut self.bucket
    }

    pub fn waiters(&self) -> &SortedWaiters {
        &self.waiters
    }

    pub fn waiters_mut(&mut self) -> &mut SortedWaiters {
        &mut self.waiters
    }

    pub fn reservations_mut(&mut self) -> &mut Reservations {
        &mut self.reservations
    }

    pub fn remote(&self) -> &RemoteQueueState {
        &self.remote
    }

    pub fn remote_mut(&mut self) -> &mut RemoteQueueState {
        &mut self.remote
    }

    pub fn served(&self) -> &ServedWaiters {
        &self.served
    }

    pub fn served_mut(&mut self) -> &mut ServedWaiters {
        &mut self.served
    }

    /// Returns true if the bucket has a need's tokens and headroom, whoever else has claims on them.
    pub fn has_in_store(&self, need: &Need, now: Time) -> bool {
        self.bucket.state_for(need.tokens).is_none_or(|cached| {
            let state = self.remote.unreserved().unwrap_or(cached);
            state.at(now).can_take(need.capacity())
        })
    }

    /// If the bucket has nothing to give to anyone, returns the wait until it may have.
    pub fn exhausted_for(&self, now: Time) -> Option<Duration> {
        let (state, one) = (
            self.bucket.state_for(1)?.at(now),
            self.bucket.in_flight() + 1,
        );
        match state.lacks_slots(one) {
            true => Some(Duration::MAX),
            false => Some(state.wait_for(one)).filter(|wait| !wait.is_zero()),
        }
    }

    /// Updates the cached bucket from a request's reading, which is missing if the store failed or
    /// does not hold the bucket.
    pub fn complete(
        &mut self,
        request: &StoreRequest,
        target: &Target,
        reading: Option<&Reading>,
        now: Time,
    ) -> CacheUpdate {
        let bucket = &mut self.bucket;
        bucket.finish_take(target.tokens);
        if target.has_op && reading.is_none() {
            bucket.on_failed_request(now);
        }
        match reading {
            // Its reading shows nobody's reservations. In the cache, it would send a waiter back to
            // the queue that it has just left, with another release, for as long as they last.
            _ if request.is_release() => {
                let reading = reading
                    .filter(|_| bucket.has_slots() && bucket.accept_reading(request.sequence()));
                return match reading.is_some_and(|it| self.remote.on_released(it)) {
                    true => CacheUpdate::Done,
                    false => CacheUpdate::Ignored,
                };
            }
            None => {}
            Some(_) if !bucket.accept_reading(request.sequence()) => return CacheUpdate::Uncertain,
            // The key may be gone from the store, and the reading then has a placeholder for its limits.
            Some(it) if request.is_lease_change() && it.state.is_unused() => bucket.set_unused(now),
            Some(reading) => {
                // Tokens that other servers have reserved are not available here.
                let mut state = reading.state.clone();
                let is_ranked = target.tokens > 0 || request.is_reservation();
                let reserved = (self.remote).update(reading, is_ranked, self.waiters.len() > 0);
                if reserved > 0 {
                    state.take(reserved);
                }
                if !bucket.set_state(state) {
                    return CacheUpdate::Ignored;
                }
                bucket.adopt_stored_limit();
            }
        }
        CacheUpdate::Done
    }

    pub fn add_dependent(&mut self, waiter: WaiterId, need: &Need) {
        self.dependents.insert((need.capacity(), waiter));
    }

    pub fn remove_dependent(&mut self, waiter: WaiterId, need: &Need) {
        self.dependents.remove(&(need.capacity(), waiter));
    }

    /// Returns the waiter that needs the most capacity. If this bucket can serve it, it can serve all.
    pub fn largest_dependent(&self) -> Option<WaiterId> {
        self.dependents.last().map(|&(_, waiter)| waiter)
    }

    /// Returns the waiters at the front, and those that were there last time but are not now.
    pub fn update_front(&mut self, now: Time) -> (Front, Front) {
        let front = self.waiters.front(|required| {
            let bucket = self.bucket.state_for(required);
            bucket.is_none_or(|it| it.at(now).can_take(self.bucket.in_flight() + required))
        });
        self.remote.set_overdue_since(None);
        if front.is_empty() {
            self.remote.stop_waiting();
        }
        let mut former = std::mem::replace(&mut self.last_front, front.clone());
        former.retain(|waiter| !front.contains(waiter));
        (front, former)
    }

    pub fn record_timer(&mut self, due: Time, fired: Time) {
        self.last_timer = Some(FiredTimer { due, fired });
    }

    /// Returns how far the queue is behind its schedule.
    ///
    /// The lateness lasts a little longer than the timer's own call, so that a job that first has
    /// to get a slot can catch up too. With a remote store, the queue is always behind by the
    /// requests that are in flight.
    pub fn lateness(&self, is_store_remote: bool, now: Time) -> Duration {
        match self.last_timer {
            _ if is_store_remote && !self.bucket.is_private() => MAX_LATENESS,
            Some(timer) if now.since(timer.fired) <= MAX_LATENESS => {
                now.since(timer.due).min(MAX_LATENESS)
            }
            _ => Duration::ZERO,
        }
    }

    /// For a waiter that another one blocks, the wait is only a lower bound, and is never zero.
    pub fn availability(
        &mut self,
        need: &Need,
        rank: Rank,
        (lateness, counting): (Duration, Counting),
        now: Time,
    ) -> Availability {
        let Some(bucket) = self.bucket.state_for(need.tokens) else {
            return Availability {
                wait: Duration::ZERO,
                slots: SlotShortage::None,
                min_remaining: need.headroom,
            };
        };
        // The store cannot refuse a take from a private bucket, since it does not hold that.
        let (bucket, in_flight) = match counting == Counting::All || self.bucket.is_private() {
            true => (bucket, self.bucket.in_flight()),
            false => (self.remote.unreserved().unwrap_or(bucket), 0),
        };
        let bucket = bucket.at_with_lateness(now, lateness);
        let (reserved, first_expiry) =
            (self.reservations).reserved(rank, need.headroom, &bucket, now);
        let blocker = self.waiters.blocker(rank, need.headroom);
        let tokens = in_flight + blocker.unwrap_or(0) + need.tokens;
        let mut wait = bucket.wait_for(tokens + need.headroom);
        let slots = match bucket.lacks_slots(tokens + need.headroom) {
            false => SlotShortage::None,
            true if bucket.lacks_slots(tokens - need.tokens + 1) => SlotShortage::NoneFree,
            true => SlotShortage::SomeFree,
        };
        if counting != Counting::OnlyQueued && reserved.exceeds(need.headroom) {
            let with_reservations = reserved.wait_for(&bucket, tokens);
            wait = wait.max(with_reservations.min(first_expiry.since(now)));
        }
        if blocker.is_some() {
            wait = wait.max(Duration::from_nanos(1));
        }
        Availability {
            wait,
            slots,
            min_remaining: reserved.min_remaining(&bucket).max(need.headroom),
        }
    }

    /// Returns the tokens that a caller who arrives now must leave for earlier waiters. One that
    /// skips slots does not wait behind those that lack a slot.
    pub fn precedence(
        &mut self,
        claim: &Claim,
        priority: i32,
        holder: &Holder,
        now: Time,
    ) -> Precedence {
        let Some(mut state) = self.bucket.state_for(claim.tokens).map(|it| it.at(now)) else {
            return Precedence::default();
        };
        let (rank, headroom) = (Rank::last(priority), claim.headroom);
        let mut blocker = self.waiters.blocker(rank, headroom);
        if let Holder::SkipsSlots = holder {
            blocker = blocker.filter(|&tokens| !state.lacks_slots(tokens));
            match state.without_slots() {
                Some(rest) => state = rest,
                None => return Precedence::default(),
            }
        }
        let queued = blocker.map_or(0, |tokens| {
            tokens.max((self.waiters).tokens_ahead(BucketSet::Any, priority, headroom))
        });
        let (reserved, _) = self.reservations.reserved(rank, headroom, &state, now);
        let reserved = reserved.min_remaining(&state);
        Precedence { queued, reserved }
    }
}
