//! Tokens that the store has granted, and that their waiter has not used yet.

use std::time::Duration;

use super::{
    queue_table::QueueTable,
    store_request::{StoreRequest, Target},
};
use crate::{bucket::Time, limiter::Readings, store::Change};

/// It holds references to its queues, so it must be passed to `WaitQueues::use_grant` or
/// `WaitQueues::refund`.
#[must_use]
pub struct Grant {
    pub(super) request: StoreRequest,
    pub(super) readings: Readings,
    /// The store's time when it took the tokens.
    pub(super) taken: Duration,
}

impl Grant {
    /// Takes the tokens of the private bucket, which the store does not hold.
    pub(super) fn take_private_tokens(&self, table: &mut QueueTable, now: Time) {
        for &Target { queue, tokens, .. } in self.request.targets() {
            if table[queue].bucket().is_private() {
                table[queue].bucket_mut().finish_take(tokens);
                table.update_private(queue, self.request.lateness(), now, |it| it.take(tokens));
            }
        }
    }

    pub(super) fn refund(self, table: &mut QueueTable) {
        for (target, reading) in self.request.targets().iter().zip(&self.readings) {
            if let Some(reading) = reading.as_ref().filter(|_| target.tokens > 0)
                && let Some(refund) = Change::refund_of(target.tokens, reading, self.taken)
            {
                table.request_lease_change(target.queue, refund, self.request.holder());
            }
            if table[target.queue].bucket().is_private() {
                table[target.queue].bucket_mut().finish_take(target.tokens);
                table.due().mark_dirty(target.queue);
            }
        }
        table.release_request(self.request);
    }
}
