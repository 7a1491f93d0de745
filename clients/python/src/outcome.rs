//! The answer to `try_consume` or `acquire`.

use std::sync::Mutex;

use paceline::client::{BucketState, Decision, Grant, LimitSpec};
use pyo3::prelude::*;

use crate::{lease::Lease, runtime::lock};

/// The fields of `paceline.BucketState`, in order, except for `parts`.
type Fields = (
    String,
    f64,
    Option<u64>,
    f64,
    Option<f64>,
    bool,
    Option<String>,
);
/// A bucket's fields, and those of each of its parts.
pub type BucketFields = (Fields, Vec<Fields>);

pub fn bucket_fields(bucket: &BucketState) -> BucketFields {
    let fields = |bucket: &BucketState| {
        let token_bucket = || Some(LimitSpec::from(bucket.limit?).to_string());
        (
            bucket.key.clone(),
            bucket.remaining,
            bucket.limit.map(|limit| limit.capacity),
            bucket.full_after.as_secs_f64(),
            bucket.paused_for.map(|paused| paused.as_secs_f64()),
            bucket.exceeded,
            bucket.limit_spec.clone().or_else(token_bucket),
        )
    };
    (fields(bucket), bucket.parts.iter().map(fields).collect())
}

/// Its fields become Python objects only when they are read.
#[pyclass(frozen, module = "paceline._native")]
pub struct Outcome {
    #[pyo3(get)]
    pub allowed: bool,
    #[pyo3(get)]
    pub retry_after: f64,
    #[pyo3(get)]
    pub waited: f64,
    pub buckets: Vec<BucketState>,
    lease: Mutex<Option<Lease>>,
}

impl Outcome {
    pub fn of_decision(decision: Decision, lease: Option<Lease>) -> Self {
        Self {
            allowed: decision.allowed,
            retry_after: decision.retry_after.as_secs_f64(),
            waited: 0.0,
            buckets: decision.buckets,
            lease: Mutex::new(lease),
        }
    }

    pub fn of_grant(grant: Grant, lease: Option<Lease>) -> Self {
        Self {
            allowed: true,
            retry_after: 0.0,
            waited: grant.waited.as_secs_f64(),
            buckets: grant.buckets,
            lease: Mutex::new(lease),
        }
    }
}

#[pymethods]
impl Outcome {
    fn buckets(&self) -> Vec<BucketFields> {
        self.buckets.iter().map(bucket_fields).collect()
    }

    /// Hands over the lease, if the call took any slots.
    fn take_lease(&self) -> Option<Lease> {
        lock(&self.lease).take()
    }
}
