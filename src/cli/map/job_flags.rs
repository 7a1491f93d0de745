//! The flags of `paceline map` that configure the job.

use std::{num::NonZeroU32, time::Duration};

use crate::{
    bucket::parse_duration,
    cli::limit_flags::LimitFlags,
    client::{Claim, Job, LimitSpec, Payload, Retry},
};

#[derive(clap::Args)]
#[command(next_help_heading = "Job")]
pub struct JobFlags {
    /// The maximum number of concurrent attempts [default: as many as the workers have slots]
    #[arg(long, value_name = "N")]
    concurrency: Option<u32>,
    #[command(flatten)]
    pub limit: LimitFlags,
    /// Take tokens (1 unless given) from this shared bucket for every attempt. May be repeated
    #[arg(long, value_name = "KEY[=TOKENS]", value_parser = parse_claim)]
    key: Vec<Claim>,
    /// The maximum number of attempts per item, including the first [default: 1, or 3 with
    /// --backoff]
    #[arg(long, value_name = "N")]
    attempts: Option<NonZeroU32>,
    /// The delay before the first retry. It doubles for each further retry [default: 1s]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    backoff: Option<Duration>,
    /// The time limit for one attempt
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    task_timeout: Option<Duration>,
    /// The time limit for the whole job
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// Write results in input order, not as they finish
    #[arg(long)]
    ordered: bool,
    /// End the job once this many items have failed
    #[arg(long, value_name = "N")]
    max_errors: Option<u32>,
    /// Go ahead of jobs and waiters with a lower priority [default: 0]
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    priority: Option<i32>,
    /// The maximum number of items sent and not yet answered [default: 4096]
    #[arg(long, value_name = "N")]
    window: Option<u32>,
    /// How long to wait for a worker that serves the handler [default: 30s]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    worker_wait: Option<Duration>,
    /// How long to keep reconnecting if the connection is lost during the job [default: 60s]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    reconnect_for: Option<Duration>,
    /// A label for logs and the status page
    #[arg(long)]
    name: Option<String>,
}

impl JobFlags {
    /// `limits` are those of `self.limit`, which the caller checks before it touches any file.
    pub fn apply(self, mut job: Job<Payload>, limits: Option<LimitSpec>) -> Job<Payload> {
        for claim in self.key {
            job = job.claim(set(claim, limits.clone(), Claim::limit_spec));
        }
        if self.attempts.is_some() || self.backoff.is_some() {
            let retry = self.attempts.map(u32::from).map(Retry::attempts);
            job = job.retry(set(retry.unwrap_or_default(), self.backoff, Retry::backoff));
        }
        job = set(job, limits, Job::rate_spec);
        job = set(job, self.concurrency, Job::concurrency);
        job = set(job, self.task_timeout, Job::task_timeout);
        job = set(job, self.timeout, Job::timeout);
        job = set(job, self.max_errors, Job::max_errors);
        job = set(job, self.priority, Job::priority);
        job = set(job, self.window, Job::window);
        job = set(job, self.worker_wait, Job::worker_wait);
        job = set(job, self.reconnect_for, Job::reconnect_for);
        set(job, self.name, Job::name).ordered(self.ordered)
    }
}

fn set<B, T>(builder: B, value: Option<T>, setter: fn(B, T) -> B) -> B {
    match value {
        Some(value) => setter(builder, value),
        None => builder,
    }
}

/// Parses `KEY[=TOKENS]`. A key may contain `=`, so only a number after the last `=` is read as
/// the number of tokens.
fn parse_claim(text: &str) -> Result<Claim, &'static str> {
    let is_number = |tokens: &str| {
        tokens
            .chars()
            .all(|c| c.is_ascii_digit() || "_.-".contains(c))
    };
    match text.rsplit_once('=') {
        Some((key, tokens)) if is_number(tokens) => {
            let tokens = tokens.replace('_', "").parse();
            let hint = "put a whole number of tokens after the last =, or end the key with =1";
            Ok(Claim::new(key).tokens(tokens.map_err(|_| hint)?))
        }
        _ => Ok(Claim::new(text)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_may_have_an_equals_sign() {
        assert_eq!(parse_claim("a=1_000"), Ok(Claim::new("a").tokens(1000)));
        assert_eq!(parse_claim("user=ann"), Ok(Claim::new("user=ann")));
        assert_eq!(parse_claim("user=7=1"), Ok(Claim::new("user=7").tokens(1)));
        for text in ["a=", "a=-1", "a=0.5"] {
            assert!(parse_claim(text).is_err(), "{text}");
        }
    }
}
