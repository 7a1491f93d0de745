//! Handles the unary calls for both gRPC and the JSON API: each function validates a request,
//! checks permissions, calls the engine and builds the response.

use std::time::Duration;

use super::bucket_state::bucket_state;
use crate::{
    engine::Engine,
    fault::Fault,
    limiter::Claim,
    proto,
    server::{access::Permissions, client_usage::Resource, validate},
    store::{Holder, LeaseOnKeys, Reading},
    wire::duration,
};

pub fn try_consume(
    engine: &Engine,
    permissions: &Permissions<'_>,
    request: proto::TryConsumeRequest,
) -> impl Future<Output = Result<proto::TryConsumeResponse, Fault>> {
    try_consume_and(engine, permissions, request, |_| {})
}

/// Like [`try_consume`], and passes the lease to `on_new_lease` unless the call was a repeat.
pub async fn try_consume_and(
    engine: &Engine,
    permissions: &Permissions<'_>,
    request: proto::TryConsumeRequest,
    on_new_lease: impl Fn(&proto::Lease),
) -> Result<proto::TryConsumeResponse, Fault> {
    let claims = validate::call_claims(request.claims)?;
    permissions.require_claims(claims.distinct())?;
    let holder = validate::holder(request.lease.as_ref(), claims.distinct(), || {
        permissions.lease_owner()
    })?;
    let decision = engine
        .limiter()
        .try_consume(claims.distinct(), request.priority, &holder)
        .await?;
    let lease = granted_lease(&holder, claims.distinct(), &decision.readings);
    let is_repeat = decision.readings.iter().flatten().any(|it| it.is_repeat);
    lease.iter().filter(|_| !is_repeat).for_each(on_new_lease);
    Ok(proto::TryConsumeResponse {
        allowed: Some(decision.retry_after.is_none()),
        retry_after: decision.retry_after.map(duration::encode),
        lease,
        buckets: claims
            .answer_each(|key, index| bucket_state(key, decision.readings[index].as_ref())),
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
    let holder = validate::holder(request.lease.as_ref(), claims.distinct(), || {
        permissions.lease_owner()
    })?;
    let admit = || permissions.reserve(Resource::Waiter);
    let wait = (engine.limiter()).acquire(
        claims.distinct(),
        request.priority,
        &holder,
        max_wait,
        admit,
    );
    let (waited, readings) = permissions.while_permitted(claims.distinct(), wait).await?;
    Ok(proto::AcquireResponse {
        waited: Some(duration::encode(waited)),
        lease: granted_lease(&holder, claims.distinct(), &readings),
        buckets: claims.answer_each(|key, index| bucket_state(key, readings[index].as_ref())),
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
        buckets: adjustments.answer_each(|key, index| bucket_state(key, readings[index].as_ref())),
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
    let limit = validate::limit("limit", request.limit, &request.limit_spec)?;
    let paused_for = engine.limiter().pause(&key, limit.as_ref(), length).await?;
    Ok(proto::PauseResponse {
        paused_for: Some(duration::encode(paused_for)),
    })
}

pub async fn renew_leases(
    engine: &Engine,
    permissions: &Permissions<'_>,
    request: proto::RenewLeasesRequest,
) -> Result<proto::RenewLeasesResponse, Fault> {
    let leases = permitted_leases(permissions, request.leases)?;
    let are_live = engine.limiter().renew_leases(&leases).await?;
    let lost = leases.iter().zip(are_live).filter(|(_, is_live)| !is_live);
    Ok(proto::RenewLeasesResponse {
        lost_ids: lost.map(|((lease, _), _)| lease.id.to_string()).collect(),
    })
}

pub async fn release_leases(
    engine: &Engine,
    permissions: &Permissions<'_>,
    request: proto::ReleaseLeasesRequest,
) -> Result<proto::ReleaseLeasesResponse, Fault> {
    let leases = permitted_leases(permissions, request.leases)?;
    engine.limiter().release_leases(&leases).await?;
    Ok(proto::ReleaseLeasesResponse {})
}

/// Returns the lease for a response, if the call now holds slots on any of its claims' keys.
#[inline(always)]
pub fn granted_lease(
    holder: &Holder,
    claims: &[Claim],
    readings: &[Option<Reading>],
) -> Option<proto::Lease> {
    let lease = holder.lease()?;
    let keys: Vec<_> = (claims.iter().zip(readings))
        .filter(|(_, reading)| reading.as_ref().is_some_and(|it| it.holds_lease))
        .map(|(claim, _)| claim.key.as_str().into())
        .collect();
    (!keys.is_empty()).then(|| proto::Lease {
        id: lease.id.to_string(),
        ttl: Some(duration::encode(lease.ttl)),
        keys,
    })
}

fn permitted_leases(
    permissions: &Permissions<'_>,
    raw: Vec<proto::Lease>,
) -> Result<Vec<LeaseOnKeys>, Fault> {
    let leases = validate::held_leases(raw, permissions.lease_owner())?;
    let mut keys = leases.iter().flat_map(|(_, keys)| keys);
    keys.try_for_each(|key| permissions.require_key(key.as_str()))?;
    Ok(leases)
}
