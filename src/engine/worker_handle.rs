//! The two ends of a registered worker, for its `Work` stream.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use super::locked_scheduler::LockedScheduler;
use crate::{
    dispatch::{Answer, Outcome, Registration, Scheduler, WorkerCommands, WorkerId},
    fault::{Fault, Quoted},
};

/// The scheduler's lock is released after this many answers, which take under a millisecond.
const MAX_ANSWERS_AT_ONCE: usize = 1024;

/// The end from which tasks are read. Dropping it reassigns the worker's tasks.
pub struct WorkerHandle {
    input: Arc<WorkerInput>,
    end_status: Option<Result<(), Fault>>,
}

/// The end to which answers are written. Its methods do nothing once the worker has been removed.
pub struct WorkerInput {
    scheduler: Arc<LockedScheduler>,
    id: WorkerId,
    registration: Arc<Registration>,
    max_pause: Duration,
    has_warned: AtomicBool,
    has_logged_long_pause: AtomicBool,
    tasks_lost: AtomicUsize,
}

impl WorkerInput {
    pub fn registration(&self) -> &Registration {
        &self.registration
    }

    /// Handles one message from the worker. A drain is applied first, so that the slots that these
    /// answers free get no new tasks.
    pub fn report(&self, mut answers: Vec<Answer>, drain: bool) {
        answers
            .iter_mut()
            .for_each(|answer| self.limit_pause(answer));
        if drain {
            self.with(|scheduler, id| scheduler.workers().drain(id));
        }
        let (mut answers, mut unclaimed_keys) = (answers.into_iter(), Vec::new());
        while answers.len() > 0 {
            self.with(|scheduler, id| {
                for answer in answers.by_ref().take(MAX_ANSWERS_AT_ONCE) {
                    unclaimed_keys.extend(scheduler.workers().answer(id, answer));
                }
            });
        }
        for key in unclaimed_keys {
            self.log_ignored(&Fault::invalid(format!(
                "the attempt did not claim {}: name only keys that it did",
                Quoted(&key)
            )));
        }
    }

    /// Logs that part of an answer was ignored. Only the first time is a warning, because a worker
    /// may repeat its mistake with every task.
    pub fn log_ignored(&self, fault: &Fault) {
        let worker = &self.registration.id;
        if self.has_warned.swap(true, Relaxed) {
            tracing::debug!(worker, error = fault.message, "ignored part of an answer");
        } else {
            tracing::warn!(
                worker,
                error = fault.message,
                "ignored part of an answer; more like it are logged at debug level"
            );
        }
    }

    /// Ends the worker's stream with `status`, and reassigns its tasks.
    pub fn disconnect(&self, status: Result<(), Fault>) {
        let tasks = self.with(|scheduler, id| scheduler.workers().lose(id, status));
        self.tasks_lost.fetch_add(tasks, Relaxed);
    }

    /// Shortens a throttle to `--max-pause`. That is logged as a warning once for each worker.
    fn limit_pause(&self, answer: &mut Answer) {
        if let Outcome::Failure(failure) = &mut answer.outcome
            && let Some(requested) = failure.retry_after.filter(|&it| it > self.max_pause)
        {
            failure.retry_after = Some(self.max_pause);
            if !self.has_logged_long_pause.swap(true, Relaxed) {
                tracing::warn!(
                    worker = self.registration.id,
                    retry_after = %humantime::format_duration(requested),
                    max_pause = %humantime::format_duration(self.max_pause),
                    "shortened a worker's retry_after: to obey it in full, raise --max-pause"
                );
            }
        }
    }

    fn with<T>(&self, action: impl FnOnce(&mut Scheduler, WorkerId) -> T) -> T {
        self.scheduler
            .with(|scheduler, _| action(scheduler, self.id))
    }
}

impl WorkerHandle {
    pub(super) fn register(
        scheduler: Arc<LockedScheduler>,
        registration: Registration,
        max_pause: Duration,
    ) -> Result<Self, Fault> {
        let registration = Arc::new(registration);
        let id = scheduler.with(|scheduler, _| scheduler.add_worker(registration.clone()))?;
        tracing::info!(
            worker = registration.id,
            name = registration.name,
            handlers = ?registration.shown_handlers(),
            slots = registration.slots,
            "worker joined"
        );
        let input = WorkerInput {
            scheduler,
            id,
            registration,
            max_pause,
            has_warned: false.into(),
            has_logged_long_pause: false.into(),
            tasks_lost: 0.into(),
        };
        Ok(Self {
            input: Arc::new(input),
            end_status: None,
        })
    }

    pub fn input(&self) -> Arc<WorkerInput> {
        self.input.clone()
    }

    /// Waits for the next message to the worker. It is cancel safe.
    pub async fn next_commands(&mut self) -> WorkerCommands {
        let input = &self.input;
        let commands = poll_fn(|cx| input.with(|it, id| it.poll_commands(id, cx.waker()))).await;
        self.end_status.clone_from(&commands.end_status);
        commands
    }
}

impl Drop for WorkerHandle {
    fn drop(&mut self) {
        let input = &self.input;
        let tasks_lost =
            input.tasks_lost.load(Relaxed) + input.with(|it, id| it.workers().remove(id));
        let outcome = match &self.end_status {
            Some(Ok(())) => "OK",
            Some(Err(fault)) => fault.reason.as_str(),
            None => "WORKER_GONE",
        };
        tracing::info!(
            worker = input.registration.id,
            name = input.registration.name,
            outcome,
            tasks_lost,
            "worker left"
        );
    }
}
