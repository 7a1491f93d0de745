//! Simulated callers of TryConsume, Acquire, Adjust and Pause.

use std::sync::Arc;

use super::{
    FIXED_KEYS, KEYS, ServerId, World, limits::Kinds, reservations::StoreOp, store::Sender,
};
use crate::{
    bucket::Time,
    fault::Reason,
    limit::UpstreamReport,
    limiter::{Claim, Precedence, Readings, Transaction, waiting::WaiterId},
    store::{Change, Holder, Key, Outcome},
};

pub struct Call {
    pub claims: Vec<Claim>,
    pub priority: i32,
    /// This is true for Acquire, and false for TryConsume.
    pub waits: bool,
    pub deadline: Option<Time>,
    pub holder: Holder,
}

/// One server's calls that have no answer yet.
#[derive(Default)]
pub struct Calls {
    /// The number of calls whose first request to the store is in flight.
    deciding: usize,
    waiting: Vec<(WaiterId, Call)>,
}

impl Calls {
    pub fn len(&self) -> usize {
        self.deciding + self.waiting.len()
    }

    /// Returns the calls that are in the wait queues, in order of arrival.
    pub fn waiting(&self) -> &[(WaiterId, Call)] {
        &self.waiting
    }
}

impl World {
    pub fn make_a_call(&mut self, waits: bool) {
        let claims = self.claims(3);
        let call = Call {
            holder: self.new_lease(&claims),
            claims,
            priority: self.rng.i32(-1..=1),
            waits,
            deadline: (self.fault_occurs(3)).then(|| self.now + self.random_delay(2000)),
        };
        let server = self.random_server();
        self.start_call(server, call);
    }

    pub fn start_call(&mut self, server: ServerId, call: Call) {
        let table = self.servers[server].scheduler.queues().table();
        let precedence: Vec<_> = (call.claims.iter())
            .map(|claim| table.precedence(claim, call.priority, &call.holder, self.now))
            .collect();
        let ops = self.with_transaction(&call, &precedence, owned_ops);
        self.servers[server].calls.deciding += 1;
        (self.store).send(server, Sender::Call(call, precedence), ops, self.now);
    }

    /// Answers a call or enqueues it, given the outcome of its first request, unless that failed.
    pub fn finish_deciding(
        &mut self,
        server: ServerId,
        call: Call,
        precedence: &[Precedence],
        outcome: Option<Outcome>,
    ) {
        self.servers[server].calls.deciding -= 1;
        let Some(outcome) = outcome else { return };
        let decision = self.with_transaction(&call, precedence, |it| it.decision(outcome));
        let (granted, now) = (decision.retry_after.is_none(), self.now);
        let queues = self.servers[server].scheduler.queues();
        for claim in call.claims.iter().filter(|claim| claim.tokens > 0) {
            queues
                .table()
                .invalidate(&claim.key, claim.limit.as_ref(), granted);
        }
        if granted {
            return self.on_granted(server, &call, &decision.readings);
        }
        if !call.waits {
            return;
        }
        let (claims, refusal) = (&call.claims, &decision.readings);
        match queues.add_call(
            claims,
            refusal,
            (call.priority, call.holder.clone()),
            call.deadline,
            now,
        ) {
            Ok(waiter) => {
                self.servers[server].calls.waiting.push((waiter, call));
            }
            Err(fault) => assert!(
                fault.reason == Reason::RateLimited && call.deadline.is_some(),
                "{fault}"
            ),
        }
    }

    pub fn cancel_a_call(&mut self, server: ServerId) {
        let waiting = &mut self.servers[server].calls.waiting;
        if !waiting.is_empty() {
            let (waiter, call) = waiting.remove(self.rng.usize(..waiting.len()));
            let queues = self.servers[server].scheduler.queues();
            queues.cancel(waiter);
            // The engine does this for every call under a lease that ends without an answer.
            for claim in call.claims.iter().filter(|_| call.holder.lease().is_some()) {
                (queues.table()).abandon_lease(&claim.key, &call.holder, self.now);
            }
        }
    }

    /// Pauses a bucket, charges it, refunds it, lowers it or changes its limit.
    pub fn change_a_bucket(&mut self, server: ServerId) {
        let number = self.rng.usize(..KEYS);
        let change = match self.rng.u8(..4) {
            0 => Change::Pause(self.random_delay(1500)),
            1 if number >= FIXED_KEYS => Change::Adjust(self.rng.i64(1..10)),
            2 if number >= FIXED_KEYS => {
                self.limits[number] = self.kinds.random(&mut self.rng);
                Change::Adjust(0)
            }
            1 | 2 if self.kinds == Kinds::All => {
                let report = UpstreamReport {
                    at_most: self.rng.u64(..5),
                    resets_after: None,
                };
                Change::Follow(0, report)
            }
            _ => Change::Adjust(-self.rng.i64(1..10)),
        };
        self.change_bucket(server, number, change);
    }

    pub fn change_bucket(&mut self, server: ServerId, number: usize, change: Change) {
        let (key, limit) = (Key::new(number.to_string()), self.limits[number].clone());
        let mut transaction = Transaction::default();
        transaction
            .add_changes(&self.policy, [(&key, Some(&limit), change)].into_iter())
            .unwrap();
        (self.store).send(server, Sender::Change, owned_ops(&transaction), self.now);
    }

    pub fn check_finished_calls(&mut self, server: ServerId) {
        for (waiter, answer) in self.scheduler(server).take_finished_calls() {
            let waiting = &mut self.servers[server].calls.waiting;
            let position = waiting.iter().position(|(id, _)| *id == waiter);
            let (_, call) = waiting.remove(position.expect("a call is answered once"));
            match answer.map_err(|fault| fault.reason) {
                Ok(readings) => self.on_granted(server, &call, &readings),
                Err(Reason::RateLimited) => {
                    assert!(call.deadline.is_some_and(|time| time <= self.now))
                }
                Err(reason) => assert!(
                    matches!(reason, Reason::ExceedsCapacity | Reason::StoreUnavailable),
                    "{reason:?}"
                ),
            }
        }
    }

    fn on_granted(&mut self, server: ServerId, call: &Call, readings: &Readings) {
        if !readings.iter().flatten().any(|reading| reading.is_repeat) {
            self.ledger.record_grant(server, &call.claims, self.now);
        }
        self.start_holding(call, readings);
    }

    /// A transaction borrows its claims, so it is built again when its outcome arrives.
    fn with_transaction<T>(
        &self,
        call: &Call,
        precedence: &[Precedence],
        read: impl FnOnce(&Transaction) -> T,
    ) -> T {
        let (policy, claims) = (&self.policy, &call.claims);
        let mut transaction = Transaction::default().held_by(call.holder.clone());
        transaction
            .add_claims(policy, claims, call.priority, precedence, &self.activity)
            .unwrap();
        read(&transaction)
    }
}

fn owned_ops(transaction: &Transaction) -> Vec<StoreOp> {
    let ops = transaction.ops().iter();
    ops.map(|op| op.with_key(Arc::new(op.key.clone())))
        .collect()
}
