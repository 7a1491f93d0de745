//! What operators see of the job store. It never waits long for the store, and never fails.

use std::{cmp::Reverse, time::Duration};

use tokio::time::timeout;

use super::{job::timestamp, run::Runners};
use crate::{
    dispatch::JobId,
    fault::{Fault, Reason},
    proto::{self, JobInfo, JobSpec, JobStoreInfo},
    store::jobs::Usage,
};

/// A store that takes longer is reported as down. The status page polls this often.
const READ_TIMEOUT: Duration = Duration::from_secs(1);
/// The status has up to this many running or queued jobs, and then the newest of all. With a name and
/// a handler of 1 KiB each, they take under 200 KiB.
const MAX_ACTIVE_JOBS: usize = 50;
const MAX_NEWEST_JOBS: usize = 20;

pub struct Monitor<'a> {
    pub(super) runners: &'a Runners,
    pub(super) max_bytes: u64,
    pub(super) submitted_items: u64,
}

/// What this server has done since it started.
pub struct Counts {
    pub submitted_items: u64,
    pub saved_results: u64,
    pub store_failures: u64,
}

impl Monitor<'_> {
    pub fn counts(&self) -> Counts {
        Counts {
            submitted_items: self.submitted_items,
            saved_results: self.runners.saved_results(),
            store_failures: self.runners.store().failures(),
        }
    }

    pub async fn store_info(&self) -> JobStoreInfo {
        self.describe_store(promptly(self.runners.store().usage()).await)
    }

    /// Returns the store's state, and the jobs that GetStatus shows.
    pub async fn status(&self) -> (JobStoreInfo, Vec<proto::StoredJob>) {
        let read = async { tokio::try_join!(self.runners.store().usage(), self.jobs()) };
        match promptly(read).await {
            Ok((usage, jobs)) => (self.describe_store(Ok(usage)), jobs),
            Err(fault) => (self.describe_store(Err(fault)), Vec::new()),
        }
    }

    /// If an entry of the dispatcher's list is a run of a stored job, makes it describe the whole job.
    pub fn complete(&self, id: JobId, entry: &mut JobInfo) {
        self.runners.complete_entry(id, entry);
    }

    async fn jobs(&self) -> Result<Vec<proto::StoredJob>, Fault> {
        let store = self.runners.store();
        let (mut rows, newest) = tokio::try_join!(
            store.active(MAX_ACTIVE_JOBS),
            store.list(None, u64::MAX, MAX_NEWEST_JOBS)
        )?;
        rows.extend(newest);
        rows.sort_by_key(|row| Reverse(row.key.number));
        rows.dedup_by_key(|row| row.key.number);
        let describe = |row| with_short_spec(self.runners.describe_listed(row));
        let mut jobs: Vec<_> = rows.into_iter().map(describe).collect();
        jobs.sort_by_key(|job| job.state() != proto::JobState::Running);
        Ok(jobs)
    }

    fn describe_store(&self, usage: Result<Usage, Fault>) -> JobStoreInfo {
        let store = self.runners.store();
        let fault = usage.as_ref().err().cloned();
        let fault = fault.or_else(|| store.recent_write_failure());
        JobStoreInfo {
            kind: store.lease().map_or("file", |_| "redis").into(),
            error: fault.map(|fault| fault.to_string()).unwrap_or_default(),
            usage: usage.ok().map(|usage| proto::JobStoreUsage {
                jobs: usage.jobs,
                running: usage.running,
                queued: usage.queued,
                bytes: usage.bytes,
            }),
            max_bytes: self.max_bytes,
            time: Some(timestamp(store.now())),
        }
    }
}

async fn promptly<T>(read: impl Future<Output = Result<T, Fault>>) -> Result<T, Fault> {
    timeout(READ_TIMEOUT, read).await.unwrap_or_else(|_| {
        let message = format!("the job store has not answered within {READ_TIMEOUT:?}");
        Err(Fault::new(Reason::StoreUnavailable, message))
    })
}

/// A whole spec can be large, as it has the job's claims.
fn with_short_spec(job: proto::StoredJob) -> proto::StoredJob {
    let shorten = |spec: JobSpec| JobSpec {
        name: spec.name,
        handler: spec.handler,
        priority: spec.priority,
        ..Default::default()
    };
    proto::StoredJob {
        spec: job.spec.map(shorten),
        ..job
    }
}
