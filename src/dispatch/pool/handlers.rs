//! For each handler name, matches the workers that have a free slot with the jobs that want one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use slab::Slab;

use super::{
    round_robin::{Position, RoundRobin},
    slot_requests::SlotRequests,
    worker::{AvailableWorker, Worker},
};
use crate::dispatch::{
    ids::{HandlerId, JobId, PeerId, WorkerId},
    pairing::{HandlerKey, Pairing},
};

/// Who gets the next free slot.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum SlotRecipient {
    Job(JobId),
    /// The first of the other servers that have requested slots for this handler.
    Peer(HandlerId),
}

#[derive(Default)]
pub struct Handlers {
    all: Slab<Handler>,
    by_key: BTreeMap<HandlerKey, HandlerId>,
    round_robin: RoundRobin,
    /// This lists every handler that has both a free slot and a recipient for it, and maybe others.
    /// Each is listed at its first recipient's position or earlier, and corrected when it is first.
    schedulable: BTreeSet<(Position, HandlerId)>,
    /// The handlers that have gained their first worker or lost their last. Each comes with the
    /// lowest id among its jobs that have not been reviewed since.
    handlers_to_review: BTreeMap<HandlerId, JobId>,
    /// The jobs whose isolated items may have a worker now.
    jobs_to_review: VecDeque<BTreeSet<JobId>>,
    /// The handlers whose demand for remote workers' slots may have changed.
    with_remote_demand: BTreeSet<HandlerId>,
}

#[derive(Default)]
struct Handler {
    key: HandlerKey,
    /// The number of jobs and workers that name this handler.
    references: usize,
    /// The number of workers that are not draining, and how many of those are remote.
    workers: usize,
    remote_workers: usize,
    available: BTreeSet<AvailableWorker>,
    jobs: BTreeSet<JobId>,
    /// The jobs that would start an attempt if they had a slot.
    runnable: BTreeMap<Position, JobId>,
    /// The jobs with an isolated item that no available worker may run.
    awaiting_isolation: BTreeSet<JobId>,
    slot_requests: SlotRequests,
    /// The position at which the handler is listed as schedulable.
    listed: Option<Position>,
}

impl Handlers {
    pub fn find(&self, key: &HandlerKey) -> Option<HandlerId> {
        self.by_key.get(key).copied()
    }

    pub fn key(&self, id: HandlerId) -> &HandlerKey {
        &self.all[id].key
    }

    pub fn has_workers(&self, id: HandlerId) -> bool {
        self.all[id].workers > 0
    }

    /// Returns the names of the handlers that have a worker with this pairing.
    pub fn names_with_workers(&self, pairing: Option<Pairing>) -> impl Iterator<Item = &str> {
        (self.by_key.range(HandlerKey::new(pairing, "")..))
            .take_while(move |(key, _)| key.pairing == pairing)
            .filter(|&(_, &id)| self.has_workers(id))
            .map(|(key, _)| key.name.as_str())
    }

    /// Returns the workers that have a free slot, the best choice first.
    pub fn available_workers(&self, id: HandlerId) -> impl Iterator<Item = WorkerId> {
        self.all[id].available.iter().map(|worker| worker.id)
    }

    pub fn runnable_jobs(&self, id: HandlerId) -> usize {
        self.all[id].runnable.len()
    }

    pub fn add_job(&mut self, job: JobId, key: HandlerKey) -> HandlerId {
        let id = self.retain(key);
        self.all[id].jobs.insert(job);
        id
    }

    pub fn remove_job(&mut self, job: JobId, id: HandlerId) {
        self.all[id].jobs.remove(&job);
        self.all[id].awaiting_isolation.remove(&job);
        self.release(id);
    }

    pub fn last_position(&mut self, priority: i32) -> Position {
        self.round_robin.last_position(priority)
    }

    /// Changes the position at which a job waits for a slot. `None` means that it wants no slot.
    pub fn set_runnable(
        &mut self,
        id: HandlerId,
        job: JobId,
        old: Option<Position>,
        new: Option<Position>,
    ) {
        let handler = &mut self.all[id];
        if let Some(old) = old {
            handler.runnable.remove(&old);
        }
        if let Some(new) = new {
            handler.runnable.insert(new, job);
        }
        if handler.remote_workers > 0 {
            self.with_remote_demand.insert(id);
        }
        self.update_schedulable(id);
    }

    /// Schedules a review of the job for when a worker can run an isolated item.
    pub fn await_isolation(&mut self, job: JobId, id: HandlerId) {
        self.all[id].awaiting_isolation.insert(job);
    }

    /// Returns a job whose choice of workers has changed.
    pub fn next_job_to_review(&mut self) -> Option<JobId> {
        while let Some(mut first) = self.handlers_to_review.first_entry() {
            match self.all[*first.key()].jobs.range(first.get()..).next() {
                Some(&job) => {
                    first.insert(job + 1);
                    return Some(job);
                }
                None => _ = first.remove(),
            }
        }
        let job = self.jobs_to_review.front_mut()?.pop_first();
        self.jobs_to_review.pop_front_if(|jobs| jobs.is_empty());
        job
    }

    /// Of all the jobs and peers that could use a free slot now, returns the first in round-robin order.
    pub fn next_recipient(&mut self) -> Option<SlotRecipient> {
        loop {
            let &(listed, id) = self.schedulable.first()?;
            match self.all[id].next_recipient(id) {
                Some((actual, recipient)) if actual == listed || self.schedulable.len() == 1 => {
                    return Some(recipient);
                }
                next => self.relist(id, next.map(|(actual, _)| actual)),
            }
        }
    }

    pub fn update_slot_requests<T>(
        &mut self,
        id: HandlerId,
        change: impl FnOnce(&mut SlotRequests) -> T,
    ) -> T {
        let result = change(&mut self.all[id].slot_requests);
        self.update_schedulable(id);
        result
    }

    pub fn remove_peer(&mut self, peer: PeerId) {
        for (_, handler) in &mut self.all {
            handler.slot_requests.remove(peer);
        }
    }

    /// Calls `visit` for each handler that has both remote workers and a runnable job, if either has
    /// changed since the last call. It is passed the handler's key and those jobs' highest priority.
    pub fn for_each_remote_demand(&mut self, mut visit: impl FnMut(HandlerId, &HandlerKey, i32)) {
        while let Some(id) = self.with_remote_demand.pop_first() {
            let handler = &self.all[id];
            if let Some(first) =
                (handler.runnable.keys().next()).filter(|_| handler.remote_workers > 0)
            {
                visit(id, &handler.key, first.priority());
            }
        }
    }

    pub(super) fn add_worker(&mut self, key: HandlerKey, is_remote: bool) -> HandlerId {
        let id = self.retain(key);
        let handler = &mut self.all[id];
        handler.workers += 1;
        if handler.workers == 1 {
            self.handlers_to_review.insert(id, 0);
        }
        handler.remote_workers += usize::from(is_remote);
        id
    }

    /// Stops counting a worker that has begun to drain. It keeps its references until it is removed.
    pub(super) fn on_worker_draining(&mut self, worker: &Worker) {
        for &id in worker.handlers() {
            let handler = &mut self.all[id];
            handler.workers -= 1;
            handler.remote_workers -= usize::from(worker.is_remote());
            if handler.workers == 0 {
                self.handlers_to_review.insert(id, 0);
            }
        }
    }

    /// Updates each of a worker's handlers after its availability may have changed from `old`.
    pub(super) fn on_worker_changed(&mut self, worker: &Worker, old: Option<AvailableWorker>) {
        let new = worker.availability();
        if old.is_none() && new.is_none() && !worker.is_remote() {
            return;
        }
        // A remote worker gets free slots only on request, so a job must not wait to see one.
        let accepts_isolated = (new.is_some() || worker.is_remote()) && !worker.has_isolated_task();
        for &id in worker.handlers() {
            let handler = &mut self.all[id];
            if accepts_isolated && !handler.awaiting_isolation.is_empty() {
                (self.jobs_to_review).push_back(std::mem::take(&mut handler.awaiting_isolation));
            }
            if worker.is_remote() {
                self.with_remote_demand.insert(id);
            }
            if let Some(old) = old {
                handler.available.remove(&old);
            }
            if let Some(new) = new {
                handler.available.insert(new);
                self.update_schedulable(id);
            }
        }
    }

    pub(super) fn release(&mut self, id: HandlerId) {
        self.all[id].references -= 1;
        if self.all[id].references == 0 {
            self.relist(id, None);
            self.by_key.remove(&self.all.remove(id).key);
            self.handlers_to_review.remove(&id);
            self.with_remote_demand.remove(&id);
        }
    }

    fn retain(&mut self, key: HandlerKey) -> HandlerId {
        let id = *self.by_key.entry(key).or_insert_with_key(|key| {
            self.all.insert(Handler {
                key: key.clone(),
                ..Handler::default()
            })
        });
        self.all[id].references += 1;
        id
    }

    fn update_schedulable(&mut self, id: HandlerId) {
        let handler = &self.all[id];
        if let Some((position, _)) = handler.next_recipient(id)
            && handler.listed.is_none_or(|listed| position < listed)
        {
            self.relist(id, Some(position));
        }
    }

    fn relist(&mut self, id: HandlerId, position: Option<Position>) {
        if let Some(old) = std::mem::replace(&mut self.all[id].listed, position) {
            self.schedulable.remove(&(old, id));
        }
        self.schedulable
            .extend(position.map(|position| (position, id)));
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty() && self.by_key.is_empty()
    }
}

impl Handler {
    fn next_recipient(&self, id: HandlerId) -> Option<(Position, SlotRecipient)> {
        #[cfg(test)]
        crate::work_counter::count();
        let worker = self.available.first()?;
        let job =
            (self.runnable.first_key_value()).map(|(&at, &job)| (at, SlotRecipient::Job(job)));
        // A slot that was borrowed from one server is never lent to another.
        let peer = (self.slot_requests.first_position()).filter(|_| !worker.is_remote);
        job.into_iter()
            .chain(peer.map(|at| (at, SlotRecipient::Peer(id))))
            .min()
    }
}
