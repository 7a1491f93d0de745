//! All workers, with the deadlines of their tasks.

use std::{
    collections::BTreeSet,
    ops::Bound::{Excluded, Unbounded},
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};

use hashbrown::HashMap;

use super::{
    attempt::{Attempt, Origin},
    commands::{Assignment, WorkerCommands},
    handlers::Handlers,
    worker::Worker,
};
use crate::{
    bucket::Time,
    dispatch::{
        ids::{HandlerId, TaskId, WorkerId},
        pairing::HandlerKey,
        spec::Registration,
        stats::{AttemptOutcome, OutcomeCounts, WorkerLoad},
    },
    timers::Timers,
};

/// A cancelled task keeps its slot for this long if its worker does not answer.
const CANCEL_GRACE: Duration = Duration::from_secs(5);
/// An isolated item waits if this many of the best workers all run one, so that choosing stays cheap.
const MAX_CONSIDERED: usize = 256;

#[derive(Default)]
pub struct Pool {
    workers: HashMap<WorkerId, Worker>,
    local_ids: BTreeSet<WorkerId>,
    handlers: Handlers,
    deadlines: Timers<(WorkerId, TaskId)>,
    outcomes: OutcomeCounts,
    /// The source of worker ids and task ids.
    counter: u64,
    /// The wakers of local workers that have commands to send.
    wakers: Vec<Waker>,
    /// The remote workers that may have commands to forward.
    changed_remote_workers: BTreeSet<WorkerId>,
    is_closing: bool,
    are_peers_unreachable: bool,
}

impl Pool {
    pub fn handlers(&self) -> &Handlers {
        &self.handlers
    }

    pub fn handlers_mut(&mut self) -> &mut Handlers {
        &mut self.handlers
    }

    pub fn outcomes(&self) -> OutcomeCounts {
        self.outcomes
    }

    pub fn record_outcome(&mut self, outcome: AttemptOutcome) {
        self.outcomes.record(outcome);
    }

    pub fn worker(&self, id: WorkerId) -> Option<&Worker> {
        self.workers.get(&id)
    }

    pub fn worker_ids(&self) -> Vec<WorkerId> {
        self.workers.keys().copied().collect()
    }

    pub fn local_workers(&self) -> usize {
        self.local_ids.len()
    }

    /// Returns the load of each worker that connected to this server after the worker `after`.
    pub fn local_loads(
        &self,
        after: WorkerId,
        now: Time,
    ) -> impl Iterator<Item = (WorkerId, WorkerLoad)> {
        let ids = self.local_ids.range((Excluded(after), Unbounded));
        ids.map(move |id| (*id, self.workers[id].load(now)))
    }

    /// Returns true if the server is shutting down, so that no attempt may start.
    pub fn is_closing(&self) -> bool {
        self.is_closing
    }

    /// Tells every worker that the server is shutting down.
    pub fn announce_closing(&mut self) {
        self.is_closing = true;
        for id in self.worker_ids() {
            self.update(id, |worker| {
                let is_drained = worker.is_drained();
                worker.commands().announce_closing(is_drained);
            });
        }
    }

    /// Returns true if this changed the setting.
    pub fn set_peers_reachable(&mut self, is_reachable: bool) -> bool {
        std::mem::replace(&mut self.are_peers_unreachable, !is_reachable) == is_reachable
    }

    /// Returns true if a handler has no worker. A shutdown, or an outage that may hide other
    /// servers' workers, does not count.
    pub fn lacks_workers(&self, handler: HandlerId) -> bool {
        !self.handlers.has_workers(handler) && !self.is_closing && !self.are_peers_unreachable
    }

    pub fn add_worker(&mut self, registration: Arc<Registration>, is_remote: bool) -> WorkerId {
        self.counter += 1;
        let id = self.counter;
        let handlers = (registration.handlers.iter())
            .map(|name| HandlerKey::new(registration.pairing, name))
            .map(|key| self.handlers.add_worker(key, is_remote))
            .collect();
        let worker = Worker::new(id, registration, handlers, is_remote);
        self.handlers.on_worker_changed(&worker, None);
        self.workers.insert(id, worker);
        self.local_ids.extend((!is_remote).then_some(id));
        id
    }

    /// Stops giving a worker new tasks. Returns false if it was draining already, or is gone.
    pub fn drain(&mut self, id: WorkerId) -> bool {
        let has_begun = self.update(id, Worker::drain) == Some(true);
        if has_begun {
            self.handlers.on_worker_draining(&self.workers[&id]);
        }
        has_begun
    }

    /// Removes a worker, which must have been drained and have no attempts left.
    pub fn remove_worker(&mut self, id: WorkerId) {
        if let Some(worker) = self.workers.remove(&id) {
            self.local_ids.remove(&id);
            (worker.handlers().iter()).for_each(|&handler| self.handlers.release(handler));
        }
    }

    /// Changes a worker, if it still exists. Then it updates the worker's availability for each of
    /// its handlers, and wakes its stream if there are commands to send.
    pub fn update<T>(&mut self, id: WorkerId, change: impl FnOnce(&mut Worker) -> T) -> Option<T> {
        #[cfg(test)]
        crate::work_counter::count();
        let worker = self.workers.get_mut(&id)?;
        let availability = worker.availability();
        let result = change(worker);
        self.handlers.on_worker_changed(worker, availability);
        if worker.is_remote() {
            self.changed_remote_workers.insert(id);
        } else {
            let is_drained = worker.is_drained();
            self.wakers.extend(worker.commands().take_waker(is_drained));
        }
        Some(result)
    }

    /// Returns the best worker with a free slot, and avoids `previous` if there is another one. An
    /// isolated item never goes to a worker that already runs one.
    pub fn choose_worker(
        &self,
        handler: HandlerId,
        previous: Option<WorkerId>,
        is_isolated: bool,
    ) -> Option<WorkerId> {
        let mut eligible = (self
            .handlers
            .available_workers(handler)
            .take(MAX_CONSIDERED))
        .filter(|id| !is_isolated || !self.workers[id].has_isolated_task());
        match eligible.next()? {
            best if Some(best) == previous => eligible.next().or(previous),
            best => Some(best),
        }
    }

    /// Occupies a slot, queues the task for the worker, and returns the task's new id.
    pub fn start_attempt(
        &mut self,
        id: WorkerId,
        attempt: Attempt,
        task: impl FnOnce(TaskId) -> Assignment,
    ) -> TaskId {
        self.counter += 1;
        let task_id = self.counter;
        if let Some(deadline) = attempt.deadline {
            self.deadlines.insert(deadline, (id, task_id));
        }
        self.update(id, |worker| worker.start_attempt(attempt, task(task_id)));
        task_id
    }

    pub fn attempt(&self, id: WorkerId, task_id: TaskId) -> Option<&Attempt> {
        self.worker(id)?.attempt(task_id)
    }

    /// Frees an attempt's slot, and returns the attempt if it was still running.
    pub fn end_attempt(&mut self, id: WorkerId, task_id: TaskId) -> Option<Attempt> {
        let attempt = self.update(id, |worker| worker.end_attempt(task_id))??;
        if let Some(deadline) = attempt.deadline {
            self.deadlines.remove(deadline, (id, task_id));
        }
        Some(attempt)
    }

    /// Cancels a task. Returns true if it was already sent: it then keeps its slot until the worker
    /// answers or the grace period ends.
    pub fn cancel_attempt(&mut self, id: WorkerId, task_id: TaskId, now: Time) -> bool {
        let grace_ends = now + CANCEL_GRACE;
        let cancel = |worker: &mut Worker| match worker.commands().remove_task(task_id) {
            true => None,
            false => Some(worker.cancel_attempt(task_id)?.deadline.replace(grace_ends)),
        };
        let Some(mut old_deadline) = self.update(id, cancel).flatten() else {
            self.end_attempt(id, task_id);
            return false;
        };
        (self.deadlines).reschedule((id, task_id), &mut old_deadline, Some(grace_ends));
        true
    }

    pub fn add_overdue(&mut self, id: WorkerId, task_id: TaskId, origin: Origin) {
        (self.workers.entry(id)).and_modify(|worker| worker.add_overdue(task_id, origin));
    }

    pub fn take_overdue(&mut self, id: WorkerId, task_id: TaskId) -> Option<Origin> {
        self.workers.get_mut(&id)?.take_overdue(task_id)
    }

    pub fn next_deadline(&self) -> Time {
        self.deadlines.next_due()
    }

    pub fn pop_expired_task(&mut self, now: Time) -> Option<(WorkerId, TaskId)> {
        self.deadlines.pop_due(now).map(|(_, task)| task)
    }

    pub fn poll_commands(&mut self, id: WorkerId, waker: &Waker) -> Poll<WorkerCommands> {
        self.workers.get_mut(&id).map_or(Poll::Pending, |worker| {
            let is_drained = worker.is_drained();
            worker.commands().poll(is_drained, waker)
        })
    }

    pub fn drain_wakers(&mut self) -> impl Iterator<Item = Waker> {
        self.wakers.drain(..)
    }

    /// Returns a remote worker that may have commands to forward. The caller may take them, but
    /// must leave the worker's availability unchanged.
    pub fn next_changed_remote_worker(&mut self) -> Option<(WorkerId, &mut Worker)> {
        let mut changed = std::iter::from_fn(|| self.changed_remote_workers.pop_first());
        let id = changed.find(|id| self.workers.contains_key(id))?;
        Some((id, self.workers.get_mut(&id)?))
    }

    #[cfg(test)]
    pub fn is_empty(&self) -> bool {
        self.workers.is_empty() && self.handlers.is_empty() && self.deadlines.is_empty()
    }
}
