//! Opens the job store that a server's options name.

use std::{io, sync::Arc};

use super::{
    access::Access,
    options::{JobStore, Options},
    stored_jobs::{Settings, StoredJobs},
};
use crate::{
    engine::Engine,
    store::{
        jobs::{JobStorage, SqliteJobs},
        redis::RedisJobs,
    },
};

/// Redis keeps jobs in memory, and stops deciding once that is full, so its default is lower.
const DEFAULT_MAX_FILE_BYTES: u64 = 10 << 30;
const DEFAULT_MAX_REDIS_BYTES: u64 = 1 << 30;

pub async fn open(
    options: &Options,
    engine: &Arc<Engine>,
    access: &Arc<Access>,
) -> io::Result<Option<Arc<StoredJobs>>> {
    let (storage, default_max_bytes): (Box<dyn JobStorage>, _) = match &options.job_store {
        None => return Ok(None),
        Some(JobStore::File(path)) => {
            let storage = SqliteJobs::open(path.clone()).await?;
            (Box::new(storage), DEFAULT_MAX_FILE_BYTES)
        }
        Some(JobStore::Redis) => {
            let message = "--job-store redis uses the Redis of --store: \
                           pass its URL to --store, or a file's path to --job-store";
            let redis = engine.store().redis();
            let redis =
                redis.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, message))?;
            (
                Box::new(RedisJobs::new(redis, RedisJobs::LEASE)),
                DEFAULT_MAX_REDIS_BYTES,
            )
        }
    };
    let settings = Settings {
        retention: options.job_retention,
        max_store_bytes: options.max_job_store_bytes.unwrap_or(default_max_bytes),
        max_running: options.max_running_stored_jobs,
        max_total_bytes: options.max_total_bytes,
    };
    let jobs = StoredJobs::new(storage, engine.clone(), access.clone(), settings);
    Ok(Some(Arc::new(jobs)))
}
