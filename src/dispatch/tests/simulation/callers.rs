//! Simulated callers of TryConsume, Acquire, Adjust and Pause.

use std::sync::Arc;

use super::{
    FIXED_KEYS, KEYS, ServerId, World, random_limit, reservations::StoreOp, store::Sender,
};
use crate::{
    bucket::Time,
    fault::Reason,
    limiter::{Claim, Precedence, Transaction, waiting::WaiterId},
    store::{Change, Holder, Key, Outcome},
};

pub struct Call {
    pub claims: Vec<Claim>,
    pub priority: i32,
    /// This is true for Acquire, and false for TryConsume.
    pub waits: bool,
    pub deadline: Option<Time>,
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
}

impl World {
    pub fn make_a_call(&mut self, waits: bool) {
        let call = Call {
            claims: self.claims(3),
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
            .map(|claim| table.precedence(claim, call.priority, &Holder::None, self.now))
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
            return self.ledger.record_grant(server, &call.claims, now);
        }
        if !call.waits {
            return;
        }
        let (claims, refusal) = (&call.claims, &decision.readings);
        match queues.add_call(
            claims,
            refusal,
            (call.priority, Holder::None),
            call.deadline,
            now,
        ) {
            Ok(waiter) => {
                self.ledger.record_call(server, waiter);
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
            let (waiter, _) = waiting.swap_remove(self.rng.usize(..waiting.len()));
            self.scheduler(server).queues().cancel(waiter);
        }
    }

    /// Pauses a bucket, charges it, refunds it or changes its limit.
    pub fn change_a_bucket(&mut self, server: ServerId) {
        let number = self.rng.usize(..KEYS);
        let change = match self.rng.u8(..4) {
            0 => Change::Pause(self.random_delay(1500)),
            1 if number >= FIXED_KEYS => Change::Adjust(self.rng.i64(1..10)),
            2 if number >= FIXED_KEYS => {
                self.limits[number] = random_limit(&mut self.rng);
                Change::Adjust(0)
            }
            _ => Change::Adjust(-self.rng.i64(1..10)),
        };
        self.change_bucket(server, number, change);
    }

    pub fn change_bucket(&mut self, server: ServerId, number: usize, change: Change) {
        let (key, limit) = (Key::new(number.to_string()), self.limits[number].into());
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
            let (_, call) = waiting.swap_remove(position.expect("a call is answered once"));
            match answer.map_err(|fault| fault.reason) {
                Ok(_) => self.ledger.record_grant(server, &call.claims, self.now),
                Err(Reason::RateLimited) => {
                    assert!(call.deadline.is_some_and(|time| time <= self.now))
                }
                Err(reason) => assert!(matches!(
                    reason,
                    Reason::ExceedsCapacity | Reason::StoreUnavailable
                )),
            }
        }
    }

    /// A transaction borrows its claims, so it is built again when its outcome arrives.
    fn with_transaction<T>(
        &self,
        call: &Call,
        precedence: &[Precedence],
        read: impl FnOnce(&Transaction) -> T,
    ) -> T {
        let (policy, claims) = (&self.policy, &call.claims);
        let mut transaction = Transaction::default();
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
