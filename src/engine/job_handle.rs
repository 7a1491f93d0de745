//! The two ends of a running job, for its `MapJobs` stream.

use std::{future::poll_fn, sync::Arc};

use tokio::sync::watch;

use super::locked_scheduler::LockedScheduler;
use crate::{
    dispatch::{ClaimsCheck, JobId, JobSpec, ReceivedItem, ResultBatch, Scheduler},
    fault::{Fault, Reason},
};

/// The end from which results are read. Dropping it cancels the job.
pub struct JobHandle {
    input: JobInput,
    spec: Arc<JobSpec>,
    end_status: Option<Result<(), Reason>>,
}

/// The end to which items are written. Its methods do nothing once the job has closed.
#[derive(Clone)]
pub struct JobInput {
    scheduler: Arc<LockedScheduler>,
    id: JobId,
}

impl JobInput {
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
            end_status: None,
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
        self.end_status = (batch.end_status.clone()).map(|it| it.map_err(|fault| fault.reason));
        batch
    }
}

impl Drop for JobHandle {
    fn drop(&mut self) {
        let progress = self.input.with(Scheduler::close_job).unwrap_or_default();
        let outcome = match self.end_status {
            Some(Ok(())) => "OK",
            Some(Err(reason)) => reason.as_str(),
            None => "CALLER_GONE",
        };
        tracing::info!(
            job = self.spec.id,
            outcome,
            received = progress.received,
            succeeded = progress.succeeded,
            failed = progress.failed,
            retries = progress.retries,
            "job ended"
        );
    }
}
