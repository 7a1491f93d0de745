//! Lets a job's caller bound the attempts that start, and watch them. A stored job needs that, since
//! it may start only what its store has recorded.

use std::{sync::Arc, task::Waker};

use parking_lot::Mutex;

use crate::{
    bucket::Time,
    limit::KeyState,
    proto::{Progress, WaitReason},
};

/// No attempt starts once any of these is reached. The counts are since the job was opened.
#[derive(Clone)]
pub struct Allowance {
    pub attempts: u64,
    pub failures: u64,
    pub deadline: Option<Arc<Deadline>>,
    /// The caller has more items, so the job counts as waiting if it has no worker.
    pub has_backlog: bool,
}

/// A time that can be moved for many jobs at once. A job that has reached it needs a new allowance.
#[derive(Default)]
pub struct Deadline(Mutex<Time>);

#[derive(Default)]
pub struct JobStatus {
    pub progress: Progress,
    /// The number of attempts that have started.
    pub attempts: u64,
    /// The number that are taking their tokens, and may still start whatever the allowance.
    pub starting: u64,
    /// The memory that this job holds, and that all jobs do.
    pub bytes: usize,
    pub total_bytes: usize,
    pub lacks_workers: bool,
    /// This includes the slots of cancelled tasks that have not ended yet.
    pub occupied_slots: usize,
    pub paused_until: Option<Time>,
    /// The state of the job's own `rate_limit`.
    pub own_limit: Option<KeyState>,
}

/// The changes that a caller waits for: this many attempts, or another `lacks_workers` or `paused_until`.
#[derive(Clone, Copy)]
pub struct Interest {
    attempts: Option<u64>,
    seen: (bool, Option<Time>),
}

/// A job's allowance, and the caller that watches it.
#[derive(Default)]
pub struct Gate {
    /// A job that has none may start any number of attempts.
    allowance: Option<Allowance>,
    watcher: Option<(Interest, Waker)>,
}

impl Allowance {
    pub const NONE: Self = Self {
        attempts: 0,
        failures: 0,
        deadline: None,
        has_backlog: false,
    };
}

impl Deadline {
    pub fn set(&self, time: Time) {
        *self.0.lock() = time;
    }

    pub fn has_passed(&self, now: Time) -> bool {
        now >= *self.0.lock()
    }
}

impl Interest {
    pub fn new(seen: &JobStatus, attempts: Option<u64>) -> Self {
        let seen = (seen.lacks_workers, seen.paused_until);
        Self { attempts, seen }
    }
}

impl Gate {
    pub fn set_allowance(&mut self, allowance: Allowance) {
        self.allowance = Some(allowance);
    }

    /// Returns what the job waits for, if its allowance keeps it from starting another attempt.
    pub fn closed_for(&self, attempts: u64, failures: u64, now: Time) -> Option<WaitReason> {
        let allowed = self.allowance.as_ref()?;
        let has_expired = (allowed.deadline.as_ref()).is_some_and(|it| it.has_passed(now));
        if has_expired || failures >= allowed.failures {
            Some(WaitReason::Unspecified)
        } else {
            (attempts >= allowed.attempts).then_some(WaitReason::Tokens)
        }
    }

    pub fn has_backlog(&self) -> bool {
        self.allowance.as_ref().is_some_and(|it| it.has_backlog)
    }

    pub fn watch(&mut self, interest: Interest, waker: &Waker) {
        self.watcher = Some((interest, waker.clone()));
    }

    pub fn is_watched(&self) -> bool {
        self.watcher.is_some()
    }

    /// Returns the watcher if what it waits for has happened. `state` is whether the job lacks
    /// workers, and when its pause ends.
    pub fn take_watcher(&mut self, attempts: u64, state: (bool, Option<Time>)) -> Option<Waker> {
        let is_met = |(interest, _): &mut (Interest, Waker)| {
            interest.seen != state || interest.attempts.is_some_and(|wanted| attempts >= wanted)
        };
        self.watcher.take_if(is_met).map(|(_, waker)| waker)
    }
}
