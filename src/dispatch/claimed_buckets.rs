//! Applies a worker's adjustments and pauses, but only to buckets that its task took tokens from.

use std::{sync::Arc, time::Duration};

use super::{answer::Failure, spec::JobSpec};
use crate::{
    bucket::Time,
    limiter::{Adjustment, Claim, waiting::QueueTable},
    store::Change,
};

/// The claims of one attempt: its job's and its item's.
pub struct ClaimedBuckets {
    job: Arc<JobSpec>,
    item: Option<Arc<[Claim]>>,
}

impl ClaimedBuckets {
    pub fn new(job: Arc<JobSpec>, item: Option<Arc<[Claim]>>) -> Self {
        Self { job, item }
    }

    /// Applies adjustments. Returns the keys that were ignored because they were not claimed.
    pub fn adjust(
        &self,
        adjustments: Vec<Adjustment>,
        table: &mut QueueTable,
        now: Time,
    ) -> Vec<String> {
        let mut unclaimed = Vec::new();
        for adjustment in adjustments {
            match self.find(adjustment.key.as_str()) {
                Some(claim) => apply(claim, adjustment.change(), table, now),
                None => unclaimed.push(adjustment.key.into_string()),
            }
        }
        unclaimed
    }

    /// Returns true if the failure's `retry_after` pauses the whole job. It does if the failure has
    /// no `pause_keys` and the item has no claims of its own.
    pub fn pauses_job(&self, failure: &Failure) -> bool {
        failure.pause_keys.is_empty() && self.item.is_none()
    }

    /// Pauses the buckets that a throttle names. If it names none, this pauses the item's buckets,
    /// or the job's if the item has none. Returns the named keys that were not claimed.
    pub fn pause(
        &self,
        failure: &Failure,
        span: Duration,
        table: &mut QueueTable,
        now: Time,
    ) -> Vec<String> {
        let default_claims = match failure.pause_keys.is_empty() {
            true => self.item.as_deref().unwrap_or(&self.job.claims),
            false => &[],
        };
        let keys = (failure.pause_keys.iter().map(String::as_str))
            .chain(default_claims.iter().map(|claim| claim.key.as_str()))
            .filter(|key| (failure.scope.as_ref()).is_none_or(|scope| scope.matches(key)));
        let mut unclaimed = Vec::new();
        for key in keys {
            match self.find(key) {
                Some(claim) => apply(claim, Change::Pause(span), table, now),
                None => unclaimed.push(key.into()),
            }
        }
        unclaimed
    }

    /// If both the job and the item claim the key, this prefers a claim that has an inline limit.
    fn find(&self, key: &str) -> Option<&Claim> {
        let item_claims = self.item.as_deref().unwrap_or_default();
        (self.job.claims.iter().chain(item_claims))
            .filter(|claim| claim.key.as_str() == key)
            .max_by_key(|claim| claim.limit.is_some())
    }
}

fn apply(claim: &Claim, change: Change, table: &mut QueueTable, now: Time) {
    let queue = table.retain(&claim.key, claim.limit.as_ref(), now);
    table.change(queue, change, now);
    table.release(queue);
}
