//! The time of day, which only calendar windows need.

use std::time::{Duration, SystemTime};

use super::LatestTime;
use crate::bucket::Time;

/// A reading of the wall clock. Both times are since the Unix epoch.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Wall {
    now: Duration,
    latest: Duration,
}

impl Wall {
    /// `latest` is the latest time that the clock is known to have shown before.
    pub fn new(now: Duration, latest: Duration) -> Self {
        let latest = latest.max(now);
        Self { now, latest }
    }

    pub fn now(self) -> Duration {
        self.now
    }

    /// Returns a time that never goes back. It decides which window is open, so that a clock that
    /// steps back reopens none.
    pub fn latest(self) -> Duration {
        self.latest
    }

    pub fn after(self, span: Duration) -> Self {
        Self::new(self.now.saturating_add(span), self.latest)
    }
}

/// One instant, on both clocks.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Moment {
    pub time: Time,
    pub wall: Wall,
}

/// The source of wall-clock time, which tests replace.
pub struct WallClock {
    source: Box<dyn Fn(Time) -> Duration + Send + Sync>,
    latest: LatestTime,
}

impl Default for WallClock {
    fn default() -> Self {
        Self::new(|_| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }
}

impl WallClock {
    /// `source` is passed the monotonic time, and returns the time since the Unix epoch.
    pub fn new(source: impl Fn(Time) -> Duration + Send + Sync + 'static) -> Self {
        Self {
            source: Box::new(source),
            latest: LatestTime::default(),
        }
    }

    pub fn read(&self, now: Time) -> Wall {
        let wall = (self.source)(now);
        self.latest.observe(wall);
        Wall::new(wall, Duration::from_secs(self.latest.second()))
    }

    /// Records that the clock has shown this time, as it may have before the process started.
    pub fn advance_latest(&self, wall: Duration) {
        self.latest.raise(wall);
    }
}
