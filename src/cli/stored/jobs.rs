//! `paceline jobs`, and its subcommands `show`, `stop`, `resume` and `delete`.

use super::{advice, listing, show};
use crate::{
    cli::{connection_flags::ConnectionFlags, escape::printable, exit::Failure, stdio::print_line},
    client::{Client, JobState, Payload, StoredJob},
    fault::Quoted,
};

#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  paceline jobs
  paceline jobs --json | jq -r 'select(.state == \"JOB_STATE_DONE\").id'
  paceline jobs show pages
  paceline jobs stop pages
  paceline jobs resume pages --retry-failed")]
// The connection's flags may come before or after the subcommand.
#[command(mut_args(|arg| { let is_global = arg.get_id() != "json"; arg.global(is_global) }))]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// List the jobs as proto3 JSON, with one StoredJob per line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show a job's state, progress and settings
    Show {
        #[command(flatten)]
        job: JobId,
        /// Print the StoredJob as proto3 JSON
        #[arg(long)]
        json: bool,
    },
    /// Cancel a job's running tasks, and keep its items and results
    Stop(JobId),
    /// Run the items that have no result
    Resume {
        #[command(flatten)]
        job: JobId,
        /// Drop the failed results first, so that those items run again
        #[arg(long)]
        retry_failed: bool,
    },
    /// Stop a job, and remove it with its items and results
    Delete(JobId),
    // Any other word is parsed only so that the error can suggest `show`.
    #[command(external_subcommand)]
    Unknown(Vec<String>),
}

#[derive(clap::Args)]
struct JobId {
    /// The job's id. Put it last, after `--`, if it starts with a dash
    id: String,
}

impl JobId {
    fn on(self, client: &Client) -> StoredJob<Payload> {
        client.stored_job(self.id)
    }
}

pub async fn run(args: Args) -> Result<(), Failure> {
    let connect = || args.connection.connect();
    match args.action {
        None => listing::print(&connect().await?, args.json).await,
        Some(Action::Show { job, json }) => {
            show::print(&connect().await?, job.id, json || args.json).await
        }
        Some(Action::Unknown(words)) => Err(unknown_action(&words[0])),
        Some(_) if args.json => Err(Failure::usage(
            "--json is only for the list of jobs and for `show`: leave it out",
        )),
        Some(Action::Stop(job)) => stop(job.on(&connect().await?)).await,
        Some(Action::Resume { job, retry_failed }) => {
            resume(job.on(&connect().await?), retry_failed).await
        }
        Some(Action::Delete(job)) => delete(job.on(&connect().await?)).await,
    }
}

fn unknown_action(word: &str) -> Failure {
    Failure::usage(format!(
        "{} is not show, stop, resume or delete: if it is a job's id, run `paceline jobs show {}`",
        Quoted(word),
        advice::as_argument(word)
    ))
}

async fn stop(job: StoredJob<Payload>) -> Result<(), Failure> {
    let (status, id) = (job.stop().await?, printable(job.id()));
    print_line(match status.state {
        JobState::Done => format!("nothing to stop: {id} is done"),
        _ => format!("stopped {id}, with {}", advice::finished_items(&status)),
    })
}

async fn resume(job: StoredJob<Payload>, retry_failed: bool) -> Result<(), Failure> {
    let status = job.resume().retry_failed(retry_failed).await?;
    let (id, failed) = (printable(job.id()), status.progress.failed);
    print_line(match status.state {
        JobState::Stopped => return Err(advice::stopped(&status)),
        JobState::Running => format!("resumed {id}, with {}", advice::finished_items(&status)),
        JobState::Done if failed > 0 && !retry_failed => format!(
            "nothing to resume: {id} is done, and only --retry-failed runs the {} that failed",
            advice::items(failed)
        ),
        JobState::Done => format!("nothing to resume: {id} is done"),
    })
}

async fn delete(job: StoredJob<Payload>) -> Result<(), Failure> {
    job.delete().await?;
    print_line(format!("deleted {}", printable(job.id())))
}
