//! Builds the HTTP headers that describe a rate limit decision, for the server and the tower layer.
//!
//! `RateLimit` and `RateLimit-Policy` follow draft-ietf-httpapi-ratelimit-headers-11. The other three
//! RateLimit headers are from its early versions, which many clients still read.

use std::{fmt, time::Duration};

use http::{HeaderMap, HeaderName, HeaderValue, header::RETRY_AFTER};

use super::{
    duration,
    notation::{self, Part},
};
use crate::proto::{BucketState, Limit, TryConsumeResponse};

const LIMIT: HeaderName = HeaderName::from_static("ratelimit-limit");
const REMAINING: HeaderName = HeaderName::from_static("ratelimit-remaining");
const RESET: HeaderName = HeaderName::from_static("ratelimit-reset");
const POLICY: HeaderName = HeaderName::from_static("ratelimit-policy");
const STATE: HeaderName = HeaderName::from_static("ratelimit");
/// An integer in a structured field has at most 15 digits (RFC 9651).
const MAX_INTEGER: u64 = 999_999_999_999_999;

/// Returns the RateLimit headers and, for a refusal, Retry-After.
pub fn for_decision(decision: &TryConsumeResponse) -> HeaderMap {
    let retry_after = decision.retry_after.and_then(duration::decode);
    for_buckets(&decision.buckets, retry_after)
}

/// Returns the RateLimit headers, and Retry-After if the call was refused with a `retry_after`.
/// They describe the bucket that refused the call, or else the one with the fewest tokens. There
/// are no RateLimit headers if every key is unlimited.
pub fn for_buckets(buckets: &[BucketState], retry_after: Option<Duration>) -> HeaderMap {
    let mut headers = retry_after.map(for_wait).unwrap_or_default();
    let tightest = buckets
        .iter()
        .filter_map(|bucket| Some((bucket, bucket.limit?)))
        .min_by_key(|(bucket, _)| (!bucket.exceeded, tokens_left(bucket)));
    let Some((bucket, limit)) = tightest else {
        return headers;
    };
    let (left, full_after) = (tokens_left(bucket), or_zero(bucket.full_after));
    let (quota, mut more_after) = (limit.capacity(), retry_after.map(retry_seconds));
    let policy = if is_concurrent(bucket) {
        // Slots have no window, and no one knows when the next will be free.
        item(format_args!("q={quota};qu=\"concurrent-requests\""))
    } else {
        let (window, next_token_after) = if is_window(bucket) {
            (or_zero(limit.per), full_after)
        } else {
            (
                refill_time(&limit, quota as f64),
                next_refill_after(bucket, &limit),
            )
        };
        more_after.get_or_insert(ceil_seconds(
            next_token_after.max(or_zero(bucket.paused_for)),
        ));
        rate_policy(&limit, window)
    };
    let state = match more_after {
        Some(seconds) => item(format_args!("r={left};t={}", seconds.min(MAX_INTEGER))),
        None => item(format_args!("r={left}")),
    };
    headers.extend([
        (LIMIT, quota.into()),
        (REMAINING, left.into()),
        (RESET, ceil_seconds(full_after).into()),
        (POLICY, policy),
        (STATE, state),
    ]);
    headers
}

/// Returns only Retry-After.
pub fn for_wait(wait: Duration) -> HeaderMap {
    HeaderMap::from_iter([(RETRY_AFTER, retry_seconds(wait).into())])
}

/// Returns the whole tokens that a caller could take now. A paused bucket, or one in debt, has
/// none.
pub fn tokens_left(bucket: &BucketState) -> u64 {
    match bucket.paused_for {
        Some(_) => 0,
        None => bucket.remaining.unwrap_or_default() as u64,
    }
}

/// Returns the duration in seconds, rounded up.
pub fn ceil_seconds(span: Duration) -> u64 {
    let part = u64::from(span.subsec_nanos() > 0);
    span.as_secs().saturating_add(part)
}

/// The value is never zero, because clients would retry immediately.
fn retry_seconds(wait: Duration) -> u64 {
    ceil_seconds(wait).max(1)
}

/// Returns true if the state describes a concurrency limit, which has a capacity and no period.
pub fn is_concurrent(bucket: &BucketState) -> bool {
    bucket.limit.is_some_and(|limit| limit.per.is_none())
}

/// A window's tokens do not return at a steady rate, so only `full_after` says when there are more.
fn is_window(bucket: &BucketState) -> bool {
    !bucket.limit_spec.is_empty()
        && matches!(
            notation::parse(&bucket.limit_spec).as_deref(),
            Ok([Part::Sliding { .. } | Part::Fixed { .. } | Part::Calendar { .. }])
        )
}

/// Returns the time until a token bucket gains its next whole token, or zero if it is full.
fn next_refill_after(bucket: &BucketState, limit: &Limit) -> Duration {
    let missing = tokens_left(bucket) as f64 + 1.0 - bucket.remaining();
    refill_time(limit, missing.max(0.0)).min(or_zero(bucket.full_after))
}

/// Formats the policy of a limit whose capacity returns in `window`. The header's window cannot be
/// shorter than a second, so for a faster limit, the quota is the tokens that it gains in one.
fn rate_policy(limit: &Limit, window: Duration) -> HeaderValue {
    let per_second = (limit.rate / or_zero(limit.per).as_secs_f64()) as u64;
    let quota = limit.capacity().max(per_second).min(MAX_INTEGER);
    let window = ceil_seconds(window).clamp(1, MAX_INTEGER);
    item(format_args!("q={quota};w={window}"))
}

fn refill_time(limit: &Limit, tokens: f64) -> Duration {
    let seconds = tokens * or_zero(limit.per).as_secs_f64() / limit.rate;
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}

fn or_zero(encoded: Option<prost_types::Duration>) -> Duration {
    encoded.and_then(duration::decode).unwrap_or_default()
}

/// Formats the policy's name with its parameters. The name is fixed, because a key may be a secret.
fn item(parameters: fmt::Arguments<'_>) -> HeaderValue {
    let text = format!("\"default\";{parameters}");
    HeaderValue::try_from(text).expect("the text is printable ASCII")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bucket(capacity: u64, remaining: f64, exceeded: bool) -> BucketState {
        BucketState {
            remaining: Some(remaining),
            limit: Some(Limit {
                capacity: Some(capacity),
                ..Limit::default()
            }),
            full_after: Some(duration::encode(Duration::from_millis(4001))),
            exceeded,
            ..BucketState::default()
        }
    }

    fn headers(buckets: Vec<BucketState>, wait_millis: Option<u64>) -> [Option<u64>; 4] {
        let headers = for_decision(&TryConsumeResponse {
            allowed: Some(wait_millis.is_none()),
            retry_after: wait_millis.map(Duration::from_millis).map(duration::encode),
            buckets,
            ..Default::default()
        });
        [RETRY_AFTER, LIMIT, REMAINING, RESET]
            .map(|name| Some(headers.get(name)?.to_str().unwrap().parse().unwrap()))
    }

    #[test]
    fn a_refusal_shows_the_bucket_that_refused_and_rounds_times_up() {
        let buckets = vec![bucket(5, 1.0, false), bucket(90, 7.9, true)];
        assert_eq!(headers(buckets, Some(2001)), [3, 90, 7, 5].map(Some));
        let in_debt = vec![bucket(5, -3.0, true)];
        assert_eq!(headers(in_debt, Some(0)), [1, 5, 0, 5].map(Some));
    }

    /// Returns the parameters of RateLimit-Policy and RateLimit, for a rate of `tokens` in `seconds`.
    fn parameters(mut bucket: BucketState, rate: (f64, u64), wait: Option<u64>) -> String {
        let limit = bucket.limit.as_mut().unwrap();
        limit.rate = rate.0;
        limit.per = Some(duration::encode(Duration::from_secs(rate.1)));
        let missing = limit.capacity() as f64 - bucket.remaining.unwrap();
        bucket.full_after = Some(duration::encode(refill_time(limit, missing)));
        let headers = for_buckets(&[bucket], wait.map(Duration::from_millis));
        let text = |name| headers[name].to_str().unwrap().strip_prefix("\"default\";");
        [POLICY, STATE].map(|name| text(name).unwrap()).join(" ")
    }

    #[test]
    fn ratelimit_has_the_time_of_retry_after_or_of_the_next_token() {
        for (remaining, wait, expected) in [
            (0.0, Some(30_000), "r=0;t=30"),
            (1.0, Some(60_001), "r=1;t=61"),
            (0.9, Some(0), "r=0;t=1"),
            (0.0, None, "r=0;t=30"),
            (2.5, None, "r=2;t=15"),
            (4.0, None, "r=4;t=0"),
            (-2.0, None, "r=0;t=90"),
        ] {
            let seen = parameters(bucket(4, remaining, false), (2.0, 60), wait);
            assert_eq!(seen, format!("q=4;w=120 {expected}"));
        }
        let mut paused = bucket(4, 3.0, false);
        paused.paused_for = Some(duration::encode(Duration::from_secs(500)));
        assert_eq!(parameters(paused, (2.0, 60), None), "q=4;w=120 r=0;t=500");
    }

    #[test]
    fn the_policy_has_a_window_of_whole_seconds_that_fits_a_structured_field() {
        for (capacity, rate, expected) in [
            (1, (100.0, 1), "q=100;w=1 "),
            (3, (0.3, 1), "q=3;w=10 "),
            (5, (2.0, 1), "q=5;w=3 "),
            (1 << 39, (1.0, 1 << 28), "q=549755813888;w=999999999999999 "),
        ] {
            let seen = parameters(bucket(capacity, capacity as f64, false), rate, None);
            assert!(seen.starts_with(expected), "{seen}");
        }
    }

    #[test]
    fn a_window_has_its_own_length_and_more_tokens_when_it_ends() {
        for (spec, seconds, policy) in [
            ("7/minute sliding", 60, "q=7;w=60"),
            ("7/minute fixed", 60, "q=7;w=60"),
            ("7/day calendar Europe/Paris", 90_000, "q=7;w=90000"),
        ] {
            let mut window = bucket(7, 2.0, false);
            window.limit_spec = spec.into();
            window.full_after = Some(duration::encode(Duration::from_millis(40_100)));
            let limit = window.limit.as_mut().unwrap();
            (limit.rate, limit.per) = (7.0, Some(duration::encode(Duration::from_secs(seconds))));
            let headers = for_buckets(&[window], None);
            assert_eq!(headers[POLICY], format!("\"default\";{policy}"));
            assert_eq!(headers[STATE], "\"default\";r=2;t=41");
        }
    }

    #[test]
    fn a_limit_with_only_a_capacity_counts_concurrent_requests() {
        let granted = for_buckets(&[bucket(8, 3.0, false)], None);
        assert_eq!(granted[POLICY], r#""default";q=8;qu="concurrent-requests""#);
        assert_eq!(granted[STATE], r#""default";r=3"#);
        let refused = for_buckets(&[bucket(8, 0.0, true)], Some(Duration::from_millis(100)));
        assert_eq!(refused[STATE], r#""default";r=0;t=1"#);
    }

    #[test]
    fn a_grant_shows_the_emptiest_limited_bucket() {
        let unlimited = BucketState::default();
        assert_eq!(headers(vec![unlimited.clone()], None), [None; 4]);
        let buckets = vec![unlimited, bucket(5, 4.0, false), bucket(90, 2.0, false)];
        assert_eq!(headers(buckets, None), [None, Some(90), Some(2), Some(5)]);
    }
}
