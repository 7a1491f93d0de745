//! One run of a stored job in the dispatcher, from when this server takes it until it has no work,
//! is stopped, or the server is.

use std::{pin::pin, time::Duration};

use futures_util::FutureExt;
use tokio::{
    sync::OwnedSemaphorePermit,
    time::{Instant, sleep, sleep_until},
};

use super::{
    feeder::Feeder,
    own_limit::{self, Reservation},
    runners::{Registration, activity},
    saver::{End, RETRY_INTERVAL, Saver, Update, has_failed},
};
use crate::{
    dispatch::{Allowance, Interest, JobStatus, ResultBatch},
    engine::{JobHandle, JobInput},
    fault::{Fault, Reason},
    proto::{ErrorKind, ItemResult, WaitReason, item_result::Outcome},
    server::stored_jobs::{format, job::Job, owner::Owner},
    server::validate,
};

/// This is half of the default window, so the dispatcher has items left while more are read.
const MAX_ITEMS_AT_ONCE: usize = 2048;
/// Results collect for this long after a write, so that a fast disk does not make writes small.
const MIN_SAVE_INTERVAL: Duration = Duration::from_millis(2);
/// One write has this many of the dispatcher's batches at most, which is about 2 MiB.
const MAX_BATCHES_AT_ONCE: usize = 4;
/// A job that has run out of items stays open this long, since more are usually on their way.
const INPUT_WAIT: Duration = Duration::from_secs(2);
/// What the other servers know about the job's activity is at most about this old.
const ACTIVITY_INTERVAL: Duration = Duration::from_millis(500);

pub struct JobRun<'a> {
    task: &'a Registration,
    handle: JobHandle,
    input: JobInput,
    saver: Saver<'a>,
    feeder: Feeder,
    /// This is `None` if the job has no limit of its own.
    reservation: Option<Reservation>,
    allowance: Allowance,
    /// This is held while the job has items that it read beyond the memory budget.
    over_budget: Option<OwnedSemaphorePermit>,
    unsaved: Vec<ItemResult>,
    /// The failures that have been taken from the dispatcher.
    failures: u64,
    saved_at: Instant,
    /// Why the dispatcher has ended the job, or the run must.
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
        Self {
            task,
            feeder: Feeder::new(&job),
            saver: Saver::new(task, job),
            reservation: handle
                .spec()
                .rate_limit
                .as_ref()
                .map(|_| Reservation::new()),
            allowance: Allowance::NONE,
            over_budget: None,
            unsaved: Vec::new(),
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
        let now = self.task.runners().store().now();
        self.handle.close(match (end, &cause) {
            (Some(End::Lost), _) => "LOST",
            (_, Some(fault)) => fault.reason.as_str(),
            _ => self.saver.job().stop_reason(now).unwrap_or("OK"),
        });
        let stop = cause.filter(|fault| fault.reason != Reason::ShuttingDown);
        if let Some(fault) = &stop {
            tracing::warn!(job = self.task.id(), "stored job stopped, because {fault}");
        }
        // With no attempt reserved, the next run loses nothing of the job's own limit.
        let update = Update {
            retries: status.progress.retries,
            own_limit: own_limit::save(&status, 0, now.as_micros() as u64),
            stop: stop.map(|fault| fault.reason),
            ..Update::default()
        };
        if end != Some(End::Lost) && (update.own_limit.is_some() || update.stop.is_some()) {
            let keep_trying = || self.task.runners().engine().check_open().is_ok();
            _ = self.saver.save(update, &mut self.feeder, keep_trying).await;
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
            let (attempts_due, reservation_due) = match &self.reservation {
                Some(reservation) if reservation.is_due(&status) => return,
                reservation => reservation
                    .as_ref()
                    .map(Reservation::due)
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
            let wants_items = self.wants_items(&status);
            tokio::select! {
                biased;
                () = self.input.room(), if wants_items => self.dispatch(owner).await,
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

    /// Jobs can wait for a worker for days, so until there is one, their items stay in the store.
    fn wants_items(&self, status: &JobStatus) -> bool {
        let runners = self.task.runners();
        self.feeder.has_more(self.saver.job())
            && !status.lacks_workers
            && !(runners.item_memory()).has_share(status.bytes, runners.running_jobs())
    }

    async fn dispatch(&mut self, owner: &Owner<'_>) {
        let (store, memory) = (
            self.task.runners().store(),
            self.task.runners().item_memory(),
        );
        let read = memory.start_read().await;
        if memory.is_exhausted(self.input.status().unwrap_or_default().total_bytes) {
            if self.feeder.has_dispatched_items() {
                return;
            }
            self.over_budget = (self.over_budget.take()).or_else(|| memory.try_go_over_budget());
            if self.over_budget.is_none() {
                drop(read);
                return sleep(RETRY_INTERVAL).await;
            }
        }
        match (self.feeder)
            .next_items(store, self.saver.job(), MAX_ITEMS_AT_ONCE)
            .await
        {
            Ok(items) => {
                let check = |claims: &_| owner.require_claims(claims);
                let validated = |(index, item)| (index, validate::permitted_item(item, check));
                self.input
                    .push_indexed(items.into_iter().map(validated).collect());
            }
            Err(fault) if fault.reason == Reason::JobDamaged => self.cause_of_end = Some(fault),
            Err(_) => sleep(RETRY_INTERVAL).await,
        }
    }

    /// An aborted item gets no result, and runs when the job does again.
    fn take(&mut self, batch: ResultBatch) {
        self.failures += batch.results.iter().filter(|it| has_failed(it)).count() as u64;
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
            stop: None,
        };
        let (deadline, input) = (runners.lease().deadline(), &self.input);
        let has_results = !update.results.is_empty();
        // A shutdown waits for a failing store only if results would be lost.
        let keep_trying = || {
            let running = input.allow(Allowance::NONE).map(|it| it.progress.running);
            has_results || running > Some(0) || runners.engine().check_open().is_ok()
        };
        self.saver
            .save(update, &mut self.feeder, keep_trying)
            .await?;
        self.over_budget
            .take_if(|_| !self.feeder.has_dispatched_items());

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

fn is_aborted(result: &ItemResult) -> bool {
    matches!(&result.outcome, Some(Outcome::Error(it)) if it.kind() == ErrorKind::Aborted)
}

async fn sleep_until_some(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}
