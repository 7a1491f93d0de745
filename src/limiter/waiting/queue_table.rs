//! The open wait queues, and the store requests that keep their cached buckets up to date.
//!
//! Queues are reference counted. A queue stays open while a waiter, a store request or a job refers
//! to it, and its key counts as watched for that time.

use std::{
    collections::VecDeque,
    ops::{Index, IndexMut, Range},
    sync::Arc,
    time::Duration,
};

use hashbrown::HashTable;
use slab::Slab;

use super::{
    cached_bucket::CachedBucket,
    due_queues::DueQueues,
    ids::QueueId,
    need::{Need, Needs},
    queue::{CacheUpdate, WaitQueue},
    refresh::Refresh,
    store_request::{StoreRequest, Target},
};
use crate::{
    bucket::Time,
    fault::Fault,
    limit::{KeyState, Limits, WallClock},
    limiter::{Activity, Claim, Policy, Precedence, Readings, Verdict, WatchedKeys},
    store::{Change, Holder, Key, Op, Outcome, Reading},
};

pub struct QueueTable {
    policy: Arc<Policy>,
    watched: Arc<WatchedKeys>,
    activity: Arc<Activity>,
    /// The store dates its own readings, so this is only for private buckets.
    wall_clock: Arc<WallClock>,
    open: Slab<OpenQueue>,
    /// Private buckets have no key, and are not listed here.
    by_key: HashTable<QueueId>,
    due: DueQueues,
    requests: VecDeque<StoreRequest>,
    last_request: u64,
    refresh: Refresh,
}

struct OpenQueue {
    queue: WaitQueue,
    references: usize,
}

impl QueueTable {
    pub fn new(policy: Arc<Policy>, watched: Arc<WatchedKeys>, activity: Arc<Activity>) -> Self {
        Self {
            policy,
            watched,
            activity,
            wall_clock: Arc::default(),
            open: Slab::new(),
            by_key: HashTable::new(),
            due: DueQueues::default(),
            requests: VecDeque::new(),
            last_request: 0,
            refresh: Refresh::default(),
        }
    }

    pub fn with_wall_clock(self, wall_clock: Arc<WallClock>) -> Self {
        Self { wall_clock, ..self }
    }

    /// Takes a reference to the key's queue, and opens the queue if there is none. `inline` does not
    /// replace a limit that is already in force.
    pub fn retain(&mut self, key: &Key, inline: Option<&Limits>, now: Time) -> QueueId {
        if let Some(id) = self.find(key) {
            self.add_reference(id);
            let bucket = self.open[id].queue.bucket_mut();
            if bucket.or_inline_limit(inline, &self.policy, now) {
                self.request_change(id, Change::Read, false);
            }
            return id;
        }
        let id = self.insert(CachedBucket::new(
            key.clone(),
            inline.cloned(),
            &self.policy,
            now,
        ));
        let hash_of = |&id: &QueueId| self.open[id].queue.bucket().key().hash();
        self.by_key.insert_unique(key.hash(), id, hash_of);
        self.watched.add(key.hash());
        self.request_change(id, Change::Read, false);
        id
    }

    /// Opens a queue for a bucket that has no key, and returns the only reference to it.
    pub fn retain_private(&mut self, limit: Limits, now: Time) -> QueueId {
        self.insert(CachedBucket::private(limit, now))
    }

    /// Takes a reference to each claim's queue. Claims on the same key are added up.
    pub(super) fn retain_all<'a>(
        &mut self,
        claims: impl Iterator<Item = &'a Claim>,
        now: Time,
    ) -> Needs {
        let mut needs = Needs::new();
        for claim in claims {
            let queue = self.retain(&claim.key, claim.limit.as_ref(), now);
            if let Some(need) = needs.iter_mut().find(|need| need.queue == queue) {
                need.tokens += claim.tokens;
                need.headroom = need.headroom.max(claim.headroom);
                self.release(queue);
            } else {
                needs.push(Need {
                    queue,
                    tokens: claim.tokens,
                    headroom: claim.headroom,
                });
            }
        }
        needs
    }

    pub(super) fn add_reference(&mut self, id: QueueId) {
        self.open[id].references += 1;
    }

    /// Drops a reference to a queue, and closes the queue if that was the last one.
    pub fn release(&mut self, id: QueueId) {
        self.open[id].references -= 1;
        if self.open[id].references > 0 {
            return;
        }
        self.due.reset(id);
        self.refresh.remove(id);
        let hash = self.open.remove(id).queue.bucket().key().hash();
        if let Ok(entry) = self.by_key.find_entry(hash, |&other| other == id) {
            entry.remove();
            self.watched.remove(hash);
        }
    }

    pub(super) fn find(&self, key: &Key) -> Option<QueueId> {
        let has_key = |&id: &QueueId| **self[id].bucket().key() == *key;
        self.by_key.find(key.hash(), has_key).copied()
    }

    fn insert(&mut self, bucket: CachedBucket) -> QueueId {
        let id = self.open.insert(OpenQueue {
            queue: WaitQueue::new(bucket),
            references: 1,
        });
        self.due.reset(id);
        id
    }

    pub(super) fn is_open(&self, id: QueueId) -> bool {
        self.open.contains(id)
    }

    pub(super) fn due(&mut self) -> &mut DueQueues {
        &mut self.due
    }

    pub(super) fn next_timer(&self) -> Time {
        self.due.next_timer()
    }

    /// Fails if a claim could never be granted. `job_claim` is the job's own claim on the same key,
    /// if it has one: the two add up, and `claim` may rely on the job's inline limit.
    pub fn validate(&self, claim: &Claim, job_claim: Option<&Claim>) -> Result<(), Fault> {
        let job_limit =
            job_claim.and_then(|job| self[self.find(&job.key)?].bucket().inline_limit());
        let (tokens, headroom) = job_claim.map_or((0, 0), |job| (job.tokens, job.headroom));
        let rule = self
            .policy
            .rule(&claim.key, claim.limit.as_ref().or(job_limit))?;
        let (tokens, headroom) = (claim.tokens + tokens, claim.headroom.max(headroom));
        rule.check_capacity(&claim.key, tokens, headroom)
    }

    /// Returns the tokens that a caller who arrives now must leave for earlier waiters.
    pub fn precedence(
        &mut self,
        claim: &Claim,
        priority: i32,
        holder: &Holder,
        now: Time,
    ) -> Precedence {
        match self.find(&claim.key) {
            Some(id) => self[id].precedence(claim, priority, holder, now),
            None => Precedence::default(),
        }
    }

    /// Returns the length of the key's queue, in which a job counts once.
    pub fn queue_length(&self, key: &Key) -> usize {
        self.find(key).map_or(0, |id| self[id].waiters().len())
    }

    /// Returns the key and the length of each queue that has waiters, among the queues whose ids are
    /// in `ids`. Returns `None` if there is no queue with those or higher ids.
    pub fn queue_lengths(&self, ids: Range<QueueId>) -> Option<Vec<(Arc<Key>, usize)>> {
        let queues = ids.clone().filter_map(|id| Some(&self.open.get(id)?.queue));
        let with_waiters = queues.filter(|it| it.waiters().len() > 0 && !it.bucket().is_private());
        let lengths = with_waiters.map(|it| (it.bucket().key().clone(), it.waiters().len()));
        (ids.start < self.open.capacity()).then(|| lengths.collect())
    }

    pub(super) fn record(&self, id: QueueId, verdict: Verdict) {
        self[id].bucket().record(verdict, &self.activity);
    }

    /// Applies an inline limit to a bucket, unless the bucket has a configured one.
    pub fn set_inline_limit(&mut self, id: QueueId, limit: Limits) {
        if (self.open[id].queue.bucket_mut()).set_inline_limit(limit, &self.policy) {
            self.request_change(id, Change::Adjust(0), true);
        }
    }

    /// Adjusts or pauses a bucket, without changing its limit.
    pub fn change(&mut self, id: QueueId, change: Change, now: Time) {
        match change {
            Change::Pause(span) if self[id].bucket().is_private() => {
                self.update_private(id, Duration::ZERO, now, |state| state.pause(span));
            }
            _ => self.request_change(id, change, false),
        }
    }

    /// Frees the slots that a call may have taken on a key, after the requests that are queued already.
    pub fn abandon_lease(&mut self, key: &Key, holder: &Holder, now: Time) {
        let id = self.retain(key, None, now);
        self.request_lease_change(id, Change::AbandonLease, holder);
        self.release(id);
    }

    /// Reads a bucket again if a call that bypassed the queues changed its balance or its limit.
    pub fn invalidate(&mut self, key: &Key, inline: Option<&Limits>, balance_changed: bool) {
        let Some(id) = self.find(key) else { return };
        let bucket = self.open[id].queue.bucket_mut();
        let limit_changed = inline.is_some_and(|limit| {
            bucket.inline_limit() != Some(limit)
                && bucket.set_inline_limit(limit.clone(), &self.policy)
        });
        if balance_changed || limit_changed {
            self.request_change(id, Change::Read, false);
        }
    }

    /// Reads every bucket again, for when notifications of changes may have been missed.
    pub fn invalidate_all(&mut self) {
        self.refresh.start_pass(true);
    }

    /// Applies a new configuration to every queue, and so to every waiter.
    pub fn set_policy(&mut self, policy: Arc<Policy>) {
        self.policy = policy;
        self.refresh.start_pass(false);
    }

    /// Brings one more queue up to date after `invalidate_all` or `set_policy`. Returns false if
    /// none is left.
    pub(super) fn refresh_next(&mut self, now: Time) -> bool {
        let Some((id, must_read)) = self.refresh.next_queue(self.open.capacity()) else {
            return false;
        };
        let open = self.open.get_mut(id).map(|open| open.queue.bucket_mut());
        if open.as_ref().is_some_and(|bucket| bucket.is_private()) {
            // The wall clock may have been set.
            self.update_private(id, Duration::ZERO, now, |_| {});
        } else if let Some(bucket) = open {
            if bucket.apply_policy(&self.policy, now) {
                match bucket.has_inline_limit_in_force() {
                    // This cannot wait, because the next reading would bring the old limit back.
                    true => self.request_change(id, Change::Adjust(0), true),
                    false => self.refresh.store_limit_later(id),
                }
                self.due.mark_dirty(id);
            }
            if must_read {
                self.refresh.read_later(id);
            }
        }
        true
    }

    /// Queues a request for the store, which holds a reference to each of its buckets' queues.
    pub(super) fn send(&mut self, mut request: StoreRequest) {
        self.last_request += 1;
        request.set_sequence(self.last_request);
        for target in request.targets() {
            self.add_reference(target.queue);
            self[target.queue].bucket_mut().start_take(target.tokens);
        }
        self.requests.push_back(request);
    }

    pub(super) fn next_request(&mut self) -> Option<StoreRequest> {
        while self.requests.is_empty() {
            let (id, change) = self.refresh.next_request()?;
            self.request_change(id, change, false);
            match self.requests.back_mut() {
                Some(request) => request.mark_as_refresh(),
                None => self.refresh.complete(),
            }
        }
        self.requests.pop_front()
    }

    /// Updates the cached buckets of a request that has completed, and returns their readings. There
    /// is no outcome if the store failed. The caller must then call [`Self::release_request`].
    pub(super) fn complete(
        &mut self,
        request: &StoreRequest,
        outcome: Option<&Outcome>,
        now: Time,
    ) -> Readings {
        if request.is_refresh() {
            self.refresh.complete();
        }
        let granted = outcome.is_some_and(|outcome| outcome.granted);
        let mut from_store = outcome.iter().flat_map(|outcome| &outcome.readings);
        let complete = |target: &Target| {
            let reading = target.has_op.then(|| from_store.next()).flatten();
            self.complete_target(request, target, reading, granted, now);
            reading.cloned()
        };
        request.targets().iter().map(complete).collect()
    }

    /// Stops counting other servers' reservations as taken from the cached bucket, until its next
    /// reading. Returns false if it counted none.
    pub(super) fn ignore_remote_reservations(&mut self, id: QueueId) -> bool {
        let state = self[id].remote_mut().take_unreserved();
        state.is_some_and(|state| self[id].bucket_mut().set_state(state))
    }

    pub(super) fn release_request(&mut self, request: StoreRequest) {
        (request.targets().iter()).for_each(|target| self.release(target.queue));
    }

    fn complete_target(
        &mut self,
        request: &StoreRequest,
        target: &Target,
        reading: Option<&Reading>,
        granted: bool,
        now: Time,
    ) {
        let id = target.queue;
        match self[id].complete(request, target, reading, now) {
            CacheUpdate::Ignored => {}
            CacheUpdate::Uncertain => self.request_change(id, Change::Read, false),
            CacheUpdate::Done => self.due.mark_dirty(id),
        }
        if granted && self[id].bucket().is_private() {
            // The tokens stay in flight until the grant is used, so that a refund has nothing to undo.
            self[id].bucket_mut().start_take(target.tokens);
        }
        if granted && target.tokens > 0 {
            match reading {
                Some(reading) if reading.insufficient => self.record(id, Verdict::ShadowRefused),
                _ => self.record(id, Verdict::Granted),
            }
        }
    }

    /// Requests a change to one bucket. It does nothing if the store does not hold the bucket.
    pub(super) fn request_change(
        &mut self,
        id: QueueId,
        change: Change,
        inline_replaces_limit: bool,
    ) {
        if let Some(op) = self[id].bucket().op(change, inline_replaces_limit) {
            self.send_one(id, op);
        }
    }

    /// Like [`Self::request_change`], for a change that concerns the holder's lease.
    pub(super) fn request_lease_change(&mut self, id: QueueId, change: Change, holder: &Holder) {
        if let Some(op) = self[id].bucket().lease_op(change, holder.clone()) {
            self.send_one(id, op);
        }
    }

    pub fn private_state(&self, id: QueueId, now: Time) -> Option<KeyState> {
        let mut state = self[id].bucket().state_for(1)?.clone();
        state.advance(now, Some(&self.wall_clock), Duration::ZERO);
        Some(state)
    }

    /// Changes a private bucket, of which the cache is the only copy. It does nothing to any other.
    pub fn update_private(
        &mut self,
        id: QueueId,
        lateness: Duration,
        now: Time,
        change: impl FnOnce(&mut KeyState),
    ) {
        if let Some(state) = self.open[id].queue.bucket_mut().private_state_mut() {
            state.advance(now, Some(&self.wall_clock), lateness);
            change(state);
            self.due.mark_dirty(id);
        }
    }

    /// It does nothing unless the bucket is private and has slots.
    pub(super) fn free_private_slots(&mut self, id: QueueId, slots: u64, now: Time) {
        self.update_private(id, Duration::ZERO, now, |state| {
            if let Some((in_use, _)) = state.leases() {
                state.set_leases(in_use - slots, Time::NEVER);
            }
        });
    }

    fn send_one(&mut self, id: QueueId, op: Op<Arc<Key>>) {
        let mut request = StoreRequest::new(None, Holder::None, Duration::ZERO);
        request.push(id, 0, Some(op));
        self.send(request);
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.open.is_empty() && self.by_key.is_empty() && self.due.next_timer() == Time::NEVER
    }
}

impl Index<QueueId> for QueueTable {
    type Output = WaitQueue;

    fn index(&self, id: QueueId) -> &WaitQueue {
        #[cfg(test)]
        crate::work_counter::count();
        &self.open[id].queue
    }
}

impl IndexMut<QueueId> for QueueTable {
    fn index_mut(&mut self, id: QueueId) -> &mut WaitQueue {
        #[cfg(test)]
        crate::work_counter::count();
        &mut self.open[id].queue
    }
}
