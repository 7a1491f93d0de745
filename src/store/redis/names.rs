//! The names of the keys and channels that paceline uses in Redis.

use std::ops::Deref;

use crate::store::Key;

/// The format version, which is part of every name. It must change whenever a stored value or a
/// message changes incompatibly.
const FORMAT: &str = "v1";

/// The name of a bucket in Redis, which is its key after a prefix.
#[derive(Debug, Clone)]
pub struct RedisKey {
    name: String,
    prefix_length: usize,
}

impl RedisKey {
    pub fn new(prefix: &str, bucket_key: &str) -> Self {
        Self {
            name: [prefix, bucket_key].concat(),
            prefix_length: prefix.len(),
        }
    }

    /// Returns the key as callers know it.
    pub fn bucket(&self) -> &str {
        &self.name[self.prefix_length..]
    }
}

impl Deref for RedisKey {
    type Target = str;

    fn deref(&self) -> &str {
        &self.name
    }
}

pub struct Names {
    bucket_prefix: String,
    jobs_prefix: String,
    /// This is random, so that no caller's bucket has the key of a probe.
    probe_suffix: u64,
    changes_channel: String,
    broadcast_channel: String,
}

impl Names {
    pub fn new(prefix: &str, database: i64) -> Self {
        Self {
            bucket_prefix: format!("{prefix}{FORMAT}:bucket:"),
            jobs_prefix: format!("{prefix}{FORMAT}:{{jobs}}:"),
            probe_suffix: fastrand::u64(..),
            // All databases of a Redis share its channels, so a channel's name includes the database.
            changes_channel: format!("{prefix}{FORMAT}:news:{database}"),
            broadcast_channel: format!("{prefix}{FORMAT}:relay:{database}"),
        }
    }

    /// Returns the Redis key under which a bucket is stored.
    pub fn redis_key(&self, bucket_key: &str) -> RedisKey {
        RedisKey::new(&self.bucket_prefix, bucket_key)
    }

    /// Returns the key of the bucket stored under `redis_key`, or `None` if that is not a bucket.
    pub fn bucket_key(&self, redis_key: &[u8]) -> Option<Key> {
        let redis_key = str::from_utf8(redis_key).ok()?;
        let key = redis_key.strip_prefix(&self.bucket_prefix)?;
        Some(Key::new(key.into()))
    }

    /// Returns the name of one of the stored jobs' keys, which all have the same hash tag.
    pub fn jobs_key(&self, name: &str) -> String {
        [&self.jobs_prefix, name].concat()
    }

    /// Returns a key with this hash tag for health checks, which set it and delete it in one step.
    /// It is named like a bucket, so that an ACL treats it like one.
    pub fn probe_key(&self, tag: u32) -> RedisKey {
        self.redis_key(&format!("{{{tag}}}probe-{:016x}", self.probe_suffix))
    }

    /// Returns the channel on which the script announces changes to buckets that have waiters.
    pub fn changes_channel(&self) -> &str {
        &self.changes_channel
    }

    /// Returns the channel for peer messages to all servers.
    pub fn broadcast_channel(&self) -> &str {
        &self.broadcast_channel
    }

    /// Returns the channel for peer messages to one server.
    pub fn server_channel(&self, server: u64) -> String {
        format!("{}:{server:012x}", self.broadcast_channel)
    }
}
