//! The queries that only read. SQLite's integers are signed, and every number here fits in one.

use std::time::Duration;

use bytes::Bytes;
use rusqlite::{Connection, OptionalExtension, Params, Result, Row, params};

use crate::store::jobs::storage::{
    Block, BlockKind, BlockQuery, Definition, JobKey, JobRow, MAX_LISTED_BYTES, Parts, Poll,
    Polled, RowState, Usage,
};

/// The values of the `state` column.
pub const IDLE: i64 = 0;
pub const QUEUED: i64 = 1;
pub const RUNNING: i64 = 2;

const SELECT_JOBS: &str = "SELECT state, input, control, progress, number, id, owner, \
     (SELECT value FROM blocks WHERE job = number AND kind = 0 AND key = 0) FROM jobs";

pub fn get(connection: &Connection, id: &str) -> Result<Option<JobRow>> {
    let mut statement = connection.prepare_cached(&format!("{SELECT_JOBS} WHERE id = ?"))?;
    statement.query_one([id], job_row).optional()
}

pub fn list(
    connection: &Connection,
    owner: Option<&str>,
    before: u64,
    max: usize,
) -> Result<Vec<JobRow>> {
    let filter = owner.map_or("?1 IS NULL", |_| "owner = ?1");
    let query = format!("{SELECT_JOBS} WHERE {filter} AND number < ?2 ORDER BY number DESC");
    let mut statement = connection.prepare_cached(&query)?;
    let before = i64::try_from(before).unwrap_or(i64::MAX);
    let jobs = statement.query_map(params![owner, before], job_row)?;
    take_listed(jobs.take(max))
}

pub fn active(connection: &Connection, max: usize) -> Result<Vec<JobRow>> {
    let query = format!("{SELECT_JOBS} WHERE state >= ? ORDER BY state DESC, since DESC");
    let mut statement = connection.prepare_cached(&query)?;
    take_listed(statement.query_map([QUEUED], job_row)?.take(max))
}

pub fn blocks(
    connection: &Connection,
    job: u64,
    query: BlockQuery,
    max_bytes: usize,
) -> Result<Vec<Block>> {
    let block = |kind, row: &Row<'_>| {
        Ok(Block {
            kind,
            key: row.get::<_, i64>(0)? as u64,
            value: bytes(row, 1)?,
        })
    };
    let (job, size) = (job as i64, |block: &Block| block.value.len());
    match query {
        BlockQuery::Items(indexes) => {
            // The last block is the first one whose key reaches the last index.
            let mut statement = connection.prepare_cached(
                "SELECT key, value FROM blocks WHERE job = ?1 AND kind = ?2 AND key >= ?3 AND key <= \
                 coalesce((SELECT min(key) FROM blocks WHERE job = ?1 AND kind = ?2 AND key >= ?4), ?4) \
                 ORDER BY key",
            )?;
            let (first, last) = (indexes.start as i64, indexes.end as i64 - 1);
            let values = [job, BlockKind::Items as i64, first, last];
            let blocks = statement.query_map(values, |row| block(BlockKind::Items, row))?;
            take_bytes(blocks, max_bytes, size)
        }
        BlockQuery::Keys(kind, keys) => {
            let mut statement = connection.prepare_cached(
                "SELECT key, value FROM blocks WHERE job = ? AND kind = ? AND key = ?",
            )?;
            let blocks = keys.into_iter().filter_map(|key| {
                let found =
                    statement.query_one([job, kind as i64, key as i64], |it| block(kind, it));
                found.optional().transpose()
            });
            take_bytes(blocks, max_bytes, size)
        }
    }
}

/// Only one server has the file, so every running job counts as this server's, even one that was
/// running when an earlier server was killed.
pub fn poll(connection: &Connection, poll: Poll) -> Result<Polled> {
    let ids = |state, until, max: usize| {
        let query = "SELECT id FROM jobs WHERE state = ? AND since <= ? ORDER BY since LIMIT ?";
        let values = [state, until, i64::try_from(max).unwrap_or(i64::MAX)];
        let mut statement = connection.prepare_cached(query)?;
        statement.query_map(values, |row| row.get(0))?.collect()
    };
    let idle_before = poll.idle_before.as_millis() as i64;
    let query = "SELECT min(since) FROM jobs WHERE state = ? AND since > ?";
    let next = (connection.prepare_cached(query)?)
        .query_one([IDLE, idle_before], |row| row.get::<_, Option<i64>>(0))?;
    let max_running = if poll.with_running { usize::MAX } else { 0 };
    let lists: [Result<Vec<String>>; 3] = [
        ids(IDLE, idle_before, poll.max_due),
        ids(QUEUED, i64::MAX, poll.max_queued),
        ids(RUNNING, i64::MAX, max_running),
    ];
    let [due, queued, running] = lists;
    Ok(Polled {
        due: due?,
        queued: queued?,
        changed: Vec::new(),
        running: running?,
        next_idle_since: next.map(|millis| Duration::from_millis(millis as u64)),
    })
}

pub fn usage(connection: &Connection) -> Result<Usage> {
    let count = |state| {
        number(
            connection,
            "SELECT count(*) FROM jobs WHERE state = ?",
            [state],
        )
    };
    Ok(Usage {
        jobs: number(connection, "SELECT jobs FROM totals", [])?,
        running: count(RUNNING)?,
        queued: count(QUEUED)?,
        bytes: number(connection, "SELECT bytes FROM totals", [])?,
    })
}

/// Runs a query whose result is one number.
pub fn number(connection: &Connection, query: &str, values: impl Params) -> Result<u64> {
    let mut statement = connection.prepare_cached(query)?;
    statement.query_one(values, |row| Ok(row.get::<_, i64>(0)? as u64))
}

/// Reads the columns `state, input, control, progress`, which must be the row's first.
pub fn row_state(row: &Row<'_>) -> Result<RowState> {
    Ok(RowState {
        runs_here: (row.get::<_, i64>(0)? == RUNNING).then_some(true),
        parts: Parts {
            input: bytes(row, 1)?,
            control: bytes(row, 2)?,
            progress: bytes(row, 3)?,
        },
    })
}

fn job_row(row: &Row<'_>) -> Result<JobRow> {
    Ok(JobRow {
        state: row_state(row)?,
        key: JobKey {
            number: row.get::<_, i64>(4)? as u64,
            id: row.get(5)?,
        },
        definition: Definition {
            owner: row.get(6)?,
            value: bytes(row, 7)?,
        },
    })
}

/// A missing value is returned as an empty one, which fails its checksum.
fn bytes(row: &Row<'_>, column: usize) -> Result<Bytes> {
    let value: Option<Vec<u8>> = row.get(column)?;
    Ok(value.unwrap_or_default().into())
}

fn take_listed(jobs: impl Iterator<Item = Result<JobRow>>) -> Result<Vec<JobRow>> {
    take_bytes(jobs, MAX_LISTED_BYTES, |job| job.definition.value.len())
}

/// Collects rows until they have `max_bytes` together, and reads none beyond that.
fn take_bytes<T>(
    mut rows: impl Iterator<Item = Result<T>>,
    max_bytes: usize,
    size: impl Fn(&T) -> usize,
) -> Result<Vec<T>> {
    let (mut taken, mut bytes) = (Vec::new(), 0);
    while bytes < max_bytes
        && let Some(row) = rows.next().transpose()?
    {
        bytes += size(&row);
        taken.push(row);
    }
    Ok(taken)
}
