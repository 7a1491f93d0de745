//! The flags of `paceline serve` that limit the resources that callers can use.

use std::{
    num::{NonZeroU32, NonZeroUsize},
    time::Duration,
};

use crate::{bucket::parse_duration, server::Options};

#[derive(clap::Args)]
pub struct ResourceFlags {
    /// The maximum number of stored buckets. Full buckets do not count
    #[arg(long, env = "PACELINE_MAX_BUCKETS", value_name = "N", default_value_t = Options::default().max_buckets)]
    max_buckets: usize,
    /// The maximum number of waiting Acquire calls
    #[arg(long, env = "PACELINE_MAX_WAITERS", value_name = "N", default_value_t = Options::default().max_waiters)]
    max_waiters: usize,
    /// The maximum number of leases on concurrent limits (with Redis: on one key, and at most 10000)
    #[arg(long, env = "PACELINE_MAX_LEASES", value_name = "N", default_value_t = Options::default().max_leases)]
    max_leases: usize,
    /// The maximum number of concurrent MapJobs calls
    #[arg(long, env = "PACELINE_MAX_JOBS", value_name = "N", default_value_t = Options::default().max_jobs)]
    max_jobs: usize,
    /// The maximum number of connected workers
    #[arg(long, env = "PACELINE_MAX_WORKERS", value_name = "N", default_value_t = Options::default().max_workers)]
    max_workers: usize,
    /// Stop reading a job's input while it holds this many bytes of items and results
    #[arg(long, env = "PACELINE_MAX_JOB_BYTES", value_name = "BYTES", default_value_t = Options::default().max_job_bytes)]
    max_job_bytes: usize,
    /// Stop reading input while all jobs and half-received messages together hold this many bytes
    #[arg(long, env = "PACELINE_MAX_TOTAL_BYTES", value_name = "BYTES", default_value_t = Options::default().max_total_bytes)]
    max_total_bytes: usize,
    /// The longest pause that a worker's retry_after can cause
    #[arg(long, env = "PACELINE_MAX_PAUSE", value_name = "D", default_value = "24h", value_parser = parse_duration)]
    max_pause: Duration,
    /// The maximum number of connections [default: 50000, or what the open-file limit allows]
    #[arg(long, env = "PACELINE_MAX_CONNECTIONS", value_name = "N")]
    max_connections: Option<NonZeroUsize>,
    /// The maximum number of connections from one IP address [default: half of --max-connections]
    #[arg(long, env = "PACELINE_MAX_CONNECTIONS_PER_ADDRESS", value_name = "N")]
    max_connections_per_address: Option<NonZeroUsize>,
    /// The maximum number of concurrent calls on one gRPC connection [default: 110000]
    #[arg(long, env = "PACELINE_MAX_STREAMS", value_name = "N")]
    max_streams: Option<NonZeroU32>,
    /// How long a new connection may take to finish its handshakes and make its first call
    #[arg(long, env = "PACELINE_HANDSHAKE_TIMEOUT", value_name = "D", default_value = "10s", value_parser = parse_timeout)]
    handshake_timeout: Duration,
    /// Tell a connection of about this age to reconnect, so that new replicas get clients. Its open calls are not cut [default: off]
    #[arg(long, env = "PACELINE_MAX_CONNECTION_AGE", value_name = "D", value_parser = parse_timeout)]
    max_connection_age: Option<Duration>,
    /// Ping a gRPC connection that has been silent for this long
    #[arg(long, env = "PACELINE_PING_INTERVAL", value_name = "D", default_value = "5s", value_parser = parse_timeout)]
    ping_interval: Duration,
    /// Close a gRPC connection that stays silent for this long after a ping
    #[arg(long, env = "PACELINE_PING_TIMEOUT", value_name = "D", default_value = "14s", value_parser = parse_timeout)]
    ping_timeout: Duration,
}

impl ResourceFlags {
    /// Copies the flags into `options`, and raises the process's open-file limit as far as allowed.
    pub fn apply(self, options: &mut Options) {
        options.max_buckets = self.max_buckets;
        options.max_waiters = self.max_waiters;
        options.max_leases = self.max_leases;
        options.max_jobs = self.max_jobs;
        options.max_workers = self.max_workers;
        options.max_pause = self.max_pause;
        options.max_job_bytes = self.max_job_bytes;
        options.max_total_bytes = self.max_total_bytes;
        options.max_connections_per_address = self.max_connections_per_address.map(usize::from);
        options.max_streams = self.max_streams.map_or(options.max_streams, u32::from);
        options.handshake_timeout = self.handshake_timeout;
        options.max_connection_age = self.max_connection_age;
        options.ping_interval = self.ping_interval;
        options.ping_timeout = self.ping_timeout;

        let wanted = (self.max_connections).map_or(options.max_connections, usize::from);
        let allowed = connections_that_fit(options.threads);
        if allowed < wanted && self.max_connections.is_some() {
            tracing::warn!(
                "the open-file limit allows only {allowed} connections: raise `ulimit -Hn`"
            );
        }
        options.max_connections = wanted.min(allowed);
    }
}

/// Raises the open-file limit, and returns how many connections fit in it. Some file descriptors
/// are reserved for reloads, snapshots and the store.
fn connections_that_fit(threads: usize) -> usize {
    let limit = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(u64::MAX);
    let limit = usize::try_from(limit).unwrap_or(usize::MAX);
    let reserve = threads.saturating_mul(8).saturating_add(128);
    limit - reserve.min(limit / 2)
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        Duration::ZERO => Err("the duration must be greater than zero".into()),
        timeout => Ok(timeout),
    }
}
