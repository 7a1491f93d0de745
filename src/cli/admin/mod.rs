//! The operator's commands: `paceline status`, `reset` and `cancel`.

mod job_store_text;
mod status;
mod status_text;

use super::{
    connection_flags::ConnectionFlags, escape::printable, exit::Failure, stdio::print_line,
};
use crate::proto::{CancelJobRequest, ResetBucketRequest, admin_client::AdminClient};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the busiest buckets, the jobs, the stored jobs and the workers
    Status(status::Args),
    /// Refill a key's limits, end any pause, and revoke its leases
    #[command(after_help = "Example:\n  paceline reset user/42")]
    Reset {
        /// The bucket's exact key, not a pattern
        key: String,
        #[command(flatten)]
        connection: ConnectionFlags,
    },
    /// Cancel a job, or stop a stored one
    #[command(after_help = "Example:\n  paceline cancel job-5c1f0e7a9b23")]
    Cancel {
        /// The job's id, as `paceline status` shows it
        job: String,
        #[command(flatten)]
        connection: ConnectionFlags,
    },
}

pub async fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Status(args) => status::run(args).await,
        Command::Reset { key, connection } => reset(key, &connection).await,
        Command::Cancel { job, connection } => cancel(job, &connection).await,
    }
}

async fn reset(key: String, connection: &ConnectionFlags) -> Result<(), Failure> {
    let (client, escaped) = (connection.connect().await?, printable(&key));
    let mut admin = AdminClient::new(client.channel());
    let response = admin.reset_bucket(ResetBucketRequest { key }).await;
    let response = response.map_err(|status| client.error(status))?;
    let response = response.into_inner();
    let Some(before) = response.before else {
        return print_line(format!(
            "nothing to reset: {escaped} is full, or not in use"
        ));
    };
    let revoked = match response.revoked_slots {
        0 => String::new(),
        1 => ", and revoked the lease on 1 slot".into(),
        slots => format!(", and revoked the leases on {slots} slots"),
    };
    let balance = status_text::balance(&before);
    print_line(format!("reset {escaped}, which had {balance}{revoked}"))
}

async fn cancel(job_id: String, connection: &ConnectionFlags) -> Result<(), Failure> {
    let (client, escaped) = (connection.connect().await?, printable(&job_id));
    let mut admin = AdminClient::new(client.channel());
    let response = admin.cancel_job(CancelJobRequest { job_id }).await;
    response.map_err(|status| client.error(status))?;
    print_line(format!("cancelled {escaped}"))
}
