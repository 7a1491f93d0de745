//! The errors with which a job ends early.

use super::other_handlers;
use crate::{
    dispatch::spec::JobSpec,
    fault::{Fault, Quoted, Reason},
};

pub fn timed_out(spec: &JobSpec) -> Fault {
    let timeout = humantime::format_duration(spec.timeout.unwrap_or_default());
    let message = format!(
        "the job passed its timeout of {timeout}: raise it, or send the aborted items again"
    );
    Fault::new(Reason::JobTimeout, message)
}

pub fn too_many_errors(failed: u64) -> Fault {
    let message =
        format!("{failed} items failed, which is the job's max_errors: see their results");
    Fault::new(Reason::TooManyErrors, message)
}

/// The message lists the handlers that do have workers, so that a mistyped name is easy to spot.
pub fn no_worker<'a>(spec: &JobSpec, others: impl Iterator<Item = &'a str>) -> Fault {
    let message = format!(
        "no worker had the handler {} for {}: start one, or check the name (handlers with workers: {})",
        Quoted(&spec.handler),
        humantime::format_duration(spec.worker_wait),
        other_handlers::as_text(others),
    );
    Fault::new(Reason::NoWorker, message)
}
