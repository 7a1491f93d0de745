//! Tests of both job stores under faults, with real processes.

mod files;
mod fixtures;
mod full_disk;
mod job_server;
mod redis_faults;
mod replicas;
mod worker;
