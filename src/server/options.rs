//! A server's options.

use std::{path::PathBuf, time::Duration};

use super::RedisOptions;

/// Limits and clients, in the TOML format that docs/configuration.md describes.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Config {
    /// A file, which is read again when it changes.
    File(PathBuf),
    /// The TOML text itself.
    Text(String),
}

/// Where stored jobs are kept.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum JobStore {
    /// A SQLite file, which is created if it is missing. Only one server may have it open.
    File(PathBuf),
    /// The Redis of [`Options::redis`], where the whole group shares them.
    Redis,
}

/// A server's options. Start from [`Options::default`], and set the fields that you need.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The limits and clients. Without a configuration, callers send their own limits and need
    /// no token.
    pub config: Option<Config>,
    /// The listeners' certificate chain, in PEM. It is read again when it changes.
    pub tls_cert: Option<PathBuf>,
    /// The private key of `tls_cert`, in PEM.
    pub tls_key: Option<PathBuf>,
    /// Certificate authorities, in PEM. If set, every client needs a certificate from one of them.
    pub tls_client_ca: Option<PathBuf>,
    /// Allows listening on addresses other than loopback with neither clients nor a client CA.
    pub allow_anonymous: bool,
    /// Attaches a worker with the handlers `echo` and `sleep`.
    pub demo: bool,
    /// The number of threads that the server starts to serve connections. With zero, the default,
    /// connections run on the runtime that started the server.
    pub threads: usize,
    /// How long running attempts may take to finish once the server is stopping.
    pub drain_timeout: Duration,
    /// The longest pause that a worker's `retry_after` can cause. The default is 24 hours.
    pub max_pause: Duration,
    /// Shares buckets and workers with other servers. Without it, buckets live in memory.
    pub redis: Option<RedisOptions>,
    /// The file that keeps the memory store's balances and pauses across restarts.
    pub state_file: Option<PathBuf>,
    /// Where stored jobs are kept. Without it, the calls on them fail.
    pub job_store: Option<JobStore>,
    /// How long a stored job is kept once it is done, stopped or waiting for input. The default is
    /// 7 days.
    pub job_retention: Duration,
    /// Submits are refused once stored jobs take this many bytes. The default is 10 GiB in a file,
    /// and 1 GiB in Redis.
    pub max_job_store_bytes: Option<u64>,
    /// The maximum number of stored jobs that this server runs at once. Further ones are queued.
    pub max_running_stored_jobs: usize,
    /// The maximum number of buckets. Full buckets do not count.
    pub max_buckets: usize,
    /// The maximum number of `Acquire` calls waiting at once.
    pub max_waiters: usize,
    /// The maximum number of leases that callers hold at once, each counted once for each of its keys.
    /// With Redis, it is the maximum on one key, and counts as 10,000 if it is higher.
    pub max_leases: usize,
    /// The maximum number of MapJobs calls at once.
    pub max_jobs: usize,
    /// The maximum number of workers at once.
    pub max_workers: usize,
    /// A job's input is not read while it holds this many bytes of items and results.
    pub max_job_bytes: usize,
    /// The same bound as `max_job_bytes`, for all jobs and half-received messages together. Unread
    /// input may take a quarter of it more.
    pub max_total_bytes: usize,
    /// The maximum number of connections at once, over all listeners.
    pub max_connections: usize,
    /// The maximum number of connections from one IP address. The default is half of
    /// `max_connections`.
    pub max_connections_per_address: Option<usize>,
    /// The maximum number of calls at once on one gRPC connection.
    pub max_streams: u32,
    /// How long a new connection may take to finish its handshakes and make its first call.
    pub handshake_timeout: Duration,
    /// A connection of about this age is told to reconnect, so that a balancer can move its client
    /// to another replica. Its open calls run to their end. The default is no limit.
    pub max_connection_age: Option<Duration>,
    /// A gRPC connection that has been silent for this long is pinged.
    pub ping_interval: Duration,
    /// A gRPC connection that stays silent for this long after a ping is closed.
    pub ping_timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            config: None,
            tls_cert: None,
            tls_key: None,
            tls_client_ca: None,
            allow_anonymous: false,
            demo: false,
            threads: 0,
            drain_timeout: Duration::from_secs(20),
            max_pause: Duration::from_secs(24 * 3600),
            redis: None,
            state_file: None,
            job_store: None,
            job_retention: Duration::from_secs(7 * 24 * 3600),
            max_job_store_bytes: None,
            max_running_stored_jobs: 10_000,
            max_buckets: 10_000_000,
            max_waiters: 100_000,
            max_leases: 1_000_000,
            max_jobs: 10_000,
            max_workers: 10_000,
            max_job_bytes: 64 << 20,
            max_total_bytes: 1 << 30,
            max_connections: 50_000,
            max_connections_per_address: None,
            // Every waiter is a stream, and a client may put all of its waiters on one connection.
            max_streams: 110_000,
            handshake_timeout: Duration::from_secs(10),
            max_connection_age: None,
            // These add up to under 20 s, the time in which a lost worker must be noticed (J9 in
            // docs/rules.md). The timeout gets most of it, so that a worker survives a short stall.
            ping_interval: Duration::from_secs(5),
            ping_timeout: Duration::from_secs(14),
        }
    }
}
