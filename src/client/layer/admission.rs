//! The layer's settings, and its decision whether to serve a request.

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use http::{HeaderMap, request::Parts};

use super::refusal::Refusal;
use crate::{
    client::{Claims, Client, Error, Lease, responses::duration_or_zero},
    proto,
    wire::{duration, headers},
};

const DEFAULT_TIMEOUT: Duration = Duration::from_millis(500);

/// What happens to a request when the limiter makes no decision, because it is unreachable or slow,
/// or is not configured for this client or key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnFailure {
    /// Fail open: serve the request.
    Allow,
    /// Fail closed: respond with 503, or UNAVAILABLE for gRPC.
    Refuse,
}

/// Limits the requests of an axum or tonic server. A refusal is 429 with `Retry-After`, or
/// RESOURCE_EXHAUSTED with `RetryInfo` for gRPC.
///
/// A request holds the slots of any `concurrent` limit until the app returns its response's head.
/// To hold them while the body is sent, see [`RateLimitLayer::hold_slots`].
///
/// ```
/// # use paceline::client::{Claim, Client, Limit, OnFailure, RateLimitLayer};
/// # fn example(client: Client, app: axum::Router) -> axum::Router {
/// let limit = RateLimitLayer::new(&client, OnFailure::Allow, |request| {
///     let user = request.headers.get("x-user").and_then(|user| user.to_str().ok());
///     Claim::new(format!("user/{}", user.unwrap_or("anonymous")))
///         .limit(Limit::per_second(2).capacity(4))
/// });
/// app.layer(limit)
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct RateLimitLayer {
    client: Client,
    claims: Arc<dyn Fn(&Parts) -> Claims + Send + Sync>,
    on_failure: OnFailure,
    timeout: Duration,
    max_wait: Duration,
    /// Whether the limiter is currently failing. It lets the layer log an outage once, not for each
    /// request.
    is_failing: Arc<AtomicBool>,
}

impl RateLimitLayer {
    /// Creates a layer. `claims` returns what a request costs. If it returns no claims, such as
    /// `None`, the request is served without calling the limiter.
    pub fn new<C: Into<Claims>>(
        client: &Client,
        on_failure: OnFailure,
        claims: impl Fn(&Parts) -> C + Send + Sync + 'static,
    ) -> Self {
        Self {
            client: client.clone(),
            claims: Arc::new(move |request| claims(request).into()),
            on_failure,
            timeout: DEFAULT_TIMEOUT,
            max_wait: Duration::ZERO,
            is_failing: Arc::default(),
        }
    }

    /// Sets how long the limiter may take to respond, not counting any wait for tokens. The default
    /// is 500 ms.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Delays a request for up to this long, if its tokens can be available in that time. The
    /// default is to refuse immediately.
    pub fn max_wait(mut self, max_wait: Duration) -> Self {
        self.max_wait = max_wait;
        self
    }

    pub(super) fn claims_of(&self, request: &Parts) -> Vec<proto::Claim> {
        (self.claims)(request).0
    }

    /// Decides whether to serve a request. If so, returns the headers to add to its response, and
    /// the lease on its slots.
    pub(super) async fn admit(
        &self,
        claims: Vec<proto::Claim>,
    ) -> Result<(HeaderMap, Lease), Refusal> {
        if claims.is_empty() {
            return Ok(Default::default());
        }
        let outcome = self.admit_or_refuse(claims).await;
        let Err(Refusal::NoDecision(cause)) = &outcome else {
            if self.is_failing.load(Ordering::Relaxed)
                && self.is_failing.swap(false, Ordering::Relaxed)
            {
                tracing::info!("the rate limiter is making decisions again");
            }
            return outcome;
        };
        if !self.is_failing.swap(true, Ordering::Relaxed) {
            tracing::warn!(cause, on_failure = ?self.on_failure, "the rate limiter made no decision");
        }
        match self.on_failure {
            OnFailure::Allow => Ok(Default::default()),
            OnFailure::Refuse => outcome,
        }
    }

    /// As [`Self::admit`], but it logs nothing and always fails closed.
    pub(super) async fn admit_or_refuse(
        &self,
        claims: Vec<proto::Claim>,
    ) -> Result<(HeaderMap, Lease), Refusal> {
        let (decision, lease) = self.decide(claims).await?;
        let headers = headers::for_decision(&decision);
        match decision.allowed() {
            true => Ok((headers, lease)),
            false => Err(Refusal::OverLimit(
                duration_or_zero(decision.retry_after),
                headers,
            )),
        }
    }

    /// Asks the limiter for the tokens. It calls TryConsume first even if the request may wait,
    /// because a refused Acquire does not return the bucket states that the headers need.
    async fn decide(
        &self,
        claims: Vec<proto::Claim>,
    ) -> Result<(proto::TryConsumeResponse, Lease), Error> {
        let Client {
            connection,
            batcher,
            leases,
        } = &self.client;
        let request = proto::TryConsumeRequest {
            claims,
            lease: Some(leases.request(None)),
            ..Default::default()
        };
        let call = batcher.try_consume(&request);
        let (mut decision, mut lease) = connection.within(self.timeout, call).await?;
        if !self.is_worth_waiting(&decision) {
            return Ok((decision, lease));
        }
        let request = proto::AcquireRequest {
            claims: request.claims,
            max_wait: Some(duration::encode(self.max_wait)),
            lease: Some(leases.request(None)),
            ..Default::default()
        };
        let timeout = self.timeout.saturating_add(self.max_wait);
        match connection
            .within(timeout, self.client.send_acquire(&request))
            .await
        {
            Ok((grant, granted)) => {
                (decision.allowed, decision.retry_after) = (Some(true), None);
                (decision.buckets, lease) = (grant.buckets, granted);
            }
            Err(Error::RateLimited { retry_after, .. }) => {
                decision.retry_after = Some(duration::encode(retry_after));
            }
            // The request is known to be over its limit, so the refusal stands.
            Err(_) => {}
        }
        Ok((decision, lease))
    }

    fn is_worth_waiting(&self, decision: &proto::TryConsumeResponse) -> bool {
        // The wait for a slot is only a guess, as one may be released at any moment.
        let lacks_slots =
            |bucket: &proto::BucketState| bucket.exceeded && headers::is_concurrent(bucket);
        !decision.allowed()
            && !self.max_wait.is_zero()
            && (duration_or_zero(decision.retry_after) <= self.max_wait
                || decision.buckets.iter().any(lacks_slots))
    }
}

impl fmt::Debug for RateLimitLayer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RateLimitLayer")
            .field("on_failure", &self.on_failure)
            .field("timeout", &self.timeout)
            .field("max_wait", &self.max_wait)
            .finish_non_exhaustive()
    }
}
