//! Works out what a job is mainly waiting for, to report it in the job's progress.

use super::{backoff::BackoffItems, lanes::Lanes, other_handlers, window::Window};
use crate::{
    bucket::Time,
    dispatch::{
        budget::Budget,
        pairing::{HandlerKey, Pairing},
        pool::Pool,
    },
    limiter::waiting::WaitQueues,
    proto::{Progress, WaitReason},
};

/// Only this many lanes or items are inspected, so that reporting progress stays cheap.
const SAMPLE_SIZE: usize = 32;

/// The parts of a job's state that decide its [`WaitReason`].
pub struct JobState<'a> {
    pub window: &'a Window,
    pub lanes: &'a Lanes,
    pub backoff: &'a BackoffItems,
    pub has_workers: bool,
    pub is_paused: bool,
    pub has_backlog: bool,
    /// What the job waits for, if its allowance is used up.
    pub allowance_wait: Option<WaitReason>,
}

impl JobState<'_> {
    pub fn wait_reason(&self, queues: &WaitQueues, budget: &mut Budget, now: Time) -> WaitReason {
        let (window, lanes) = (self.window, self.lanes);
        let has_waiting_items = !lanes.is_empty() || !self.backoff.is_empty();
        if window.has_unread_results()
            && !window.is_complete()
            && (window.is_over_budget(budget) || (window.is_full() && !has_waiting_items))
        {
            WaitReason::Reader
        } else if !self.has_workers && (has_waiting_items || self.has_backlog) {
            WaitReason::Worker
        } else if !has_waiting_items {
            WaitReason::Unspecified
        } else if self.is_paused {
            WaitReason::Pause
        } else if lanes.need_slots() {
            self.allowance_wait.unwrap_or(WaitReason::Slot)
        } else if !lanes.is_empty() {
            let mut waiters = lanes.waiters().take(SAMPLE_SIZE).flatten();
            match waiters.all(|id| queues.is_paused(id, now)) {
                true => WaitReason::Pause,
                false => WaitReason::Tokens,
            }
        } else if self.backoff.throttled().take(SAMPLE_SIZE).all(|it| it) {
            WaitReason::Pause
        } else {
            WaitReason::Backoff
        }
    }
}

/// Returns what a job would wait for if it had items, and had not been offered a slot yet.
pub fn progress_of_new_job(handler: &str, pool: &Pool) -> Progress {
    let handler = pool.handlers().find(&HandlerKey::new(None, handler));
    let mut progress = Progress::default();
    progress.set_waiting_for(
        match handler.is_some_and(|it| pool.handlers().has_workers(it)) {
            true => WaitReason::Slot,
            false => WaitReason::Worker,
        },
    );
    with_other_handlers(progress, None, pool)
}

/// Adds the handlers that have workers, if the job is waiting for one.
pub fn with_other_handlers(
    mut progress: Progress,
    pairing: Option<Pairing>,
    pool: &Pool,
) -> Progress {
    if progress.waiting_for() != WaitReason::Worker {
        return progress;
    }
    let names = pool.handlers().names_with_workers(pairing);
    progress.other_handlers = other_handlers::as_list(names);
    progress
}
