//! Statistics of the limiter's decisions. Their memory is bounded, however many keys callers use.

mod top_keys;

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use hashbrown::HashMap;
use parking_lot::Mutex;
use top_keys::TopKeys;

use crate::store::Key;

const HISTORY_SECONDS: usize = 300;
/// A key's counts cover the current period and the previous one.
const PERIOD_SECONDS: u64 = 30;
/// The upper bounds of the wait histogram's buckets, in seconds.
pub const WAIT_BOUNDS: [f64; 11] = [
    0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0, 600.0,
];

/// The outcome of one claim.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Granted,
    Refused,
    /// The claim was granted, but its shadow limit would have refused it.
    ShadowRefused,
    Denied,
}

impl Verdict {
    pub const ALL: [Self; 4] = [
        Self::Granted,
        Self::Refused,
        Self::ShadowRefused,
        Self::Denied,
    ];
}

/// The number of each verdict under one limit.
#[derive(Debug, Default)]
pub struct VerdictCounts([AtomicU64; Verdict::ALL.len()]);

impl VerdictCounts {
    pub fn get(&self, verdict: Verdict) -> u64 {
        self.0[verdict as usize].load(Relaxed)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counts {
    pub granted: u64,
    /// This includes denials and shadow refusals.
    pub refused: u64,
}

/// How long granted `Acquire` calls waited.
#[derive(Debug, Clone, Copy, Default)]
pub struct WaitHistogram {
    /// One count for each of [`WAIT_BOUNDS`], followed by the count of longer waits.
    pub counts: [u64; WAIT_BOUNDS.len() + 1],
    pub total: Duration,
}

#[derive(Default)]
pub struct Activity {
    /// Grants and refusals have separate tables, so that many granted keys cannot evict limited ones.
    granted: TopKeys,
    refused: TopKeys,
    waits: Mutex<WaitHistogram>,
    /// Most calls do not wait, and counting them separately avoids the lock.
    zero_waits: AtomicU64,
    history: Mutex<History>,
    unmatched_descriptors: AtomicU64,
    descriptors_without_room: AtomicU64,
}

#[derive(Default)]
struct History {
    seconds: VecDeque<Counts>,
    ticks: u64,
}

impl Activity {
    pub fn record(&self, key: &Key, counts: &VerdictCounts, verdict: Verdict) {
        counts.0[verdict as usize].fetch_add(1, Relaxed);
        match verdict {
            Verdict::Granted => self.granted.count(key),
            _ => self.refused.count(key),
        }
    }

    pub fn record_wait(&self, wait: Duration) {
        if wait.is_zero() {
            self.zero_waits.fetch_add(1, Relaxed);
            return;
        }
        let position = WAIT_BOUNDS.partition_point(|&bound| bound < wait.as_secs_f64());
        let mut waits = self.waits.lock();
        waits.counts[position] += 1;
        waits.total += wait;
    }

    /// Counts an Envoy descriptor that passed because it has no limit.
    pub fn record_unmatched_descriptor(&self) {
        self.unmatched_descriptors.fetch_add(1, Relaxed);
    }

    pub fn unmatched_descriptors(&self) -> u64 {
        self.unmatched_descriptors.load(Relaxed)
    }

    /// Counts an Envoy descriptor that was refused because the store has no room for its bucket.
    pub fn record_descriptor_without_room(&self) {
        self.descriptors_without_room.fetch_add(1, Relaxed);
    }

    pub fn descriptors_without_room(&self) -> u64 {
        self.descriptors_without_room.load(Relaxed)
    }

    /// Adds the past second's counts to the history. It must be called once a second.
    pub fn tick(&self) {
        let mut history = self.history.lock();
        history.ticks += 1;
        let ends_period = history.ticks.is_multiple_of(PERIOD_SECONDS);
        if history.seconds.len() == HISTORY_SECONDS {
            history.seconds.pop_front();
        }
        history.seconds.push_back(Counts {
            granted: self.granted.tick(ends_period),
            refused: self.refused.tick(ends_period),
        });
    }

    pub fn waits(&self) -> WaitHistogram {
        let mut waits = *self.waits.lock();
        waits.counts[0] += self.zero_waits.load(Relaxed);
        waits
    }

    /// Returns one entry for each second, the oldest first.
    pub fn history(&self) -> Vec<Counts> {
        self.history.lock().seconds.iter().copied().collect()
    }

    /// Returns the recently refused keys by their number of refusals, then the others by their grants.
    pub fn busiest(&self) -> Vec<(String, Counts)> {
        let mut by_key = HashMap::<String, Counts>::new();
        for (key, count) in self.granted.all() {
            by_key.entry(key).or_default().granted = count;
        }
        for (key, count) in self.refused.all() {
            by_key.entry(key).or_default().refused = count;
        }
        let mut keys: Vec<_> = by_key.into_iter().collect();
        keys.sort_unstable_by(|(a, of_a), (b, of_b)| (of_b.refused, a).cmp(&(of_a.refused, b)));
        let limited = keys.partition_point(|(_, counts)| counts.refused > 0);
        keys[limited..].sort_by_key(|(_, counts)| std::cmp::Reverse(counts.granted));
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(activity: &Activity, key: &str, verdict: Verdict) {
        activity.record(&Key::new(key.into()), &VerdictCounts::default(), verdict);
    }

    #[test]
    fn busy_and_limited_keys_are_found_among_many_rare_ones() {
        let activity = Activity::default();
        for number in 0..50_000 {
            record(&activity, &format!("once/{number}"), Verdict::Granted);
            if number % 20 == 0 {
                record(&activity, "busy", Verdict::Granted);
            }
            if number % 10_000 == 0 {
                record(&activity, "limited", Verdict::Refused);
            }
        }
        let busiest = activity.busiest();
        assert_eq!((&*busiest[0].0, busiest[0].1.refused), ("limited", 5));
        assert_eq!(busiest[1].0, "busy");
        assert!((2400..=2500).contains(&busiest[1].1.granted));
    }

    #[test]
    fn a_key_is_forgotten_within_two_periods_and_the_history_is_bounded() {
        let activity = Activity::default();
        record(&activity, "k", Verdict::Refused);
        (0..PERIOD_SECONDS).for_each(|_| activity.tick());
        assert_eq!(activity.busiest().len(), 1);
        assert_eq!(activity.history()[0].refused, 1);
        (0..PERIOD_SECONDS).for_each(|_| activity.tick());
        assert_eq!(activity.busiest(), []);
        (0..HISTORY_SECONDS).for_each(|_| activity.tick());
        assert_eq!(activity.history(), [Counts::default(); HISTORY_SECONDS]);
    }
}
