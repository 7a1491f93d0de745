//! What one wait queue knows about competing with other servers for its bucket.

use crate::{bucket::Time, limit::KeyState, store::Reading};

pub struct RemoteQueueState {
    /// The time since which this queue's front has been waiting without a grant.
    waiting_since: Option<Time>,
    /// Since when a waiter at the front has been waiting, if it is overdue.
    overdue_since: Option<Time>,
    /// The tokens that other servers were last known to have reserved.
    reserved: u64,
    /// The cached state counts those as taken. If there are any, this is the state with them.
    unreserved: Option<KeyState>,
    /// By this time those reservations may have ended, or this server's own needs renewing.
    recheck_at: Time,
}

impl Default for RemoteQueueState {
    fn default() -> Self {
        Self {
            waiting_since: None,
            overdue_since: None,
            reserved: 0,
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

    /// Learns from a reading, and returns the tokens that other servers have reserved.
    ///
    /// Only a reading that `is_ranked`, as that of a take or a reservation is, shows them. After any
    /// other, they still count if the queue `has_waiters`, until its front has reserved again. A take
    /// would be refused instead, and the release that followed would make other servers do the same.
    pub fn update(&mut self, reading: &Reading, is_ranked: bool, has_waiters: bool) -> u64 {
        (self.reserved, self.recheck_at) = match !is_ranked && has_waiters && self.reserved > 0 {
            true => (self.reserved, Time::ZERO),
            false => (reading.reserved, reading.reserved_until),
        };
        self.unreserved = (self.reserved > 0).then(|| reading.state.clone());
        self.reserved
    }
}
