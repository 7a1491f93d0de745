//! Builds the answer to ShouldRateLimit.

use std::time::Duration;

use super::{
    generated::{
        HeaderValue, RateLimitResponse,
        rate_limit_response::{Code, DescriptorStatus},
    },
    units,
};
use crate::{
    store::Reading,
    wire::{duration, headers},
};

pub fn status(is_over: bool, reading: Option<&Reading>) -> DescriptorStatus {
    let code = if is_over { Code::OverLimit } else { Code::Ok }.into();
    let Some(reading) = reading else {
        return DescriptorStatus {
            code,
            ..Default::default()
        };
    };
    let summary = reading.state.summary(reading.refused());
    // This is rounded up, because Envoy drops the fraction and would report 0 s for an empty
    // bucket that refills within a second.
    let reset = Duration::from_secs(headers::ceil_seconds(summary.full_after));
    DescriptorStatus {
        code,
        current_limit: match summary.window {
            Some(length) => Some(units::of_window(summary.capacity, length)),
            None => summary.rate.map(units::nearest),
        },
        limit_remaining: if reading.state.is_paused() {
            0
        } else {
            summary.remaining as u32
        },
        duration_until_reset: Some(duration::encode(reset)),
    }
}

pub fn response(statuses: Vec<DescriptorStatus>, wait: Option<Duration>) -> RateLimitResponse {
    let is_over = statuses
        .iter()
        .any(|status| status.code() == Code::OverLimit);
    let retry_after = wait.map(|wait| HeaderValue {
        key: http::header::RETRY_AFTER.to_string(),
        value: headers::ceil_seconds(wait).to_string(),
    });
    RateLimitResponse {
        overall_code: if is_over { Code::OverLimit } else { Code::Ok }.into(),
        statuses,
        response_headers_to_add: retry_after.into_iter().collect(),
    }
}
