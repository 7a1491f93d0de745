//! The calls that are waiting or being decided under a lease's id.
//!
//! A release must cancel them, and a repeat must learn that the call that it repeats was granted. A
//! call that ends without delivering its answer gives back the slots that it may have taken.

use std::sync::Arc;

use arc_swap::ArcSwap;
use compact_str::CompactString;
use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::locked_scheduler::LockedScheduler;
use crate::{
    fault::{Fault, Reason},
    limiter::{Claim, Policy, Readings},
    store::{Holder, Lease, LeaseOwner},
};

/// It has at most one entry for each call in progress.
#[derive(Default)]
pub struct LeaseCalls(Mutex<HashMap<(LeaseOwner, CompactString), watch::Sender<Counts>>>);

/// How often each has happened under one id, while any call used it.
#[derive(Clone, Copy, Default)]
struct Counts {
    releases: u64,
    grants: u64,
}

/// One call's registration. Dropping it abandons the lease, unless the call has had its answer.
pub struct LeaseCall<'a> {
    calls: &'a LeaseCalls,
    policy: &'a ArcSwap<Policy>,
    scheduler: &'a LockedScheduler,
    lease: &'a Arc<Lease>,
    claims: &'a [Claim],
    counts: watch::Receiver<Counts>,
    releases_before: u64,
    may_hold_slots: bool,
}

impl LeaseCalls {
    pub fn start<'a>(
        &'a self,
        lease: &'a Arc<Lease>,
        claims: &'a [Claim],
        policy: &'a ArcSwap<Policy>,
        scheduler: &'a LockedScheduler,
    ) -> LeaseCall<'a> {
        let mut all = self.0.lock();
        let counts = all.entry(name(lease)).or_default().subscribe();
        let releases_before = counts.borrow().releases;
        LeaseCall {
            calls: self,
            policy,
            scheduler,
            lease,
            claims,
            counts,
            releases_before,
            may_hold_slots: true,
        }
    }

    /// Cancels the calls under a lease. This must come before the store releases it, so that a call
    /// that is granted in between is either cancelled or has its slots released.
    pub fn cancel(&self, lease: &Lease) {
        self.update(lease, |counts| counts.releases += 1);
    }

    /// Has the calls that wait under a lease try again, since the store now answers them as repeats.
    pub fn on_granted(&self, lease: &Lease) {
        self.update(lease, |counts| counts.grants += 1);
    }

    fn update(&self, lease: &Lease, change: impl FnOnce(&mut Counts)) {
        if let Some(counts) = self.0.lock().get(&name(lease)) {
            counts.send_modify(change);
        }
    }
}

impl LeaseCall<'_> {
    /// Runs `attempt`, and starts it again whenever another call is granted under the same id, since
    /// the store then answers this one as a repeat. `readings` finds the readings in its result.
    pub async fn run<T, Attempt: Future<Output = Result<T, Fault>>>(
        mut self,
        attempt: impl Fn() -> Attempt,
        readings: fn(&T) -> &Readings,
    ) -> Result<T, Fault> {
        let result = loop {
            tokio::select! {
                biased;
                result = attempt() => break result,
                _ = self.counts.changed() => self.check_not_released()?,
            }
        };
        match result.as_ref().map(readings) {
            Ok(readings) if readings.iter().flatten().any(|it| it.holds_lease) => {
                self.check_not_released()?;
                self.calls.on_granted(self.lease);
            }
            // After a failure of the store, even one that lets the call pass, the outcome is unknown.
            Ok(readings) if readings.iter().all(Option::is_none) => return result,
            Err(fault) if fault.reason == Reason::StoreUnavailable => return result,
            Ok(_) | Err(_) => {}
        }
        self.may_hold_slots = false;
        result
    }

    fn check_not_released(&self) -> Result<(), Fault> {
        if self.counts.borrow().releases == self.releases_before {
            return Ok(());
        }
        let message = "the call's lease was released before its grant: call again with a new id";
        Err(Fault::new(Reason::LeaseReleased, message))
    }
}

impl Drop for LeaseCall<'_> {
    fn drop(&mut self) {
        // The receiver is replaced under the lock, so that exactly one call finds itself the last.
        let mut all = self.calls.0.lock();
        self.counts = watch::channel(Counts::default()).1;
        (all.entry(name(self.lease)))
            .and_replace_entry_with(|_, counts| (!counts.is_closed()).then_some(counts));
        drop(all);
        let policy = self.policy.load();
        let may_be_held = |claim: &&Claim| self.may_hold_slots && policy.has_slots(claim);
        for claim in self.claims.iter().filter(may_be_held) {
            let holder = Holder::Lease(self.lease.clone());
            (self.scheduler)
                .with(|it, now| it.queues().table().abandon_lease(&claim.key, &holder, now));
        }
    }
}

fn name(lease: &Lease) -> (LeaseOwner, CompactString) {
    (lease.owner, lease.id.clone())
}
