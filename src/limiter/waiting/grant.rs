//! Tokens that the store has granted, and that their waiter has not used yet.

use std::time::Duration;

use super::{queue_table::QueueTable, store_request::StoreRequest};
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
    pub(super) fn refund(self, table: &mut QueueTable, now: Time) {
        for (target, reading) in self.request.targets().iter().zip(&self.readings) {
            if let Some(reading) = reading.as_ref().filter(|_| target.tokens > 0)
                && let Some(refund) = Change::refund_of(target.tokens, reading, self.taken)
            {
                table.request_lease_change(target.queue, refund, self.request.holder());
            }
            table.free_private_slots(target.queue, target.tokens, now);
        }
        table.release_request(self.request);
    }
}
