//! Decides what a job needs, and does it, until the job no longer concerns this server.

use std::time::Duration;

use super::{job_run::JobRun, runners::Registration, saver::wait_to_retry};
use crate::{
    fault::{Fault, Reason},
    server::{
        stored_jobs::{
            format::{Progress, encode},
            job::Job,
            owner::Owner,
        },
        validate,
    },
    store::jobs::{Schedule, Write, Written},
};

pub async fn handle_job(task: Registration) {
    loop {
        match step(&task).await {
            Ok(Step::Finished) => return,
            Ok(Step::Changed) => {}
            // The next server still finds the job, at the latest when the lease expires.
            Err(_) if task.runners().engine().check_open().is_err() => return,
            Err(_) => wait_to_retry(&task).await,
        }
    }
}

enum Step {
    Finished,
    /// The job must be looked at again, as it must after it has run.
    Changed,
}

async fn step(task: &Registration) -> Result<Step, Fault> {
    let store = task.runners().store();
    let row = store.row(task.id()).await?;
    let Some(row) = row.filter(|row| row.state.runs_here != Some(false)) else {
        return Ok(Step::Finished);
    };
    let (key, expected, now) = (row.key.clone(), row.state.parts.unchanged(), store.now());
    let schedule = match Job::decode(row) {
        Err(fault) => {
            tracing::error!(job = key.id, "{fault}");
            Schedule::IdleSince(now)
        }
        Ok(job) if !job.has_work(now) => {
            let since = job.idle_since(now);
            // A job that has timed out counts as stopped only once no server runs it.
            if job.stored.runs_here.is_none() && since + store.retention() <= now {
                if store.delete(&key, expected).await? {
                    tracing::info!(job = key.id, "stored job expired");
                }
                return Ok(Step::Changed);
            }
            Schedule::IdleSince(since)
        }
        // Another server can take the job over immediately.
        Ok(_) if task.runners().engine().check_open().is_err() => {
            Schedule::IdleSince(Duration::ZERO)
        }
        Ok(job) => match task.runners().reserve_capacity() {
            Some(_capacity) => return run(task, job).await,
            None => Schedule::Queued,
        },
    };
    let write = Write {
        expected,
        ..Write::new(&key, schedule)
    };
    Ok(match store.write(write).await? {
        Written::Done(_) => Step::Finished,
        _ => Step::Changed,
    })
}

/// Runs the job, or stops it if it may not run.
async fn run(task: &Registration, job: Job) -> Result<Step, Fault> {
    let runners = task.runners();
    let opened = validate::stored_job_spec(task.id(), job.spec.clone()).and_then(|spec| {
        Owner::authorize(runners.access(), &job.owner, &spec)?;
        runners.engine().open_job(spec)
    });
    match opened {
        Ok(handle) => JobRun::new(task, job, handle).run().await,
        Err(fault) if fault.reason == Reason::ShuttingDown => {}
        Err(fault) => stop(task, job, fault).await?,
    }
    Ok(Step::Changed)
}

async fn stop(task: &Registration, job: Job, cause: Fault) -> Result<(), Fault> {
    let store = task.runners().store();
    let mut write = Write::new(&job.key, Schedule::Changed);
    write.expected = job.stored.parts.unchanged();
    write.new.progress = Some(encode(&Progress {
        write_id: fastrand::u64(..),
        stop_reason: cause.reason.as_str().into(),
        changed_at: store.now_micros(),
        ..job.progress
    }));
    if let Written::Done(_) = store.write(write).await? {
        tracing::warn!(job = task.id(), "stored job stopped, because {cause}");
    }
    Ok(())
}
