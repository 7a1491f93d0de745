//! What a wait queue knows about its bucket: the limit that applies, and the last known balance.

use std::{sync::Arc, time::Duration};

use crate::{
    bucket::Time,
    fault::Fault,
    limit::{KeyState, Limits},
    limiter::{Activity, Policy, Rule, Verdict, VerdictCounts},
    store::{Change, Holder, Key, Op, PatternId},
};

/// If a reading of a bucket with slots fails, the bucket is read again after this long.
const READ_RETRY: Duration = Duration::from_secs(1);

pub struct CachedBucket {
    key: Arc<Key>,
    /// This is an error while the key is denied or has no limit.
    rule: Result<Rule, Fault>,
    /// This is `None` for a private bucket, whose decisions are not counted.
    counts: Option<Arc<VerdictCounts>>,
    /// The latest inline limit. It is kept under a configured limit too, which may be removed.
    inline: Option<Limits>,
    /// The configured limit, if an inline limit can replace it.
    overridable: Option<Limits>,
    pattern: Option<PatternId>,
    /// The bucket as the store last reported it. A private bucket has no other copy.
    state: Option<KeyState>,
    /// Tokens that have been requested from the store, and that `state` does not show as taken yet.
    in_flight: u64,
    /// The sequence number of the newest request whose reading is in `state`.
    last_request: u64,
}

impl CachedBucket {
    /// Assumes that the bucket is full until the store reports its state.
    pub fn new(key: Key, inline: Option<Limits>, policy: &Policy, now: Time) -> Self {
        let found = policy.find(key.as_str());
        let rule = found.rule(&key, inline.as_ref());
        Self {
            counts: Some(found.counts().clone()),
            overridable: found.overridable_limit().cloned(),
            pattern: found.pattern_for(key.as_str()),
            inline,
            ..Self::full(key, rule, now)
        }
    }

    /// Creates a bucket that has no key and is not in the store, for a job's own `rate_limit`.
    pub fn private(limit: Limits, now: Time) -> Self {
        Self::full(Key::new(String::new()), Ok(Rule::Private(limit)), now)
    }

    fn full(key: Key, rule: Result<Rule, Fault>, now: Time) -> Self {
        let limit = rule.as_ref().ok().and_then(Rule::limit);
        Self {
            key: Arc::new(key),
            state: limit.map(|limit| KeyState::unused(limit, now)),
            rule,
            counts: None,
            inline: None,
            overridable: None,
            pattern: None,
            in_flight: 0,
            last_request: 0,
        }
    }

    pub fn key(&self) -> &Arc<Key> {
        &self.key
    }

    pub fn inline_limit(&self) -> Option<&Limits> {
        self.inline.as_ref()
    }

    pub fn in_flight(&self) -> u64 {
        self.in_flight
    }

    pub fn is_private(&self) -> bool {
        matches!(self.rule, Ok(Rule::Private(_)))
    }

    pub fn private_state_mut(&mut self) -> Option<&mut KeyState> {
        let is_private = self.is_private();
        self.state.as_mut().filter(|_| is_private)
    }

    /// Returns the cached state if the bucket can make a claim of this many tokens wait.
    pub fn state_for(&self, tokens: u64) -> Option<&KeyState> {
        self.state
            .as_ref()
            .filter(|_| tokens > 0 && self.is_enforced())
    }

    /// Returns true if a take holds slots, even if only under a shadow limit.
    pub fn has_slots(&self) -> bool {
        self.state.as_ref().is_some_and(KeyState::has_slots)
    }

    /// Fails if a claim could never be granted, however long it waited.
    pub fn validate(&self, tokens: u64, headroom: u64) -> Result<(), Fault> {
        let rule = self.rule.as_ref().map_err(Fault::clone)?;
        rule.check_capacity(&self.key, tokens, headroom)
    }

    /// Returns the store operation for a change, or `None` if the store does not hold this bucket.
    pub fn op(&self, change: Change, inline_replaces_limit: bool) -> Option<Op<Arc<Key>>> {
        let rule = self.rule.as_ref().ok()?.clone();
        rule.op(
            self.key.clone(),
            self.pattern,
            change,
            inline_replaces_limit,
        )
    }

    /// Like [`Self::op`], for a change that concerns the holder's lease. The lease is still in the
    /// store if its key has lost its limit since.
    pub fn lease_op(&self, change: Change, holder: Holder) -> Option<Op<Arc<Key>>> {
        let change = match (change, self.op(change, false)) {
            (Change::Refund(_), Some(op)) => return Some(Op { holder, ..op }),
            (Change::Refund(_), None) => holder.lease().map(|_| Change::AbandonLease)?,
            _ => change,
        };
        Some(Op::without_limits(self.key.clone(), change, holder))
    }

    pub fn record(&self, verdict: Verdict, activity: &Activity) {
        if let Some(counts) = &self.counts {
            activity.record(&self.key, counts, verdict);
        }
    }

    pub fn start_take(&mut self, tokens: u64) {
        self.in_flight += tokens;
    }

    pub fn finish_take(&mut self, tokens: u64) {
        self.in_flight -= tokens;
    }

    /// Returns false if a later request has completed already, so that this one's reading may be old.
    pub fn accept_reading(&mut self, request: u64) -> bool {
        self.last_request = self.last_request.max(request);
        self.last_request == request
    }

    pub fn has_inline_limit_in_force(&self) -> bool {
        matches!(self.rule, Ok(Rule::Inline(_)))
    }

    /// Replaces the cached balance. Returns false, and does nothing, if the key has no limit now.
    pub fn set_state(&mut self, bucket: KeyState) -> bool {
        self.state.as_mut().map(|state| *state = bucket).is_some()
    }

    pub fn set_unused(&mut self, now: Time) {
        if let Some(state) = &mut self.state {
            *state = KeyState::unused(&state.limits(), now);
        }
    }

    /// Returns when the first lease expires, which frees slots without any notice from the store.
    pub fn next_lease_expiry(&self) -> Time {
        let leases = self.state_for(1).and_then(KeyState::leases);
        leases.map_or(Time::NEVER, |(_, expiry)| expiry)
    }

    /// Records that the bucket is being read again. If that fails, the next try is a little later.
    pub fn postpone_lease_expiry(&mut self, now: Time) {
        self.set_lease_expiry(now + READ_RETRY);
    }

    /// Has the bucket read again soon, if it has slots. The lost reading may have shown a release, which
    /// the waiters would otherwise not learn of until a lease expires.
    pub fn on_failed_request(&mut self, now: Time) {
        self.set_lease_expiry(self.next_lease_expiry().min(now + READ_RETRY));
    }

    fn set_lease_expiry(&mut self, expiry: Time) {
        if let Some(state) = &mut self.state
            && let Some((in_use, _)) = state.leases()
        {
            state.set_leases(in_use, expiry);
        }
    }

    /// Adopts the cached state's limit as the inline limit, since another caller may have changed it.
    pub fn adopt_stored_limit(&mut self) {
        if let (Ok(Rule::Inline(limit)), Some(bucket)) = (&mut self.rule, &self.state) {
            *limit = bucket.limits();
            // The configured limit must not pass for an override, or a reload could not change it.
            let stored = Some(bucket.limits());
            let is_override = stored != self.overridable || stored == self.inline;
            self.inline = stored.filter(|_| is_override);
        }
    }

    /// Remembers an inline limit, unless the bucket already has one. Returns true if it is the bucket's
    /// first limit of any kind, as when the queue was opened only to release a lease.
    pub fn or_inline_limit(&mut self, limit: Option<&Limits>, policy: &Policy, now: Time) -> bool {
        if self.inline.is_some() || limit.is_none() {
            return false;
        }
        self.inline = limit.cloned();
        self.rule.is_err() && self.apply_policy(policy, now)
    }

    /// Returns true if the limit is now in force, which it is not under a configured one that is
    /// not overridable.
    pub fn set_inline_limit(&mut self, limit: Limits, policy: &Policy) -> bool {
        self.inline = Some(limit.clone());
        if self.overridable.is_some() {
            // `policy` may be newer than this bucket, and only `apply_policy` handles that.
            self.rule = Ok(match self.is_enforced() {
                true => Rule::Inline(limit),
                false => Rule::Shadow(limit),
            });
            return true;
        }
        if self.rule.is_err() {
            self.rule = policy.rule(&self.key, self.inline.as_ref());
            self.state = self
                .rule
                .is_ok()
                .then(|| KeyState::unused(&limit, Time::ZERO));
        }
        let Ok(Rule::Inline(in_force)) = &mut self.rule else {
            return false;
        };
        *in_force = limit;
        true
    }

    /// Looks the key up in a new configuration. Returns true if its rule changed.
    pub fn apply_policy(&mut self, policy: &Policy, now: Time) -> bool {
        let found = policy.find(self.key.as_str());
        let rule = found.rule(&self.key, self.inline.as_ref());
        self.counts = Some(found.counts().clone());
        self.overridable = found.overridable_limit().cloned();
        self.pattern = found.pattern_for(self.key.as_str());
        if rule == self.rule {
            return false;
        }
        let limit = rule.as_ref().ok().and_then(Rule::limit);
        self.state = limit.map(|limit| match &self.state {
            Some(state) => {
                let mut state = state.at(now);
                state.set_limits(limit);
                state
            }
            None => KeyState::unused(limit, now),
        });
        self.rule = rule;
        true
    }

    fn is_enforced(&self) -> bool {
        self.rule.as_ref().is_ok_and(Rule::is_enforced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_that_was_opened_to_release_a_lease_takes_the_next_inline_limit() {
        let (policy, limit) = (Policy::default(), "1 concurrent".parse().unwrap());
        let mut bucket = CachedBucket::new(Key::new("key".into()), None, &policy, Time::ZERO);
        assert!(bucket.validate(1, 0).is_err());
        assert!(bucket.or_inline_limit(Some(&limit), &policy, Time::ZERO));
        assert_eq!(bucket.validate(1, 0), Ok(()));
    }
}
