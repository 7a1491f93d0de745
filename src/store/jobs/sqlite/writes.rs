//! The statements that change a job. A change that is refused has written nothing, so any number of
//! them can share a transaction.

use std::time::Duration;

use bytes::Bytes;
use rusqlite::{Connection, OptionalExtension, Params, Result, params};

use super::reads::{IDLE, QUEUED, RUNNING, number, row_state};
use crate::store::jobs::storage::{Definition, JobKey, Parts, RowState, Schedule, Write, Written};

pub enum Change {
    /// A write, and the time at which it was made.
    Write(Box<Write>, Duration),
    Delete(JobKey, Parts<Option<Bytes>>),
}

impl Change {
    pub fn bytes(&self) -> u64 {
        match self {
            Self::Write(write, _) => write.added_bytes(),
            Self::Delete(..) => 0,
        }
    }

    pub fn apply(&self, connection: &Connection) -> Result<Written> {
        match self {
            Self::Write(write, now) => apply_write(connection, write, *now),
            Self::Delete(job, expected) => match state_of(connection, job)? {
                None => Ok(Written::KeyMismatch),
                Some(state) if !state.parts.has(expected) => Ok(Written::Conflict(state)),
                Some(state) => delete(connection, job.number as i64).map(|()| Written::Done(state)),
            },
        }
    }
}

fn apply_write(connection: &Connection, write: &Write, now: Duration) -> Result<Written> {
    let (job, added_bytes) = (write.job.number as i64, write.added_bytes());
    let mut state = match (&write.create, state_of(connection, &write.job)?) {
        (Some(_), None) if !is_taken(connection, &write.job)? => RowState::default(),
        (None, Some(state)) if state.parts.has(&write.expected) => state,
        (None, Some(state)) => return Ok(Written::Conflict(state)),
        _ => return Ok(Written::KeyMismatch),
    };
    if let Some(max) = write.max_total_bytes
        && number(connection, "SELECT bytes FROM totals", [])? + added_bytes > max
    {
        return Ok(Written::Full);
    }

    if let Some(definition) = &write.create {
        create(connection, &write.job, definition)?;
    }
    for block in &write.blocks {
        let values = params![job, block.kind as i64, block.key as i64, &block.value[..]];
        let statement = "INSERT INTO blocks VALUES (?, ?, ?, ?) \
                         ON CONFLICT DO UPDATE SET value = excluded.value";
        execute(connection, statement, values)?;
    }
    if added_bytes > 0 {
        let statement = "UPDATE totals SET bytes = bytes + ?";
        execute(connection, statement, [added_bytes as i64])?;
    }

    let (column, since) = match write.schedule {
        Schedule::Changed if state.runs_here.is_none() => (IDLE, Duration::ZERO),
        Schedule::Changed | Schedule::Running => (RUNNING, Duration::ZERO),
        Schedule::Queued => (QUEUED, now),
        Schedule::IdleSince(since) => (IDLE, since),
    };
    state.runs_here = (column == RUNNING).then_some(true);
    let (old, new) = (state.parts, write.new.clone());
    state.parts = Parts {
        input: new.input.unwrap_or(old.input),
        control: new.control.unwrap_or(old.control),
        progress: new.progress.unwrap_or(old.progress),
    };
    let [input, control, progress] = state.parts.each().map(|part| &part[..]);
    let (since, added_bytes) = (since.as_millis() as i64, added_bytes as i64);
    execute(
        connection,
        "UPDATE jobs SET state = ?, since = ?, bytes = bytes + ?, input = ?, control = ?, \
         progress = ? WHERE number = ?",
        params![column, since, added_bytes, input, control, progress, job],
    )?;
    Ok(Written::Done(state))
}

fn state_of(connection: &Connection, job: &JobKey) -> Result<Option<RowState>> {
    let query = "SELECT state, input, control, progress FROM jobs WHERE number = ? AND id = ?";
    let mut statement = connection.prepare_cached(query)?;
    (statement.query_one(params![job.number as i64, job.id], row_state)).optional()
}

fn is_taken(connection: &Connection, job: &JobKey) -> Result<bool> {
    let query = "SELECT 1 FROM jobs WHERE number = ?1 OR id = ?2 \
                 UNION ALL SELECT 1 FROM deleted WHERE job = ?1";
    (connection.prepare_cached(query)?).exists(params![job.number as i64, job.id])
}

fn create(connection: &Connection, job: &JobKey, definition: &Definition) -> Result<()> {
    let statement = "INSERT INTO jobs VALUES (?, ?, ?, 0, 0, 0, x'', x'', x'')";
    let number = job.number as i64;
    execute(
        connection,
        statement,
        params![number, job.id, definition.owner],
    )?;
    let statement = "INSERT INTO blocks VALUES (?, 0, 0, ?)";
    execute(
        connection,
        statement,
        params![number, &definition.value[..]],
    )?;
    execute(connection, "UPDATE totals SET jobs = jobs + 1", [])
}

/// The job's blocks are left to `cleanup.rs`, because there can be gigabytes of them.
fn delete(connection: &Connection, job: i64) -> Result<()> {
    [
        "UPDATE totals SET jobs = jobs - 1, bytes = bytes - (SELECT bytes FROM jobs WHERE number = ?)",
        "DELETE FROM jobs WHERE number = ?",
        "INSERT INTO deleted VALUES (?)",
    ]
    .into_iter()
    .try_for_each(|statement| execute(connection, statement, [job]))
}

fn execute(connection: &Connection, statement: &str, values: impl Params) -> Result<()> {
    connection.prepare_cached(statement)?.execute(values)?;
    Ok(())
}
