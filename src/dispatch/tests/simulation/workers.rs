//! Simulated workers. In the fault phase they fail, throttle, crash, hang, answer late or answer twice.

use std::{
    sync::Arc,
    task::{Poll, Wake},
    time::Duration,
};

use super::{HANDLERS, ServerId, WakeFlag, World, limits::slots_of};
use crate::{
    bucket::Time,
    dispatch::{Answer, Assignment, Failure, Outcome, Registration, WorkerId},
    limiter::Adjustment,
    proto,
};

const CANCEL_GRACE: Duration = Duration::from_secs(5);

pub struct Worker {
    id: WorkerId,
    server: ServerId,
    slots: usize,
    is_draining: bool,
    woken: Arc<WakeFlag>,
    tasks: Vec<Task>,
}

struct Task {
    assignment: proto::Task,
    /// The task's job is on the other server.
    is_relayed: bool,
    /// The server that has the task's job considers the task lost.
    is_orphan: bool,
    answer_at: Time,
    /// The time from which the server may stop counting the task against slots and concurrency.
    counts_until: Time,
}

impl Worker {
    pub fn next_answer(&self) -> Time {
        self.tasks
            .iter()
            .map(|task| task.answer_at)
            .min()
            .unwrap_or(Time::NEVER)
    }

    fn live_tasks(&self, now: Time) -> impl Iterator<Item = &Task> {
        self.tasks
            .iter()
            .filter(move |task| task.counts_until > now)
    }
}

impl World {
    pub fn add_a_worker(&mut self) {
        let handlers = match self.rng.usize(..=HANDLERS.len()) {
            one if self.injects_faults && one < HANDLERS.len() => vec![HANDLERS[one].into()],
            _ => HANDLERS.map(String::from).to_vec(),
        };
        let (server, slots) = (self.random_server(), self.rng.usize(1..4));
        self.add_worker(server, handlers, slots);
    }

    pub fn add_worker(&mut self, server: ServerId, handlers: Vec<String>, slots: usize) {
        let registration = Registration {
            id: String::new(),
            name: String::new(),
            handlers,
            pairing: None,
            slots,
            heartbeat_timeout: None,
        };
        let id = self
            .scheduler(server)
            .add_worker(Arc::new(registration))
            .unwrap();
        self.workers.push(Worker {
            id,
            server,
            slots,
            is_draining: false,
            woken: WakeFlag::new(),
            tasks: Vec::new(),
        });
    }

    /// Drains one worker, or crashes several, so that some items lose one worker after another.
    pub fn end_a_worker(&mut self) {
        if let Some(worker) = self.workers.first_mut().filter(|_| self.rng.bool()) {
            worker.is_draining = true;
            let (id, server) = (worker.id, worker.server);
            return self.scheduler(server).workers().drain(id);
        }
        for _ in 0..self.rng.usize(..=self.workers.len()) {
            let worker = self
                .workers
                .swap_remove(self.rng.usize(..self.workers.len()));
            self.remove_worker(&worker);
            self.run_until(self.now);
            if self.workers.is_empty() {
                return;
            }
        }
    }

    pub fn remove_workers(&mut self) {
        for worker in std::mem::take(&mut self.workers) {
            self.remove_worker(&worker);
        }
    }

    /// Adds workers for every handler. For half of the seeds the old workers stay and stop hanging,
    /// because removing a worker would also recover a task that its server had lost track of.
    pub fn repair_workers(&mut self) {
        if self.rng.bool() {
            self.remove_workers();
        }
        self.answer_running_tasks_at(self.now);
        (0..self.rng.u8(1..3)).for_each(|_| self.add_a_worker());
    }

    /// Returns the number of running tasks.
    pub fn answer_running_tasks_at(&mut self, time: Time) -> usize {
        let tasks = self.workers.iter_mut().flat_map(|it| &mut it.tasks);
        tasks.map(|task| task.answer_at = time).count()
    }

    /// Returns true if any worker did anything. All workers receive their commands before any answers,
    /// because that is when a task's tokens count as spent.
    pub fn poll_workers(&mut self) -> bool {
        let mut made_progress = false;
        for position in (0..self.workers.len()).rev() {
            made_progress |= self.receive_commands(position);
        }
        for worker in &self.workers {
            assert!(
                worker.live_tasks(self.now).count() <= worker.slots,
                "more tasks than slots"
            );
        }
        for job in &self.jobs {
            let tasks = self.tasks_with_slots(self.now);
            let running = tasks.filter(|task| task.job_id == job.spec.id).count();
            let slots = job.spec.rate_limit.as_ref().and_then(slots_of);
            assert!(
                slots.is_none_or(|max| running as u64 <= max),
                "more tasks than the job's own limit has slots"
            );
            assert!(
                job.spec.concurrency.is_none_or(|max| running <= max),
                "more tasks than concurrency"
            );
        }
        made_progress || (0..self.workers.len()).any(|position| self.answer_a_task(position))
    }

    /// Returns the running tasks that their jobs' servers have not given up on by `time`.
    pub fn tasks_with_slots(&self, time: Time) -> impl Iterator<Item = &proto::Task> {
        let tasks = self.workers.iter().flat_map(move |it| it.live_tasks(time));
        tasks.filter(|it| !it.is_orphan).map(|it| &it.assignment)
    }

    pub fn orphan_remote_tasks(&mut self) {
        for task in self.workers.iter_mut().flat_map(|it| &mut it.tasks) {
            task.is_orphan = task.is_relayed;
        }
    }

    fn remove_worker(&mut self, worker: &Worker) {
        self.scheduler(worker.server).workers().remove(worker.id);
    }

    fn receive_commands(&mut self, position: usize) -> bool {
        let worker = &mut self.workers[position];
        let Some(waker) = worker.woken.take() else {
            return false;
        };
        let (id, server) = (worker.id, worker.server);
        let Poll::Ready(commands) = self.scheduler(server).poll_commands(id, &waker) else {
            return true;
        };
        let worker = &mut self.workers[position];
        worker.woken.wake_by_ref();
        assert!(
            commands.tasks.is_empty() || !worker.is_draining,
            "a task for a draining worker"
        );
        for task in worker
            .tasks
            .iter_mut()
            .filter(|task| commands.cancels.contains(&task.assignment.task_id))
        {
            task.counts_until = self.now + (CANCEL_GRACE - self.link.longest_delay());
        }
        for assignment in commands.tasks {
            let is_relayed = matches!(assignment, Assignment::Relayed(_));
            let assignment = assignment.into_task();
            if !is_relayed {
                self.record_start(server, &assignment);
            }
            let longest = if self.fault_occurs(10) { 8000 } else { 200 };
            let answer_at = if self.fault_occurs(30) {
                Time::NEVER
            } else {
                self.now + self.random_delay(longest).max(self.min_task_time)
            };
            self.workers[position].tasks.push(Task {
                assignment,
                is_relayed,
                is_orphan: false,
                answer_at,
                counts_until: Time::NEVER,
            });
        }
        if commands.end_status.is_some() {
            let worker = self.workers.swap_remove(position);
            assert_eq!(
                (
                    worker.is_draining,
                    self.scheduler(worker.server).workers().remove(worker.id)
                ),
                (true, 0)
            );
        }
        true
    }

    fn answer_a_task(&mut self, position: usize) -> bool {
        let worker = &mut self.workers[position];
        let Some(done) = worker
            .tasks
            .iter()
            .position(|task| task.answer_at <= self.now)
        else {
            return false;
        };
        let (id, server) = (worker.id, worker.server);
        let task = worker.tasks.swap_remove(done).assignment;
        for _ in 0..=u8::from(self.fault_occurs(10)) {
            let outcome = if self.fault_occurs(4) {
                let retry_after = self.fault_occurs(3).then(|| self.random_delay(800));
                Outcome::Failure(Box::new(Failure {
                    retry_after,
                    permanent: self.fault_occurs(8),
                    ..Failure::default()
                }))
            } else {
                Outcome::Value(self.payload())
            };
            let overrun = self.claims_of(&task).last().cloned();
            let overrun = overrun.filter(|_| self.fault_occurs(4));
            let adjustments = overrun.map(|claim| Adjustment {
                key: claim.key,
                tokens: -2,
                limit: None,
                report: None,
            });
            self.scheduler(server).workers().answer(
                id,
                Answer {
                    task_id: task.task_id,
                    outcome,
                    adjustments: adjustments.into_iter().collect(),
                },
            );
        }
        self.run_until_idle();
        true
    }
}
