//! Borrows slots on other servers' workers for this server's jobs.
//!
//! Each of those workers is in this server's pool as a remote worker, whose free slots are the ones
//! that it has been lent. So a task is only sent to a slot that is reserved for it, and its tokens
//! are not spent while it would still have to wait.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use hashbrown::HashMap;

use super::outgoing::Outgoing;
use crate::{
    bucket::Time,
    dispatch::{
        ids::{HandlerId, PeerId, WorkerId},
        pairing::Pairing,
        pool::{Pool, Worker},
        relay::wire::{LentTask, MessageKind, SlotRequest},
        spec::Registration,
    },
    proto,
    timers::Timers,
};

/// The most slots to request from one peer at a time. Each round trip can bring this many more.
const MAX_REQUEST_SIZE: u32 = 4096;
/// A borrowed slot is returned after it has been idle for one to two of these intervals. That is
/// long enough for a fast stream of items, and short enough for the lender's own jobs to catch up.
const IDLE_CHECK_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Borrowing {
    workers: HashMap<WorkerId, RemoteWorker>,
    /// Maps a peer, and that peer's id for a worker, to this server's id for the worker.
    local_ids: BTreeMap<(PeerId, u64), WorkerId>,
    lenders: HashMap<HandlerId, Vec<Lender>>,
    idle_checks: Timers<WorkerId>,
}

struct RemoteWorker {
    peer: PeerId,
    /// The peer's id for the worker.
    remote_id: u64,
    /// The borrowed slots that have been idle since the last check. It is `None` if no check is due.
    idle_slots: Option<usize>,
}

/// A peer that has workers for a handler.
struct Lender {
    peer: PeerId,
    workers: usize,
    /// The size of the next request. It doubles for as long as every borrowed slot is used.
    request_size: u32,
    /// The priority of the request that the peer has not served yet, if there is one.
    pending_priority: Option<i32>,
}

impl Borrowing {
    pub fn local_id(&self, peer: PeerId, remote_id: u64) -> Option<WorkerId> {
        self.local_ids.get(&(peer, remote_id)).copied()
    }

    pub fn workers_of(&self, peer: PeerId) -> Vec<WorkerId> {
        let workers = self.local_ids.range((peer, 0)..=(peer, u64::MAX));
        workers.map(|(_, &id)| id).collect()
    }

    pub fn add_worker(
        &mut self,
        peer: PeerId,
        remote_id: u64,
        announced: proto::Registration,
        pairing: Option<Pairing>,
        pool: &mut Pool,
    ) {
        let registration = Registration {
            slots: announced.slots.max(1) as usize,
            handlers: announced.handlers,
            pairing,
            ..Registration::default()
        };
        let id = pool.add_worker(Arc::new(registration), true);
        let idle_slots = None;
        self.workers.insert(
            id,
            RemoteWorker {
                peer,
                remote_id,
                idle_slots,
            },
        );
        self.local_ids.insert((peer, remote_id), id);
        for &handler in handlers_of(id, pool) {
            let lenders = self.lenders.entry(handler).or_default();
            let known = lenders.extract_if(.., |lender| lender.peer == peer).next();
            lenders.push(Lender {
                peer,
                workers: known.map_or(1, |lender| lender.workers + 1),
                request_size: 1,
                pending_priority: None,
            });
        }
    }

    /// Stops requesting slots from a peer once none of its workers for a handler takes tasks.
    pub fn on_worker_draining(&mut self, id: WorkerId, pool: &Pool) {
        self.update_lenders(id, pool, |lender| {
            lender.workers -= 1;
            lender.pending_priority = None;
        });
        for &handler in handlers_of(id, pool) {
            (self.lenders.entry(handler)).and_replace_entry_with(|_, mut lenders| {
                lenders.retain(|lender| lender.workers > 0);
                (!lenders.is_empty()).then_some(lenders)
            });
        }
    }

    pub fn remove_worker(&mut self, id: WorkerId) {
        if let Some(worker) = self.workers.remove(&id) {
            self.local_ids.remove(&(worker.peer, worker.remote_id));
        }
    }

    pub fn on_loan(&mut self, id: WorkerId, slots: usize, pool: &mut Pool, now: Time) {
        self.update_lenders(id, pool, |lender| lender.pending_priority = None);
        pool.update(id, |it| it.set_borrowed_slots(it.borrowed_slots() + slots));
        if let Some(worker) = self.workers.get_mut(&id)
            && worker.idle_slots.is_none()
        {
            worker.idle_slots = Some(0);
            self.idle_checks.insert(now + IDLE_CHECK_INTERVAL, id);
        }
    }

    pub fn next_timer(&self) -> Time {
        self.idle_checks.next_due()
    }

    /// Runs one idle check if it is due, and returns true if so.
    pub fn fire_timer(&mut self, pool: &mut Pool, outgoing: &mut Outgoing, now: Time) -> bool {
        let due = self.idle_checks.pop_due(now);
        due.map(|(_, id)| self.return_idle_slots(id, pool, outgoing, now))
            .is_some()
    }

    /// Sends queued tasks, cancellations and slot requests to the other servers.
    pub fn flush(&mut self, pool: &mut Pool, outgoing: &mut Outgoing) {
        while let Some((id, worker)) = pool.next_changed_remote_worker() {
            if let Some(remote) = self.workers.get_mut(&id) {
                remote.forward_commands(worker, outgoing);
            }
        }
        pool.handlers_mut()
            .for_each_remote_demand(|handler, key, priority| {
                for lender in self.lenders.get_mut(&handler).into_iter().flatten() {
                    if lender.pending_priority.replace(priority) != Some(priority) {
                        let request = SlotRequest::new(key, priority, lender.request_size);
                        lender.request_size = (lender.request_size * 2).min(MAX_REQUEST_SIZE);
                        outgoing.send(lender.peer, 0, MessageKind::Want(request));
                    }
                }
            });
    }

    /// Gives back the worker's slots that have been idle since the last check.
    fn return_idle_slots(&mut self, id: WorkerId, pool: &mut Pool, out: &mut Outgoing, now: Time) {
        let Some(remote) = self.workers.get_mut(&id) else {
            return;
        };
        let check = |worker: &mut Worker| {
            let idle = worker.idle_borrowed_slots();
            let unused = idle.min(remote.idle_slots?);
            worker.set_borrowed_slots(worker.borrowed_slots() - unused);
            remote.idle_slots = (worker.borrowed_slots() > 0).then_some(idle - unused);
            Some(unused)
        };
        let unused = pool.update(id, check).flatten().unwrap_or(0);
        if remote.idle_slots.is_some() {
            self.idle_checks.insert(now + IDLE_CHECK_INTERVAL, id);
        }
        if unused > 0 {
            out.send(
                remote.peer,
                remote.remote_id,
                MessageKind::Unused(unused as u32),
            );
            self.update_lenders(id, pool, |lender| {
                (lender.pending_priority, lender.request_size) = (None, 1);
            });
        }
    }

    /// Changes the lender entry of the worker's peer under each of the worker's handlers.
    fn update_lenders(&mut self, id: WorkerId, pool: &Pool, mut change: impl FnMut(&mut Lender)) {
        let Some(worker) = self.workers.get(&id) else {
            return;
        };
        for handler in handlers_of(id, pool) {
            let lenders = self.lenders.get_mut(handler).into_iter().flatten();
            (lenders.filter(|lender| lender.peer == worker.peer)).for_each(&mut change);
        }
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.workers.is_empty() && self.lenders.is_empty() && self.idle_checks.is_empty()
    }
}

impl RemoteWorker {
    /// Each forwarded task uses up one borrowed slot.
    fn forward_commands(&mut self, worker: &mut Worker, outgoing: &mut Outgoing) {
        let (tasks, cancels) = worker.commands().take_all();
        worker.set_borrowed_slots(worker.borrowed_slots() - tasks.len());
        self.idle_slots = self.idle_slots.map(|idle| idle.saturating_sub(tasks.len()));
        let tasks = tasks.into_iter().map(|assignment| {
            MessageKind::Task(LentTask {
                priority: assignment.priority(),
                task: Some(assignment.into_task()),
            })
        });
        for kind in tasks.chain(cancels.into_iter().map(MessageKind::Cancel)) {
            outgoing.send(self.peer, self.remote_id, kind);
        }
    }
}

fn handlers_of(id: WorkerId, pool: &Pool) -> &[HandlerId] {
    pool.worker(id).map_or(&[], Worker::handlers)
}
