//! Keeps a crash from adding tokens to a job's own limit (S3 in docs/rules.md).
//!
//! An attempt may start only if the store has it reserved. A server that takes over charges the limit
//! for every reserved attempt. To make that cost little, only about a second's worth are reserved.

use std::time::Duration;

use tokio::time::Instant;

use crate::{
    bucket::nanos,
    dispatch::JobStatus,
    limit::{KeyState, Limits, Moment, SavedState},
    server::stored_jobs::format::OwnLimit,
    store::state_file::StoredUsage,
};

/// Only attempts that the limit allows within this time are reserved.
const HORIZON: Duration = Duration::from_secs(1);
/// More are reserved once half have started, and then this many times as many as did. So a fast job
/// soon has enough to last while the next write is on its way.
const GROWTH: u64 = 4;

/// The attempts that are reserved. Attempts are counted from the start of this run.
#[derive(Default)]
pub struct AttemptReservation {
    /// The number of attempts that had started when it was made.
    first: u64,
    size: u64,
    /// When to make a new one, even if few attempts have started.
    review_at: Option<Instant>,
}

impl AttemptReservation {
    /// Returns one that has no attempts, and is due to be renewed.
    pub fn new() -> Self {
        Self {
            review_at: Some(Instant::now()),
            ..Self::default()
        }
    }

    /// Returns how many attempts may have started in all.
    pub fn end(&self) -> u64 {
        self.first + self.size
    }

    /// Returns the number of started attempts, and the time, at which it is due to be renewed.
    pub fn due(&self) -> (Option<u64>, Option<Instant>) {
        let half_used = (self.size > 0).then(|| self.first + self.size.div_ceil(2));
        (half_used, self.review_at)
    }

    pub fn is_due(&self, status: &JobStatus) -> bool {
        let (half_used, review_at) = self.due();
        half_used.is_some_and(|attempts| status.attempts >= attempts)
            || review_at.is_some_and(|at| at <= Instant::now())
    }

    pub fn renew_if_due(&mut self, status: &JobStatus) {
        let Some(limit) = status.own_limit.as_ref().filter(|_| self.is_due(status)) else {
            return;
        };
        let mut size = GROWTH * status.attempts.saturating_sub(self.first) + 1;
        while size > 0 && limit.wait_for(size) > HORIZON {
            size /= 2;
        }
        let review_in = match size {
            0 => Some(limit.wait_for(1) - HORIZON / 2),
            // A job that waits for something else keeps one attempt reserved, and needs no timer.
            1 => None,
            _ => Some(HORIZON),
        };
        *self = Self {
            first: status.attempts,
            size,
            review_at: review_in.and_then(|wait| Instant::now().checked_add(wait)),
        };
    }
}

/// Returns the limit's state for the store. Attempts may start until there have been `allowed`.
pub fn save(status: &JobStatus, allowed: u64, now_micros: u64) -> Option<OwnLimit> {
    let saved = status.own_limit.as_ref()?.save();
    let usages = saved.usages.into_iter();
    Some(OwnLimit {
        usages: usages.map(|usage| StoredUsage::new(0, usage)).collect(),
        pause_nanos: nanos(saved.pause_left),
        saved_at: now_micros,
        reserved: (allowed.saturating_sub(status.attempts)).max(status.starting),
    })
}

/// Returns the state at `now`, which is `now_micros` on the store's clock.
pub fn restore(
    saved: &OwnLimit,
    limits: &Limits,
    now: Moment,
    now_micros: u64,
) -> Option<KeyState> {
    // A run waits for its cancelled attempts, so only after a crash can one still hold a slot.
    let usages = saved.usages.iter().map(|usage| usage.usage(0));
    let state = SavedState {
        limits: limits.clone(),
        usages: usages.collect::<Option<_>>()?,
        remembered: Vec::new(),
        pause_left: Duration::from_nanos(saved.pause_nanos),
    };
    let elapsed = Duration::from_micros(now_micros.saturating_sub(saved.saved_at));
    let mut state = state.restore(elapsed, now)?;
    // Charging them now leaves less than charging them at any earlier time would.
    state.adjust(-i64::try_from(saved.reserved).ok()?);
    Some(state)
}
