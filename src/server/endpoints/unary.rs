//! Handles the unary calls for both gRPC and the JSON API: each function validates a request,
//! checks permissions, calls the engine and builds the response.

use std::time::Duration;

use super::validate;
use crate::{
    bucket::Limit,
    engine::Engine,
    fault::Fault,
    proto,
    server::{access::Permissions, client_usage::Resource},
    store::{Key, Reading},
    wire::duration,
};

pub async fn try_consume(
    engine: &Engine,
    permissions: &Permissions<'_>,
    request: proto::TryConsumeRequest,
) -> Result<proto::TryConsumeResponse, Fault> {
    let claims = validate::call_claims(request.claims)?;
    permissions.require_claims(claims.distinct())?;
    let decision = engine
        .limiter()
        .try_consume(claims.distinct(), request.priority)
        .await?;
    Ok(proto::TryConsumeResponse {
        allowed: Some(decision.retry_after.is_none()),
        retry_after: decision.retry_after.map(duration::encode),
        buckets: claims.answer_each(|key, index| bucket_state(key, decision.readings[index])),
        ..Default::default()
    })
}

/// Stops waiting a little before the caller's `deadline`, so that the caller receives
/// `RATE_LIMITED` and not a timeout.
pub async fn acquire(
    engine: &Engine,
    permissions: &Permissions<'_>,
    request: proto::AcquireRequest,
    deadline: Option<Duration>,
) -> Result<proto::AcquireResponse, Fault> {
    let claims = validate::call_claims(request.claims)?;
    let max_wait = validate::duration("max_wait", request.max_wait)?;
    let before_deadline = deadline.map(|left| left - (left / 10).min(Duration::from_millis(50)));
    let max_wait = max_wait.into_iter().chain(before_deadline).min();
    let admit = || permissions.reserve(Resource::Waiter);
    let wait = (engine.limiter()).acquire(claims.distinct(), request.priority, max_wait, admit);
    let (waited, readings) = permissions.while_permitted(claims.distinct(), wait).await?;
    Ok(proto::AcquireResponse {
        waited: Some(duration::encode(waited)),
        buckets: claims.answer_each(|key, index| bucket_state(key, readings[index])),
        ..Default::default()
    })
}

pub async fn adjust(
    engine: &Engine,
    permissions: &Permissions<'_>,
    request: proto::AdjustRequest,
) -> Result<proto::AdjustResponse, Fault> {
    let adjustments = validate::adjustments(request.adjustments)?;
    for adjustment in adjustments.distinct() {
        permissions.require_key(adjustment.key.as_str())?;
    }
    let readings = engine.limiter().adjust(adjustments.distinct()).await?;
    Ok(proto::AdjustResponse {
        buckets: adjustments.answer_each(|key, index| bucket_state(key, readings[index])),
    })
}

pub async fn pause(
    engine: &Engine,
    permissions: &Permissions<'_>,
    request: proto::PauseRequest,
) -> Result<proto::PauseResponse, Fault> {
    let key = validate::key(request.key)?;
    permissions.require_key(key.as_str())?;
    let length = validate::duration("duration", request.duration)?.ok_or_else(|| {
        Fault::invalid("duration is unset: say how long to pause, such as \"30s\"")
    })?;
    let paused_for = engine
        .limiter()
        .pause(&key, validate::limit("limit", request.limit)?, length)
        .await?;
    Ok(proto::PauseResponse {
        paused_for: Some(duration::encode(paused_for)),
    })
}

#[inline(always)]
pub fn bucket_state(key: Key, reading: Option<Reading>) -> proto::BucketState {
    let key = key.into_string();
    let Some(Reading {
        bucket,
        insufficient,
        ..
    }) = reading
    else {
        return proto::BucketState {
            key,
            ..Default::default()
        };
    };
    proto::BucketState {
        key,
        remaining: Some(bucket.remaining()),
        limit: Some(limit(&bucket.limit)),
        full_after: Some(duration::encode(bucket.full_after())),
        exceeded: insufficient,
        paused_for: bucket
            .is_paused()
            .then(|| duration::encode(bucket.pause_left())),
        ..Default::default()
    }
}

fn limit(limit: &Limit) -> proto::Limit {
    let rate = limit.rate();
    proto::Limit {
        rate: rate.tokens,
        per: Some(duration::encode(rate.per)),
        capacity: Some(limit.capacity()),
    }
}
