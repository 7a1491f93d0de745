//! Shows one stored job, with its progress and settings.

use std::time::{Duration, SystemTime};

use super::listing;
use crate::{
    bucket::Rate,
    cli::{escape::printable_json, exit::Failure, stdio::print_line, table::Table},
    client::Client,
    proto::{
        Claim, GetJobRequest, JobSpec, Limit, StoredJob, stored_jobs_client::StoredJobsClient,
    },
    wire::{duration, json},
};

/// It uses the generated client, as the Rust client's status lacks the job's spec.
pub async fn print(client: &Client, id: String, as_json: bool) -> Result<(), Failure> {
    let mut stub = StoredJobsClient::new(client.channel());
    let response = stub.get_job(GetJobRequest { id }).await;
    let response = response.map_err(|status| client.error(status))?;
    let job = response.into_inner().job.unwrap_or_default();
    if as_json {
        return print_line(printable_json(&json::encode(&job)));
    }
    let settings = job.spec.as_ref().map(settings).unwrap_or_default();
    let rows = (status(job).into_iter().chain(settings))
        .filter_map(|(label, value)| Some([label.into(), value?]));
    let lines = Table::without_heading([0, 0]).lines(rows);
    lines.into_iter().try_for_each(print_line)
}

/// A label, and its value unless the line is left out.
type Line = (&'static str, Option<String>);

fn status(job: StoredJob) -> Vec<Line> {
    let progress = job.progress.clone().unwrap_or_default();
    let [
        id,
        name,
        handler,
        state,
        done,
        failed,
        age,
        expires_in,
        waits_for,
    ] = listing::row(job, SystemTime::now()).map(Some);
    vec![
        ("id", id),
        ("name", name),
        ("handler", handler),
        ("state", state),
        ("done", done),
        ("failed", failed),
        ("running", Some(progress.running.to_string())),
        ("retries", Some(progress.retries.to_string())),
        ("waits for", waits_for),
        ("other handlers", list(&progress.other_handlers)),
        ("age", age),
        ("expires in", expires_in),
    ]
}

/// Returns the settings that are not defaults, named as the flags of `submit` are.
fn settings(spec: &JobSpec) -> Vec<Line> {
    let mut lines = vec![("rate", limit(spec.rate_limit, &spec.rate_limit_spec))];
    lines.extend(spec.claims.iter().map(|it| ("key", Some(claim(it)))));
    if let Some(retry) = &spec.retry {
        lines.extend([
            ("attempts", unless_zero(retry.attempts).or(Some("3".into()))),
            ("backoff", time(retry.backoff)),
            ("retry on", list(&retry.on)),
        ]);
    }
    lines.extend([
        ("concurrency", unless_zero(spec.concurrency)),
        ("task timeout", time(spec.task_timeout)),
        ("timeout", time(spec.timeout)),
        ("max errors", unless_zero(spec.max_errors)),
        ("max throttles", spec.max_throttles.map(|it| it.to_string())),
        ("priority", unless_zero(spec.priority)),
        ("window", unless_zero(spec.window)),
        ("worker wait", time(spec.worker_wait)),
    ]);
    lines
}

fn claim(claim: &Claim) -> String {
    let tokens = claim.tokens.map(|tokens| format!("={tokens}"));
    let limit = limit(claim.limit, &claim.limit_spec).map(|limit| format!(" ({limit})"));
    claim.key.clone() + &tokens.unwrap_or_default() + &limit.unwrap_or_default()
}

fn limit(limit: Option<Limit>, spec: &str) -> Option<String> {
    let Some(limit) = limit else {
        return (!spec.is_empty()).then(|| spec.into());
    };
    let rate = Rate {
        tokens: limit.rate,
        per: (limit.per.and_then(duration::decode)).unwrap_or(Duration::from_secs(1)),
    };
    let burst = limit.capacity.map(|capacity| format!(" burst {capacity}"));
    Some(format!("{rate}{}", burst.unwrap_or_default()))
}

fn time(encoded: Option<prost_types::Duration>) -> Option<String> {
    Some(humantime::format_duration(duration::decode(encoded?)?).to_string())
}

fn unless_zero(number: impl Into<i64>) -> Option<String> {
    let number = number.into();
    (number != 0).then(|| number.to_string())
}

fn list(names: &[String]) -> Option<String> {
    (!names.is_empty()).then(|| names.join(", "))
}
