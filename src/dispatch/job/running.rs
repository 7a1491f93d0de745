//! A job's items that are on workers.

use std::{collections::BTreeMap, sync::Arc};

use super::item::PendingItem;
use crate::{
    bucket::Time,
    dispatch::{
        claimed_buckets::ClaimedBuckets,
        ids::{JobId, TaskId, WorkerId},
        pool::{Assignment, Attempt, Origin, Pool},
        spec::JobSpec,
        stats::AttemptOutcome,
    },
    limiter::waiting::HeldSlots,
};

#[derive(Default)]
pub struct RunningItems {
    items: BTreeMap<TaskId, PendingItem>,
    /// The number of cancelled tasks that still occupy a slot.
    cancelled: usize,
    attempts: u64,
    retries: u64,
}

impl RunningItems {
    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// Returns the number of slots that count against the job's `concurrency`.
    pub fn occupied_slots(&self) -> usize {
        self.items.len() + self.cancelled
    }

    /// Returns the number of attempts that have started.
    pub fn attempts(&self) -> u64 {
        self.attempts
    }

    pub fn retries(&self) -> u64 {
        self.retries
    }

    /// Sends an item to a worker that has a free slot.
    pub fn start(
        &mut self,
        (job, spec): (JobId, &Arc<JobSpec>),
        mut item: PendingItem,
        (worker, slots): (WorkerId, Option<Box<HeldSlots>>),
        pool: &mut Pool,
        now: Time,
    ) {
        self.attempts += 1;
        self.retries += u64::from(item.attempts() > 0);
        item.start_attempt(worker, now);
        // A remote worker's own server times the task, so that an outage between the two servers
        // does not count against the timeout.
        let is_local = |_: &_| pool.worker(worker).is_none_or(|it| !it.is_remote());
        let claimed = ClaimedBuckets::new(spec.clone(), item.item().claims.clone());
        let attempt = Attempt {
            origin: Origin::Job(job, claimed),
            started: now,
            deadline: spec.task_timeout.filter(is_local).map(|it| now + it),
            is_isolated: item.needs_isolation(spec),
            is_cancelled: false,
            _slots: slots,
        };
        let task_id = pool.start_attempt(worker, attempt, |task_id| Assignment::Local {
            task_id,
            job: spec.clone(),
            item: item.item().clone(),
            index: item.index(),
            attempt: item.attempts(),
        });
        self.items.insert(task_id, item);
    }

    /// Returns the item of a task whose slot has already been freed, and counts the outcome.
    pub fn end(
        &mut self,
        task_id: TaskId,
        outcome: AttemptOutcome,
        pool: &mut Pool,
    ) -> Option<PendingItem> {
        let item = self.items.remove(&task_id)?;
        pool.record_outcome(outcome);
        Some(item)
    }

    /// Returns the item of a task that never reached its worker, and stops counting it as a retry.
    pub fn undo_start(&mut self, task_id: TaskId) -> Option<PendingItem> {
        let item = self.items.remove(&task_id)?;
        self.retries -= u64::from(item.attempts() > 1);
        Some(item)
    }

    /// Tells the worker to stop a task, counts the outcome, and returns the task's item.
    pub fn cancel(
        &mut self,
        task_id: TaskId,
        outcome: AttemptOutcome,
        pool: &mut Pool,
        now: Time,
    ) -> Option<PendingItem> {
        let item = self.end(task_id, outcome, pool)?;
        self.cancelled += usize::from(pool.cancel_attempt(item.last_worker()?, task_id, now));
        Some(item)
    }

    pub fn on_cancelled_task_ended(&mut self) {
        self.cancelled -= 1;
    }

    /// Returns the first task whose id is `task_id` or higher, with its item.
    pub fn first_from(&self, task_id: TaskId) -> Option<(TaskId, &PendingItem)> {
        self.items
            .range(task_id..)
            .next()
            .map(|(&id, item)| (id, item))
    }
}
