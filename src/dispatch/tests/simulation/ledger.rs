//! Accounts for every token that the store grants, and checks rule B3.
//!
//! As soon as a server learns that a take was granted, the tokens must go to a caller, go to a
//! worker with a task, or be refunded.

use super::{KEYS, ServerId, key_number, reservations::StoreOp};
use crate::{bucket::Time, limiter::Claim, store::Change};

#[derive(Default)]
pub struct Ledger {
    accounts: [Account; 2],
    /// For each key, every grant as its caller saw it, on either server.
    grants: [Vec<Grant>; KEYS],
    last_grant: Time,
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
    cancelled_attempts: u64,
}

impl Ledger {
    pub fn grants(&self, key: usize) -> &[Grant] {
        &self.grants[key]
    }

    pub fn last_grant(&self) -> Time {
        self.last_grant
    }

    /// Records that a server has learned that a transaction was granted.
    pub fn record_take(&mut self, server: ServerId, ops: &[StoreOp]) {
        for op in ops {
            if let Change::Take { tokens, .. } = op.change {
                self.accounts[server].held[key_number(&op.key)] += tokens as i64;
            }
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
        self.last_grant = time;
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
        for (key, held) in held.into_iter().enumerate() {
            assert!(
                held == 0 || (held > 0 && has_cancelled),
                "at {now:?}, server {server} took {held} more tokens of key {key} than it passed on or refunded"
            );
        }
    }
}
