//! Implements the storage interface, as the arguments and replies of `jobs.lua`.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;
use tokio::sync::Mutex;

use super::link::Link;
use crate::{
    fault::Fault,
    store::{
        jobs::{
            Block, BlockKind, BlockQuery, Definition, JobKey, JobRow, JobStorage, MAX_LISTED_BYTES,
            Parts, Poll, Polled, RowState, Schedule, Usage, Write, Written,
        },
        redis::redis_store::RedisStore,
    },
};

/// A write of results is smaller than this, unless a single one is large.
const LARGE_WRITE_BYTES: u64 = 3 << 20;

/// A missing value is read as an empty one, which fails its checksum.
type Value = Option<Vec<u8>>;
/// A job's three parts, and where it runs.
type StateReply = Vec<Value>;
/// A job's id, number, owner, definition and state.
type RowReply = (String, u64, Option<String>, Value, StateReply);
type Ids = Vec<String>;

pub struct RedisJobs {
    link: Link,
    lease: Duration,
    /// A write is copied several times on its way to Redis, so large ones go one at a time.
    large_write: Mutex<()>,
}

impl RedisJobs {
    /// Another server must go on with a dead one's jobs within 15 s (S8 in docs/rules.md).
    pub const LEASE: Duration = Duration::from_secs(8);

    pub fn new(store: &RedisStore, lease: Duration) -> Self {
        let link = Link::new(store.topology().clone(), store.server(), lease);
        Self {
            link,
            lease,
            large_write: Mutex::default(),
        }
    }
}

#[tonic::async_trait]
impl JobStorage for RedisJobs {
    fn now(&self) -> Duration {
        self.link.now()
    }

    fn lease(&self) -> Option<Duration> {
        Some(self.lease)
    }

    async fn get(&self, id: &str) -> Result<Option<JobRow>, Fault> {
        let mut rows: Vec<RowReply> = self.link.call("get", None, id).await?;
        Ok(rows.pop().map(job_row))
    }

    async fn list(
        &self,
        owner: Option<&str>,
        before: u64,
        max: usize,
    ) -> Result<Vec<JobRow>, Fault> {
        let owner = (owner.is_some(), owner.unwrap_or_default());
        let arguments = (owner, padded(before), max, MAX_LISTED_BYTES);
        let rows: Vec<RowReply> = self.link.call("list", None, arguments).await?;
        Ok(rows.into_iter().map(job_row).collect())
    }

    async fn active(&self, max: usize) -> Result<Vec<JobRow>, Fault> {
        let arguments = (max, MAX_LISTED_BYTES);
        let rows: Vec<RowReply> = self.link.call("active", None, arguments).await?;
        Ok(rows.into_iter().map(job_row).collect())
    }

    async fn read(
        &self,
        job: &JobKey,
        query: BlockQuery,
        max_bytes: usize,
    ) -> Result<Vec<Block>, Fault> {
        let (operation, kind, arguments) = match query {
            BlockQuery::Items(indexes) => {
                let ends = vec![indexes.start, indexes.end.saturating_sub(1)];
                ("items", BlockKind::Items, ends)
            }
            BlockQuery::Keys(kind, keys) => ("blocks", kind, [vec![kind as u64], keys].concat()),
        };
        let arguments = (max_bytes, arguments);
        let blocks: Vec<(u64, Value)> = self.link.call(operation, Some(job), arguments).await?;
        let block = |(key, value)| Block {
            kind,
            key,
            value: bytes(value),
        };
        Ok(blocks.into_iter().map(block).collect())
    }

    async fn write(&self, write: Write) -> Result<Written, Fault> {
        let is_large = write.added_bytes() > LARGE_WRITE_BYTES;
        let _only_one = OptionFuture::from(is_large.then(|| self.large_write.lock())).await;
        let definition = (write.create.as_ref()).map_or(("", &[][..]), |it| (&it.owner, &it.value));
        let schedule = match write.schedule {
            Schedule::Changed => ("changed", 0),
            Schedule::Running => ("running", 0),
            Schedule::Queued => ("queued", 0),
            Schedule::IdleSince(since) => ("idle", since.as_millis() as u64),
        };
        let max_bytes = write.max_total_bytes.map(|max| max.to_string());
        let blocks = write.blocks.iter();
        let blocks: Vec<_> = (blocks.map(|it| (it.kind as u64, it.key, &it.value[..]))).collect();
        let arguments = (
            (&write.job.id, padded(write.job.number), definition),
            (optional(&write.expected), optional(&write.new)),
            (schedule, write.added_bytes(), max_bytes.unwrap_or_default()),
            blocks,
        );
        let (outcome, state): (String, StateReply) =
            self.link.call("write", Some(&write.job), arguments).await?;
        Ok(match outcome.as_str() {
            "done" => Written::Done(row_state(state)),
            "conflict" => Written::Conflict(row_state(state)),
            "full" => Written::Full,
            _ => Written::KeyMismatch,
        })
    }

    async fn delete(&self, job: &JobKey, expected: Parts<Option<Bytes>>) -> Result<bool, Fault> {
        let arguments = (&job.id, padded(job.number), optional(&expected));
        let (is_deleted,) = self.link.call("delete", Some(job), arguments).await?;
        Ok(is_deleted)
    }

    async fn poll(&self, poll: Poll) -> Result<Polled, Fault> {
        let arguments = (
            poll.idle_before.as_millis() as u64,
            (poll.max_due, poll.max_queued),
            (poll.with_running, poll.takes_over),
        );
        let (due, queued, changed, running, next): (Ids, Ids, Ids, Ids, Option<u64>) =
            self.link.call("poll", None, arguments).await?;
        Ok(Polled {
            due,
            queued,
            changed,
            running,
            next_idle_since: next.map(Duration::from_millis),
        })
    }

    async fn usage(&self) -> Result<Usage, Fault> {
        let no_arguments = None::<u64>;
        let (jobs, running, queued, bytes) = self.link.call("usage", None, no_arguments).await?;
        Ok(Usage {
            jobs,
            running,
            queued,
            bytes,
        })
    }

    /// If this fails, the other servers wait for the lease to expire.
    async fn close(&self) {
        _ = self.link.call::<()>("close", None, None::<u64>).await;
    }
}

/// The script sorts numbers as text.
fn padded(number: u64) -> String {
    format!("{number:020}")
}

fn optional(parts: &Parts<Option<Bytes>>) -> Vec<&[u8]> {
    (parts.each().map(|part| part.as_deref().unwrap_or_default())).into()
}

fn bytes(value: Value) -> Bytes {
    value.unwrap_or_default().into()
}

fn row_state(reply: StateReply) -> RowState {
    let mut values = reply.into_iter().map(bytes);
    let [input, control, progress, place] =
        std::array::from_fn(|_| values.next().unwrap_or_default());
    RowState {
        parts: Parts {
            input,
            control,
            progress,
        },
        runs_here: (!place.is_empty()).then(|| place == "here"),
    }
}

fn job_row((id, number, owner, definition, state): RowReply) -> JobRow {
    JobRow {
        key: JobKey { id, number },
        definition: Definition {
            owner: owner.unwrap_or_default(),
            value: bytes(definition),
        },
        state: row_state(state),
    }
}
