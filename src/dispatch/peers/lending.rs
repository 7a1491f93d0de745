//! Lends the slots of this server's workers to jobs on other servers.
//!
//! A peer's request for slots competes in the round-robin order like one more job. A slot is lent
//! for one task. The task's answer renews the request, so a busy peer does not have to ask again.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::outgoing::Outgoing;
use crate::{
    bucket::Time,
    dispatch::{
        ids::{HandlerId, PeerId, TaskId, WorkerId},
        pairing::HandlerKey,
        pool::{Assignment, Attempt, Origin, PeerTask, Pool, Worker},
        relay::wire::{LentTask, MessageKind, SlotRequest},
    },
    proto,
    wire::duration,
};

#[derive(Default)]
pub struct Lending {
    borrowers: BTreeMap<PeerId, Borrower>,
    /// While lending is suspended, this collects the requests to serve afterwards.
    deferred: Option<Vec<(PeerId, SlotRequest)>>,
}

#[derive(Default)]
struct Borrower {
    /// The slots on each worker that the peer has been lent and has not sent a task for yet.
    loans: HashMap<WorkerId, usize>,
    /// Maps the peer's id for each of its running tasks to the worker and to this server's id.
    tasks: HashMap<TaskId, (WorkerId, TaskId)>,
}

impl Lending {
    pub fn add_peer(&mut self, peer: PeerId) {
        self.borrowers.insert(peer, Borrower::default());
    }

    /// Drops a peer's requests and loans, and cancels its tasks.
    pub fn remove_peer(&mut self, peer: PeerId, pool: &mut Pool, now: Time) {
        let mut borrower = self.borrowers.remove(&peer).unwrap_or_default();
        pool.handlers_mut().remove_peer(peer);
        borrower.end_all_loans(pool);
        let mut tasks: Vec<_> = borrower.tasks.into_values().collect();
        tasks.sort_unstable();
        for (worker, task_id) in tasks {
            if (pool.attempt(worker, task_id)).is_some_and(|attempt| !attempt.is_cancelled) {
                pool.cancel_attempt(worker, task_id, now);
            }
        }
    }

    pub fn remove_worker(&mut self, worker: WorkerId) {
        for borrower in self.borrowers.values_mut() {
            borrower.loans.remove(&worker);
        }
    }

    /// Takes back all lent slots, and lends no more. A task that arrives later for one of those
    /// slots runs if its worker has a free slot, and is returned unstarted otherwise.
    pub fn suspend(&mut self, pool: &mut Pool) {
        self.deferred.get_or_insert_default();
        for borrower in self.borrowers.values_mut() {
            borrower.end_all_loans(pool);
        }
    }

    pub fn resume(&mut self, pool: &mut Pool) {
        // The earliest requests are the peers' own and the later ones are renewals. The earliest are
        // applied last, so that their priorities win.
        for (peer, request) in self.deferred.take().into_iter().flatten().rev() {
            self.on_slot_request(peer, &request, pool);
        }
    }

    pub fn on_slot_request(&mut self, peer: PeerId, request: &SlotRequest, pool: &mut Pool) {
        if let Some(handler) = (request.handler_key()).and_then(|key| pool.handlers().find(&key)) {
            let slots = |pending: u32| pending.max(request.slots);
            self.request_slots(peer, handler, request.priority, slots, pool);
        }
    }

    /// Requests one more slot for the peer of a task that was answered. This never lowers the
    /// priority of a pending request, because the peer would not send that request again.
    pub fn renew_request(&mut self, task: PeerTask, pool: &mut Pool) {
        let pending = (pool.handlers_mut())
            .update_slot_requests(task.handler, |requests| requests.priority_of(task.peer));
        let priority = pending.map_or(task.priority, |pending| pending.max(task.priority));
        self.request_slots(task.peer, task.handler, priority, |slots| slots + 1, pool);
    }

    /// Lends one free slot to the first peer that has requested one for this handler.
    pub fn lend(&mut self, handler: HandlerId, pool: &mut Pool, outgoing: &mut Outgoing) {
        let handlers = pool.handlers_mut();
        let first = handlers.update_slot_requests(handler, |requests| requests.pop_first());
        let worker = handlers.available_workers(handler).next();
        let Some(((position, request), worker)) = first.zip(worker) else {
            return;
        };
        let (peer, priority, slots) = (request.peer, position.priority(), request.slots);
        if let Some(deferred) = &mut self.deferred {
            let request = SlotRequest::new(handlers.key(handler), priority, slots);
            return deferred.push((peer, request));
        }
        if slots > 1 {
            self.request_slots(peer, handler, priority, |_| slots - 1, pool);
        }
        pool.update(worker, Worker::reserve_slot);
        *self.borrower(peer).loans.entry(worker).or_default() += 1;
        outgoing.send_loan(peer, worker);
    }

    /// Takes back slots that a peer did not use. Its pending requests for the worker's handlers are
    /// dropped too, since it evidently has enough slots.
    pub fn on_unused(&mut self, peer: PeerId, worker: WorkerId, slots: usize, pool: &mut Pool) {
        self.borrower(peer).end_loans(worker, slots, pool);
        let handlers = pool.worker(worker).map(|it| it.handlers().to_vec());
        for handler in handlers.unwrap_or_default() {
            (pool.handlers_mut()).update_slot_requests(handler, |requests| requests.remove(peer));
        }
    }

    /// Starts a peer's task on a lent slot, or returns it unstarted if the worker cannot take it any more.
    pub fn on_task(
        &mut self,
        peer: PeerId,
        worker: WorkerId,
        lent: LentTask,
        pool: &mut Pool,
        outgoing: &mut Outgoing,
        now: Time,
    ) {
        let (task, borrower) = (lent.task.unwrap_or_default(), self.borrower(peer));
        borrower.end_loans(worker, 1, pool);
        let available = pool.worker(worker).filter(|it| it.availability().is_some());
        let key = available.map(|it| HandlerKey::new(it.pairing(), &task.handler));
        let Some(handler) = key.and_then(|key| pool.handlers().find(&key)) else {
            return outgoing.send(peer, worker, MessageKind::Bounced(task.task_id));
        };
        let origin = PeerTask {
            peer,
            task_id: task.task_id,
            handler,
            priority: lent.priority,
        };
        let attempt = Attempt {
            origin: Origin::Peer(origin),
            started: now,
            deadline: (task.timeout.and_then(duration::decode)).map(|timeout| now + timeout),
            is_isolated: false,
            is_cancelled: false,
            _slots: None,
        };
        let renumbered = |task_id| Assignment::Relayed(Box::new(proto::Task { task_id, ..task }));
        let local_id = pool.start_attempt(worker, attempt, renumbered);
        borrower.tasks.insert(origin.task_id, (worker, local_id));
    }

    /// Cancels a peer's task. A task that had not reached its worker is returned at once.
    pub fn on_cancel(
        &mut self,
        peer: PeerId,
        task_id: TaskId,
        pool: &mut Pool,
        outgoing: &mut Outgoing,
        now: Time,
    ) {
        if let Some(borrower) = self.borrowers.get_mut(&peer)
            && let Some(&(worker, local_id)) = borrower.tasks.get(&task_id)
            && !pool.cancel_attempt(worker, local_id, now)
        {
            borrower.tasks.remove(&task_id);
            outgoing.send(peer, worker, MessageKind::Bounced(task_id));
        }
    }

    pub fn on_task_ended(&mut self, task: PeerTask) {
        if let Some(borrower) = self.borrowers.get_mut(&task.peer) {
            borrower.tasks.remove(&task.task_id);
        }
    }

    /// Updates a peer's request, unless the peer has left.
    fn request_slots(
        &self,
        peer: PeerId,
        handler: HandlerId,
        priority: i32,
        slots: impl Fn(u32) -> u32,
        pool: &mut Pool,
    ) {
        if self.borrowers.contains_key(&peer) {
            let handlers = pool.handlers_mut();
            let position = handlers.last_position(priority);
            handlers.update_slot_requests(handler, |it| it.update(peer, position, slots));
        }
    }

    fn borrower(&mut self, peer: PeerId) -> &mut Borrower {
        let borrower = self.borrowers.get_mut(&peer);
        borrower.expect("a peer's requests and messages are removed with the peer")
    }
}

impl Borrower {
    fn end_loans(&mut self, worker: WorkerId, slots: usize, pool: &mut Pool) {
        if let Some(loans) = self.loans.get_mut(&worker) {
            let ended = slots.min(*loans);
            *loans -= ended;
            pool.update(worker, |worker| worker.release_slots(ended));
        }
    }

    fn end_all_loans(&mut self, pool: &mut Pool) {
        for (worker, slots) in self.loans.drain() {
            pool.update(worker, |worker| worker.release_slots(slots));
        }
    }
}
