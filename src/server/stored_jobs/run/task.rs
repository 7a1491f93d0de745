//! Decides what a job needs, and does it, until the job no longer concerns this server.

use std::time::Duration;

use super::{job_run::JobRun, runners::Registration, saver::wait_to_retry};
use crate::{
    fault::{Fault, Reason},
    server::stored_jobs::{
        format::{Progress, encode},
        job::Job,
        owner::Owner,
    },
    server::validate,
    store::jobs::{Schedule, Write, Written},
};

/// Returns true if it has run the job.
pub async fn handle_job(task: Registration) -> bool {
    let mut has_run = false;
    loop {
        match step(&task).await {
            Ok(Step::Finished) => return has_run,
            Ok(Step::Changed) => {}
            Ok(Step::Ran) => has_run = true,
            // The next server finds the job all the same, if only once the lease has expired.
            Err(_) if task.runners().engine().check_open().is_err() => return has_run,
            Err(_) => wait_to_retry(&task).await,
        }
    }
}

enum Step {
    Finished,
    /// The job must be looked at again, as it must after it has run.
    Changed,
    Ran,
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
        Ok(job) => match run(task, job).await? {
            Ok(step) => return Ok(step),
            Err(schedule) => schedule,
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

/// Runs the job or stops it. If it cannot run here for now, the inner error says when it should.
async fn run(task: &Registration, job: Job) -> Result<Result<Step, Schedule>, Fault> {
    let runners = task.runners();
    if runners.engine().check_open().is_err() {
        return Ok(Err(Schedule::IdleSince(Duration::ZERO)));
    }
    let Some(_capacity) = runners.reserve_capacity() else {
        return Ok(Err(Schedule::Queued));
    };
    let open = || {
        let spec = validate::stored_job_spec(task.id(), job.spec.clone())?;
        let permit = Owner::authorize(runners.access(), &job.owner, &spec)?.reserve_job()?;
        Ok::<_, Fault>((runners.engine().open_job(spec)?, permit))
    };
    match open() {
        Ok((handle, _permit)) => {
            JobRun::new(task, job, handle).run().await;
            Ok(Ok(Step::Ran))
        }
        Err(fault) if fault.reason == Reason::ServerFull => Ok(Err(Schedule::Queued)),
        Err(fault) if fault.reason == Reason::ShuttingDown => Ok(Ok(Step::Changed)),
        Err(fault) => stop(task, job, fault).await.map(|()| Ok(Step::Changed)),
    }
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
