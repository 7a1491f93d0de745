//! Lists the stored jobs, as a table or as JSON.

use std::time::{Duration, SystemTime};

use crate::{
    cli::{
        cells::{done_of_total, or_dash, short_duration, wait_reason},
        escape::printable_json,
        exit::Failure,
        stdio::{eprint_line, print_line},
        table::{
            Column::{Number, Text},
            Table,
        },
    },
    client::Client,
    proto::{
        JobState, ListStoredJobsRequest, StoredJob, WaitReason,
        stored_jobs_client::StoredJobsClient,
    },
    wire::{duration, json, sizes::MAX_PAGE_SIZE},
};

/// Prints each page as it arrives. It uses the generated client, as the JSON has each job's spec.
pub async fn print(client: &Client, as_json: bool) -> Result<(), Failure> {
    let mut stub = StoredJobsClient::new(client.channel());
    let mut request = ListStoredJobsRequest {
        page_size: MAX_PAGE_SIZE,
        page_token: String::new(),
    };
    let (mut table, mut listed) = (table(), 0);
    loop {
        let page = stub.list_stored_jobs(request.clone()).await;
        let page = page.map_err(|status| client.error(status))?.into_inner();
        listed += page.jobs.len();
        let lines = if as_json {
            let line = |job| printable_json(&json::encode(job));
            page.jobs.iter().map(line).collect()
        } else {
            let now = SystemTime::now();
            table.lines(page.jobs.into_iter().map(|job| row(job, now)))
        };
        lines.into_iter().try_for_each(print_line)?;
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            break;
        }
    }
    if listed == 0 {
        eprint_line("no stored jobs: `paceline submit` creates one");
    }
    Ok(())
}

pub fn table() -> Table<9> {
    Table::new([
        Text("ID"),
        Text("NAME"),
        Text("HANDLER"),
        Text("STATE"),
        Number("DONE"),
        Number("FAILED"),
        Text("AGE"),
        Text("EXPIRES IN"),
        Text("WAITS FOR"),
    ])
}

pub fn row(job: StoredJob, now: SystemTime) -> [String; 9] {
    let state = job.state();
    let (spec, progress) = (
        job.spec.unwrap_or_default(),
        job.progress.unwrap_or_default(),
    );
    let time = |time: Option<prost_types::Timestamp>| SystemTime::try_from(time?).ok();
    let is_out_of_items = progress.succeeded + progress.failed == progress.received;
    [
        job.id,
        or_dash(&spec.name),
        spec.handler,
        match state {
            JobState::Running | JobState::Unspecified => "running".into(),
            JobState::Stopped => format!("stopped ({})", job.stop_reason),
            JobState::Done => "done".into(),
        },
        done_of_total(&progress),
        progress.failed.to_string(),
        time_between(time(job.create_time), Some(now)),
        time_between(Some(now), time(job.expire_time)),
        match (state, progress.waiting_for()) {
            (JobState::Running, WaitReason::Unspecified) if is_out_of_items => "more input",
            (_, reason) => wait_reason(reason),
        }
        .into(),
    ]
}

/// The server's clock may differ from this one, so a negative time is shown as zero.
fn time_between(start: Option<SystemTime>, end: Option<SystemTime>) -> String {
    let Some((start, end)) = start.zip(end) else {
        return "-".into();
    };
    let time = end.duration_since(start).unwrap_or(Duration::ZERO);
    short_duration(Some(duration::encode(time)))
}
