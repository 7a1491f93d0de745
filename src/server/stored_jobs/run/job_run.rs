//! One run of a stored job in the dispatcher. It starts when this server takes the job, and ends when
//! the job has no work or is stopped, or the server shuts down.

use std::{ops::ControlFlow, pin::pin, time::Duration};

use futures_util::FutureExt;
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    feeder::Feeder,
    item_memory::UnsavedBytes,
    own_limit::{self, AttemptReservation},
    runners::{Registration, activity},
    saver::{End, Saver, Update, has_failed},
    supply::Supply,
};
use crate::{
    bucket::Time,
    dispatch::{Allowance, Interest, JobStatus, ResultBatch},
    engine::{JobHandle, JobInput},
    fault::{Fault, Reason},
    limit::Limits,
    proto::{ErrorKind, ItemResult, WaitReason, item_result::Outcome},
    server::stored_jobs::{format, job::Job, owner::Owner},
};

/// Results collect for this long after a write, so that a fast disk does not make writes small.
const MIN_SAVE_INTERVAL: Duration = Duration::from_millis(2);
/// One write has this many of the dispatcher's batches at most, which is about 2 MiB.
const MAX_BATCHES_AT_ONCE: usize = 4;
/// A job that has run out of items stays open this long, since more are usually on their way.
const INPUT_WAIT: Duration = Duration::from_secs(2);
/// What the other servers know about the job's activity is at most about this old.
const ACTIVITY_INTERVAL: Duration = Duration::from_millis(500);
/// A run that has ended checks this often whether its cancelled tasks have ended too.
const CANCELLED_TASKS_INTERVAL: Duration = Duration::from_millis(20);

pub struct JobRun<'a> {
    task: &'a Registration,
    handle: JobHandle,
    input: JobInput,
    saver: Saver<'a>,
    feeder: Feeder,
    supply: Supply<'a>,
    /// This is `None` if the job has no limit of its own.
    reservation: Option<AttemptReservation>,
    allowance: Allowance,
    unsaved: Vec<ItemResult>,
    unsaved_bytes: UnsavedBytes<'a>,
    /// The failures that have been taken from the dispatcher.
    failures: u64,
    saved_at: Instant,
    saved_pause: Option<Time>,
    /// Why the dispatcher has ended the job, or why the run must end.
    cause_of_end: Option<Fault>,
}

impl<'a> JobRun<'a> {
    pub fn new(task: &'a Registration, job: Job, handle: JobHandle) -> Self {
        let (runners, input, mut cause_of_end) = (task.runners(), handle.input(), None);
        if let (Some(limits), Some(saved)) = (&handle.spec().rate_limit, &job.progress.own_limit) {
            let now_micros = runners.store().now_micros();
            match own_limit::restore(saved, limits, runners.engine().now(), now_micros) {
                Some(state) => input.set_own_limit(state),
                None => cause_of_end = Some(format::damaged()),
            }
        }
        let pause =
            Duration::from_micros(job.progress.paused_until).saturating_sub(runners.store().now());
        if !pause.is_zero() {
            input.pause(pause);
        }
        Self {
            task,
            feeder: Feeder::new(&job),
            saver: Saver::new(task, job),
            reservation: handle
                .spec()
                .rate_limit
                .as_ref()
                .map(|_| AttemptReservation::new()),
            allowance: Allowance::NONE,
            supply: Supply::new(runners, input.clone()),
            saved_pause: None,
            unsaved: Vec::new(),
            unsaved_bytes: runners.item_memory().count_unsaved(),
            failures: 0,
            saved_at: Instant::now(),
            cause_of_end,
            handle,
            input,
        }
    }

    pub async fn run(mut self) {
        self.task.set_input(Some(self.input.clone()));
        let end = self.work().await.err();
        self.task.set_input(None);

        let status = self.input.allow(Allowance::NONE).unwrap_or_default();
        let cause = self.cause_of_end.take().filter(|_| end.is_none());
        let stop = cause
            .as_ref()
            .filter(|it| it.reason != Reason::ShuttingDown);
        if let Some(fault) = stop {
            tracing::warn!(job = self.task.id(), "stored job stopped, because {fault}");
        }
        if end == Some(End::Lost) {
            return self.handle.close("LOST");
        }
        let cancelled = Fault::new(Reason::JobCancelled, "the stored job has stopped");
        self.input.abort(cancelled, Vec::new());
        self.save_end(&status, stop.map(|fault| fault.reason)).await;
        self.wait_for_cancelled_tasks().await;
        let stored = self
            .saver
            .job()
            .stop_reason(self.task.runners().store().now());
        let outcome = cause.map(|fault| fault.reason.as_str()).or(stored);
        self.handle.close(outcome.unwrap_or("OK"));
    }

    /// With no attempt reserved, the next run loses nothing of the job's own limit.
    async fn save_end(&mut self, status: &JobStatus, stop: Option<Reason>) {
        let runners = self.task.runners();
        let update = Update {
            retries: status.progress.retries,
            own_limit: own_limit::save(status, 0, runners.store().now_micros()),
            paused_until: self.paused_until(status),
            stop,
            ..Update::default()
        };
        if update.own_limit.is_some() || stop.is_some() || status.paused_until != self.saved_pause {
            let on_failure = || give_up_if(runners.engine().check_open().is_err());
            _ = self.saver.save(update, &mut self.feeder, on_failure).await;
        }
    }

    /// A cancelled task counts against the job's concurrency for up to 5 s (J7 in docs/rules.md), which
    /// a new run would not know.
    async fn wait_for_cancelled_tasks(&self) {
        let spec = self.handle.spec();
        let is_bounded =
            spec.concurrency.is_some() || spec.rate_limit.as_ref().is_some_and(Limits::has_slots);
        while is_bounded
            && self.task.runners().engine().check_open().is_ok()
            && self.input.status().is_some_and(|it| it.occupied_slots > 0)
        {
            sleep(CANCELLED_TASKS_INTERVAL).await;
        }
    }

    async fn work(&mut self) -> Result<(), End> {
        let (task, runners) = (self.task, self.task.runners());
        let mut access_changed = pin!(runners.access().changed());
        let mut owner = self.authorize();
        loop {
            self.save().await?;
            let store = runners.store();
            let job = self.saver.job();
            if job.deadline().is_some_and(|end| end <= store.now()) && !job.is_done() {
                self.cause_of_end = Some(Fault::new(Reason::JobTimeout, "it passed its timeout"));
            }
            let Some(permitted) = owner.as_ref().filter(|_| job.may_run(store.now())) else {
                return Ok(());
            };
            if self.cause_of_end.is_some() {
                return Ok(());
            }
            let timeout_in = job.deadline().map(|end| end.saturating_sub(store.now()));
            let idle_in = (!job.has_unfinished_items()).then_some(INPUT_WAIT);
            let ends_at =
                (timeout_in.into_iter().chain(idle_in).min()).map(|it| Instant::now() + it);
            // An item that is being read when this is cancelled is read again.
            tokio::select! {
                () = self.dispatch_until_save(permitted) => {}
                () = task.changed() => {}
                () = sleep_until_some(ends_at) => {
                    if idle_in.is_some() {
                        return Ok(());
                    }
                }
                () = &mut access_changed => {
                    access_changed.set(runners.access().changed());
                    owner = self.authorize();
                    if let Some(check) = owner.as_ref().and_then(Owner::claims_check) {
                        self.input.revoke(check);
                    }
                }
            }
        }
    }

    /// Returns `None`, and ends the run, if the job's owner may no longer run it.
    fn authorize(&mut self) -> Option<Owner<'a>> {
        let (access, name) = (self.task.runners().access(), &self.saver.job().owner);
        let owner = Owner::authorize(access, name, self.handle.spec());
        owner.map_err(|fault| self.cause_of_end = Some(fault)).ok()
    }

    /// Keeps the dispatcher supplied with items, until there is something to write. It is cancel safe.
    async fn dispatch_until_save(&mut self, owner: &Owner<'_>) {
        while self.cause_of_end.is_none() {
            let status = self.input.status().unwrap_or_default();
            if status.paused_until > self.saved_pause {
                return sleep_until(self.saved_at + MIN_SAVE_INTERVAL).await;
            }
            let (attempts_due, reservation_due) = match &self.reservation {
                Some(reservation) if reservation.is_due(&status) => return,
                reservation => reservation
                    .as_ref()
                    .map(AttemptReservation::due)
                    .unwrap_or_default(),
            };
            let (next_attempt, activity_due) = match self.activity_due(&status) {
                (_, Some(due)) if due <= Instant::now() => return,
                due => due,
            };
            let attempts = attempts_due.into_iter().chain(next_attempt).min();
            let timer = reservation_due.into_iter().chain(activity_due).min();

            let (job, has_items) = (self.saver.job(), self.feeder.has_dispatched_items());
            if job.has_unfinished_items() && !has_items && !self.feeder.has_more(job) {
                return self.cause_of_end = Some(format::damaged());
            }
            let wants_items = self.feeder.has_more(job) && self.supply.is_wanted(&status);
            tokio::select! {
                biased;
                () = self.input.room(), if wants_items => {
                    let dispatched = self.supply.dispatch(&mut self.feeder, job, owner).await;
                    self.cause_of_end = dispatched.err();
                }
                batch = self.handle.next_batch(false) => {
                    self.take(batch);
                    return sleep_until(self.saved_at + MIN_SAVE_INTERVAL).await;
                }
                () = self.input.changed(Interest::new(&status, attempts)) => {}
                () = sleep_until_some(timer) => {}
            }
        }
    }

    /// Returns the number of started attempts, or the time, at which to look at the job's activity
    /// again. A job that only waits needs no timer.
    fn activity_due(&self, status: &JobStatus) -> (Option<u64>, Option<Instant>) {
        let progress = &status.progress;
        if self.task.runners().store().lease().is_none() {
            (None, None)
        } else if self.saver.job().progress.activity != Some(activity(progress)) {
            (None, Some(self.saved_at + ACTIVITY_INTERVAL))
        } else if progress.running > 0 || progress.waiting_for() == WaitReason::Backoff {
            (None, Some(Instant::now() + ACTIVITY_INTERVAL))
        } else {
            (Some(status.attempts + 1), None)
        }
    }

    /// Returns when the job's pause ends, on the store's clock.
    fn paused_until(&self, status: &JobStatus) -> u64 {
        let runners = self.task.runners();
        let left = (status.paused_until).map(|end| end.since(runners.engine().now().time));
        left.map_or(0, |left| (runners.store().now() + left).as_micros() as u64)
    }

    /// An aborted item gets no result, and runs when the job does again.
    fn take(&mut self, batch: ResultBatch) {
        self.failures += batch.results.iter().filter(|it| has_failed(it)).count() as u64;
        self.unsaved_bytes.add(&batch.results);
        (self.unsaved).extend(batch.results.into_iter().filter(|it| !is_aborted(it)));
        if let Some(Err(fault)) = batch.end_status {
            self.cause_of_end.get_or_insert(fault);
        }
    }

    /// Saves the results that are ready, and then lets the dispatcher start what the store allows for.
    async fn save(&mut self) -> Result<(), End> {
        for _ in 1..MAX_BATCHES_AT_ONCE {
            match self.handle.next_batch(false).now_or_never() {
                Some(batch) => self.take(batch),
                None => break,
            }
        }
        let runners = self.task.runners();
        let mut attempts = u64::MAX;
        if let Some(reservation) = &mut self.reservation {
            reservation.renew_if_due(&self.input.status().unwrap_or_default());
            attempts = reservation.end();
        }
        // Fewer attempts apply at once, and more only once they are saved.
        self.allowance.attempts = self.allowance.attempts.min(attempts);
        let status = self.input.allow(self.allowance.clone()).unwrap_or_default();
        let update = Update {
            results: std::mem::take(&mut self.unsaved),
            retries: status.progress.retries,
            own_limit: own_limit::save(&status, attempts, runners.store().now_micros()),
            activity: runners.store().lease().map(|_| activity(&status.progress)),
            paused_until: self.paused_until(&status),
            stop: None,
        };
        let (deadline, input) = (runners.lease().deadline(), &self.input);
        let has_results = !update.results.is_empty();
        let on_failure = || {
            let running = input.allow(Allowance::NONE).map(|it| it.progress.running);
            // A shutdown waits for a failing store only if results would be lost.
            give_up_if(runners.engine().check_open().is_err() && !has_results && running == Some(0))
        };
        self.saver
            .save(update, &mut self.feeder, on_failure)
            .await?;
        self.unsaved_bytes.clear();
        self.supply.on_saved(&self.feeder);

        self.saved_pause = status.paused_until;
        self.saved_at = Instant::now();
        self.allowance = Allowance {
            attempts,
            failures: self.failures.saturating_add(self.saver.failures_left()),
            deadline,
            has_backlog: self.feeder.has_more(self.saver.job()),
        };
        self.input.allow(self.allowance.clone());
        Ok(())
    }
}

fn give_up_if(condition: bool) -> ControlFlow<()> {
    match condition {
        true => ControlFlow::Break(()),
        false => ControlFlow::Continue(()),
    }
}

fn is_aborted(result: &ItemResult) -> bool {
    matches!(&result.outcome, Some(Outcome::Error(it)) if it.kind() == ErrorKind::Aborted)
}

async fn sleep_until_some(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
