//! The interface that SQLite and Redis implement.

use std::{ops::Range, time::Duration};

use bytes::Bytes;

use crate::fault::Fault;

/// The version of both stores' layouts and of the values in them.
pub const FORMAT_VERSION: u32 = 1;
/// A list of jobs ends once their definitions are this large, which keeps a response under 4 MiB.
pub const MAX_LISTED_BYTES: usize = 1 << 20;
/// What a store needs for a job and for a block besides their contents, roughly.
const JOB_OVERHEAD_BYTES: usize = 1024;
const BLOCK_OVERHEAD_BYTES: usize = 64;

/// Times are since the Unix epoch. After an error, a write or a deletion may have been applied.
#[tonic::async_trait]
pub trait JobStorage: Send + Sync {
    /// Returns the time on the clock that all of the store's servers share.
    fn now(&self) -> Duration;

    /// Returns how long this server keeps its jobs after a poll, or `None` if no other server can
    /// use the store.
    fn lease(&self) -> Option<Duration>;

    async fn get(&self, id: &str) -> Result<Option<JobRow>, Fault>;

    /// Returns up to `max` jobs whose numbers are below `before`, the highest first. It stops early
    /// at [`MAX_LISTED_BYTES`].
    async fn list(
        &self,
        owner: Option<&str>,
        before: u64,
        max: usize,
    ) -> Result<Vec<JobRow>, Fault>;

    /// Returns up to `max` jobs: those that any server runs, and then the queued ones. It stops early
    /// at [`MAX_LISTED_BYTES`].
    async fn active(&self, max: usize) -> Result<Vec<JobRow>, Fault>;

    /// Returns blocks in the order of the query, and stops once it has `max_bytes`.
    async fn read(
        &self,
        job: &JobKey,
        query: BlockQuery,
        max_bytes: usize,
    ) -> Result<Vec<Block>, Fault>;

    /// Applies all of a write or none of it, and returns once it is durable.
    async fn write(&self, write: Write) -> Result<Written, Fault>;

    /// Removes a job with its blocks. Returns false if it is gone, or its parts are not as expected.
    async fn delete(&self, job: &JobKey, expected: Parts<Option<Bytes>>) -> Result<bool, Fault>;

    /// Renews this server's lease, and returns the jobs that it should look at.
    async fn poll(&self, poll: Poll) -> Result<Polled, Fault>;

    async fn usage(&self) -> Result<Usage, Fault>;

    /// Lets other servers have this one's jobs, or open its file. Later calls may fail.
    async fn close(&self);
}

#[derive(Debug, Clone, PartialEq)]
pub struct JobKey {
    pub id: String,
    /// No other job has had this number, so it tells a job from a deleted one with the same id.
    pub number: u64,
}

/// What never changes about a job.
#[derive(Debug, Clone, PartialEq)]
pub struct Definition {
    pub owner: String,
    pub value: Bytes,
}

/// A job's values that change. Each has its own kind of writer, so that they don't conflict.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Parts<T> {
    /// Submits write this.
    pub input: T,
    /// Stopping and resuming write this.
    pub control: T,
    /// The server that runs the job writes this.
    pub progress: T,
}

#[derive(Debug, Clone, PartialEq)]
pub struct JobRow {
    pub key: JobKey,
    pub definition: Definition,
    pub state: RowState,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct RowState {
    /// No part is empty.
    pub parts: Parts<Bytes>,
    /// Whether this server runs the job, or `None` if no server does.
    pub runs_here: Option<bool>,
}

/// The numbers are part of both formats.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum BlockKind {
    /// The key is the index of the block's last item.
    Items = 1,
    Results = 2,
    /// Only these blocks are ever replaced.
    Page = 3,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Block {
    pub kind: BlockKind,
    pub key: u64,
    pub value: Bytes,
}

pub enum BlockQuery {
    /// The blocks that hold the items with these indexes.
    Items(Range<u64>),
    /// The blocks with these keys. Those that don't exist are left out.
    Keys(BlockKind, Vec<u64>),
}

#[derive(Clone)]
pub struct Write {
    pub job: JobKey,
    /// If this is set, the job must not exist yet, and every part must be in `new`.
    pub create: Option<Definition>,
    pub expected: Parts<Option<Bytes>>,
    pub new: Parts<Option<Bytes>>,
    pub blocks: Vec<Block>,
    pub schedule: Schedule,
    /// The write is refused if it would bring the store's size above this.
    pub max_total_bytes: Option<u64>,
}

/// When a poll returns a job.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Schedule {
    /// At once: to the server that runs the job, or to any if none does.
    Changed,
    /// This server runs the job. Others get it only once this server's lease has expired.
    Running,
    /// When a server has room for it, after the jobs that were queued earlier.
    Queued,
    /// Once it has been idle for long enough, counting from this time.
    IdleSince(Duration),
}

#[derive(Debug, PartialEq)]
pub enum Written {
    Done(RowState),
    /// The job's parts are not as expected. They are these.
    Conflict(RowState),
    /// The job is gone, or the id or number of a new job is taken.
    KeyMismatch,
    Full,
}

#[derive(Clone, Copy, Default)]
pub struct Poll {
    /// Jobs that have been idle since this time or earlier are due.
    pub idle_before: Duration,
    pub max_due: usize,
    pub max_queued: usize,
    pub with_running: bool,
    /// Makes the jobs of servers whose leases have expired due.
    pub takes_over: bool,
}

/// The lists have the jobs' ids.
#[derive(Debug, Default, PartialEq)]
pub struct Polled {
    pub due: Vec<String>,
    pub queued: Vec<String>,
    /// The jobs that this server runs, and that another server has changed since the last poll.
    pub changed: Vec<String>,
    /// All of the jobs that this server runs, if the poll asked for them.
    pub running: Vec<String>,
    /// The earliest time since which a job that is not due has been idle.
    pub next_idle_since: Option<Duration>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Usage {
    pub jobs: u64,
    pub running: u64,
    pub queued: u64,
    pub bytes: u64,
}

impl<T> Parts<T> {
    pub fn each(&self) -> [&T; 3] {
        [&self.input, &self.control, &self.progress]
    }
}

impl Parts<Bytes> {
    /// Returns the expectation that no part has changed.
    pub fn unchanged(&self) -> Parts<Option<Bytes>> {
        let [input, control, progress] = self.each().map(|part| Some(part.clone()));
        Parts {
            input,
            control,
            progress,
        }
    }

    /// Returns true if each part that is given is the same here.
    pub fn has(&self, given: &Parts<Option<Bytes>>) -> bool {
        (self.each().into_iter().zip(given.each()))
            .all(|(part, given)| given.as_ref().is_none_or(|given| given == part))
    }
}

impl Write {
    /// Returns a write that only schedules a job.
    pub fn new(job: &JobKey, schedule: Schedule) -> Self {
        Self {
            job: job.clone(),
            create: None,
            expected: Parts::default(),
            new: Parts::default(),
            blocks: Vec::new(),
            schedule,
            max_total_bytes: None,
        }
    }

    /// Returns by how much the write grows the store. Pages are small, and are not counted.
    pub fn added_bytes(&self) -> u64 {
        let blocks = self.blocks.iter().filter(|it| it.kind != BlockKind::Page);
        let blocks = blocks.map(|it| BLOCK_OVERHEAD_BYTES + it.value.len());
        let job = (self.create.iter()).map(|it| JOB_OVERHEAD_BYTES + it.value.len());
        blocks.chain(job).sum::<usize>() as u64
    }
}
