//! The time of day, which only calendar windows need.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, SystemTime},
};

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
    /// Windows start on whole seconds, so this need not be finer, and is seldom written.
    latest_second: AtomicU64,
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
            latest_second: AtomicU64::new(0),
        }
    }

    pub fn read(&self, now: Time) -> Wall {
        let (wall, latest) = ((self.source)(now), self.latest_second.load(Relaxed));
        if wall.as_secs() > latest {
            self.advance_latest(wall);
        }
        Wall::new(wall, Duration::from_secs(latest))
    }

    /// Records that the clock has shown this time, as it may have before the process started.
    pub fn advance_latest(&self, wall: Duration) {
        self.latest_second.fetch_max(wall.as_secs(), Relaxed);
    }
}
