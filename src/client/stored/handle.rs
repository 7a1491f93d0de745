//! The handle of a stored job, and the list of jobs.

use std::{fmt, marker::PhantomData, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::time::sleep;

use super::{JobState, JobStatus, StoredResults, calls::Caller};
use crate::{
    Reason,
    client::{Client, Error, FromPayload, reconnect::DEFAULT_RECONNECT_FOR},
    proto::{
        DeleteJobRequest, GetJobRequest, ListStoredJobsRequest, ResumeJobRequest, StopJobRequest,
    },
    wire::sizes::MAX_PAGE_SIZE,
};

/// The intervals at which `wait` polls double from the first to the maximum. The end of a short job
/// is thus noticed soon, and a long job costs one call a second.
const FIRST_POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(1);

impl Client {
    /// Returns the handle of the stored job with this id, which decodes its values as `T`. It makes
    /// no call, so it does not check that the job exists.
    pub fn stored_job<T: FromPayload>(&self, id: impl Into<String>) -> StoredJob<T> {
        StoredJob::new(self.caller(), id.into())
    }

    /// Lists this client's stored jobs, the newest first. An admin gets those of every client.
    pub async fn stored_jobs(&self) -> Result<Vec<JobStatus>, Error> {
        let (caller, mut jobs, mut page_token) = (self.caller(), Vec::new(), String::new());
        loop {
            let page = caller.call(|mut stub| {
                let request = ListStoredJobsRequest {
                    page_size: MAX_PAGE_SIZE,
                    page_token: page_token.clone(),
                };
                async move { stub.list_stored_jobs(request).await }
            });
            let page = page.await?;
            jobs.extend(page.jobs.into_iter().map(Some).map(JobStatus::decode));
            if page.next_page_token.is_empty() {
                return Ok(jobs);
            }
            page_token = page.next_page_token;
        }
    }

    fn caller(&self) -> Caller {
        Caller {
            client: self.clone(),
            reconnect_for: DEFAULT_RECONNECT_FOR,
        }
    }
}

/// The handle of a job that the server stores. Dropping it does not affect the job.
///
/// ```
/// # async fn example(client: paceline::client::Client) -> Result<(), paceline::client::Error> {
/// client.job::<u64>("square").submit(0..1_000_000).id("squares").await?;
///
/// // Later, in any process:
/// let job = client.stored_job::<u64>("squares");
/// let status = job.wait().await?;
/// println!("{:?}, and {} failed", status.state, status.progress.failed);
/// # Ok(()) }
/// ```
pub struct StoredJob<T> {
    caller: Caller,
    id: String,
    value: PhantomData<fn() -> T>,
}

impl<T> StoredJob<T> {
    pub(super) fn new(caller: Caller, id: String) -> Self {
        Self {
            caller,
            id,
            value: PhantomData,
        }
    }

    /// Returns the job's id, from which [`Client::stored_job`] makes another handle.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Sets how long this handle's calls keep retrying an unavailable server. The default is 60 s,
    /// or the setting of the [`Job`](crate::client::Job) that was submitted.
    #[must_use]
    pub fn reconnect_for(mut self, duration: Duration) -> Self {
        self.caller.reconnect_for = duration;
        self
    }

    /// Returns the job's state and counts.
    pub async fn status(&self) -> Result<JobStatus, Error> {
        let call = self.caller.call(|mut stub| async move {
            let id = self.id.clone();
            stub.get_job(GetJobRequest { id }).await
        });
        Ok(JobStatus::decode(call.await?.job))
    }

    /// Returns a stream of the results that the job has so far. Reading removes nothing.
    pub fn results<'a>(&self) -> StoredResults<'a, T> {
        StoredResults::new(self.caller.clone(), self.id.clone())
    }

    /// Waits until the job is done or stopped, and returns its status.
    pub async fn wait(&self) -> Result<JobStatus, Error> {
        let mut interval = FIRST_POLL_INTERVAL;
        loop {
            let status = self.status().await?;
            if status.state != JobState::Running {
                return Ok(status);
            }
            sleep(interval).await;
            interval = (interval * 2).min(MAX_POLL_INTERVAL);
        }
    }

    /// Cancels the job's running tasks, and starts no more. Items without a result are kept.
    pub async fn stop(&self) -> Result<JobStatus, Error> {
        let call = self.caller.call(|mut stub| async move {
            let id = self.id.clone();
            stub.stop_job(StopJobRequest { id }).await
        });
        Ok(JobStatus::decode(call.await?.job))
    }

    /// Runs the items that have no result.
    pub fn resume(&self) -> Resume {
        Resume {
            caller: self.caller.clone(),
            request: ResumeJobRequest {
                id: self.id.clone(),
                retry_failed: false,
            },
        }
    }

    /// Stops the job, and removes it with its items and results.
    pub async fn delete(&self) -> Result<(), Error> {
        let mut attempts = 0;
        let call = self.caller.call(|mut stub| {
            attempts += 1;
            let id = self.id.clone();
            async move { stub.delete_job(DeleteJobRequest { id }).await }
        });
        match call.await {
            // An earlier attempt, whose answer was lost, may have deleted the job.
            Err(error) if attempts > 1 && error.reason() == Some(Reason::NoSuchJob) => Ok(()),
            outcome => outcome.map(drop),
        }
    }
}

impl<T> Clone for StoredJob<T> {
    fn clone(&self) -> Self {
        Self::new(self.caller.clone(), self.id.clone())
    }
}

impl<T> fmt::Debug for StoredJob<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StoredJob")
            .field("id", &self.id)
            .finish_non_exhaustive()
    }
}

/// A call of [`StoredJob::resume`]. Await it for the job's new status.
#[must_use = "the job is resumed only when this is awaited"]
pub struct Resume {
    caller: Caller,
    request: ResumeJobRequest,
}

impl Resume {
    /// Sets whether the failed results are dropped first, so that those items run again. If the
    /// call is resent after its answer was lost, items that have failed again run once more.
    pub fn retry_failed(mut self, retry_failed: bool) -> Self {
        self.request.retry_failed = retry_failed;
        self
    }
}

impl IntoFuture for Resume {
    type Output = Result<JobStatus, Error>;
    type IntoFuture = BoxFuture<'static, Self::Output>;

    fn into_future(self) -> Self::IntoFuture {
        async move {
            let call = self.caller.call(|mut stub| {
                let request = self.request.clone();
                async move { stub.resume_job(request).await }
            });
            Ok(JobStatus::decode(call.await?.job))
        }
        .boxed()
    }
}

impl fmt::Debug for Resume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Resume")
            .field("request", &self.request)
            .finish_non_exhaustive()
    }
}
