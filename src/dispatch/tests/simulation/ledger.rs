//! Accounts for every token that the store grants, and checks rule B3.
//!
//! As soon as a server learns that a take was granted, the tokens must go to a caller, go to a
//! worker with a task, or be refunded.

use hashbrown::{HashMap, HashSet};

use super::{KEYS, ServerId, key_number, reservations::StoreOp};
use crate::{
    bucket::Time,
    limiter::{Claim, waiting::WaiterId},
    store::Change,
};

#[derive(Default)]
pub struct Ledger {
    accounts: [Account; 2],
    /// For each key, every grant as its caller saw it, on either server.
    grants: [Vec<Grant>; KEYS],
}

#[derive(Clone, Copy)]
pub struct Grant {
    pub server: ServerId,
    pub time: Time,
    pub tokens: u64,
}

#[derive(Default)]
struct Account {
    /// For each key, the tokens that the server has taken and has neither passed on nor refunded.
    held: [i64; KEYS],
    /// The part of `held` that a job took while a worker was leaving. It stays spent if the job has
    /// no other free slot.
    may_stay_spent: [i64; KEYS],
    last_worker_gone: Option<Time>,
    cancelled_attempts: u64,
    /// The waiters that are calls, by the id that the store knows them by. Any other is a job's.
    calls: HashSet<u64>,
    /// For each waiter, when its last take was refused, and since when it had been asking by then.
    refusals: HashMap<u64, (Time, Time)>,
}

impl Account {
    /// A job keeps its slot if it sends a refused take again at once, so the two count as one.
    fn asking_since(&self, waiter: u64, sent: Time) -> Time {
        match self.refusals.get(&waiter) {
            Some(&(refused, since)) if refused == sent => since,
            _ => sent,
        }
    }
}

impl Ledger {
    pub fn grants(&self, key: usize) -> &[Grant] {
        &self.grants[key]
    }

    pub fn record_call(&mut self, server: ServerId, waiter: WaiterId) {
        self.accounts[server].calls.insert(waiter.number());
    }

    /// Records that a server has learned that a worker, its own or its peer's, takes no more tasks.
    pub fn record_worker_gone(&mut self, server: ServerId, now: Time) {
        self.accounts[server].last_worker_gone = Some(now);
    }

    /// Records that a server has learned that a transaction, which it sent at `sent`, was granted.
    pub fn record_take(&mut self, server: ServerId, ops: &[StoreOp], sent: Time) {
        let account = &mut self.accounts[server];
        for op in ops {
            if let Change::Take { tokens, rank, .. } = op.change {
                let key = key_number(&op.key);
                account.held[key] += tokens as i64;
                let is_for_job = rank.waiter > 0 && !account.calls.contains(&rank.waiter);
                let since = account.asking_since(rank.waiter, sent);
                if is_for_job && account.last_worker_gone >= Some(since) {
                    account.may_stay_spent[key] += tokens as i64;
                }
            }
        }
    }

    pub fn record_refusal(&mut self, server: ServerId, ops: &[StoreOp], sent: Time, now: Time) {
        let account = &mut self.accounts[server];
        let waiter = ops.iter().find_map(|op| match op.change {
            Change::Take { rank, .. } => Some(rank.waiter),
            _ => None,
        });
        if let Some(waiter) = waiter {
            let since = account.asking_since(waiter, sent);
            account.refusals.insert(waiter, (now, since));
        }
    }

    /// A refund counts when it is sent, because the server can do nothing about one that is lost.
    pub fn record_refunds(&mut self, server: ServerId, ops: &[StoreOp]) {
        for op in ops {
            if let Change::Refund(undo) = op.change {
                self.accounts[server].held[key_number(&op.key)] -= undo.tokens as i64;
            }
        }
    }

    /// Records that a server has granted a call, or has sent a task on its way to a worker.
    pub fn record_grant(&mut self, server: ServerId, claims: &[Claim], time: Time) {
        for claim in claims {
            let (key, tokens) = (key_number(&claim.key), claim.tokens);
            self.accounts[server].held[key] -= tokens as i64;
            self.grants[key].push(Grant {
                server,
                time,
                tokens,
            });
        }
    }

    /// Checks that a server holds no tokens. It must be called whenever time is about to pass.
    ///
    /// If the server has just cancelled an attempt, that may have raced with the attempt's grant, whose
    /// tokens are then spent on a task that is never sent (W3 in docs/rules.md).
    pub fn check_holds_no_tokens(&mut self, server: ServerId, cancelled_attempts: u64, now: Time) {
        let account = &mut self.accounts[server];
        let has_cancelled = cancelled_attempts > account.cancelled_attempts;
        account.cancelled_attempts = cancelled_attempts;
        let held = std::mem::take(&mut account.held);
        let may_stay_spent = std::mem::take(&mut account.may_stay_spent);
        for (key, held) in held.into_iter().enumerate() {
            assert!(
                held >= 0 && (held <= may_stay_spent[key] || has_cancelled),
                "at {now:?}, server {server} took {held} more tokens of key {key} than it passed on or refunded"
            );
        }
    }
}
