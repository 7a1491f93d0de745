//! Decides when each lease is renewed, and when it counts as lost. It does no I/O.
//!
//! A lease is due a third of its `ttl` after its last renewal, so it survives one that gets no
//! answer. When one is due, all that are at least halfway to being due go with it. Leases with the
//! same `ttl` therefore need at most six rounds in that time, however many there are.

use std::{collections::HashMap, time::Duration};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::{
    proto,
    wire::{
        duration,
        sizes::{DEFAULT_LEASE_TTL, MAX_LEASE_TTL, MIN_LEASE_TTL},
    },
};

/// A failed renewal is repeated after a tenth of the `ttl`, or after this long if that is sooner.
const MAX_RETRY_DELAY: Duration = Duration::from_secs(1);

/// It has one entry for each guard whose lease is live.
#[derive(Default)]
pub struct Schedule {
    entries: HashMap<String, Entry>,
    /// No entry is due or expires before this. Removing an entry leaves it early, which is harmless.
    wake_at: Option<Instant>,
}

struct Entry {
    lease: proto::Lease,
    ttl: Duration,
    due_at: Instant,
    expires_at: Instant,
    lost: CancellationToken,
}

impl Schedule {
    /// Returns when to call [`Schedule::take_due`], or `None` if there are no leases.
    pub fn wake_at(&self) -> Option<Instant> {
        self.wake_at.filter(|_| !self.entries.is_empty())
    }

    pub fn is_live(&self, id: &str, now: Instant) -> bool {
        (self.entries.get(id)).is_some_and(|entry| now < entry.expires_at)
    }

    /// Adds a lease that was granted at `now`. `lost` is cancelled if it is lost.
    pub fn insert(&mut self, lease: proto::Lease, lost: CancellationToken, now: Instant) {
        let ttl = lease.ttl.and_then(duration::decode);
        // The bounds keep a malformed grant from causing a busy loop or an overflow.
        let ttl = ttl
            .unwrap_or(DEFAULT_LEASE_TTL)
            .clamp(MIN_LEASE_TTL, MAX_LEASE_TTL);
        let entry = Entry {
            lease,
            ttl,
            due_at: now + ttl / 3,
            expires_at: now + ttl,
            lost,
        };
        self.wake_by(entry.due_at);
        self.entries.insert(entry.lease.id.clone(), entry);
    }

    pub fn remove(&mut self, id: &str) {
        self.entries.remove(id);
    }

    pub fn lose(&mut self, id: &str) {
        if let Some(entry) = self.entries.remove(id) {
            entry.lost.cancel();
        }
    }

    /// Records a renewal. It counts from `sent_at`, because the server's own count began no
    /// earlier. An answer that comes after the expiry is ignored, so that a lost lease stays lost.
    pub fn extend(&mut self, id: &str, sent_at: Instant, now: Instant) {
        if let Some(entry) = self.entries.get_mut(id)
            && now < entry.expires_at
        {
            entry.expires_at = entry.expires_at.max(sent_at + entry.ttl);
        }
    }

    pub fn retry_soon(&mut self, id: &str, now: Instant) {
        if let Some(entry) = self.entries.get_mut(id) {
            let retry_at = now + (entry.ttl / 10).min(MAX_RETRY_DELAY);
            entry.due_at = entry.due_at.min(retry_at);
            self.wake_by(retry_at);
        }
    }

    /// Returns the leases to renew now, and loses those that have expired.
    pub fn take_due(&mut self, now: Instant) -> Vec<proto::Lease> {
        for (_, entry) in self.entries.extract_if(|_, entry| entry.expires_at <= now) {
            entry.lost.cancel();
        }
        let mut due = Vec::new();
        for entry in self.entries.values_mut() {
            if entry.due_at <= now + entry.ttl / 6 {
                entry.due_at = now + entry.ttl / 3;
                due.push(entry.lease.clone());
            }
        }
        let next_event = |entry: &Entry| entry.due_at.min(entry.expires_at);
        self.wake_at = self.entries.values().map(next_event).min();
        due
    }

    fn wake_by(&mut self, time: Instant) {
        self.wake_at = Some(self.wake_at().map_or(time, |planned| planned.min(time)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn insert(schedule: &mut Schedule, id: &str, ttl: Duration, now: Instant) -> CancellationToken {
        let lease = proto::Lease {
            id: id.into(),
            ttl: Some(duration::encode(ttl)),
            keys: Vec::new(),
        };
        let lost = CancellationToken::new();
        schedule.insert(lease, lost.clone(), now);
        lost
    }

    #[test]
    fn leases_that_were_granted_at_different_times_share_their_renewals() {
        let (mut schedule, start, mut rounds) = (Schedule::default(), Instant::now(), 0);
        let mut lost = Vec::new();
        for tenths in 0..900 {
            let now = start + SECOND * tenths / 10;
            if tenths < 300 {
                lost.push(insert(&mut schedule, &tenths.to_string(), 30 * SECOND, now));
            }
            if schedule.wake_at().unwrap() <= now {
                rounds += 1;
                for lease in schedule.take_due(now) {
                    schedule.extend(&lease.id, now, now);
                }
            }
        }
        assert!(rounds <= 18, "{rounds}");
        assert!(!lost.iter().any(CancellationToken::is_cancelled));
    }

    #[test]
    fn a_failing_renewal_is_repeated_until_the_lease_expires() {
        let (mut schedule, start, mut attempts) = (Schedule::default(), Instant::now(), Vec::new());
        let lost = insert(&mut schedule, "a", 30 * SECOND, start);
        let mut ended_at = start;
        while let Some(now) = schedule.wake_at() {
            assert!(!lost.is_cancelled());
            for lease in schedule.take_due(now) {
                attempts.push((now - start).as_secs());
                schedule.retry_soon(&lease.id, now);
            }
            ended_at = now;
        }
        assert_eq!(attempts, Vec::from_iter(10..30));
        assert!(lost.is_cancelled() && ended_at == start + 30 * SECOND);
    }

    #[test]
    fn a_renewal_counts_from_when_it_was_sent_and_revives_nothing() {
        let (mut schedule, start) = (Schedule::default(), Instant::now());
        let at = |seconds| start + SECOND * seconds;
        insert(&mut schedule, "a", 30 * SECOND, start);
        schedule.extend("a", at(10), at(29));
        assert!(schedule.is_live("a", at(39)) && !schedule.is_live("a", at(40)));
        schedule.extend("a", at(20), at(40));
        assert!(!schedule.is_live("a", at(40)));
    }

    #[test]
    fn a_shorter_lease_moves_the_timer_and_the_last_removal_stops_it() {
        let (mut schedule, now) = (Schedule::default(), Instant::now());
        insert(&mut schedule, "long", 3600 * SECOND, now);
        insert(&mut schedule, "short", 3 * SECOND, now);
        assert_eq!(schedule.wake_at(), Some(now + SECOND));
        assert_eq!(schedule.take_due(now + SECOND).len(), 1);
        schedule.remove("long");
        schedule.remove("short");
        assert_eq!(schedule.wake_at(), None);
    }
}
