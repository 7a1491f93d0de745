//! The flags of `map`, `run` and `submit` that configure the job.

use std::{num::NonZeroU32, time::Duration};

use clap::builder::NonEmptyStringValueParser;

use crate::{
    bucket::parse_duration,
    cli::{
        key_flags::{KeyFlag, LimitFlag},
        limit_flags::LimitFlags,
    },
    client::{Job, LimitSpec, Payload, Retry},
};

#[derive(clap::Args)]
#[command(next_help_heading = "Job")]
pub struct JobFlags {
    /// The maximum number of concurrent attempts [default: as many as the workers have slots]
    #[arg(long, value_name = "N")]
    concurrency: Option<u32>,
    #[command(flatten)]
    pub limit: LimitFlags,
    /// Take tokens (1 unless given) from this shared key for every attempt. May be repeated. With
    /// --csv or --json, fields can give the key and the tokens: 'host/{.host}', 'llm/tokens={.cost}'
    #[arg(long = "key", value_name = "KEY[=TOKENS]")]
    pub keys: Vec<KeyFlag>,
    /// The limit of one --key, or of those that match a pattern with *, in place of --rate. May be
    /// repeated
    #[arg(long = "limit", value_name = "KEY=SPEC")]
    pub limits: Vec<LimitFlag>,
    /// The maximum number of attempts per item, including the first [default: 1, or 3 with
    /// --backoff or --retry-on]
    #[arg(long, value_name = "N")]
    attempts: Option<NonZeroU32>,
    /// The delay before the first retry. It doubles for each further retry [default: 1s]
    #[arg(long, value_name = "D", value_parser = parse_duration)]
    backoff: Option<Duration>,
    /// Retry only errors of these types, such as exit:7,timeout [default: all]
    #[arg(long, value_name = "TYPES", value_delimiter = ',')]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    retry_on: Vec<String>,
    /// How many times an item runs again after a throttle [default: 10]
    #[arg(long, value_name = "N")]
    max_throttles: Option<u32>,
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
    pub name: Option<String>,
}

impl JobFlags {
    /// `limits` are those of `self.limit`, which the caller checks before it touches any file.
    /// The keys are left to the caller too, as some depend on the items.
    pub fn apply(self, mut job: Job<Payload>, limits: Option<LimitSpec>) -> Job<Payload> {
        if self.attempts.is_some() || self.backoff.is_some() || !self.retry_on.is_empty() {
            let retry = self.attempts.map(u32::from).map(Retry::attempts);
            let retry = set(retry.unwrap_or_default(), self.backoff, Retry::backoff);
            job = job.retry(retry.on(error_types(self.retry_on)));
        }
        job = set(job, self.max_throttles, Job::max_throttles);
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

/// Adds the types that users mean by a bare exit code, and by the kind in a timed-out result.
fn error_types(typed: Vec<String>) -> impl Iterator<Item = String> {
    typed.into_iter().flat_map(|name| {
        let meant = match name.trim() {
            "timed_out" => Some("timeout".into()),
            name => name.parse::<u8>().ok().map(|code| format!("exit:{code}")),
        };
        meant.into_iter().chain([name.trim().into()])
    })
}
