//! The arguments of the changes that correct a balance after a take.

use std::time::Duration;

use crate::bucket::{Bucket, Time};

/// What an upstream says is left of its own limit.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct UpstreamReport {
    pub at_most: u64,
    pub resets_after: Option<Duration>,
}

/// A take to undo. The times are on the store's clock.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Undo {
    pub tokens: u64,
    pub taken_at: Duration,
    /// When a token bucket would have been full without the take. Refill since then is deducted.
    pub full_at: Duration,
}

impl Undo {
    pub(super) fn apply_to(self, bucket: &mut Bucket, now: Time) {
        bucket.refund(self.tokens, now.since(Time::ZERO + self.full_at));
    }
}
