//! The calls on buckets: taking, waiting for, adjusting and pausing tokens, and ending leases.

use std::{convert::Infallible, sync::Arc, time::Duration};

use arc_swap::{ArcSwap, Guard};
use futures_util::future::try_join_all;
use smallvec::SmallVec;

use super::{
    clock::Clock, lease_calls::LeaseCalls, locked_scheduler::LockedScheduler,
    refund_guard::RefundGuard, store::Store,
};
use crate::{
    bucket::Time,
    fault::Fault,
    limit::{KeyState, Limits},
    limiter::{
        Activity, Adjustment, Claim, Decision, Policy, Precedence, Readings, Transaction,
        WatchedKeys, waiting::QueueTable,
    },
    store::{Change, Holder, Key, Lease, LeaseOnKeys, Op, Reading},
};

/// Serves the calls on buckets. Claims or adjustments on the same key must be merged first.
pub struct Limiter {
    policy: ArcSwap<Policy>,
    watched: Arc<WatchedKeys>,
    activity: Arc<Activity>,
    scheduler: Arc<LockedScheduler>,
    store: Arc<Store>,
    lease_calls: LeaseCalls,
    clock: Clock,
}

impl Limiter {
    pub(super) fn new(
        policy: Arc<Policy>,
        watched: Arc<WatchedKeys>,
        activity: Arc<Activity>,
        scheduler: Arc<LockedScheduler>,
        store: Arc<Store>,
        clock: Clock,
    ) -> Self {
        Self {
            policy: ArcSwap::new(policy),
            watched,
            activity,
            scheduler,
            store,
            lease_calls: LeaseCalls::default(),
            clock,
        }
    }

    pub fn policy(&self) -> Guard<Arc<Policy>> {
        self.policy.load()
    }

    /// Applies a new configuration at once, also to waiters and to the buckets in memory. It blocks
    /// while it visits them.
    pub fn set_policy(&self, mut policy: Policy) {
        let earlier = self.policy.load_full();
        policy.inherit_counts(&earlier);
        let policy = Arc::new(policy);
        self.scheduler.with(|scheduler, _| {
            self.policy.store(policy.clone());
            scheduler.queues().table().set_policy(policy.clone());
        });
        if let Some(store) = self.store.memory() {
            store.set_pattern_bounds(policy.pattern_bounds());
            store.reassign(self.clock.now(), |key, stored| {
                policy.assign(&earlier, key, stored)
            });
        }
    }

    /// Fails if any of the claims could never be granted.
    pub fn check_claims(&self, claims: &[Claim]) -> Result<(), Fault> {
        let policy = self.policy();
        claims.iter().try_for_each(|claim| {
            let rule = policy.rule(&claim.key, claim.limit.as_ref())?;
            rule.check_capacity(&claim.key, claim.tokens, claim.headroom)
        })
    }

    pub fn activity(&self) -> &Activity {
        &self.activity
    }

    pub async fn try_consume(
        &self,
        claims: &[Claim],
        priority: i32,
        holder: &Holder,
    ) -> Result<Decision, Fault> {
        let decide = || self.decide(claims, &[], priority, holder, true);
        // The memory store decides at once, so nothing can come between the call and its answer.
        let can_leak = |_: &_| self.store.remote().is_some() && self.has_slots(claims);
        match holder.lease().filter(can_leak) {
            Some(lease) => {
                let call = self
                    .lease_calls
                    .start(lease, claims, &self.policy, &self.scheduler);
                Box::pin(call.run(decide, |decision| &decision.readings)).await
            }
            None => decide().await,
        }
    }

    /// Like [`Self::try_consume`], for keys that may be shortened. `whole_keys` has the key of each
    /// claim as it was before that. Concurrency limits do not apply, as Envoy cannot release a slot.
    pub async fn try_consume_whole(
        &self,
        claims: &[Claim],
        whole_keys: &[&str],
    ) -> Result<Decision, Fault> {
        (self.decide(claims, whole_keys, 0, &Holder::SkipsSlots, true)).await
    }

    /// Waits for the tokens, and returns how long that took. Dropping the future cancels the wait.
    ///
    /// `admit` is called only if the call has to wait, and what it returns is held until the wait ends.
    pub async fn acquire<Permit>(
        &self,
        claims: &[Claim],
        priority: i32,
        holder: &Holder,
        max_wait: Option<Duration>,
        admit: impl Fn() -> Result<Permit, Fault>,
    ) -> Result<(Duration, Readings), Fault> {
        let arrival = self.clock.now();
        let deadline = max_wait.map(|max_wait| arrival + max_wait);
        let wait = || self.take_or_wait(claims, (priority, holder), (arrival, deadline), &admit);
        let (waited, readings) = match holder.lease() {
            Some(lease) => {
                let call = self
                    .lease_calls
                    .start(lease, claims, &self.policy, &self.scheduler);
                Box::pin(call.run(wait, |(_, readings)| readings)).await?
            }
            None => wait().await?,
        };
        self.activity.record_wait(waited);
        Ok((waited, readings))
    }

    pub(super) fn lease_calls(&self) -> &LeaseCalls {
        &self.lease_calls
    }

    /// Extends each lease on its keys, and returns whether it was still live on all of them.
    pub async fn renew_leases(&self, leases: &[LeaseOnKeys]) -> Result<Vec<bool>, Fault> {
        self.change_leases(leases, Change::RenewLease).await
    }

    /// Frees each lease's slots on its keys, and cancels the calls that are in progress under it.
    pub async fn release_leases(&self, leases: &[LeaseOnKeys]) -> Result<(), Fault> {
        (leases.iter()).for_each(|(lease, _)| self.lease_calls.cancel(lease));
        (self.change_leases(leases, Change::ReleaseLease).await).map(drop)
    }

    fn has_slots(&self, claims: &[Claim]) -> bool {
        let policy = self.policy.load();
        claims.iter().any(|claim| policy.has_slots(claim))
    }

    async fn change_leases(
        &self,
        leases: &[LeaseOnKeys],
        change: Change,
    ) -> Result<Vec<bool>, Fault> {
        self.check_running()?;
        // Each key has a transaction of its own, since nothing here can be refused.
        let on_key = async |lease: &Arc<Lease>, key: &Key| {
            let op = Op::without_limits(key, change, Holder::Lease(lease.clone()));
            let outcome = self.store.apply(&[op]).await?;
            self.invalidate([(key, None)].into_iter(), true);
            Ok::<_, Fault>(outcome.readings[0].holds_lease)
        };
        let mut all = Vec::new();
        for (lease, keys) in leases {
            all.push(try_join_all(
                keys.iter()
                    .map(|key| on_key(lease, key))
                    .collect::<Vec<_>>(),
            ));
        }
        let held = try_join_all(all).await?;
        Ok(held.iter().map(|keys| !keys.contains(&false)).collect())
    }

    async fn take_or_wait<Permit>(
        &self,
        claims: &[Claim],
        (priority, holder): (i32, &Holder),
        (arrival, deadline): (Time, Option<Time>),
        admit: impl FnOnce() -> Result<Permit, Fault>,
    ) -> Result<(Duration, Readings), Fault> {
        let decision = self.decide(claims, &[], priority, holder, false).await?;
        if decision.retry_after.is_none() {
            return Ok((Duration::ZERO, decision.readings));
        }
        let permit = admit();
        let refusal = permit.as_ref().err().cloned();
        let outcome = self.scheduler.wait_in_queue(|scheduler, now| {
            // A call that would not wait anyway gets that error, and not the one from `admit`.
            let queues = scheduler.queues();
            let waiter = queues.add_call(
                claims,
                &decision.readings,
                (priority, holder.clone()),
                deadline,
                now,
            )?;
            refusal
                .inspect(|_| queues.cancel(waiter))
                .map_or(Ok(waiter), Err)
        });
        let readings = match outcome.await? {
            Ok(readings) => readings,
            Err(fault) => self.fail_open(fault, claims.len())?,
        };
        Ok((self.clock.now().since(arrival), readings))
    }

    pub async fn adjust(&self, adjustments: &[Adjustment]) -> Result<Readings, Fault> {
        let changes: Vec<_> = (adjustments.iter())
            .map(|it| (&it.key, it.limit.as_ref(), it.change()))
            .collect();
        self.change(&changes, &[]).await
    }

    /// Like [`Self::adjust`], for one key that may be shortened from `whole_key`. The reading leaves out
    /// the key's concurrency limit.
    pub async fn adjust_whole(
        &self,
        adjustment: &Adjustment,
        whole_key: &str,
    ) -> Result<Option<Reading>, Fault> {
        let changes = [(
            &adjustment.key,
            adjustment.limit.as_ref(),
            adjustment.change(),
        )];
        let reading = self.change(&changes, &[whole_key]).await?.remove(0);
        Ok(reading.and_then(Reading::without_slots))
    }

    /// Returns false if the store is known to have no room for the key's bucket. Redis tells only
    /// by refusing a write.
    pub fn has_room(&self, key: &Key, whole_key: &str) -> bool {
        self.store.memory().is_none_or(|store| {
            let pattern = self.policy.load().find(whole_key).pattern_for(key.as_str());
            store.has_room(key, pattern, self.clock.now())
        })
    }

    /// Pauses a bucket, and returns how long it is now paused for.
    pub async fn pause(
        &self,
        key: &Key,
        limit: Option<&Limits>,
        span: Duration,
    ) -> Result<Duration, Fault> {
        let readings = self
            .change(&[(key, limit, Change::Pause(span))], &[])
            .await?;
        Ok((readings[0].as_ref()).map_or(Duration::ZERO, |it| it.state.pause_left()))
    }

    /// Returns the key's bucket for an operator, if it has a configured limit or is not full.
    pub async fn peek(&self, key: &Key) -> Result<Option<KeyState>, Fault> {
        let (op, is_configured) = self.operator_op(key, Change::Read);
        let state = self.store.apply(&[op]).await?.readings.remove(0).state;
        Ok((is_configured || !state.is_unused()).then_some(state))
    }

    /// Fills the key's bucket, ends its pause and revokes its leases, for an operator.
    pub async fn reset(&self, key: &Key) -> Result<(), Fault> {
        let (op, _) = self.operator_op(key, Change::Reset);
        self.store.apply(&[op]).await?;
        self.invalidate([(key, None)].into_iter(), true);
        Ok(())
    }

    /// Fails after a panic in the scheduler, because the server must then stop serving.
    pub(super) fn check_running(&self) -> Result<(), Fault> {
        match self.scheduler.has_failed() {
            true => Err(Fault::shutting_down()),
            false => Ok(()),
        }
    }

    pub(super) async fn record_history(&self) -> Infallible {
        let second = Duration::from_secs(1);
        let mut seconds = tokio::time::interval_at(self.clock.instant(Time::ZERO + second), second);
        loop {
            seconds.tick().await;
            self.activity.tick();
        }
    }

    #[inline(always)]
    pub(super) fn has_queue(&self, claim: &Claim) -> bool {
        claim.tokens > 0 && self.watched.contains(claim.key.hash())
    }

    pub(super) fn with_queues<T>(&self, action: impl FnOnce(&mut QueueTable, Time) -> T) -> T {
        (self.scheduler).with(|scheduler, now| action(scheduler.queues().table(), now))
    }

    /// Returns what each claim must leave for earlier waiters. Returns nothing, without taking the
    /// scheduler's lock, if none of the keys has a wait queue.
    fn precedence(
        &self,
        claims: &[Claim],
        priority: i32,
        holder: &Holder,
    ) -> SmallVec<[Precedence; 2]> {
        if !claims.iter().any(|claim| self.has_queue(claim)) {
            return SmallVec::new();
        }
        self.with_queues(|table, now| {
            let of_claim = |claim| table.precedence(claim, priority, holder, now);
            claims.iter().map(of_claim).collect()
        })
    }

    /// Tells the wait queues of these keys, if there are any, that a call has used their buckets.
    /// Each key comes with the call's inline limit for it.
    pub(super) fn invalidate<'a>(
        &self,
        keys: impl Iterator<Item = (&'a Key, Option<&'a Limits>)>,
        balance_changed: bool,
    ) {
        let mut watched = keys
            .filter(|(key, _)| self.watched.contains(key.hash()))
            .peekable();
        if watched.peek().is_some() {
            self.with_queues(|table, _| {
                watched.for_each(|(key, limit)| table.invalidate(key, limit, balance_changed));
            });
        }
    }

    /// Takes the tokens if they are there now, but never those that an earlier waiter needs. The
    /// decision `is_final` unless it is an Acquire's first attempt, whose refusal is not counted.
    async fn decide(
        &self,
        claims: &[Claim],
        whole_keys: &[&str],
        priority: i32,
        holder: &Holder,
        is_final: bool,
    ) -> Result<Decision, Fault> {
        self.check_running()?;
        let precedence = self.precedence(claims, priority, holder);
        let policy = self.policy.load();
        let mut transaction = Transaction::with_whole_keys(whole_keys).held_by(holder.clone());
        transaction.add_claims(&policy, claims, priority, &precedence, &self.activity)?;
        let outcome = match is_final && !transaction.takes_lease() {
            true => self.store.apply(transaction.ops()).await,
            false => RefundGuard::apply(transaction.ops(), &self.store, &self.scheduler).await,
        };
        let decision = match outcome {
            Ok(outcome) => transaction.decision(outcome),
            Err(fault) => {
                return Ok(Decision {
                    retry_after: None,
                    readings: self.fail_open(fault, claims.len())?,
                });
            }
        };
        let granted = decision.retry_after.is_none();
        if is_final || granted {
            transaction.record(&decision, &self.activity);
        }
        let taken = claims.iter().filter(|claim| claim.tokens > 0);
        self.invalidate(
            taken.map(|claim| (&claim.key, claim.limit.as_ref())),
            granted,
        );
        Ok(decision)
    }

    async fn change(
        &self,
        changes: &[(&Key, Option<&Limits>, Change)],
        whole_keys: &[&str],
    ) -> Result<Readings, Fault> {
        self.check_running()?;
        let mut transaction = Transaction::with_whole_keys(whole_keys);
        transaction.add_changes(&self.policy.load(), changes.iter().copied())?;
        let readings = match self.store.apply(transaction.ops()).await {
            Ok(outcome) => transaction.decision(outcome).readings,
            Err(fault) => return self.fail_open(fault, changes.len()),
        };
        self.invalidate(changes.iter().map(|&(key, limit, _)| (key, limit)), true);
        Ok(readings)
    }

    /// If the server fails open, reports every key as unlimited. Otherwise, or if the fault is the
    /// caller's, it returns the fault.
    fn fail_open(&self, fault: Fault, keys: usize) -> Result<Readings, Fault> {
        match self.store.remote() {
            Some(remote) if remote.try_fail_open(&fault) => Ok(Readings::from_elem(None, keys)),
            _ => Err(fault),
        }
    }

    /// Returns an operator's operation on a key, and whether the key has a configured limit.
    fn operator_op<'a>(&self, key: &'a Key, change: Change) -> (Op<&'a Key>, bool) {
        let policy = self.policy.load();
        let found = policy.find_stored(key.as_str(), None);
        let mut op = Op::without_limits(key, change, Holder::None);
        op.pattern = found.pattern_for(key.as_str());
        if let Some(limits) = found.limit() {
            (op.limits, op.replaces_limit) = (limits.clone(), !found.options().overridable);
        }
        (op, found.limit().is_some())
    }
}
