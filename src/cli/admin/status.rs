//! `paceline status`.

use tonic::Status;

use super::status_text;
use crate::{
    cli::{
        connection_flags::ConnectionFlags,
        escape::printable_json,
        exit::Failure,
        stdio::{eprint_line, print_line},
    },
    client::Client,
    proto::{self, admin_client::AdminClient},
    wire::{json, sizes::MAX_PAGE_SIZE},
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline status
  paceline status --json | jq -r '.jobs[]?.progress.jobId'
  paceline status --buckets user/

If the server has clients configured, the token must belong to one with `admin = true`.")]
pub struct Args {
    /// Print proto3 JSON: a GetStatusResponse or, with --buckets, one BucketState per line
    #[arg(long)]
    json: bool,
    /// List the stored buckets whose keys start with PREFIX, or all of them if it is omitted
    #[arg(long, value_name = "PREFIX", num_args = 0..=1, default_missing_value = "")]
    buckets: Option<String>,
    #[command(flatten)]
    connection: ConnectionFlags,
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let client = args.connection.connect().await?;
    if let Some(prefix) = args.buckets {
        return list_buckets(&client, prefix, args.json).await;
    }
    let status = full_status(&client).await;
    let status = status.map_err(|status| client.error(status))?;
    print_line(match args.json {
        true => printable_json(&json::encode(&status)),
        false => status_text::status(&status),
    })
}

/// Returns the status with every job and worker. GetStatus returns only the first page of each.
async fn full_status(client: &Client) -> Result<proto::GetStatusResponse, Status> {
    let mut admin = AdminClient::new(client.channel());
    let mut status = (admin.get_status(proto::GetStatusRequest {}).await?).into_inner();
    let server = status.server.clone().unwrap_or_default();
    if status.jobs.len() < server.jobs as usize {
        status.jobs = all_pages(async |page_size, page_token| {
            let request = proto::ListJobsRequest {
                page_size,
                page_token,
            };
            let page = admin.list_jobs(request).await?.into_inner();
            Ok((page.jobs, page.next_page_token))
        })
        .await?;
    }
    if status.workers.len() < server.workers as usize {
        status.workers = all_pages(async |page_size, page_token| {
            let request = proto::ListWorkersRequest {
                page_size,
                page_token,
            };
            let page = admin.list_workers(request).await?.into_inner();
            Ok((page.workers, page.next_page_token))
        })
        .await?;
    }
    Ok(status)
}

async fn all_pages<T>(
    mut fetch: impl AsyncFnMut(u32, String) -> Result<(Vec<T>, String), Status>,
) -> Result<Vec<T>, Status> {
    let (mut all, mut token) = fetch(MAX_PAGE_SIZE, String::new()).await?;
    while !token.is_empty() {
        let (page, next) = fetch(MAX_PAGE_SIZE, token).await?;
        all.extend(page);
        token = next;
    }
    Ok(all)
}

/// Prints each page as it arrives, because there may be millions of buckets.
async fn list_buckets(client: &Client, prefix: String, as_json: bool) -> Result<(), Failure> {
    let mut admin = AdminClient::new(client.channel());
    let mut request = proto::ListBucketsRequest {
        prefix,
        page_size: MAX_PAGE_SIZE,
        page_token: String::new(),
    };
    let (mut table, mut listed) = (status_text::bucket_table(), 0);
    loop {
        let page = admin.list_buckets(request.clone()).await;
        let page = page.map_err(|status| client.error(status))?.into_inner();
        listed += page.buckets.len();
        let lines = if as_json {
            let line = |bucket| printable_json(&json::encode(bucket));
            page.buckets.iter().map(line).collect()
        } else {
            table.lines(page.buckets.iter().map(status_text::bucket_row))
        };
        lines.into_iter().try_for_each(print_line)?;
        request.page_token = page.next_page_token;
        if request.page_token.is_empty() {
            break;
        }
    }
    if listed == 0 {
        eprint_line("no stored bucket matches: a full bucket is not stored");
    }
    Ok(())
}
