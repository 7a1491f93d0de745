//! The two ends of a running job, for its `MapJobs` stream or its stored job.

use std::{borrow::Cow, future::poll_fn, sync::Arc, time::Duration};

use tokio::sync::watch;

use super::locked_scheduler::LockedScheduler;
use crate::{
    dispatch::{
        Allowance, ClaimsCheck, Interest, JobId, JobSpec, JobStatus, ReceivedItem, ResultBatch,
        Scheduler,
    },
    fault::Fault,
    limit::KeyState,
};

/// The end from which results are read. Dropping it cancels the job.
pub struct JobHandle {
    input: JobInput,
    spec: Arc<JobSpec>,
    /// How the job has ended, for the log.
    outcome: Cow<'static, str>,
}

/// The end to which items are written. Its methods do nothing once the job has closed.
#[derive(Clone)]
pub struct JobInput {
    scheduler: Arc<LockedScheduler>,
    id: JobId,
}

impl JobInput {
    pub fn id(&self) -> JobId {
        self.id
    }

    /// Waits until the job has room for more items.
    pub async fn room(&self) {
        poll_fn(|cx| self.with(|scheduler, id| scheduler.poll_room(id, cx.waker()))).await;
    }

    /// Reports the bytes that all jobs hold on this channel, from now on.
    pub fn report_total_bytes(&self, reports: &watch::Sender<usize>) {
        self.with(|scheduler, _| scheduler.report_total_bytes(reports));
    }

    /// Returns true if no worker, on this server or a peer, has the job's handler.
    pub fn lacks_workers(&self) -> bool {
        self.with(Scheduler::lacks_workers)
    }

    pub fn push(&self, items: Vec<ReceivedItem>) {
        self.with(|scheduler, id| scheduler.push_items(id, items));
    }

    /// Adds items that have their indexes already. The job must not be ordered.
    pub fn push_indexed(&self, items: Vec<(u64, ReceivedItem)>) {
        self.with(|scheduler, id| scheduler.push_indexed(id, items));
    }

    /// Replaces the state of the job's own `rate_limit`. No attempt may have started.
    pub fn set_own_limit(&self, state: KeyState) {
        self.with(|scheduler, id| scheduler.set_own_limit(id, state));
    }

    /// Starts no attempt for `span`.
    pub fn pause(&self, span: Duration) {
        self.with(|scheduler, id| scheduler.pause_job(id, span));
    }

    /// Bounds the attempts that start from now on, and returns the status at that moment.
    pub fn allow(&self, allowance: Allowance) -> Option<JobStatus> {
        self.with(|scheduler, id| {
            scheduler.set_allowance(id, allowance);
            scheduler.job_status(id)
        })
    }

    pub fn status(&self) -> Option<JobStatus> {
        self.with(Scheduler::job_status)
    }

    pub async fn changed(&self, interest: Interest) {
        poll_fn(|cx| self.with(|it, id| it.poll_change(id, interest, cx.waker()))).await;
    }

    /// Fails each unfinished item whose keys `check` rejects.
    pub fn revoke(&self, check: ClaimsCheck) {
        self.with(|scheduler, id| scheduler.revoke_items(id, check));
    }

    /// Tells the job that no more items will come.
    pub fn end(&self) {
        self.with(Scheduler::end_input);
    }

    /// Aborts the job. `last_items` were in the message that caused it, and get results without running.
    pub fn abort(&self, reason: Fault, last_items: Vec<ReceivedItem>) {
        self.with(|scheduler, id| {
            scheduler.abort_job(id, reason);
            scheduler.push_items(id, last_items);
        });
    }

    fn with<T>(&self, action: impl FnOnce(&mut Scheduler, JobId) -> T) -> T {
        self.scheduler
            .with(|scheduler, _| action(scheduler, self.id))
    }
}

impl JobHandle {
    pub(super) fn open(scheduler: Arc<LockedScheduler>, spec: JobSpec) -> Result<Self, Fault> {
        let spec = Arc::new(spec);
        let id = scheduler.with(|scheduler, _| scheduler.open_job(spec.clone()))?;
        tracing::info!(
            job = spec.id,
            name = spec.name,
            handler = spec.shown_handler(),
            "job started"
        );
        Ok(Self {
            input: JobInput { scheduler, id },
            spec,
            outcome: "CALLER_GONE".into(),
        })
    }

    pub fn spec(&self) -> &Arc<JobSpec> {
        &self.spec
    }

    pub fn input(&self) -> JobInput {
        self.input.clone()
    }

    /// Waits for results or for the job's end. With `with_progress`, it returns at once. It is
    /// cancel safe.
    pub async fn next_batch(&mut self, with_progress: bool) -> ResultBatch {
        let input = &self.input;
        let batch =
            poll_fn(|cx| input.with(|it, id| it.poll_results(id, with_progress, cx.waker()))).await;
        if let Some(status) = &batch.end_status {
            self.outcome = (status.as_ref().err())
                .map_or("OK", |it| it.reason.as_str())
                .into();
        }
        batch
    }

    /// Cancels the job, and logs `outcome` as the way in which it ended.
    pub fn close(mut self, outcome: &str) {
        self.outcome = outcome.to_owned().into();
    }
}

impl Drop for JobHandle {
    fn drop(&mut self) {
        let progress = self.input.with(Scheduler::close_job).unwrap_or_default();
        if self.spec.is_stored {
            // The counts would be those of this run, in which unfinished items count as failed.
            let outcome = &*self.outcome;
            return tracing::info!(job = self.spec.id, outcome, "a stored job's run ended");
        }
        tracing::info!(
            job = self.spec.id,
            outcome = &*self.outcome,
            received = progress.received,
            succeeded = progress.succeeded,
            failed = progress.failed,
            retries = progress.retries,
            "job ended"
        );
    }
}
