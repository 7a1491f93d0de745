//! The latest time that a wall clock is known to have shown, before which no calendar window reopens.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// A clock that goes back further than this was wrong before, and is followed. Otherwise one reading
/// from next year would stop every calendar limit until then.
const MAX_STEP_BACK: Duration = Duration::from_hours(48);

/// Windows start on whole seconds, so it need not be finer, and is seldom written.
#[derive(Default)]
pub struct LatestTime(AtomicU64);

impl LatestTime {
    /// Returns whole seconds since the Unix epoch.
    pub fn second(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Records what the clock shows now.
    pub fn observe(&self, since_epoch: Duration) {
        let (now, latest) = (since_epoch.as_secs(), self.second());
        if now > latest {
            self.raise(since_epoch);
        } else if latest - now > MAX_STEP_BACK.as_secs() {
            tracing::warn!(
                seconds = latest - now,
                "the clock went back a long way, so calendar windows may reopen"
            );
            self.0.store(now, Relaxed);
        }
    }

    /// Records what the clock showed at some earlier time.
    pub fn raise(&self, since_epoch: Duration) {
        self.0.fetch_max(since_epoch.as_secs(), Relaxed);
    }
}
