//! What the dispatcher reports about a stored job's run, and how the run waits for that to change.

use std::task::Waker;

use crate::{bucket::Time, limit::KeyState, proto::Progress};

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

/// A caller waits for this many attempts, or for a change to `lacks_workers` or `paused_until`.
#[derive(Clone, Copy)]
pub struct Interest {
    attempts: Option<u64>,
    seen: (bool, Option<Time>),
}

/// The caller that waits for a change, if there is one.
#[derive(Default)]
pub struct Watcher(Option<(Interest, Waker)>);

impl Interest {
    pub fn new(seen: &JobStatus, attempts: Option<u64>) -> Self {
        let seen = (seen.lacks_workers, seen.paused_until);
        Self { attempts, seen }
    }
}

impl Watcher {
    pub fn set(&mut self, interest: Interest, waker: &Waker) {
        self.0 = Some((interest, waker.clone()));
    }

    pub fn is_set(&self) -> bool {
        self.0.is_some()
    }

    /// Returns the caller's waker if what it waits for has happened. `state` is whether the job lacks
    /// workers, and when its pause ends.
    pub fn take_if_met(&mut self, attempts: u64, state: (bool, Option<Time>)) -> Option<Waker> {
        let is_met = |(interest, _): &mut (Interest, Waker)| {
            interest.seen != state || interest.attempts.is_some_and(|wanted| attempts >= wanted)
        };
        self.0.take_if(is_met).map(|(_, waker)| waker)
    }
}
