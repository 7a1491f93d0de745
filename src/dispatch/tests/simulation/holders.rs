//! Simulated callers that hold leases. In the fault phase they renew in time or too late, repeat their
//! call, release twice, or die without releasing.

use std::{sync::Arc, time::Duration};

use super::{
    KEYS, World, callers::Call, key_number, limits::Kinds, reservations::StoreOp, store::Sender,
};
use crate::{
    bucket::Time,
    limiter::{Claim, Readings},
    store::{Change, Holder, Key, Lease, LeaseOwner, Op, Reading},
};

/// A holder waits at least this long between its actions. That is several round trips, so its
/// requests stay in order even if it sends each to another server.
const MIN_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Holders(Vec<LeaseHolder>);

struct LeaseHolder {
    lease: Arc<Lease>,
    claims: Vec<Claim>,
    /// For each key, when the lease expires, counted from the last answer that said it was live.
    expiries: [Time; KEYS],
    plan: Plan,
    acts_at: Time,
}

#[derive(Clone, Copy, PartialEq)]
enum Plan {
    Work,
    ReleaseAgain,
    /// The holder is forgotten when it is next due, by which time its lease has ended.
    Leave,
}

impl Holders {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn next_action(&self) -> Time {
        (self.0.iter().map(|it| it.acts_at)).fold(Time::NEVER, Time::min)
    }

    /// Returns the slots of a key that are held under leases that do not expire by `time`.
    pub fn slots(&self, key: usize, time: Time) -> u64 {
        let live = self.0.iter().filter(|it| it.expiries[key] > time);
        live.map(|holder| tokens_of(&holder.claims, key)).sum()
    }

    pub fn on_reply(&mut self, op: &StoreOp, reading: &Reading, now: Time) {
        if let Some(holder) = op.holder.lease().and_then(|lease| self.find(lease))
            && reading.holds_lease
        {
            holder.expiries[key_number(&op.key)] = now + holder.lease.ttl;
        }
    }

    fn find(&mut self, lease: &Lease) -> Option<&mut LeaseHolder> {
        self.0.iter_mut().find(|it| it.lease.id == lease.id)
    }
}

pub fn tokens_of(claims: &[Claim], key: usize) -> u64 {
    let on_key = claims.iter().filter(|claim| key_number(&claim.key) == key);
    on_key.map(|claim| claim.tokens).sum()
}

impl World {
    /// Every call has a lease if its keys may get a concurrency limit while it waits.
    pub fn new_lease(&mut self, claims: &[Claim]) -> Holder {
        if self.kinds == Kinds::OnlyBuckets {
            return Holder::None;
        }
        let claims = claims.iter().map(|it| (it.key.as_str(), it.tokens));
        // A long lease shows whether a release wakes the waiters, which an expiry would do anyway.
        let max_ttl = if self.rng.bool() { 500 } else { 5000 };
        Holder::Lease(Arc::new(Lease {
            id: self.rng.u64(..).to_string().into(),
            ttl: MIN_PAUSE + self.random_delay(max_ttl),
            owner: LeaseOwner::ANONYMOUS,
            claims: Lease::digest_of_claims(claims),
            call: 1,
        }))
    }

    /// Records the slots that a granted call holds, if there are any.
    pub fn start_holding(&mut self, call: &Call, readings: &Readings) {
        let Some(lease) = call.holder.lease() else {
            return;
        };
        let mut expiries = [Time::ZERO; KEYS];
        for (claim, reading) in call.claims.iter().zip(readings) {
            if reading.as_ref().is_some_and(|it| it.holds_lease) {
                expiries[key_number(&claim.key)] = self.now + lease.ttl;
            }
        }
        let acts_at = self.now + MIN_PAUSE + self.random_delay(200);
        match self.holders.find(lease) {
            Some(holder) => holder.expiries = expiries,
            None if expiries == [Time::ZERO; KEYS] => {}
            None => self.holders.0.push(LeaseHolder {
                lease: lease.clone(),
                claims: call.claims.clone(),
                expiries,
                plan: Plan::Work,
                acts_at,
            }),
        }
    }

    /// Lets one holder act, and returns true if one was due.
    pub fn poll_holders(&mut self) -> bool {
        let Some(position) = self.holders.0.iter().position(|it| it.acts_at <= self.now) else {
            return false;
        };
        let mut holder = self.holders.0.swap_remove(position);
        holder.acts_at = self.now + MIN_PAUSE + self.random_delay(400);
        match holder.plan {
            Plan::Leave => return true,
            Plan::Work if self.fault_occurs(3) => self.change_lease(&holder, Change::RenewLease),
            Plan::Work if self.fault_occurs(4) => self.repeat_call(&holder),
            Plan::Work if self.fault_occurs(5) => {
                (holder.plan, holder.acts_at) = (Plan::Leave, self.now + holder.lease.ttl);
            }
            Plan::Work | Plan::ReleaseAgain => {
                self.change_lease(&holder, Change::ReleaseLease);
                holder.expiries = [Time::ZERO; KEYS];
                holder.plan = match self.fault_occurs(3) {
                    true => Plan::ReleaseAgain,
                    false => Plan::Leave,
                };
            }
        }
        self.holders.0.push(holder);
        self.run_until_idle();
        true
    }

    fn change_lease(&mut self, holder: &LeaseHolder, change: Change) {
        let server = self.random_server();
        for key in (0..KEYS).filter(|&key| tokens_of(&holder.claims, key) > 0) {
            let key = Arc::new(Key::new(key.to_string()));
            let op = Op::without_limits(key, change, Holder::Lease(holder.lease.clone()));
            self.store.send(server, Sender::Holder, vec![op], self.now);
        }
    }

    fn repeat_call(&mut self, holder: &LeaseHolder) {
        let lease = Lease {
            call: self.rng.u64(2..),
            ..Lease::clone(&holder.lease)
        };
        let call = Call {
            claims: holder.claims.clone(),
            priority: 0,
            waits: false,
            deadline: None,
            holder: Holder::Lease(lease.into()),
        };
        let server = self.random_server();
        self.start_call(server, call);
    }
}
