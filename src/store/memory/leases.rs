//! The live leases on one key.

use std::{collections::BTreeSet, time::Duration};

use compact_str::CompactString;
use hashbrown::HashMap;

use crate::{
    bucket::Time,
    store::{LeaseOwner, LeaseRecord},
};

/// One operation removes this many expired leases at most, so that it stays short. The slots of the
/// others count as in use until a later one does.
const MAX_EXPIRED_AT_ONCE: usize = 1024;

/// A lease in a form that does not depend on this process's clock.
#[derive(Debug, Clone, PartialEq)]
pub struct SavedLease {
    pub id: CompactString,
    pub record: LeaseRecord,
    pub expires_in: Duration,
}

#[derive(Default)]
pub struct Leases {
    by_id: HashMap<CompactString, (LeaseRecord, Time)>,
    by_expiry: BTreeSet<(Time, CompactString)>,
    /// The sum of the leases' slots. Only `insert` and `remove` change it, along with the leases.
    slots: u64,
    /// The number of leases that are not attempts', kept in the same way.
    of_callers: usize,
}

impl Leases {
    pub fn slots(&self) -> u64 {
        self.slots
    }

    pub fn of_callers(&self) -> usize {
        self.of_callers
    }

    pub fn next_expiry(&self) -> Time {
        self.by_expiry.first().map_or(Time::NEVER, |first| first.0)
    }

    /// Returns a lease, unless it has expired.
    pub fn get(&self, id: &str, now: Time) -> Option<LeaseRecord> {
        let &(record, expires) = self.by_id.get(id)?;
        (expires > now).then_some(record)
    }

    /// Adds a lease, or replaces the one that has the same id.
    pub fn insert(&mut self, id: &CompactString, record: LeaseRecord, expires: Time) {
        self.remove(id);
        self.by_id.insert(id.clone(), (record, expires));
        self.by_expiry.insert((expires, id.clone()));
        self.slots += record.slots;
        self.of_callers += usize::from(record.owner != LeaseOwner::ATTEMPT);
    }

    pub fn remove(&mut self, id: &str) {
        #[cfg(test)]
        crate::work_counter::count();
        if let Some((id, (record, expires))) = self.by_id.remove_entry(id) {
            self.by_expiry.remove(&(expires, id));
            self.slots -= record.slots;
            self.of_callers -= usize::from(record.owner != LeaseOwner::ATTEMPT);
        }
    }

    pub fn remove_expired(&mut self, now: Time) {
        for _ in 0..MAX_EXPIRED_AT_ONCE {
            match self.by_expiry.first().filter(|it| it.0 <= now).cloned() {
                Some((_, id)) => self.remove(&id),
                None => break,
            }
        }
    }

    /// Returns the callers' live leases. An attempt does not outlive its server.
    pub fn save(&self, now: Time) -> Vec<SavedLease> {
        (self.by_id.iter())
            .filter(|(_, (record, expires))| record.owner != LeaseOwner::ATTEMPT && *expires > now)
            .map(|(id, &(record, expires))| SavedLease {
                id: id.clone(),
                record,
                expires_in: expires.since(now),
            })
            .collect()
    }
}
