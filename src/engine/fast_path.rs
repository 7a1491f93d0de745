//! The most common call: TryConsume with one claim, on the memory store.
//!
//! It does the same as `Limiter::try_consume`, without that method's lists and futures. The
//! functions that it calls are `#[inline(always)]`, because copying their results would otherwise
//! cost more than the arithmetic.

use std::{sync::Arc, time::Duration};

use arc_swap::Guard;

use super::limiter::Limiter;
use crate::{
    bucket::Time,
    fault::Fault,
    limiter::{Claim, KeyCheck, Policy, Precedence},
    store::{Holder, Key, MemoryStore, Reading},
};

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

    /// Returns `retry_after` if the claim is refused, and the bucket unless the key is unlimited.
    #[inline(always)]
    pub fn try_consume(
        &self,
        claim: &Claim,
        priority: i32,
        holder: &Holder,
    ) -> Result<(Option<Duration>, Option<Reading>), Fault> {
        let (limiter, activity) = (self.limiter, self.limiter.activity());
        limiter.check_running()?;
        let (precedence, now) =
            match limiter.precedence(std::slice::from_ref(claim), priority, holder) {
                Some((precedence, now)) => (precedence[0], now),
                None => (Precedence::default(), self.now),
            };
        let found = self.policy.find(claim.key.as_str());
        let (check, op) =
            KeyCheck::for_claim(found, claim, priority, holder, precedence, activity)?;
        let mut reading = match &op {
            Some(op) => Some(self.store.apply_one(op, now)?),
            None => None,
        };
        let retry_after = check.retry_after(reading.as_mut());
        check.record(reading.as_ref(), retry_after.is_none(), activity);
        if claim.tokens > 0 {
            limiter.invalidate(
                [(&claim.key, claim.limit.as_ref())].into_iter(),
                retry_after.is_none(),
            );
        }
        Ok((retry_after, reading))
    }
}
