//! Stored jobs in Redis, for a group of servers.
//!
//! All of their keys are in one hash slot, so that one call of `jobs.lua` can change a job, the
//! lists of jobs and the store's size together.

mod link;
mod storage;

pub use storage::RedisJobs;
