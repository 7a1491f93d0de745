//! A concurrency limit: its tokens are slots, which come back when their lease ends.

use std::time::Duration;

use super::limits::SLOT_WAIT_GUESS;
use crate::bucket::Time;

/// The leases themselves stay in the store. This is their sum, as of the store's last reading.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Slots {
    pub count: u64,
    pub in_use: u64,
    /// When the first of the leases expires, unless it is renewed.
    pub next_expiry: Time,
}

impl Slots {
    /// Guesses when a slot will be free.
    pub fn guess_wait(&self, now: Time) -> Duration {
        (self.next_expiry.since(now)).clamp(Duration::from_millis(1), SLOT_WAIT_GUESS)
    }
}
