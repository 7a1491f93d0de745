//! Implements the storage interface by passing each call to a reader or to the writer.

use std::{
    io,
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    task::spawn_blocking,
    time::{Instant, timeout},
};

use super::{file, readers::Readers, reads, writer::Writer, writes::Change};
use crate::{
    fault::Fault,
    store::{
        file_lock::FileLock,
        jobs::storage::{
            Block, BlockQuery, JobKey, JobRow, JobStorage, Parts, Poll, Polled, Usage, Write,
            Written,
        },
    },
};

/// A deletion waits this long for the file to shrink. A large job's blocks are removed later.
const CLEANUP_WAIT: Duration = Duration::from_secs(2);

pub struct SqliteJobs {
    readers: Readers,
    writer: Arc<Writer>,
    /// The time of day at which the file was opened, and the same moment on the monotonic clock.
    opened: (Duration, Instant),
    /// This is last, so that the connections close before it is released.
    lock: Mutex<Option<FileLock>>,
}

impl SqliteJobs {
    /// Opens the file, or creates it. A file that is refused is not changed.
    pub async fn open(path: PathBuf) -> io::Result<Self> {
        let opened = spawn_blocking(move || {
            file::open(&path)
                .map_err(|error| io::Error::other(format!("the job store {path:?} {error}")))
        });
        let opened = opened.await??;
        Ok(Self {
            readers: Readers::new(opened.readers),
            writer: Writer::start(opened.writer, opened.space),
            opened: (time_of_day(), Instant::now()),
            lock: Mutex::new(Some(opened.lock)),
        })
    }
}

#[tonic::async_trait]
impl JobStorage for SqliteJobs {
    /// The time never goes back. It does count a suspend, which the monotonic clock does not.
    fn now(&self) -> Duration {
        time_of_day().max(self.opened.0 + self.opened.1.elapsed())
    }

    fn lease(&self) -> Option<Duration> {
        None
    }

    async fn get(&self, id: &str) -> Result<Option<JobRow>, Fault> {
        let id = id.to_owned();
        self.readers.run(move |it| reads::get(it, &id)).await
    }

    async fn list(
        &self,
        owner: Option<&str>,
        before: u64,
        max: usize,
    ) -> Result<Vec<JobRow>, Fault> {
        let owner = owner.map(String::from);
        (self.readers)
            .run(move |it| reads::list(it, owner.as_deref(), before, max))
            .await
    }

    async fn active(&self, max: usize) -> Result<Vec<JobRow>, Fault> {
        self.readers.run(move |it| reads::active(it, max)).await
    }

    async fn read(
        &self,
        job: &JobKey,
        query: BlockQuery,
        max_bytes: usize,
    ) -> Result<Vec<Block>, Fault> {
        let job = job.number;
        (self.readers)
            .run(move |it| reads::blocks(it, job, query, max_bytes))
            .await
    }

    async fn write(&self, write: Write) -> Result<Written, Fault> {
        let change = Change::Write(Box::new(write), self.now());
        self.writer.apply(change).await
    }

    async fn delete(&self, job: &JobKey, expected: Parts<Option<Bytes>>) -> Result<bool, Fault> {
        let change = Change::Delete(job.clone(), expected);
        let is_deleted = matches!(self.writer.apply(change).await?, Written::Done(_));
        _ = timeout(CLEANUP_WAIT, self.writer.cleanup_finished()).await;
        Ok(is_deleted)
    }

    async fn poll(&self, poll: Poll) -> Result<Polled, Fault> {
        self.readers.run(move |it| reads::poll(it, poll)).await
    }

    async fn usage(&self) -> Result<Usage, Fault> {
        self.readers.run(reads::usage).await
    }

    async fn close(&self) {
        // The last connection to close moves the write-ahead log into the file, if it may write.
        self.readers.close().await;
        self.writer.close().await;
        self.lock.lock().take();
    }
}

fn time_of_day() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
