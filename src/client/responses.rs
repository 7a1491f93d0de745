//! The responses to limiter calls.

use std::time::Duration;

use super::Limit;
use crate::{proto, wire::duration};

/// The response to [`Client::try_consume`](super::Client::try_consume).
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[must_use = "a refusal is not an error: check `allowed`"]
pub struct Decision {
    /// Whether the tokens were taken.
    pub allowed: bool,
    /// For a refusal, the time after which the same call would succeed if no one else takes tokens.
    pub retry_after: Duration,
    /// The state of each claim's bucket, in the order of the claims.
    pub buckets: Vec<BucketState>,
}

/// The response to [`Client::acquire`](super::Client::acquire): the tokens were taken.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Grant {
    /// The time spent waiting for the tokens.
    pub waited: Duration,
    /// The state of each claim's bucket, in the order of the claims.
    pub buckets: Vec<BucketState>,
}

/// The state of a bucket just after a call.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct BucketState {
    /// The bucket's key.
    pub key: String,
    /// The tokens left. This is negative while the bucket is in debt, and infinite for an unlimited
    /// key.
    pub remaining: f64,
    /// The limit that applies, or `None` for an unlimited key. A window has its count as `rate` and
    /// `capacity`, and its length as `per`. A concurrency limit has a `capacity`, and zero for the rest.
    pub limit: Option<Limit>,
    /// The time until the bucket is full, if nothing more is taken.
    pub full_after: Duration,
    /// Whether this bucket refused the call, or would have if its limit were not a shadow limit.
    pub exceeded: bool,
    /// The time until the bucket's pause ends, or `None` if it is not paused.
    pub paused_for: Option<Duration>,
    /// The limit that the fields above describe, in the notation. It is `None` for a key that has
    /// one token bucket, or no limit.
    pub limit_spec: Option<String>,
    /// The state of each limit, if the key has several. The fields above then describe the one with
    /// the longest wait if the key refused the call, or else the one with the fewest tokens.
    pub parts: Vec<BucketState>,
}

pub(super) fn decode_states(buckets: Vec<proto::BucketState>) -> Vec<BucketState> {
    let state = |bucket: proto::BucketState| BucketState {
        remaining: bucket.limit.map_or(f64::INFINITY, |_| bucket.remaining()),
        limit: bucket.limit.map(|limit| {
            Limit::new(limit.rate, duration_or_zero(limit.per)).capacity(limit.capacity())
        }),
        key: bucket.key,
        full_after: duration_or_zero(bucket.full_after),
        exceeded: bucket.exceeded,
        paused_for: bucket.paused_for.and_then(duration::decode),
        limit_spec: Some(bucket.limit_spec).filter(|spec| !spec.is_empty()),
        parts: decode_states(bucket.parts),
    };
    buckets.into_iter().map(state).collect()
}

/// Decodes a duration, treating an unset or malformed one as zero.
pub(super) fn duration_or_zero(encoded: Option<prost_types::Duration>) -> Duration {
    encoded.and_then(duration::decode).unwrap_or_default()
}
