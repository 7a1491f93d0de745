//! The slots that jobs' attempts hold, under leases that the server itself takes and renews.

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use compact_str::format_compact;
use slab::Slab;
use smallvec::SmallVec;

use super::{ids::QueueId, need::Need, queue_table::QueueTable, store_request::StoreRequest};
use crate::{
    bucket::{MAX_DURATION, Time},
    limiter::Readings,
    store::{Change, Holder, Lease, LeaseOwner},
    timers::Timers,
};

/// A dead server's slots are free after this long.
const REMOTE_TTL: Duration = Duration::from_secs(25);
/// A lease outlasts an outage of the store that makes three renewals in a row fail.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(6);

/// One attempt's slots. Dropping it frees them, in the scheduler's next run, so no way for an attempt
/// to end can leak them.
#[derive(Debug)]
pub struct HeldSlots {
    id: usize,
    dropped: mpsc::Sender<usize>,
}

impl Drop for HeldSlots {
    fn drop(&mut self) {
        _ = self.dropped.send(self.id);
    }
}

pub struct AttemptSlots {
    held: Slab<Held>,
    /// The channel has at most one message for each entry of `held`.
    dropped: (mpsc::Sender<usize>, mpsc::Receiver<usize>),
    renewals: Timers<usize>,
    /// The memory store ends with the server, so its leases need not expire.
    is_store_remote: bool,
    /// This is random, so that the ids of different servers' leases differ.
    id_prefix: u64,
    leases_made: u64,
}

struct Held {
    holder: Holder,
    /// Each bucket with its number of slots. They hold a reference to their queues.
    buckets: SmallVec<[(QueueId, u64); 2]>,
    renewal: Option<Time>,
}

impl AttemptSlots {
    pub fn new(is_store_remote: bool) -> Self {
        Self {
            held: Slab::new(),
            dropped: mpsc::channel(),
            renewals: Timers::default(),
            is_store_remote,
            id_prefix: fastrand::u64(..),
            leases_made: 0,
        }
    }

    /// Returns a new lease for an attempt, unless it is known to take no slots. Another server may
    /// have given a key a concurrency limit that this one has not seen yet.
    pub fn holder_for(&mut self, needs: &[Need], table: &QueueTable) -> Holder {
        let may_take_slots = |need: &Need| {
            let bucket = table[need.queue].bucket();
            bucket.has_slots() || (self.is_store_remote && !bucket.is_private())
        };
        if !needs.iter().any(may_take_slots) {
            return Holder::None;
        }
        self.leases_made += 1;
        Holder::Lease(Arc::new(Lease {
            id: format_compact!("{:016x}{:x}", self.id_prefix, self.leases_made),
            ttl: match self.is_store_remote {
                true => REMOTE_TTL,
                false => MAX_DURATION,
            },
            owner: LeaseOwner::ATTEMPT,
            claims: 0,
            call: self.leases_made,
        }))
    }

    /// Returns the slots that a granted request has taken for an attempt, if there are any. They are
    /// boxed, because most attempts have none, and attempts are moved a lot.
    pub fn hold(
        &mut self,
        request: &StoreRequest,
        readings: &Readings,
        table: &mut QueueTable,
        now: Time,
    ) -> Option<Box<HeldSlots>> {
        let holder = attempt_holder(request)?;
        let buckets: SmallVec<_> = (request.targets().iter().zip(readings))
            .filter(|(target, reading)| match reading {
                Some(reading) => reading.holds_lease,
                None => {
                    table[target.queue].bucket().is_private()
                        && table[target.queue].bucket().has_slots()
                }
            })
            .map(|(target, _)| (target.queue, target.tokens))
            .collect();
        if buckets.is_empty() {
            return None;
        }
        (buckets.iter()).for_each(|&(queue, _)| table.add_reference(queue));
        let id = self.held.insert(Held {
            holder: holder.clone(),
            buckets,
            renewal: None,
        });
        self.schedule_renewal(id, now);
        let dropped = self.dropped.0.clone();
        Some(Box::new(HeldSlots { id, dropped }))
    }

    /// Frees the slots that an attempt's request may have taken although it failed.
    pub fn abandon(&self, request: &StoreRequest, table: &mut QueueTable) {
        if let Some(holder) = attempt_holder(request) {
            for target in request.targets().iter().filter(|it| it.has_op) {
                if table[target.queue].bucket().has_slots() {
                    table.request_lease_change(target.queue, Change::AbandonLease, holder);
                }
            }
        }
    }

    /// Frees the slots of one attempt that has ended. Returns false if there was none.
    pub fn release_next(&mut self, table: &mut QueueTable, now: Time) -> bool {
        if self.held.is_empty() {
            return false;
        }
        let Ok(id) = self.dropped.1.try_recv() else {
            return false;
        };
        let mut held = self.held.remove(id);
        self.renewals.reschedule(id, &mut held.renewal, None);
        for (queue, slots) in held.buckets {
            match table[queue].bucket().is_private() {
                true => table.free_private_slots(queue, slots, now),
                false => table.request_lease_change(queue, Change::ReleaseLease, &held.holder),
            }
            table.release(queue);
        }
        true
    }

    pub fn next_renewal(&self) -> Time {
        self.renewals.next_due()
    }

    /// Renews one lease. Returns false if none was due.
    pub fn renew_next(&mut self, table: &mut QueueTable, now: Time) -> bool {
        let Some((_, id)) = self.renewals.pop_due(now) else {
            return false;
        };
        let held = &mut self.held[id];
        held.renewal = None;
        for &(queue, _) in &held.buckets {
            if !table[queue].bucket().is_private() {
                table.request_lease_change(queue, Change::RenewLease, &held.holder);
            }
        }
        self.schedule_renewal(id, now);
        true
    }

    fn schedule_renewal(&mut self, id: usize, now: Time) {
        let due = self.is_store_remote.then(|| now + RENEWAL_INTERVAL);
        (self.renewals).reschedule(id, &mut self.held[id].renewal, due);
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.held.is_empty()
    }
}

fn attempt_holder(request: &StoreRequest) -> Option<&Holder> {
    let holder = request.holder();
    (holder.lease()?.owner == LeaseOwner::ATTEMPT).then_some(holder)
}
