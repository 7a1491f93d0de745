//! One worker, and the attempts that occupy its slots.

use std::{collections::BTreeMap, sync::Arc};

use super::{
    attempt::{Attempt, Origin},
    commands::{Assignment, CommandQueue},
};
use crate::{
    bucket::Time,
    dispatch::{
        ids::{HandlerId, TaskId, WorkerId},
        pairing::Pairing,
        spec::Registration,
        stats::WorkerLoad,
    },
};

/// A worker's overdue tasks are remembered up to this number, or up to its slots if it has more.
const MAX_OVERDUE: usize = 1024;

/// A worker that has a free slot. The lowest value gets the next task: local workers come first,
/// then the least loaded, then the one that got a task least recently.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct AvailableWorker {
    pub is_remote: bool,
    load: u64,
    last_task: u64,
    pub id: WorkerId,
}

pub struct Worker {
    id: WorkerId,
    registration: Arc<Registration>,
    handlers: Vec<HandlerId>,
    attempts: BTreeMap<TaskId, Attempt>,
    /// The slots that are kept for items whose tokens are being taken, or lent to another server.
    reserved_slots: usize,
    /// For another server's worker, the slots that it has lent and that no task was forwarded for.
    borrowed_slots: Option<usize>,
    has_isolated_task: bool,
    is_draining: bool,
    last_task: u64,
    /// The cancelled tasks that lost their slots without an answer. A late answer's adjustments
    /// still apply.
    overdue: BTreeMap<TaskId, Origin>,
    commands: CommandQueue,
}

impl Worker {
    pub fn new(
        id: WorkerId,
        registration: Arc<Registration>,
        handlers: Vec<HandlerId>,
        is_remote: bool,
    ) -> Self {
        Self {
            id,
            registration,
            handlers,
            attempts: BTreeMap::new(),
            reserved_slots: 0,
            borrowed_slots: is_remote.then_some(0),
            has_isolated_task: false,
            is_draining: false,
            // Workers and tasks are numbered together, so a new worker counts as just used.
            last_task: id,
            overdue: BTreeMap::new(),
            commands: CommandQueue::default(),
        }
    }

    pub fn handlers(&self) -> &[HandlerId] {
        &self.handlers
    }

    pub fn pairing(&self) -> Option<Pairing> {
        self.registration.pairing
    }

    pub fn is_remote(&self) -> bool {
        self.borrowed_slots.is_some()
    }

    pub fn has_isolated_task(&self) -> bool {
        self.has_isolated_task
    }

    pub fn load(&self, now: Time) -> WorkerLoad {
        WorkerLoad {
            registration: self.registration.clone(),
            busy: self.attempts.len(),
            draining: self.is_draining,
            oldest_task_age: (self.attempts.values().next()).map(|it| now.since(it.started)),
        }
    }

    /// Returns `None` if the worker cannot take a task now.
    pub fn availability(&self) -> Option<AvailableWorker> {
        let busy = (self.attempts.len() + self.reserved_slots) as u64;
        let slots = self.registration.slots as u64;
        let has_free_slot = match self.borrowed_slots {
            Some(borrowed) => self.commands.unsent_tasks() + self.reserved_slots < borrowed,
            None => busy < slots,
        };
        (has_free_slot && !self.is_draining).then(|| AvailableWorker {
            is_remote: self.is_remote(),
            load: (busy << 32) / slots,
            last_task: self.last_task,
            id: self.id,
        })
    }

    /// Returns false if the worker was draining already.
    pub fn drain(&mut self) -> bool {
        !std::mem::replace(&mut self.is_draining, true)
    }

    pub fn is_drained(&self) -> bool {
        self.is_draining && self.attempts.is_empty()
    }

    pub fn commands(&mut self) -> &mut CommandQueue {
        &mut self.commands
    }

    pub fn reserve_slot(&mut self) {
        self.reserved_slots += 1;
    }

    pub fn release_slots(&mut self, slots: usize) {
        self.reserved_slots -= slots;
    }

    pub fn borrowed_slots(&self) -> usize {
        self.borrowed_slots.unwrap_or(0)
    }

    /// Returns the number of borrowed slots that are neither reserved nor assigned a task.
    pub fn idle_borrowed_slots(&self) -> usize {
        self.borrowed_slots() - self.reserved_slots - self.commands.unsent_tasks()
    }

    pub fn set_borrowed_slots(&mut self, slots: usize) {
        self.borrowed_slots = Some(slots);
    }

    pub fn start_attempt(&mut self, attempt: Attempt, task: Assignment) {
        self.last_task = task.task_id();
        self.has_isolated_task |= attempt.is_isolated;
        self.attempts.insert(task.task_id(), attempt);
        self.commands.push_task(task);
    }

    pub fn attempt(&self, task_id: TaskId) -> Option<&Attempt> {
        self.attempts.get(&task_id)
    }

    /// Queues a cancellation for the worker. The attempt keeps its slot.
    pub fn cancel_attempt(&mut self, task_id: TaskId) -> Option<&mut Attempt> {
        self.commands.push_cancel(task_id);
        let attempt = self.attempts.get_mut(&task_id)?;
        attempt.is_cancelled = true;
        Some(attempt)
    }

    pub fn end_attempt(&mut self, task_id: TaskId) -> Option<Attempt> {
        self.commands.remove_task(task_id);
        let attempt = self.attempts.remove(&task_id)?;
        self.has_isolated_task &= !attempt.is_isolated;
        Some(attempt)
    }

    /// Returns the worker's tasks in order, each with its attempt and whether it has been sent.
    pub fn tasks(&self) -> impl ExactSizeIterator<Item = (TaskId, &Attempt, bool)> {
        (self.attempts.iter()).map(|(&id, attempt)| (id, attempt, self.commands.was_sent(id)))
    }

    pub fn add_overdue(&mut self, task_id: TaskId, origin: Origin) {
        self.overdue.insert(task_id, origin);
        if self.overdue.len() > MAX_OVERDUE.max(self.registration.slots) {
            self.overdue.pop_first();
        }
    }

    pub fn take_overdue(&mut self, task_id: TaskId) -> Option<Origin> {
        self.overdue.remove(&task_id)
    }
}
