//! The flags of `paceline serve` for stored jobs.

use std::{path::PathBuf, time::Duration};

use clap::builder::{PathBufValueParser, TypedValueParser};
use tempfile::TempDir;

use crate::{
    bucket::parse_duration,
    server::{JobStore, Options},
};

#[derive(clap::Args)]
pub struct JobStoreFlags {
    /// Where stored jobs are kept: a file's path, or `redis` for the Redis of --store
    /// [default: nowhere, or a temporary file with --demo]
    #[arg(
        long,
        env = "PACELINE_JOB_STORE",
        hide_env_values = true,
        value_name = "FILE|redis"
    )]
    #[arg(value_parser = PathBufValueParser::new().map(parse_job_store))]
    job_store: Option<Result<JobStore, &'static str>>,
    /// Delete a stored job once it has been done, stopped or waiting for input for this long
    #[arg(long, env = "PACELINE_JOB_RETENTION", value_name = "D", default_value = "7d", value_parser = parse_duration)]
    job_retention: Duration,
    /// Refuse submits once stored jobs take this many bytes [default: 10 GiB in a file, 1 GiB in Redis]
    #[arg(long, env = "PACELINE_MAX_JOB_STORE_BYTES", value_name = "BYTES")]
    max_job_store_bytes: Option<u64>,
    /// The maximum number of stored jobs that this server runs at once. Further ones are queued
    #[arg(long, env = "PACELINE_MAX_RUNNING_STORED_JOBS", value_name = "N", default_value_t = Options::default().max_running_stored_jobs)]
    max_running_stored_jobs: usize,
}

impl JobStoreFlags {
    /// Copies the flags into `options`. Returns the folder of the demo's job store, if it has one.
    pub fn apply(self, options: &mut Options) -> std::io::Result<Option<TempDir>> {
        options.job_store = self.job_store.transpose().map_err(std::io::Error::other)?;
        options.job_retention = self.job_retention;
        options.max_job_store_bytes = self.max_job_store_bytes;
        options.max_running_stored_jobs = self.max_running_stored_jobs;
        let keeps_balances = options.redis.is_some() || options.state_file.is_some();
        if matches!(options.job_store, Some(JobStore::File(_))) && !keeps_balances {
            tracing::warn!(
                "stored jobs outlive a restart, but the balances of the keys that they claim do not: pass --state-file to keep those too"
            );
        }
        if options.job_store.is_some() || !options.demo {
            return Ok(None);
        }
        // The rest of the demo works on a read-only file system too.
        let folder = TempDir::with_prefix("paceline-demo-").inspect_err(|error| {
            tracing::warn!(%error, "the demo has no stored jobs, as it cannot create a temporary file");
        });
        let folder = folder.ok();
        options.job_store = (folder.as_ref()).map(|it| JobStore::File(it.path().join("jobs.db")));
        Ok(folder)
    }
}

/// The error is returned later, because clap would print the value, and a URL may have a password.
fn parse_job_store(path: PathBuf) -> Result<JobStore, &'static str> {
    let text = path.to_string_lossy();
    if text.eq_ignore_ascii_case("redis") {
        Ok(JobStore::Redis)
    } else if text.contains("://") {
        Err("--job-store takes no URL: pass the URL to --store, and use --job-store redis")
    } else {
        Ok(JobStore::File(path))
    }
}
