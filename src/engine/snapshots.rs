//! Saves and restores the memory store, for the state file.

use std::{
    io::{self, Read, Seek, Write},
    time::Duration,
};

use super::{clock::Clock, limiter::Limiter, success_counts::SuccessCounts};
use crate::store::{
    MemoryStore,
    state_file::{self, Downtime, ReadError, Timestamp},
};

/// Saving and restoring block the thread.
pub struct Snapshots<'a> {
    store: &'a MemoryStore,
    limiter: &'a Limiter,
    saves: &'a SuccessCounts,
    clock: Clock,
}

impl<'a> Snapshots<'a> {
    pub(super) fn new(
        store: &'a MemoryStore,
        limiter: &'a Limiter,
        saves: &'a SuccessCounts,
        clock: Clock,
    ) -> Self {
        Self {
            store,
            limiter,
            saves,
            clock,
        }
    }

    /// Returns the counts of attempts to save the state file.
    pub fn saves(&self) -> &SuccessCounts {
        self.saves
    }

    /// Returns a counter of changes. While it stays the same, the last snapshot is still current.
    pub fn changes(&self) -> u64 {
        self.store.changes()
    }

    pub fn save(&self, sink: impl Write + Seek) -> io::Result<()> {
        state_file::write(sink, self.store, || self.clock.now(), Timestamp::now)
    }

    /// Returns how far the wall clock is behind the latest time that it has shown, even before a
    /// restart.
    pub fn wall_clock_lag(&self) -> Duration {
        let wall = self.store.wall_clock().read(self.clock.now());
        wall.latest() - wall.now()
    }

    /// Loads the saved buckets. It must be called before the server takes any call.
    pub fn restore(&self, source: impl Read) -> Result<Downtime, ReadError> {
        let policy = self.limiter.policy();
        let now = (&Timestamp::now(), self.clock.now());
        // The policy under which the file was saved is unknown, and most likely the same.
        let assign = |key: &str, saved| policy.assign(&policy, key, saved);
        state_file::read(source, self.store, now, assign)
    }
}
