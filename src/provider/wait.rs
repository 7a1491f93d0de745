//! Parses a wait, or the time of a reset, in each spelling that providers use.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::headers::Headers;
use crate::wire::{duration::MAX_DURATION, syntax::parse_duration};

/// A larger number is a time in seconds since the epoch, because as a wait it would be 31 years.
const EPOCH_SECONDS: f64 = 1e9;
/// A larger number is in milliseconds since the epoch, because in seconds it would be in 33658.
const EPOCH_MILLISECONDS: f64 = 1e12;

/// Returns the wait in `Retry-After-Ms`, which is the more precise, or else in `Retry-After`.
pub fn from_headers(headers: &Headers) -> Option<Duration> {
    let milliseconds = headers.get("retry-after-ms").and_then(number);
    milliseconds
        .map(|count| saturating_seconds(count / 1000.0).min(MAX_DURATION))
        .or_else(|| parse(headers.get("retry-after")?, headers))
}

/// Parses seconds, a duration with units, an HTTP date, an RFC 3339 time or a time since the epoch.
pub fn parse(text: &str, headers: &Headers) -> Option<Duration> {
    let since_epoch = |seconds| match UNIX_EPOCH.checked_add(saturating_seconds(seconds)) {
        Some(time) => headers.time_until(time),
        None => Duration::MAX,
    };
    let wait = match number(text) {
        Some(count) if count > EPOCH_MILLISECONDS => since_epoch(count / 1000.0),
        Some(count) if count > EPOCH_SECONDS => since_epoch(count),
        Some(seconds) => saturating_seconds(seconds),
        None => match date(text) {
            Some(time) => headers.time_until(time),
            None => parse_duration(text).ok()?,
        },
    };
    Some(wait.min(MAX_DURATION))
}

/// Parses a number that is finite and not negative.
pub fn number(text: &str) -> Option<f64> {
    let number: f64 = text.trim().parse().ok()?;
    (number.is_finite() && number >= 0.0).then_some(number)
}

fn date(text: &str) -> Option<SystemTime> {
    // Protobuf's parser is used for RFC 3339 because humantime's refuses offsets from UTC.
    let rfc_3339 = || text.parse::<prost_types::Timestamp>().ok()?.try_into().ok();
    httpdate::parse_http_date(text).ok().or_else(rfc_3339)
}

fn saturating_seconds(seconds: f64) -> Duration {
    Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX)
}
