//! The services that the layers wrap around an app's own.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
use http::{Request, Response, request::Parts};
use tonic::server::NamedService;
use tower::{Layer, Service, ServiceExt};

use super::{admission::RateLimitLayer, body::HoldSlotsBody};
use crate::{client::Lease, proto};

impl<S> Layer<S> for RateLimitLayer {
    type Service = RateLimit<S>;

    fn layer(&self, inner: S) -> RateLimit<S> {
        RateLimit {
            inner,
            layer: Arc::new(self.clone()),
        }
    }
}

/// A service behind a [`RateLimitLayer`].
#[derive(Debug, Clone)]
pub struct RateLimit<S> {
    inner: S,
    layer: Arc<RateLimitLayer>,
}

impl<S> RateLimit<S> {
    /// Serves or refuses a request. Returns the response, and the lease on the request's slots.
    async fn serve<In, Out>(
        self,
        head: Parts,
        body: In,
        claims: Vec<proto::Claim>,
    ) -> Result<(Response<Out>, Lease), S::Error>
    where
        S: Service<Request<In>, Response = Response<Out>>,
        Out: Default,
    {
        let Self { inner, layer } = self;
        let (limits, lease) = match layer.admit(claims).await {
            Ok(admitted) => admitted,
            Err(refusal) => return Ok((refusal.into_response(&head), Lease::default())),
        };
        let mut response = inner.oneshot(Request::from_parts(head, body)).await?;
        for (name, value) in &limits {
            // Headers from an inner rate limit layer take precedence, because that layer may
            // have refused the request.
            response
                .headers_mut()
                .entry(name)
                .or_insert_with(|| value.clone());
        }
        Ok((response, lease))
    }
}

impl<S, In, Out> Service<Request<In>> for RateLimit<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send> + Clone + Send + 'static,
    In: Send + 'static,
    Out: Default,
{
    type Response = Response<Out>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Out>, S::Error>>;

    /// This service is always ready. The inner service is polled for readiness only after a request
    /// is admitted, so a request that waits for tokens holds none of its capacity.
    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let (service, (head, body)) = (self.clone(), request.into_parts());
        let claims = self.layer.claims_of(&head);
        Box::pin(async move {
            // Dropping the lease releases it in the background, which does not delay the response.
            let (response, _lease) = service.serve(head, body, claims).await?;
            Ok(response)
        })
    }
}

impl<S: NamedService> NamedService for RateLimit<S> {
    const NAME: &'static str = S::NAME;
}

impl RateLimitLayer {
    /// Returns a layer that holds a request's slots until its response's body ends, as a stream or
    /// a download needs. Call this after the other settings.
    pub fn hold_slots(self) -> HoldSlotsLayer {
        HoldSlotsLayer(self)
    }
}

/// The layer from [`RateLimitLayer::hold_slots`]. It wraps each response's body.
#[derive(Debug, Clone)]
#[must_use]
pub struct HoldSlotsLayer(RateLimitLayer);

impl<S> Layer<S> for HoldSlotsLayer {
    type Service = HoldSlots<S>;

    fn layer(&self, inner: S) -> HoldSlots<S> {
        HoldSlots(self.0.layer(inner))
    }
}

/// A service behind a [`HoldSlotsLayer`].
#[derive(Debug, Clone)]
pub struct HoldSlots<S>(RateLimit<S>);

impl<S, In, Out> Service<Request<In>> for HoldSlots<S>
where
    S: Service<Request<In>, Response = Response<Out>, Future: Send> + Clone + Send + 'static,
    In: Send + 'static,
    Out: Default,
{
    type Response = Response<HoldSlotsBody<Out>>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Self::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, request: Request<In>) -> Self::Future {
        let (service, (head, body)) = (self.0.clone(), request.into_parts());
        let claims = service.layer.claims_of(&head);
        Box::pin(async move {
            let (response, lease) = service.serve(head, body, claims).await?;
            Ok(response.map(|body| HoldSlotsBody::new(body, lease)))
        })
    }
}

impl<S: NamedService> NamedService for HoldSlots<S> {
    const NAME: &'static str = S::NAME;
}
