//! The job store as calls and running jobs use it: with decoded values, a log of its failures, and
//! a way to follow a job's changes.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use hashbrown::HashMap;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

use super::{
    followers::{Follower, Followers},
    job::Job,
    page::Page,
};
use crate::{
    bucket::MAX_DURATION,
    fault::{Fault, Quoted, Reason},
    store::jobs::{
        Block, BlockKind, BlockQuery, JobKey, JobRow, JobStorage, Parts, Poll, Polled, Usage,
        Write, Written,
    },
};

/// Operators see a failed write for this long. Running jobs try again more often, so a lasting fault
/// shows without a gap.
const WRITE_FAILURE_SHOWN: Duration = Duration::from_secs(5);

/// Each read of blocks can return a few megabytes, which nothing has counted yet.
const MAX_READS: usize = 8;

pub struct Store {
    storage: Box<dyn JobStorage>,
    retention: Duration,
    followers: Followers,
    reads: Semaphore,
    last_number: AtomicU64,
    failures: AtomicU64,
    /// Reads go on while writes fail, so only a write shows that the store works again.
    is_failing: AtomicBool,
    last_write_failure: Mutex<Option<(Instant, Fault)>>,
}

pub fn no_such_job(id: &str) -> Fault {
    let message = format!(
        "there is no stored job {}: check the id, as the job may have been deleted or have expired",
        Quoted(id)
    );
    Fault::new(Reason::NoSuchJob, message)
}

impl Store {
    pub fn new(storage: Box<dyn JobStorage>, retention: Duration) -> Self {
        Self {
            storage,
            retention: retention.min(MAX_DURATION),
            followers: Followers::default(),
            reads: Semaphore::new(MAX_READS),
            last_number: AtomicU64::new(0),
            failures: AtomicU64::new(0),
            is_failing: AtomicBool::new(false),
            last_write_failure: Mutex::default(),
        }
    }

    pub fn now(&self) -> Duration {
        self.storage.now()
    }

    /// Returns the time as it is stored.
    pub fn now_micros(&self) -> u64 {
        self.now().as_micros() as u64
    }

    pub fn retention(&self) -> Duration {
        self.retention
    }

    /// Returns `None` unless other servers share the store.
    pub fn lease(&self) -> Option<Duration> {
        self.storage.lease()
    }

    /// Returns a number for a new job: the time, or the first later one that this server has not used.
    pub fn new_number(&self) -> u64 {
        self.last_number.fetch_max(self.now_micros(), Relaxed);
        self.last_number.fetch_add(1, Relaxed)
    }

    pub fn follow(&self, id: &str) -> Follower {
        self.followers.follow(id)
    }

    /// Returns the number of operations that have failed.
    pub fn failures(&self) -> u64 {
        self.failures.load(Relaxed)
    }

    pub fn recent_write_failure(&self) -> Option<Fault> {
        let (time, fault) = self.last_write_failure.lock().clone()?;
        (time.elapsed() < WRITE_FAILURE_SHOWN).then_some(fault)
    }

    pub async fn row(&self, id: &str) -> Result<Option<JobRow>, Fault> {
        self.record(self.storage.get(id).await)
    }

    /// Reads a job again. A newer job with the same id does not count as the same one.
    pub async fn reload(&self, job: &JobKey) -> Result<Job, Fault> {
        let row = self.row(&job.id).await?.filter(|row| row.key == *job);
        Job::decode(row.ok_or_else(|| no_such_job(&job.id))?)
    }

    pub async fn list(
        &self,
        owner: Option<&str>,
        before: u64,
        max: usize,
    ) -> Result<Vec<JobRow>, Fault> {
        self.record(self.storage.list(owner, before, max).await)
    }

    pub async fn active(&self, max: usize) -> Result<Vec<JobRow>, Fault> {
        self.record(self.storage.active(max).await)
    }

    pub async fn read(
        &self,
        job: &JobKey,
        query: BlockQuery,
        max_bytes: usize,
    ) -> Result<Vec<Block>, Fault> {
        let _permit = self.reads.acquire().await;
        self.record(self.storage.read(job, query, max_bytes).await)
    }

    /// Returns those of the pages with these numbers that have been written.
    pub async fn pages(
        &self,
        job: &Job,
        numbers: impl Iterator<Item = u64>,
    ) -> Result<HashMap<u64, Page>, Fault> {
        let numbers: Vec<_> = numbers.filter(|&it| it < job.progress.pages_end).collect();
        if numbers.is_empty() {
            return Ok(HashMap::new());
        }
        let query = BlockQuery::Keys(BlockKind::Page, numbers);
        let blocks = self.read(&job.key, query, usize::MAX).await?.into_iter();
        (blocks.map(|block| Ok((block.key, Page::decode(&block.value)?)))).collect()
    }

    pub async fn write(&self, write: Write) -> Result<Written, Fault> {
        let id = write.job.id.clone();
        let written = (self.record(self.storage.write(write).await)).inspect_err(|fault| {
            *self.last_write_failure.lock() = Some((Instant::now(), fault.clone()));
        })?;
        if matches!(written, Written::Done(_)) {
            self.followers.wake(&id);
            if self.is_failing.swap(false, Relaxed) {
                tracing::info!("the job store works again");
            }
        }
        Ok(written)
    }

    pub async fn delete(
        &self,
        job: &JobKey,
        expected: Parts<Option<Bytes>>,
    ) -> Result<bool, Fault> {
        let is_deleted = self.record(self.storage.delete(job, expected).await)?;
        self.followers.wake(&job.id);
        Ok(is_deleted)
    }

    pub async fn poll(&self, poll: Poll) -> Result<Polled, Fault> {
        self.record(self.storage.poll(poll).await)
    }

    pub async fn usage(&self) -> Result<Usage, Fault> {
        self.record(self.storage.usage().await)
    }

    pub async fn close(&self) {
        self.storage.close().await;
    }

    /// Counts every failure, and logs the first of a series.
    fn record<T>(&self, outcome: Result<T, Fault>) -> Result<T, Fault> {
        if let Some(fault) = (outcome.as_ref().err()).filter(|it| it.reason != Reason::ShuttingDown)
        {
            self.failures.fetch_add(1, Relaxed);
            if !self.is_failing.swap(true, Relaxed) {
                tracing::error!("stored jobs wait, because {fault}");
            }
        }
        outcome
    }
}
