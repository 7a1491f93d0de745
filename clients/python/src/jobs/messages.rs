//! Converts payloads and items' errors between Python and the Rust client.

use paceline::{
    Reason,
    client::{self, ItemError, ItemErrorKind, ItemResult, TaskError},
};
use pyo3::prelude::*;

use crate::claims::duration;

/// A `str` or `bytes`. In an `Option`, `None` is the empty payload.
#[derive(FromPyObject, IntoPyObject)]
pub enum Payload {
    Text(String),
    Bytes(Vec<u8>),
}

pub fn to_client(payload: Option<Payload>) -> client::Payload {
    match payload {
        Some(Payload::Text(text)) => client::Payload::Text(text),
        Some(Payload::Bytes(bytes)) => client::Payload::Bytes(bytes),
        None => client::Payload::Empty,
    }
}

pub fn from_client(payload: client::Payload) -> Option<Payload> {
    match payload {
        client::Payload::Text(text) => Some(Payload::Text(text)),
        client::Payload::Bytes(bytes) => Some(Payload::Bytes(bytes)),
        _ => None,
    }
}

/// An item's index, value, error, attempts and duration.
pub type ResultFields = (u64, Option<Payload>, Option<FailureFields>, u32, f64);

pub fn result_fields(result: ItemResult<client::Payload>) -> ResultFields {
    let (value, error) = match result.outcome {
        Ok(value) => (from_client(value), None),
        Err(error) => (None, Some(failure_fields(error))),
    };
    let duration = result.duration.as_secs_f64();
    (result.index, value, error, result.attempts, duration)
}

/// The arguments of `paceline.TaskFailed`: the message, kind, type and reason.
pub type FailureFields = (String, &'static str, String, Option<&'static str>);

/// The kinds have the names that `paceline map` prints.
pub fn failure_fields(error: ItemError) -> FailureFields {
    let kind = match error.kind {
        ItemErrorKind::TimedOut => "timed_out",
        ItemErrorKind::WorkerLost => "worker_lost",
        ItemErrorKind::Throttled => "throttled",
        ItemErrorKind::Invalid => "invalid",
        ItemErrorKind::Aborted => "aborted",
        _ => "failed",
    };
    let reason = error.reason.map(Reason::as_str);
    (error.message, kind, error.error_type, reason)
}

/// Marks an attempt's error as permanent, as a throttle, or as neither.
pub fn classify(error: TaskError, is_permanent: bool, retry_after: Option<f64>) -> TaskError {
    match retry_after {
        _ if is_permanent => error.permanent(),
        Some(seconds) => error.retry_after(duration(seconds)),
        None => error,
    }
}
