//! Gives back the tokens of an Acquire whose caller leaves while its first attempt is on its way to
//! Redis. The wait queues do the same for later attempts.
//!
//! TryConsume and Envoy's calls are refunded only if they take slots. Their callers often let a
//! request pass when the call times out, so a refund would lift the limit whenever Redis is slow.

use std::sync::Arc;

use tokio::runtime::Handle;

use super::{locked_scheduler::LockedScheduler, store::Store};
use crate::{
    fault::Fault,
    store::{Key, Op, Outcome, redis::PendingOutcome},
};

/// A transaction that is in flight. If it is dropped before its outcome arrives, a grant is undone.
pub struct RefundGuard<'a> {
    pending: Option<PendingOutcome>,
    ops: &'a [Op<&'a Key>],
    store: &'a Arc<Store>,
    scheduler: &'a Arc<LockedScheduler>,
}

impl<'a> RefundGuard<'a> {
    /// Like [`Store::apply`], but nothing stays taken if the future is dropped.
    pub async fn apply(
        ops: &'a [Op<&'a Key>],
        store: &'a Arc<Store>,
        scheduler: &'a Arc<LockedScheduler>,
    ) -> Result<Outcome, Fault> {
        let Some(remote) = store.remote().filter(|_| !ops.is_empty()) else {
            return store.apply(ops).await;
        };
        let mut guard = Self {
            pending: None,
            ops,
            store,
            scheduler,
        };
        let outcome = (guard.pending.insert(remote.redis().submit_here(ops))).await;
        guard.pending = None;
        outcome
    }
}

impl Drop for RefundGuard<'_> {
    fn drop(&mut self) {
        if let (Some(pending), Ok(runtime)) = (self.pending.take(), Handle::try_current()) {
            let ops = self.ops.iter().map(|op| op.with_key(op.key.clone()));
            let (store, scheduler) = (self.store.clone(), self.scheduler.clone());
            runtime.spawn(refund(pending, ops.collect(), store, scheduler));
        }
    }
}

/// This ends within two seconds, because each transaction has an outcome within one.
async fn refund(
    pending: PendingOutcome,
    ops: Vec<Op<Key>>,
    store: Arc<Store>,
    scheduler: Arc<LockedScheduler>,
) {
    let Ok(outcome @ Outcome { granted: true, .. }) = pending.await else {
        return;
    };
    let refunds: Vec<_> = (ops.iter().zip(&outcome.readings))
        .filter_map(|(op, reading)| {
            let change = op.change.undo(reading, outcome.store_time)?;
            Some(Op {
                change,
                replaces_limit: false,
                ..op.with_key(&op.key)
            })
        })
        .collect();
    if store.apply(&refunds).await.is_ok() {
        scheduler.with(|scheduler, _| {
            let table = scheduler.queues().table();
            (refunds.iter()).for_each(|op| table.invalidate(op.key, None, true));
        });
    }
}
