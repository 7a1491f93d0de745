//! Formats the server's status as text.

use std::slice;

use super::job_store_text;
use crate::{
    bucket::Rate,
    cli::{
        cells::{done_of_total, or_dash, short_duration, wait_reason},
        escape::printable,
        table::{
            Column::{Number, Text},
            Table,
        },
    },
    proto::{
        BucketState, BusyBucket, ClaimCounts, GetStatusResponse, JobInfo, LimitKind, ServerInfo,
        StoredJob, WorkerInfo,
    },
    wire::{duration, headers::is_concurrent},
};

/// The claim rates are averaged over this many seconds.
const RECENT_SECONDS: usize = 10;
const MAX_HANDLERS_SHOWN: usize = 8;

pub fn status(status: &GetStatusResponse) -> String {
    let server = status.server.clone().unwrap_or_default();
    let mut sections = vec![
        summary(&server, &status.history),
        section("Busiest keys, last 30 to 60 s", busiest(&status.busiest)),
        section("Jobs", jobs(&status.jobs, &status.stored_jobs)),
    ];
    let store = status.job_store.as_ref();
    sections.extend(store.map(|store| job_store_text::section(store, &status.stored_jobs)));
    sections.push(section("Workers", workers(&status.workers)));
    sections.join("\n\n")
}

pub fn bucket_table() -> Table<4> {
    Table::new([Text("KEY"), Text("RATE"), Text("FULL IN"), Text("BALANCE")])
}

pub fn bucket_row(bucket: &BucketState) -> [String; 4] {
    let each = parts(bucket).iter().map(|part| part.full_after);
    let full_in = short_duration(
        each.max_by_key(|it| it.and_then(duration::decode))
            .flatten(),
    );
    [bucket.key.clone(), rate(bucket), full_in, balance(bucket)]
}

/// Returns what is left of each limit, in the order in which the limits are shown.
pub fn balance(bucket: &BucketState) -> String {
    let of_part = |part: &BucketState| {
        let (left, capacity) = (part.remaining().floor(), part.limit?.capacity());
        let unit = if is_concurrent(part) {
            " slots free"
        } else {
            ""
        };
        Some(format!("{left} of {capacity}{unit}"))
    };
    let Some(tokens) = join_parts(bucket, of_part) else {
        return "-".into();
    };
    match bucket.paused_for {
        Some(_) => format!("{tokens}, paused for {}", short_duration(bucket.paused_for)),
        None => tokens,
    }
}

fn summary(server: &ServerInfo, history: &[ClaimCounts]) -> String {
    let recent = &history[history.len().saturating_sub(RECENT_SECONDS)..];
    let mean = |count: fn(&ClaimCounts) -> u64| {
        recent.iter().map(count).sum::<u64>() as f64 / recent.len().max(1) as f64
    };
    let (granted, refused) = (mean(|counts| counts.granted), mean(|counts| counts.refused));
    let ServerInfo {
        id,
        version,
        store,
        waiters,
        peers,
        ..
    } = server;
    let contents = match server.buckets {
        _ if !server.store_up() => "DOWN, so balances are unknown".into(),
        Some(buckets) => match server.leases() {
            0 => format!("buckets: {buckets}"),
            leases => format!("buckets: {buckets}, leases: {leases}"),
        },
        None => {
            format!(
                "other servers: {peers}; what is in Redis is shared, the rest is for this server only"
            )
        }
    };
    let lines = [
        format!(
            "Server  {id}, version {version}, up {}",
            short_duration(server.uptime)
        ),
        format!("Store   {store}, {contents}"),
        format!("Claims  {granted:.1}/s granted, {refused:.1}/s refused, {waiters} waiting"),
    ];
    lines.map(|line| printable(&line)).join("\n")
}

fn section(title: &str, lines: Vec<String>) -> String {
    match lines.is_empty() {
        true => format!("{title}: none"),
        false => format!("{title}:\n{}", lines.join("\n")),
    }
}

fn busiest(keys: &[BusyBucket]) -> Vec<String> {
    let mut table = Table::new([
        Text("KEY"),
        Number("GRANTED"),
        Number("REFUSED"),
        Number("WAITING"),
        Text("RATE"),
        Text("BALANCE"),
    ]);
    table.lines(keys.iter().map(|busy| {
        let bucket = busy.bucket.clone().unwrap_or_default();
        let recent = busy.recent.unwrap_or_default();
        [
            bucket.key.clone(),
            recent.granted.to_string(),
            recent.refused.to_string(),
            busy.waiters.to_string(),
            match busy.limit_kind() {
                LimitKind::Denied => "denied".into(),
                LimitKind::Unlimited => "unlimited".into(),
                LimitKind::Shadow => format!("{} (shadow)", rate(&bucket)),
                _ => rate(&bucket),
            },
            balance(&bucket),
        ]
    }))
}

/// Leaves out the stored jobs that have a row in their own section.
fn jobs(jobs: &[JobInfo], stored: &[StoredJob]) -> Vec<String> {
    let mut table = Table::new([
        Text("ID"),
        Text("NAME"),
        Text("HANDLER"),
        Number("DONE"),
        Number("FAILED"),
        Number("RUNNING"),
        Number("RETRIES"),
        Text("AGE"),
        Text("WAITS FOR"),
    ]);
    table.lines(jobs.iter().filter_map(|job| {
        let progress = job.progress.clone().unwrap_or_default();
        let id = match job.stored {
            true if stored.iter().any(|it| it.id == progress.job_id) => return None,
            true => format!("{} (stored)", progress.job_id),
            false => progress.job_id.clone(),
        };
        Some([
            id,
            or_dash(&job.name),
            job.handler.clone(),
            done_of_total(&progress),
            progress.failed.to_string(),
            progress.running.to_string(),
            progress.retries.to_string(),
            short_duration(job.age),
            wait_reason(progress.waiting_for()).into(),
        ])
    }))
}

fn workers(workers: &[WorkerInfo]) -> Vec<String> {
    let columns = [
        Text("ID"),
        Text("NAME"),
        Number("BUSY"),
        Text("STATE"),
        Text("OLDEST TASK"),
        Text("HANDLERS"),
    ];
    Table::new(columns).lines(workers.iter().map(|worker| {
        let mut handlers: Vec<_> = worker
            .handlers
            .iter()
            .take(MAX_HANDLERS_SHOWN)
            .cloned()
            .collect();
        if worker.handlers.len() > MAX_HANDLERS_SHOWN {
            handlers.push(format!(
                "and {} more",
                worker.handlers.len() - MAX_HANDLERS_SHOWN
            ));
        }
        let state = match worker.busy {
            _ if worker.draining => "draining",
            0 => "idle",
            _ => "working",
        };
        [
            worker.id.clone(),
            or_dash(&worker.name),
            format!("{}/{}", worker.busy, worker.slots),
            state.into(),
            match worker.oldest_task_age {
                Some(_) => short_duration(worker.oldest_task_age),
                None => "-".into(),
            },
            handlers.join(", "),
        ]
    }))
}

fn rate(bucket: &BucketState) -> String {
    let of_part = |part: &BucketState| {
        if !part.limit_spec.is_empty() {
            return Some(part.limit_spec.clone());
        }
        let (tokens, per) = (part.limit?.rate, duration::decode(part.limit?.per?)?);
        Some(Rate { tokens, per }.to_string())
    };
    join_parts(bucket, of_part).unwrap_or_else(|| "-".into())
}

/// Returns the state of each of a key's limits, even if it has only one.
fn parts(bucket: &BucketState) -> &[BucketState] {
    match bucket.parts.is_empty() {
        true => slice::from_ref(bucket),
        false => &bucket.parts,
    }
}

fn join_parts(
    bucket: &BucketState,
    describe: impl Fn(&BucketState) -> Option<String>,
) -> Option<String> {
    let each: Option<Vec<_>> = parts(bucket).iter().map(describe).collect();
    Some(each?.join("; "))
}
