//! Checks rules L7 to L10 whenever time is about to pass. With the memory store, the checks are exact.

use std::time::Duration;

use super::{
    FIXED_KEYS, KEYS, World,
    callers::Call,
    holders::tokens_of,
    key_number,
    limits::{Kinds, slots_of},
};
use crate::{bucket::Time, limiter::Claim, store::Key};

/// A remote store's state may be unknown to a server for this long after a failed request.
const MAX_STALE: Duration = Duration::from_millis(1500);

impl World {
    /// Checks that the slots in use are those of the live leases and the running tasks, and that there
    /// are no more of them than the limit.
    pub fn check_slots(&self) {
        for (key, limits) in self.limits.iter().enumerate().take(FIXED_KEYS) {
            let Some(count) = slots_of(limits) else {
                continue;
            };
            let held = |leases_at, tasks_at| {
                let tasks = self.tasks_with_slots(tasks_at);
                let of_tasks = tasks.map(|task| tokens_of(self.claims_of(task), key));
                self.holders.slots(key, leases_at) + of_tasks.sum::<u64>()
            };
            let (now, in_use) = (self.now, self.slots_in_use(key));
            let least = held(now + self.store.longest_reply(), now);
            assert!(
                least <= in_use && in_use <= count,
                "at {now:?}, key {key} has {in_use} of {count} slots in use, and {least} are held"
            );
            if self.is_quiet() {
                let most = held(now, now.saturating_sub(self.link.longest_delay()));
                assert!(
                    in_use <= most,
                    "at {now:?}, key {key} has {in_use} slots in use, but only {most} are held"
                );
            }
        }
    }

    /// Checks that no call waits while its tokens are there and nobody can be ahead of it.
    pub fn check_no_call_is_stuck(&mut self) {
        if self.kinds == Kinds::OnlyBuckets {
            return;
        }
        let mut unserved = Vec::new();
        for (server, calls) in self.servers.iter().map(|it| &it.calls).enumerate() {
            for (waiter, call) in calls.waiting() {
                if !self.may_be_behind_another(call) && self.has_tokens(call) {
                    let known = self.unserved.iter().find(|it| it.0 == (server, *waiter));
                    let since = known.map_or(self.now, |it| it.1);
                    assert!(
                        self.store.is_remote() && self.now <= since + MAX_STALE,
                        "at {:?}, {:?} could have been served since {since:?}",
                        self.now,
                        call.claims
                    );
                    unserved.push(((server, *waiter), since));
                }
            }
        }
        self.unserved = unserved;
    }

    /// All holders and workers must have gone.
    pub fn assert_slots_are_free(&self) {
        for key in 0..KEYS {
            assert_eq!(self.slots_in_use(key), 0, "key {key} has leaked slots");
        }
    }

    pub fn slots_in_use(&self, key: usize) -> u64 {
        let state = self.store.peek(&Key::new(key.to_string()), self.now);
        state.leases().map_or(0, |(in_use, _)| in_use)
    }

    fn is_quiet(&self) -> bool {
        self.store.next_event() == Time::NEVER && self.link.is_idle()
    }

    fn has_tokens(&self, call: &Call) -> bool {
        taken(call).all(|claim| {
            let state = self.store.peek(&claim.key, self.now);
            state.is_unused() || state.can_take(claim.tokens + claim.headroom)
        })
    }

    /// With a remote store, the order between calls is only approximate, so any other may be ahead.
    fn may_be_behind_another(&self, call: &Call) -> bool {
        let (mut is_earlier, is_remote) = (true, self.store.is_remote());
        let shares_a_key =
            |other| taken(other).any(|it| tokens_of(&call.claims, key_number(&it.key)) > 0);
        let mut calls = self.servers.iter().flat_map(|it| it.calls.waiting());
        let is_behind_a_call = calls.any(|(_, other)| {
            let is_same = std::ptr::eq(call, other);
            is_earlier &= !is_same;
            let ranks_higher = (other.priority, is_earlier) > (call.priority, false);
            !is_same && (is_remote || ranks_higher) && shares_a_key(other)
        });
        let mut jobs =
            (self.jobs.iter()).filter(|it| is_remote || it.spec.priority >= call.priority);
        is_behind_a_call || jobs.any(|job| taken(call).any(|it| job.keys[key_number(&it.key)]))
    }
}

fn taken(call: &Call) -> impl Iterator<Item = &Claim> {
    call.claims.iter().filter(|claim| claim.tokens > 0)
}
