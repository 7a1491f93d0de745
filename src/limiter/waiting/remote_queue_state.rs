//! What one wait queue knows about competing with other servers for its bucket.

use crate::{bucket::Time, limit::KeyState, store::Reading};

pub struct RemoteQueueState {
    /// The time since which this queue's front has been waiting without a grant.
    waiting_since: Option<Time>,
    /// Since when a waiter at the front has been waiting, if it is overdue.
    overdue_since: Option<Time>,
    /// The cached state counts the tokens that other servers have reserved as taken. If there are any,
    /// this is the state with them.
    unreserved: Option<KeyState>,
    /// By this time those reservations may have ended, or this server's own needs renewing.
    recheck_at: Time,
}

impl Default for RemoteQueueState {
    fn default() -> Self {
        Self {
            waiting_since: None,
            overdue_since: None,
            unreserved: None,
            recheck_at: Time::NEVER,
        }
    }
}

impl RemoteQueueState {
    /// Records that the front has been waiting since `since`, and returns the earliest such time.
    ///
    /// A waiter that goes before an older one thus inherits its age. Otherwise another server's
    /// waiter could rank between the two, and each of the three would wait for the next.
    pub fn start_waiting(&mut self, since: Time) -> Time {
        let earliest = self.waiting_since.map_or(since, |known| known.min(since));
        *self.waiting_since.insert(earliest)
    }

    pub fn set_overdue_since(&mut self, since: Option<Time>) {
        self.overdue_since = since;
    }

    pub fn overdue_since(&self) -> Option<Time> {
        self.overdue_since
    }

    /// Returns since when the front has been waiting, if it has.
    pub fn stop_waiting(&mut self) -> Option<Time> {
        self.waiting_since.take()
    }

    pub fn recheck_at(&self) -> Time {
        self.recheck_at
    }

    /// Records that a request is on its way to the store, whose response will give a new time.
    pub fn start_recheck(&mut self) {
        self.recheck_at = Time::NEVER;
    }

    /// Learns from the reading of a release that this server may have no reservation left, as when
    /// another waiter's has lapsed. Without one it would not hear of released slots. Returns true if
    /// the front must now reserve sooner.
    pub fn on_released(&mut self, reading: &Reading) -> bool {
        let is_sooner = self.recheck_at < Time::NEVER && reading.reserved_until < self.recheck_at;
        if is_sooner {
            self.recheck_at = reading.reserved_until;
        }
        is_sooner
    }

    pub fn unreserved(&self) -> Option<&KeyState> {
        self.unreserved.as_ref()
    }

    pub fn take_unreserved(&mut self) -> Option<KeyState> {
        self.unreserved.take()
    }

    pub fn update(&mut self, reading: &Reading) {
        self.unreserved = (reading.reserved > 0).then(|| reading.state.clone());
        self.recheck_at = reading.reserved_until;
    }
}
