//! Validates request messages, and converts them to the engine's types.
//!
//! The message of every fault starts with the name of the invalid field.

mod buckets;
mod fields;
mod jobs;
mod leases;
mod limit_spec;
mod workers;

pub use buckets::{adjustments, call_claims, claim, key, limit};
pub use fields::{at_most, duration, name, truncate};
pub use jobs::{item, job_id, job_spec, permitted_item, stored_job_spec};
pub use leases::{held_leases, holder};
pub use workers::{answer, registration};
