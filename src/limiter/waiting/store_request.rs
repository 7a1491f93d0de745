//! A transaction that the wait queues want the store to apply.

use std::{sync::Arc, time::Duration};

use smallvec::SmallVec;

use super::ids::{QueueId, WaiterId};
use crate::store::{Change, Holder, Key, Op};

/// Any number of requests may be in flight. The store must apply those on one bucket in order, but
/// their outcomes may be passed back in any order.
pub struct StoreRequest {
    ops: SmallVec<[Op<Arc<Key>>; 2]>,
    targets: SmallVec<[Target; 2]>,
    /// The waiter that the tokens are for, if the request takes any.
    waiter: Option<WaiterId>,
    /// Who holds the slots that the request takes.
    holder: Holder,
    lateness: Duration,
    /// Requests are numbered in the order in which they are sent.
    sequence: u64,
    /// The request only refreshes the cache, and no caller is waiting for it.
    is_refresh: bool,
}

/// A bucket that a request concerns. The request holds a reference to its queue until it completes.
pub struct Target {
    pub queue: QueueId,
    /// The tokens that the request takes.
    pub tokens: u64,
    /// This is false for a private or unlimited bucket, which the store does not hold.
    pub has_op: bool,
}

impl StoreRequest {
    /// The operations to apply. There are none if all the buckets are private or unlimited.
    pub fn ops(&self) -> &[Op<Arc<Key>>] {
        &self.ops
    }

    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    pub(super) fn set_sequence(&mut self, sequence: u64) {
        self.sequence = sequence;
    }

    pub(super) fn is_reservation(&self) -> bool {
        (self.ops.first()).is_some_and(|op| matches!(op.change, Change::Reserve { .. }))
    }

    pub(super) fn is_release(&self) -> bool {
        (self.ops.first()).is_some_and(|op| matches!(op.change, Change::Release { .. }))
    }

    pub(super) fn is_lease_change(&self) -> bool {
        (self.ops.first()).is_some_and(|op| op.change.is_on_lease())
    }

    pub(super) fn holder(&self) -> &Holder {
        &self.holder
    }

    pub(super) fn is_refresh(&self) -> bool {
        self.is_refresh
    }

    pub(super) fn mark_as_refresh(&mut self) {
        self.is_refresh = true;
    }

    pub(super) fn new(waiter: Option<WaiterId>, holder: Holder, lateness: Duration) -> Self {
        Self {
            ops: SmallVec::new(),
            targets: SmallVec::new(),
            waiter,
            holder,
            lateness,
            sequence: 0,
            is_refresh: false,
        }
    }

    pub(super) fn push(&mut self, queue: QueueId, tokens: u64, op: Option<Op<Arc<Key>>>) {
        self.targets.push(Target {
            queue,
            tokens,
            has_op: op.is_some(),
        });
        self.ops.extend(op.map(|op| match op.change {
            Change::Take { .. } => Op {
                holder: self.holder.clone(),
                ..op
            },
            _ => op,
        }));
    }

    pub(super) fn targets(&self) -> &[Target] {
        &self.targets
    }

    pub(super) fn waiter(&self) -> Option<WaiterId> {
        self.waiter
    }

    pub(super) fn lateness(&self) -> Duration {
        self.lateness
    }
}
