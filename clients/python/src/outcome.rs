//! The answer to `try_consume` or `acquire`.

use paceline::client::BucketState;
use pyo3::prelude::*;

/// The fields of `paceline.BucketState`, in order.
pub type BucketFields = (String, f64, Option<u64>, f64, Option<f64>, bool);

pub fn bucket_fields(bucket: &BucketState) -> BucketFields {
    (
        bucket.key.clone(),
        bucket.remaining,
        bucket.limit.map(|limit| limit.capacity),
        bucket.full_after.as_secs_f64(),
        bucket.paused_for.map(|paused| paused.as_secs_f64()),
        bucket.exceeded,
    )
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
}

#[pymethods]
impl Outcome {
    fn buckets(&self) -> Vec<BucketFields> {
        self.buckets.iter().map(bucket_fields).collect()
    }

    fn take_lease(&self) -> Option<bool> {
        None
    }
}
