//! Tests every kind of limit through the memory store, which packs a key's state between operations.

mod calendar;
mod comparison;
mod examples;
mod extremes;
mod key_model;
mod limit_model;
mod random_limits;
mod random_operations;

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{KeyState, WallClock};
use crate::{
    bucket::Time,
    fault::Fault,
    store::{Change, Holder, Key, MemoryStore, Op, Outcome, Reading, RemoteRank},
};

const NANOSECOND: Duration = Duration::from_nanos(1);
const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

/// A memory store, and two clocks that only the test moves.
struct Fixture {
    store: MemoryStore,
    now: Time,
    wall: Arc<Mutex<Duration>>,
}

impl Fixture {
    /// `wall_time` is in RFC 3339's format.
    fn at(wall_time: &str) -> Self {
        let wall = Arc::new(Mutex::new(since_epoch(wall_time)));
        let source = wall.clone();
        let clock = Arc::new(WallClock::new(move |_| *source.lock()));
        Self {
            store: MemoryStore::new(usize::MAX, |_| false).with_wall_clock(clock),
            now: Time::ZERO,
            wall,
        }
    }

    fn new() -> Self {
        Self::at("2030-01-01T23:58:30.25Z")
    }

    fn advance(&mut self, span: Duration) {
        self.now = self.now + span;
        self.set_wall(self.wall().saturating_add(span));
    }

    fn wall(&self) -> Duration {
        *self.wall.lock()
    }

    fn set_wall(&self, wall: Duration) {
        *self.wall.lock() = wall;
    }

    fn sweep(&self) -> usize {
        self.store.sweeps().map(|sweep| sweep(self.now)).sum()
    }

    fn apply(&self, ops: &[Op<Key>]) -> Result<Outcome, Fault> {
        self.store.apply(ops, self.now)
    }

    /// Applies a change to the key `k`.
    fn change(&self, limits: &str, change: Change) -> Reading {
        let mut outcome = self.apply(&[op("k", limits, change)]).unwrap();
        outcome.readings.remove(0)
    }

    /// Takes tokens from the key `k`, or returns the time after which to try again.
    fn take(&self, limits: &str, tokens: u64) -> Result<KeyState, Duration> {
        let reading = self.change(limits, take(tokens));
        match reading.refused() {
            None => Ok(reading.state),
            Some(tokens) => Err(reading.state.retry_after(tokens)),
        }
    }

    fn remaining(&self, limits: &str) -> f64 {
        let state = self.change(limits, Change::Read).state;
        state.summary(None).remaining
    }
}

fn since_epoch(wall_time: &str) -> Duration {
    let instant: jiff::Timestamp = wall_time.parse().unwrap();
    instant.as_duration().unsigned_abs()
}

/// Returns an operation with inline limits.
fn op(key: impl ToString, limits: &str, change: Change) -> Op<Key> {
    Op {
        limits: limits.parse().unwrap(),
        replaces_limit: true,
        is_inline: true,
        ..Op::without_limits(Key::new(key.to_string()), change, Holder::None)
    }
}

fn take(tokens: u64) -> Change {
    take_leaving(tokens, 0)
}

fn take_leaving(tokens: u64, min_remaining: u64) -> Change {
    Change::Take {
        tokens,
        min_remaining,
        lateness: Duration::ZERO,
        rank: RemoteRank::default(),
    }
}
