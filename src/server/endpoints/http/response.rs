//! Builds JSON responses. This is the one place where faults become HTTP responses.

use axum::response::{IntoResponse, Response};
use http::{
    HeaderValue, StatusCode,
    header::{CONTENT_TYPE, WWW_AUTHENTICATE, X_CONTENT_TYPE_OPTIONS},
};
use tonic::Code;

use crate::{
    fault::{Fault, Reason},
    server::endpoints::grpc_status,
    wire::headers,
};

pub struct ErrorResponse {
    status: StatusCode,
    fault: Fault,
}

impl ErrorResponse {
    pub fn with_status(status: StatusCode, fault: Fault) -> Self {
        Self { status, fault }
    }
}

impl From<Fault> for ErrorResponse {
    fn from(fault: Fault) -> Self {
        let status = match grpc_status::code(fault.reason) {
            // A full server gets 503, so that 429 always means that the caller's own tokens ran
            // out.
            _ if fault.reason == Reason::RateLimited => StatusCode::TOO_MANY_REQUESTS,
            Code::InvalidArgument => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::Aborted => StatusCode::CONFLICT,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self { status, fault }
    }
}

impl IntoResponse for ErrorResponse {
    fn into_response(self) -> Response {
        let Self { status, fault } = self;
        let mut headers = fault.retry_after.map(headers::for_wait).unwrap_or_default();
        if status == StatusCode::UNAUTHORIZED {
            headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        let body = serde_json::json!({
            "code": i32::from(grpc_status::code(fault.reason)),
            "reason": fault.reason.as_str(),
            "message": fault.message,
        });
        (status, headers, json(body.to_string())).into_response()
    }
}

pub fn json(text: String) -> Response {
    let headers = [
        (CONTENT_TYPE, "application/json"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    (headers, text + "\n").into_response()
}
