//! The JSON API: the unary calls, in proto3 JSON.

use std::{mem::take, time::Duration};

use axum::{
    body::{Body, HttpBody},
    extract::State,
    response::{IntoResponse, Response},
    routing::post,
};
use http::{HeaderMap, StatusCode, header::CONTENT_TYPE};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use prost::Name;

use super::{
    response::{self, ErrorResponse},
    state::{AppState, Route},
};
use crate::{
    engine::Engine,
    fault::{Fault, Reason},
    proto::{AcquireRequest, BucketState, Claim},
    server::{
        endpoints::{bucket_state::bucket_state, intake::Intake, unary},
        validate,
    },
    store::Holder,
    text,
    wire::{headers, json},
};

/// This fits the maximum number of claims with the longest keys, even if every character is
/// escaped.
const MAX_BODY_BYTES: usize = 256 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);
/// The JSON parser's error message quotes the caller's input, so it is truncated to this size.
const MAX_CAUSE_BYTES: usize = 300;

type Reply = Result<Response, ErrorResponse>;

pub(super) fn routes() -> [Route; 6] {
    [
        ("/v1/try-consume", post(try_consume)),
        ("/v1/acquire", post(acquire)),
        ("/v1/adjust", post(adjust)),
        ("/v1/pause", post(pause)),
        ("/v1/renew-leases", post(renew_leases)),
        ("/v1/release-leases", post(release_leases)),
    ]
}

async fn try_consume(
    State(state): State<AppState>,
    request_headers: HeaderMap,
    body: Body,
) -> Reply {
    let permissions = state.access.authenticate(&request_headers)?;
    let request = read(&state.intake, &request_headers, body).await?;
    let decision = unary::try_consume(&state.engine, &permissions, request).await?;
    let status = match decision.allowed() {
        true => StatusCode::OK,
        false => StatusCode::TOO_MANY_REQUESTS,
    };
    Ok((status, headers::for_decision(&decision), write(&decision)).into_response())
}

/// hyper drops this future when the client disconnects, which removes the waiter from its queue.
async fn acquire(State(state): State<AppState>, request_headers: HeaderMap, body: Body) -> Reply {
    let (engine, permissions) = (&state.engine, state.access.authenticate(&request_headers)?);
    let request: AcquireRequest = read(&state.intake, &request_headers, body).await?;
    let claims = request.claims.clone();
    match unary::acquire(engine, &permissions, request, None).await {
        Ok(grant) => {
            Ok((headers::for_buckets(&grant.buckets, None), write(&grant)).into_response())
        }
        Err(fault) if fault.reason == Reason::RateLimited => {
            let buckets = refusing_buckets(engine, claims).await.unwrap_or_default();
            let headers = headers::for_buckets(&buckets, fault.retry_after);
            Ok((headers, ErrorResponse::from(fault)).into_response())
        }
        Err(fault) => Err(fault.into()),
    }
}

/// Reads the buckets of claims that were refused, and describes each by the limit that lacks the
/// tokens for longest, as a refusal by TryConsume would.
async fn refusing_buckets(engine: &Engine, raw: Vec<Claim>) -> Result<Vec<BucketState>, Fault> {
    let mut claims: Vec<_> = validate::call_claims(raw)?.into_distinct().collect();
    // A claim of zero tokens only reads its bucket, and cannot be refused.
    let needs: Vec<_> = (claims.iter_mut())
        .map(|claim| {
            (claim.tokens > 0).then(|| take(&mut claim.tokens) + take(&mut claim.headroom))
        })
        .collect();
    let decision = (engine.limiter().try_consume(&claims, 0, &Holder::None)).await?;
    let all = claims.into_iter().zip(needs).zip(decision.readings);
    let states = all.map(|((claim, needed), mut reading)| {
        if let (Some(reading), Some(needed)) = (&mut reading, needed) {
            reading.require(needed);
        }
        bucket_state(claim.key, reading.as_ref())
    });
    Ok(states.collect())
}

async fn adjust(State(state): State<AppState>, request_headers: HeaderMap, body: Body) -> Reply {
    let permissions = state.access.authenticate(&request_headers)?;
    let request = read(&state.intake, &request_headers, body).await?;
    Ok(write(
        &unary::adjust(&state.engine, &permissions, request).await?,
    ))
}

async fn pause(State(state): State<AppState>, request_headers: HeaderMap, body: Body) -> Reply {
    let permissions = state.access.authenticate(&request_headers)?;
    let request = read(&state.intake, &request_headers, body).await?;
    Ok(write(
        &unary::pause(&state.engine, &permissions, request).await?,
    ))
}

async fn renew_leases(
    State(state): State<AppState>,
    request_headers: HeaderMap,
    body: Body,
) -> Reply {
    let permissions = state.access.authenticate(&request_headers)?;
    let request = read(&state.intake, &request_headers, body).await?;
    let response = unary::renew_leases(&state.engine, &permissions, request).await?;
    Ok(write(&response))
}

async fn release_leases(
    State(state): State<AppState>,
    request_headers: HeaderMap,
    body: Body,
) -> Reply {
    let permissions = state.access.authenticate(&request_headers)?;
    let request = read(&state.intake, &request_headers, body).await?;
    let response = unary::release_leases(&state.engine, &permissions, request).await?;
    Ok(write(&response))
}

async fn read<M: Name + Default>(
    intake: &Intake,
    request_headers: &HeaderMap,
    body: Body,
) -> Result<M, ErrorResponse> {
    let refuse =
        |status, message: &str| ErrorResponse::with_status(status, Fault::invalid(message));
    // Requiring JSON blocks cross-site requests: a browser sends this content type to another
    // origin only after a CORS preflight, which this server never approves.
    if !is_json(request_headers) {
        let message = "the content type is not JSON: send \"Content-Type: application/json\"";
        return Err(refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, message));
    }
    let declared = body.size_hint().upper().unwrap_or(u64::MAX);
    let length = declared.min(MAX_BODY_BYTES as u64) as usize;
    let whole = Limited::new(body, MAX_BODY_BYTES).collect();
    let received = tokio::select! {
        biased;
        received = tokio::time::timeout(BODY_TIMEOUT, whole) => received,
        fault = intake.displaced(length) => return Err(fault.into()),
    };
    let bytes = match received {
        Ok(Ok(whole)) => whole.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            let message = "the body is over 256 KiB: send less";
            return Err(refuse(StatusCode::PAYLOAD_TOO_LARGE, message));
        }
        Ok(Err(_)) => return Err(Fault::invalid("the body is incomplete: send it again").into()),
        Err(_) => {
            let message = "the body took over 10 s: send as much as Content-Length says";
            return Err(refuse(StatusCode::REQUEST_TIMEOUT, message));
        }
    };
    let text =
        text::decode(&bytes).map_err(|error| Fault::invalid(format!("the body's {error}")))?;
    json::decode(text.trim_end()).map_err(|error| {
        let cause = validate::truncate(error.to_string(), MAX_CAUSE_BYTES);
        let message = format!(
            "cannot read the body ({cause}): send one {} as JSON",
            M::NAME
        );
        Fault::invalid(message).into()
    })
}

fn is_json(request_headers: &HeaderMap) -> bool {
    let content_type = request_headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok());
    let essence = content_type.and_then(|content_type| content_type.split(';').next());
    essence.is_some_and(|essence| essence.trim().eq_ignore_ascii_case("application/json"))
}

fn write(message: &impl Name) -> Response {
    response::json(json::encode(message))
}
