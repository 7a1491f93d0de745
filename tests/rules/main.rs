//! Tests of docs/rules.md, through gRPC against an embedded server, in virtual time.
//!
//! A test's name starts with the numbers of the rules that it checks.

mod buckets;
mod client_bounds;
mod early_endings;
mod failed_attempts;
mod fair_sharing;
mod invalid_requests;
mod job_slots;
mod job_streams;
mod jobs;
mod leases;
mod private_jobs;
mod slot_waiting;
mod stored_jobs;
mod support;
mod waiting;
mod windows;
mod worker_loss;
