//! Converts a job's options to the Rust client's.

use paceline::client::{Client, Job, Payload, Retry};
use pyo3::prelude::*;

use crate::claims::{Limit, duration, extract_claim};

/// The attributes of `JobSpec` in `_maps/spec.py`.
#[derive(FromPyObject)]
pub struct JobSpec<'py> {
    pub handler: String,
    pub name: String,
    window: u32,
    concurrency: u32,
    rate_limit: Option<Limit>,
    claims: Vec<Bound<'py, PyAny>>,
    /// The attempts, backoff, maximum delay, jitter and error types.
    retry: Option<(u32, f64, f64, bool, Vec<String>)>,
    task_timeout: Option<f64>,
    timeout: Option<f64>,
    ordered: bool,
    max_errors: u32,
    priority: i32,
    worker_wait: Option<f64>,
    max_worker_losses: Option<u32>,
    max_throttles: Option<u32>,
}

impl JobSpec<'_> {
    pub fn into_job(self, client: &Client) -> PyResult<Job<Payload>> {
        let mut job = client
            .job(self.handler)
            .name(self.name)
            .window(self.window)
            .concurrency(self.concurrency)
            .ordered(self.ordered)
            .max_errors(self.max_errors)
            .priority(self.priority);
        for claim in &self.claims {
            job = job.claim(extract_claim(claim)?);
        }
        if let Some(limit) = self.rate_limit {
            job = job.rate_spec(limit.parse()?);
        }
        if let Some((attempts, backoff, max_delay, jitter, on)) = self.retry {
            let retry = Retry::attempts(attempts).jitter(jitter).on(on);
            job = job.retry(
                retry
                    .backoff(duration(backoff))
                    .max_delay(duration(max_delay)),
            );
        }
        if let Some(timeout) = self.task_timeout {
            job = job.task_timeout(duration(timeout));
        }
        if let Some(timeout) = self.timeout {
            job = job.timeout(duration(timeout));
        }
        if let Some(wait) = self.worker_wait {
            job = job.worker_wait(duration(wait));
        }
        if let Some(losses) = self.max_worker_losses {
            job = job.max_worker_losses(losses);
        }
        if let Some(throttles) = self.max_throttles {
            job = job.max_throttles(throttles);
        }
        Ok(job)
    }
}
