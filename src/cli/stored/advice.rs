//! Says why a stored job is unfinished, and which command continues it.

use crate::{
    Reason,
    cli::exit::{CALL_FAILED, Failure, REFUSED},
    client::JobStatus,
    fault::Quoted,
};

/// Returns the id for a suggested command, or `ID` if a shell or this program could misread it.
pub fn as_argument(id: &str) -> &str {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./:".contains(c);
    match id.chars().all(is_plain) && !id.starts_with('-') {
        true => id,
        false => "ID",
    }
}

pub fn items(count: u64) -> String {
    match count {
        1 => "1 item".into(),
        _ => format!("{count} items"),
    }
}

pub fn finished_items(job: &JobStatus) -> String {
    let finished = job.progress.succeeded + job.progress.failed;
    format!("{finished} of {} finished", items(job.received))
}

pub fn incomplete_input(job: &JobStatus) -> String {
    format!(
        "the input of the job {} is incomplete: if `paceline submit` was interrupted, run it again with --job {}",
        Quoted(&job.id),
        as_argument(&job.id)
    )
}

/// Stored items never change, so a corrected input would be refused.
pub fn delete_first(id: &str) -> String {
    format!(
        "to submit a corrected input under the same id, first run `paceline jobs delete {}`",
        as_argument(id)
    )
}

/// Describes a stopped job. The exit code is that of a `map` that ends for the same reason.
pub fn stopped(job: &JobStatus) -> Failure {
    let resume = format!("run `paceline jobs resume {}`", as_argument(&job.id));
    let why = match job.stop_reason {
        Some(Reason::JobCancelled) => format!("it was told to stop: to continue it, {resume}"),
        Some(Reason::TooManyErrors) => format!(
            "it reached --max-errors: to continue it, {resume}, with --retry-failed to run the failed items again"
        ),
        Some(Reason::JobTimeout) => format!("it reached --timeout: to continue it, {resume}"),
        Some(Reason::NoWorker) => format!(
            "no worker had the handler {} within --worker-wait: start one, and {resume}",
            Quoted(&job.handler)
        ),
        Some(Reason::NotPermitted | Reason::BadToken) => format!(
            "its client lost access: restore that in the server's configuration, and {resume}"
        ),
        Some(Reason::JobDamaged) => {
            "it is damaged: restore the job store from a backup, or submit a new job".into()
        }
        Some(Reason::NoLimit | Reason::KeyDenied | Reason::ExceedsCapacity) => format!(
            "the server's limits no longer allow its keys: correct the configuration, and {resume}"
        ),
        _ => format!("the server could not run it: see the server's log, and {resume}"),
    };
    let reason = job.stop_reason.map(|reason| format!(" ({reason})"));
    Failure {
        code: match job.stop_reason {
            Some(Reason::TooManyErrors) => REFUSED,
            _ => CALL_FAILED,
        },
        message: format!(
            "the job {} is stopped{} with {}, because {why}",
            Quoted(&job.id),
            reason.unwrap_or_default(),
            finished_items(job)
        ),
    }
}
