//! Estimates how long an `Acquire` call would wait, to refuse it at once or to fill in `retry_after`.

use std::time::Duration;

use super::{ids::QueueId, need::Need, queue_table::QueueTable, sorted_waiters::BucketSet};
use crate::{
    bucket::Time,
    fault::Fault,
    limit::{KeyState, SLOT_WAIT_GUESS},
    limiter::{Verdict, rate_limited},
};

/// A call, as if it joined the back of its queues now.
pub struct WaitEstimate<'a> {
    table: &'a QueueTable,
    needs: &'a [Need],
    priority: i32,
    now: Time,
}

impl<'a> WaitEstimate<'a> {
    pub fn new(table: &'a QueueTable, needs: &'a [Need], priority: i32, now: Time) -> Self {
        Self {
            table,
            needs,
            priority,
            now,
        }
    }

    /// Returns the set of buckets that can make the call wait.
    pub fn bucket_set(&self) -> BucketSet {
        let enforced = self.needs.iter().filter_map(|need| {
            let bucket = self.table[need.queue].bucket();
            bucket.state_for(need.tokens).map(|_| bucket.key().hash())
        });
        match enforced.fold((0, 0), |(count, all), hash| (count + 1, all ^ hash)) {
            (0 | 1, _) => BucketSet::One,
            (_, hash) => BucketSet::Several(hash),
        }
    }

    /// Returns the earliest time at which the call could be granted, unless somebody cancels.
    ///
    /// This counts only the waiters that are certain to go first. A waiter that also needs other
    /// buckets may still move to another queue, so a call must not be refused because of it. Nor is
    /// it refused for lack of a slot, which may be freed at any time.
    pub fn earliest_grant(&self) -> Time {
        let longest = match self.bucket_set() {
            BucketSet::One => self.longest_wait(&[BucketSet::One], KeyState::wait_for),
            several => self.longest_wait(&[several, BucketSet::One], KeyState::wait_for),
        };
        self.now + longest.map_or(Duration::ZERO, |(wait, _)| wait)
    }

    /// Counts a refusal against the bucket with the longest wait, and returns the caller's error.
    pub fn refuse(&self) -> Fault {
        let longest = self.longest_wait(&[BucketSet::Any], KeyState::retry_after);
        let (wait, queue) = longest.unwrap_or((Duration::ZERO, self.needs[0].queue));
        self.table.record(queue, Verdict::Refused);
        let bucket = self.table[queue].bucket();
        let waits_for_time = |state: &KeyState| !state.at(self.now).wait_for(1).is_zero();
        let mut fault = rate_limited(bucket.key(), wait);
        if bucket.has_slots()
            && wait <= SLOT_WAIT_GUESS
            && !bucket.state_for(1).is_some_and(waits_for_time)
        {
            fault.message = format!(
                "{:?} has too few free slots until a lease ends: try again later, or allow a longer max_wait or deadline",
                bucket.key()
            );
        }
        fault
    }

    /// Returns the call's longest wait, assuming that waiters whose bucket set is in `ahead` go first.
    fn longest_wait(
        &self,
        ahead: &[BucketSet],
        wait_for: fn(&KeyState, u64) -> Duration,
    ) -> Option<(Duration, QueueId)> {
        let wait = |need: &Need| {
            let queue = &self.table[need.queue];
            let own = queue.bucket().in_flight() + need.tokens + need.headroom;
            let tokens = (ahead.iter())
                .map(|&set| (queue.waiters()).tokens_ahead(set, self.priority, need.headroom))
                .fold(own, u64::saturating_add);
            let bucket = queue.bucket().state_for(need.tokens)?;
            Some((wait_for(&bucket.at(self.now), tokens), need.queue))
        };
        self.needs.iter().filter_map(wait).max()
    }
}
