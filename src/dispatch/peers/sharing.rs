//! Routes messages from other servers to lending or borrowing, and reports local workers to them.

use super::{borrowing::Borrowing, lending::Lending, outgoing::Outgoing};
use crate::{
    bucket::Time,
    dispatch::{
        answer::Answer,
        ids::{HandlerId, PeerId, TaskId, WorkerId},
        pairing::Pairing,
        pool::{Origin, PeerTask, Pool},
        relay::wire::{Left, MessageKind, PeerMessage, PrivateWorker, Signal},
        spec::Registration,
    },
    proto,
};

/// Something that happened at another server's worker, and that this server's jobs must handle.
pub enum RemoteWorkerEvent {
    Draining,
    Answered(Answer),
    TimedOut(TaskId),
    /// The task never reached the worker.
    Bounced(TaskId),
    /// The worker is gone. Of its tasks, only the listed ones had been sent to it.
    Left {
        sent: Vec<TaskId>,
    },
}

#[derive(Default)]
pub struct Peers {
    lending: Lending,
    borrowing: Borrowing,
    outgoing: Outgoing,
}

impl Peers {
    pub fn count(&self) -> usize {
        self.outgoing.peers().len()
    }

    pub fn has_messages(&self) -> bool {
        !self.outgoing.is_empty()
    }

    pub fn take_messages(&mut self) -> Vec<(PeerId, PeerMessage)> {
        self.outgoing.take()
    }

    /// Adds a peer, and announces this server's workers to it.
    pub fn add(&mut self, peer: PeerId, pool: &Pool, now: Time) {
        self.outgoing.add_peer(peer);
        self.lending.add_peer(peer);
        let workers = pool.local_loads(0, now);
        for (id, load) in workers.filter(|(_, load)| !load.draining) {
            (self.outgoing).send(peer, id, announcement(&load.registration));
        }
    }

    /// Removes a peer and cancels its tasks. Returns its workers, which the caller must remove.
    pub fn remove(&mut self, peer: PeerId, pool: &mut Pool, now: Time) -> Vec<WorkerId> {
        self.outgoing.remove_peer(peer);
        self.lending.remove_peer(peer, pool, now);
        self.borrowing.workers_of(peer)
    }

    /// No slots are lent while the peers are unreachable, since they could not use them.
    pub fn set_reachable(&mut self, is_reachable: bool, pool: &mut Pool) {
        match is_reachable {
            true => self.lending.resume(pool),
            false => self.lending.suspend(pool),
        }
    }

    /// Handles a message. If it concerns this server's jobs, returns the remote worker and the event.
    pub fn receive(
        &mut self,
        peer: PeerId,
        PeerMessage { worker, kind }: PeerMessage,
        pool: &mut Pool,
        now: Time,
    ) -> Option<(WorkerId, RemoteWorkerEvent)> {
        let (lending, outgoing) = (&mut self.lending, &mut self.outgoing);
        let local_id = self.borrowing.local_id(peer, worker);
        let event = |event| Some((local_id?, event));
        match kind? {
            // These come from a borrower, and are about one of this server's workers.
            MessageKind::Want(request) => lending.on_slot_request(peer, &request, pool),
            MessageKind::Unused(slots) => lending.on_unused(peer, worker, slots as usize, pool),
            MessageKind::Task(task) => lending.on_task(peer, worker, task, pool, outgoing, now),
            MessageKind::Cancel(task_id) => lending.on_cancel(peer, task_id, pool, outgoing, now),
            // These come from a lender, and are about one of its workers.
            MessageKind::Joined(_) | MessageKind::JoinedPrivate(_) if local_id.is_some() => {}
            MessageKind::Joined(announced) => {
                self.borrowing
                    .add_worker(peer, worker, announced, None, pool);
            }
            MessageKind::JoinedPrivate(private) => {
                let pairing = Some(Pairing::from_digest(&private.pairing)?);
                (self.borrowing).add_worker(peer, worker, private.registration?, pairing, pool);
            }
            MessageKind::Loan(slots) => {
                self.borrowing.on_loan(local_id?, slots as usize, pool, now)
            }
            MessageKind::Draining(_) => return event(RemoteWorkerEvent::Draining),
            MessageKind::Answer(answer) => {
                return event(RemoteWorkerEvent::Answered(answer.into()));
            }
            MessageKind::TimedOut(task_id) => return event(RemoteWorkerEvent::TimedOut(task_id)),
            MessageKind::Bounced(task_id) => return event(RemoteWorkerEvent::Bounced(task_id)),
            MessageKind::Left(left) => {
                return event(RemoteWorkerEvent::Left {
                    sent: left.task_ids,
                });
            }
            // The relay joins fragments, and delivers only whole messages.
            MessageKind::Fragment(_) => {}
        }
        None
    }

    pub fn lend(&mut self, handler: HandlerId, pool: &mut Pool) {
        self.lending.lend(handler, pool, &mut self.outgoing);
    }

    /// Turns remote workers' commands, and jobs' demand for their slots, into messages.
    pub fn flush(&mut self, pool: &mut Pool) {
        self.borrowing.flush(pool, &mut self.outgoing);
    }

    pub fn next_timer(&self) -> Time {
        self.borrowing.next_timer()
    }

    /// Returns false if no timer was due.
    pub fn fire_timer(&mut self, pool: &mut Pool, now: Time) -> bool {
        self.borrowing.fire_timer(pool, &mut self.outgoing, now)
    }

    pub fn on_worker_added(&mut self, id: WorkerId, registration: &Registration) {
        self.outgoing.broadcast(id, |_| announcement(registration));
    }

    pub fn on_worker_draining(&mut self, id: WorkerId, pool: &Pool) {
        match is_remote(id, pool) {
            true => self.borrowing.on_worker_draining(id, pool),
            false => (self.outgoing).broadcast(id, |_| MessageKind::Draining(Signal {})),
        }
    }

    /// Tells each peer that a local worker is gone, and which of the peer's tasks it had been sent.
    pub fn on_worker_lost(&mut self, id: WorkerId, pool: &Pool) {
        let Some(worker) = pool.worker(id).filter(|worker| !worker.is_remote()) else {
            return;
        };
        self.outgoing.broadcast(id, |peer| {
            let task_ids =
                worker
                    .tasks()
                    .filter_map(|(_, attempt, was_sent)| match attempt.origin {
                        Origin::Peer(task) if was_sent && task.peer == peer => Some(task.task_id),
                        _ => None,
                    });
            MessageKind::Left(Left {
                task_ids: task_ids.collect(),
            })
        });
    }

    pub fn on_worker_removed(&mut self, id: WorkerId) {
        self.borrowing.remove_worker(id);
        self.lending.remove_worker(id);
    }

    pub fn on_task_ended(&mut self, task: PeerTask) {
        self.lending.on_task_ended(task);
    }

    pub fn forward_answer(
        &mut self,
        id: WorkerId,
        task: PeerTask,
        answer: Answer,
        pool: &mut Pool,
    ) {
        let task_id = task.task_id;
        let answer = MessageKind::Answer(Answer { task_id, ..answer }.into());
        self.outgoing.send(task.peer, id, answer);
        self.lending.renew_request(task, pool);
    }

    pub fn forward_timeout(&mut self, id: WorkerId, task: PeerTask) {
        (self.outgoing).send(task.peer, id, MessageKind::TimedOut(task.task_id));
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.borrowing.is_empty()
    }
}

fn is_remote(id: WorkerId, pool: &Pool) -> bool {
    pool.worker(id).is_some_and(|worker| worker.is_remote())
}

fn announcement(registration: &Registration) -> MessageKind {
    let announced = proto::Registration {
        handlers: registration.handlers.clone(),
        slots: registration.slots as u32,
        ..Default::default()
    };
    match registration.pairing {
        None => MessageKind::Joined(announced),
        Some(pairing) => MessageKind::JoinedPrivate(PrivateWorker {
            registration: Some(announced),
            pairing: pairing.digest().into(),
        }),
    }
}
