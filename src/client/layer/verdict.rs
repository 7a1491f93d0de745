//! The layer's answer to one request, for the Python package's middleware. It is not part of the
//! crate's public API.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, Request, header::CONTENT_TYPE};

use super::{OnFailure, RateLimitLayer, refusal::Refusal};
use crate::client::{Claim, Claims, Client, Lease};

/// What a [`RateLimitLayer`] that fails closed does with a request.
pub struct Verdict {
    /// The status of the response that refuses the request, or `None` to serve it.
    pub refusal: Option<u16>,
    /// The headers of that response, or those to add to the app's.
    pub headers: HeaderMap,
    /// The slots that the request holds while it is served.
    pub lease: Lease,
    /// The cause, if the limiter made no decision. It contains no key, so it may be logged.
    pub failure: Option<String>,
}

impl Verdict {
    /// Asks the limiter. A gRPC `content_type` gets its refusal as a gRPC status.
    pub async fn ask(
        client: &Client,
        claims: Claims,
        content_type: &[u8],
        timeout: Duration,
        max_wait: Duration,
    ) -> Self {
        let layer = RateLimitLayer::new(client, OnFailure::Refuse, |_| None::<Claim>);
        let layer = layer.timeout(timeout).max_wait(max_wait);
        match layer.admit_or_refuse(claims.0).await {
            Ok((headers, lease)) => Self {
                refusal: None,
                headers,
                lease,
                failure: None,
            },
            Err(refusal) => Self::refused(refusal, content_type),
        }
    }

    fn refused(refusal: Refusal, content_type: &[u8]) -> Self {
        let (mut request, ()) = Request::new(()).into_parts();
        if let Ok(content_type) = HeaderValue::from_bytes(content_type) {
            request.headers.insert(CONTENT_TYPE, content_type);
        }
        let failure = match &refusal {
            Refusal::NoDecision(cause) => Some(cause.clone()),
            _ => None,
        };
        let (response, ()) = refusal.into_response(&request).into_parts();
        Self {
            refusal: Some(response.status.as_u16()),
            headers: response.headers,
            lease: Lease::default(),
            failure,
        }
    }
}
