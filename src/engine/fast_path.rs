//! The most common call: one claim on the memory store that needs no wait.
//!
//! It does the same as `Limiter`, without its lists and futures. The functions that it calls are
//! `#[inline(always)]`, because copying their results would otherwise cost more than the arithmetic.

use std::{sync::Arc, time::Duration};

use arc_swap::Guard;

use super::limiter::Limiter;
use crate::{
    bucket::Time,
    fault::Fault,
    limiter::{Claim, KeyCheck, Policy, Precedence},
    store::{Holder, Key, MemoryStore, Reading},
};

#[derive(Clone, Copy)]
struct Call<'a> {
    claim: &'a Claim,
    priority: i32,
    holder: &'a Holder,
    /// A refusal is counted only if it is the call's final answer.
    is_final: bool,
}

/// `retry_after` if the claim is refused, and the bucket unless the key is unlimited.
type Decided = (Option<Duration>, Option<Reading>);

/// It reads the time and the configuration once, so it must be used for only one call or batch.
pub struct FastPath<'a> {
    limiter: &'a Limiter,
    store: &'a MemoryStore,
    policy: Guard<Arc<Policy>>,
    now: Time,
}

impl<'a> FastPath<'a> {
    pub(super) fn new(limiter: &'a Limiter, store: &'a MemoryStore, now: Time) -> Self {
        Self {
            limiter,
            store,
            policy: limiter.policy(),
            now,
        }
    }

    /// Starts loading these keys' buckets into the CPU's cache.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k Key>) {
        self.store.prefetch(keys);
    }

    #[inline(always)]
    pub fn try_consume(
        &self,
        claim: &Claim,
        priority: i32,
        holder: &Holder,
    ) -> Result<Decided, Fault> {
        self.decide(Call {
            claim,
            priority,
            holder,
            is_final: true,
        })
    }

    /// Makes an Acquire's first attempt. Returns `None`, and counts nothing, if the call must wait.
    pub fn try_acquire(
        &self,
        claim: &Claim,
        priority: i32,
        holder: &Holder,
    ) -> Result<Option<Option<Reading>>, Fault> {
        let (retry_after, reading) = self.decide(Call {
            claim,
            priority,
            holder,
            is_final: false,
        })?;
        if retry_after.is_some() {
            return Ok(None);
        }
        if let Some(lease) = holder.lease()
            && reading.as_ref().is_some_and(|it| it.holds_lease)
        {
            self.limiter.lease_calls().on_granted(lease);
        }
        self.limiter.activity().record_wait(Duration::ZERO);
        Ok(Some(reading))
    }

    #[inline(always)]
    fn decide(&self, call @ Call { claim, .. }: Call) -> Result<Decided, Fault> {
        self.limiter.check_running()?;
        if self.limiter.has_queue(claim) {
            return self.decide_with_queue(call);
        }
        let decided = self.apply(call, Precedence::default(), self.now)?;
        if claim.tokens > 0 {
            // A queue may have been opened meanwhile.
            let keys = [(&claim.key, claim.limit.as_ref())];
            self.limiter
                .invalidate(keys.into_iter(), decided.0.is_none());
        }
        Ok(decided)
    }

    /// The memory store answers at once, so the whole call takes the scheduler's lock only once.
    #[inline(never)]
    fn decide_with_queue(&self, call @ Call { claim, .. }: Call) -> Result<Decided, Fault> {
        self.limiter.with_queues(|table, now| {
            let precedence = table.precedence(claim, call.priority, call.holder, now);
            let decided = self.apply(call, precedence, now)?;
            table.invalidate(&claim.key, claim.limit.as_ref(), decided.0.is_none());
            Ok(decided)
        })
    }

    #[inline(always)]
    fn apply(
        &self,
        call @ Call { claim, .. }: Call,
        precedence: Precedence,
        now: Time,
    ) -> Result<Decided, Fault> {
        let (found, activity) = (
            self.policy.find(claim.key.as_str()),
            self.limiter.activity(),
        );
        let (check, op) = KeyCheck::for_claim(
            found,
            claim,
            call.priority,
            call.holder,
            precedence,
            activity,
        )?;
        let mut reading = match &op {
            Some(op) => Some(self.store.apply_one(op, now)?),
            None => None,
        };
        let retry_after = check.retry_after(reading.as_mut());
        if call.is_final || retry_after.is_none() {
            check.record(reading.as_ref(), retry_after.is_none(), activity);
        }
        Ok((retry_after, reading))
    }
}
