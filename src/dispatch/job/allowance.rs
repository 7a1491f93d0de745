//! Lets a job's caller bound the attempts that start. A stored job needs that, since it may start only
//! what its store has recorded.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::{bucket::Time, proto::WaitReason};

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

impl Allowance {
    pub const NONE: Self = Self {
        attempts: 0,
        failures: 0,
        deadline: None,
        has_backlog: false,
    };

    /// Returns what the job waits for, if it may not start another attempt.
    pub(super) fn wait_reason(
        &self,
        attempts: u64,
        failures: u64,
        now: Time,
    ) -> Option<WaitReason> {
        let has_expired = (self.deadline.as_ref()).is_some_and(|it| it.has_passed(now));
        if has_expired || failures >= self.failures {
            Some(WaitReason::Unspecified)
        } else {
            (attempts >= self.attempts).then_some(WaitReason::Tokens)
        }
    }
}

impl Deadline {
    pub fn set(&self, time: Time) {
        *self.0.lock() = time;
    }

    pub fn has_passed(&self, now: Time) -> bool {
        now >= *self.0.lock()
    }
}
