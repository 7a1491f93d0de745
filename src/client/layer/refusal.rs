//! Builds the response to a request that the layer rejects. The response never includes a key.

use std::time::Duration;

use http::{HeaderMap, Response, StatusCode, header::CONTENT_TYPE, request::Parts};
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::{Reason, client::Error};

pub enum Refusal {
    /// The request is over its limit. This has the time until it may retry, and the decision's
    /// headers.
    OverLimit(Duration, HeaderMap),
    /// The request costs more than its bucket's capacity.
    ExceedsCapacity,
    /// The server's configuration denies one of the request's keys.
    Denied,
    /// The request's claims are malformed, for example because a key is too long.
    Invalid,
    /// The limiter made no decision, for this cause.
    NoDecision(String),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error.reason() {
            // A caller can provoke these errors on purpose, so they never fail open.
            Some(Reason::KeyDenied) => Self::Denied,
            Some(Reason::ExceedsCapacity) => Self::ExceedsCapacity,
            Some(Reason::InvalidRequest) => Self::Invalid,
            // The cause is logged, and the server's message may quote a key, which may be a secret.
            Some(reason) => Self::NoDecision(reason.to_string()),
            None => Self::NoDecision(error.to_string()),
        }
    }
}

impl Refusal {
    pub fn into_response<B: Default>(self, request: &Parts) -> Response<B> {
        let (status, code, message) = match self {
            Self::OverLimit(..) => (
                StatusCode::TOO_MANY_REQUESTS,
                Code::ResourceExhausted,
                "too many requests: try again later",
            ),
            Self::ExceedsCapacity => (
                StatusCode::TOO_MANY_REQUESTS,
                Code::ResourceExhausted,
                "the request costs more than its limit ever allows: ask for less",
            ),
            Self::Denied => (
                StatusCode::FORBIDDEN,
                Code::PermissionDenied,
                "the rate limiter denies this request",
            ),
            Self::Invalid => (
                StatusCode::BAD_REQUEST,
                Code::InvalidArgument,
                "the request has no valid rate limit key",
            ),
            Self::NoDecision(_) => (
                StatusCode::SERVICE_UNAVAILABLE,
                Code::Unavailable,
                "the rate limiter is unavailable: try again",
            ),
        };
        let (wait, headers) = match self {
            Self::OverLimit(wait, headers) => (Some(wait), headers),
            _ => (None, HeaderMap::new()),
        };
        let content_type = request.headers.get(CONTENT_TYPE);
        let is_grpc =
            content_type.is_some_and(|name| name.as_bytes().starts_with(b"application/grpc"));
        let mut response = match wait {
            _ if !is_grpc => {
                let mut response = Response::default();
                *response.status_mut() = status;
                response
            }
            Some(_) => {
                Status::with_error_details(code, message, ErrorDetails::with_retry_info(wait))
                    .into_http()
            }
            None => Status::new(code, message).into_http(),
        };
        response.headers_mut().extend(headers);
        response
    }
}
