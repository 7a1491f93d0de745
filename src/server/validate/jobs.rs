//! Validates jobs and their items, and fills in the defaults that the proto documents.

use std::{sync::Arc, time::Duration};

use super::{
    buckets::{claims, limit},
    fields::{at_most, duration, label, list, name, pairing, payload, timeout, truncate},
};
use crate::{
    dispatch::{Item, JobSpec, ReceivedItem, Retry},
    engine::new_id,
    fault::Fault,
    limiter::Claim,
    proto,
    wire::sizes::{DEFAULT_WINDOW, MAX_JOB_ID_BYTES, MAX_NAME_BYTES, MAX_WINDOW},
};

const DEFAULT_WORKER_WAIT: Duration = Duration::from_secs(30);
const DEFAULT_MAX_WORKER_LOSSES: u32 = 3;
const DEFAULT_MAX_THROTTLES: u32 = 10;

pub fn job_spec(job: proto::JobSpec) -> Result<JobSpec, Fault> {
    name("handler", &job.handler)?;
    label("name", &job.name)?;
    at_most("window", job.window as usize, MAX_WINDOW as usize, "items")?;
    let no_retries = || {
        Ok(Retry {
            attempts: 1,
            ..Retry::default()
        })
    };
    Ok(JobSpec {
        id: new_id("job"),
        name: job.name,
        handler: job.handler,
        is_stored: false,
        pairing: pairing(&job.pairing_token)?,
        concurrency: nonzero(job.concurrency).map(|max| max as usize),
        rate_limit: limit("rate_limit", job.rate_limit, &job.rate_limit_spec)?,
        claims: claims(job.claims)?.into_distinct().collect(),
        retry: job
            .retry
            .map_or_else(no_retries, retry)
            .map_err(|fault| fault.within("retry"))?,
        task_timeout: timeout("task_timeout", job.task_timeout)?,
        timeout: timeout("timeout", job.timeout)?,
        ordered: job.ordered,
        window: nonzero(job.window).unwrap_or(DEFAULT_WINDOW) as usize,
        max_errors: nonzero(job.max_errors).map(u64::from),
        priority: job.priority,
        worker_wait: duration("worker_wait", job.worker_wait)?.unwrap_or(DEFAULT_WORKER_WAIT),
        max_worker_losses: job.max_worker_losses.unwrap_or(DEFAULT_MAX_WORKER_LOSSES),
        max_throttles: job.max_throttles.unwrap_or(DEFAULT_MAX_THROTTLES),
    })
}

/// The server that runs a stored job applies its `timeout` and `max_errors`, which span restarts.
pub fn stored_job_spec(id: &str, job: proto::JobSpec) -> Result<JobSpec, Fault> {
    if !job.pairing_token.is_empty() {
        return Err(Fault::invalid(
            "job.pairing_token is set, but a stored job cannot be private: leave it out, or use MapJobs",
        ));
    }
    let waits_for_ever = job.worker_wait.is_none();
    let spec = job_spec(job).map_err(|fault| fault.within("job"))?;
    Ok(JobSpec {
        id: id.into(),
        is_stored: true,
        timeout: None,
        max_errors: None,
        ordered: false,
        worker_wait: if waits_for_ever {
            Duration::MAX
        } else {
            spec.worker_wait
        },
        ..spec
    })
}

pub fn job_id(id: &str) -> Result<(), Fault> {
    match id {
        "" => Err(Fault::invalid("id is empty: send the stored job's id")),
        id => at_most("id", id.len(), MAX_JOB_ID_BYTES, "bytes"),
    }
}

fn retry(policy: proto::RetryPolicy) -> Result<Retry, Fault> {
    list("on", &policy.on, label)?;
    let default = Retry::default();
    Ok(Retry {
        attempts: nonzero(policy.attempts).unwrap_or(default.attempts),
        backoff: duration("backoff", policy.backoff)?.unwrap_or(default.backoff),
        max_delay: duration("max_delay", policy.max_delay)?.unwrap_or(default.max_delay),
        jitter: policy.jitter.unwrap_or(default.jitter),
        on: policy.on,
    })
}

/// An invalid item keeps only its id and its fault, which are sent back as its result.
pub fn item(item: proto::Item) -> ReceivedItem {
    let check = || {
        label("id", &item.id)?;
        item.payload
            .iter()
            .try_for_each(|raw| payload("payload", raw))?;
        let has_claims = !item.claims.is_empty();
        has_claims
            .then(|| Ok(claims(item.claims)?.into_distinct().collect()))
            .transpose()
    };
    match check() {
        Ok(claims) => ReceivedItem {
            item: Arc::new(Item {
                id: item.id,
                payload: item.payload,
                claims,
            }),
            fault: None,
        },
        Err(fault) => {
            let item = Item {
                id: truncate(item.id, MAX_NAME_BYTES),
                payload: None,
                claims: None,
            };
            ReceivedItem {
                item: Arc::new(item),
                fault: Some(Box::new(fault)),
            }
        }
    }
}

/// Like [`item`], and also fails an item whose claims `check` rejects.
pub fn permitted_item(
    raw: proto::Item,
    check: impl Fn(&[Claim]) -> Result<(), Fault>,
) -> ReceivedItem {
    let mut received = item(raw);
    if let Err(fault) = check(received.item.claims()) {
        received.fault = Some(Box::new(fault));
    }
    received
}

fn nonzero(number: u32) -> Option<u32> {
    (number > 0).then_some(number)
}
