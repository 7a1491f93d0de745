//! Validates workers' registrations and answers.

use super::{
    buckets::adjustment,
    fields::{at_most, label, list, name, pairing, payload, timeout, truncate},
};
use crate::{
    dispatch::{Answer, Failure, Outcome, Registration},
    engine::new_id,
    fault::Fault,
    limiter::Merged,
    proto::{self, task_result},
    server::access::Permissions,
    wire::{
        duration,
        sizes::{MAX_CLAIMS, MAX_ERROR_MESSAGE_BYTES, MAX_NAME_BYTES, MAX_SLOTS},
    },
};

pub fn registration(mut raw: proto::Registration) -> Result<Registration, Fault> {
    if raw.handlers.is_empty() {
        return Err(Fault::invalid("handlers is empty: name at least one"));
    }
    list("handlers", &raw.handlers, name)?;
    label("name", &raw.name)?;
    at_most("slots", raw.slots as usize, MAX_SLOTS as usize, "slots")?;
    raw.handlers.sort_unstable();
    raw.handlers.dedup();
    Ok(Registration {
        id: new_id("worker"),
        name: raw.name,
        handlers: raw.handlers,
        pairing: pairing(&raw.pairing_token)?,
        slots: raw.slots.max(1) as usize,
        heartbeat_timeout: timeout("heartbeat_timeout", raw.heartbeat_timeout)?,
    })
}

/// The task has already run, so its answer is never rejected. An invalid or forbidden adjustment
/// or pause key has no effect, and is reported to `on_ignored`.
pub fn answer(
    result: proto::TaskResult,
    permissions: &Permissions<'_>,
    on_ignored: impl Fn(Fault),
) -> Answer {
    at_most(
        "adjustments",
        result.adjustments.len(),
        MAX_CLAIMS,
        "entries",
    )
    .unwrap_or_else(&on_ignored);
    let checked = result
        .adjustments
        .into_iter()
        .take(MAX_CLAIMS)
        .map(adjustment);
    let adjustments: Merged<_> = checked
        .filter_map(|entry| {
            entry
                .map_err(|fault| fault.within("adjustments"))
                .and_then(|entry| permissions.require_key(entry.key.as_str()).map(|()| entry))
                .map_err(&on_ignored)
                .ok()
        })
        .collect();
    let outcome = match result.outcome {
        None => Outcome::Value(proto::Payload::default()),
        Some(task_result::Outcome::Value(value)) => match payload("value", &value) {
            Ok(()) => Outcome::Value(value),
            Err(fault) => Outcome::Invalid(Box::new(fault)),
        },
        Some(task_result::Outcome::Error(error)) => {
            Outcome::Failure(Box::new(failure(error, permissions, on_ignored)))
        }
    };
    Answer {
        task_id: result.task_id,
        outcome,
        adjustments: adjustments.into_distinct().collect(),
    }
}

fn failure(
    mut error: proto::TaskError,
    permissions: &Permissions<'_>,
    on_ignored: impl Fn(Fault),
) -> Failure {
    // An attempt has its job's claims and its item's.
    const MAX_KEYS: usize = 2 * MAX_CLAIMS;
    at_most("pause_keys", error.pause_keys.len(), MAX_KEYS, "entries").unwrap_or_else(&on_ignored);
    error.pause_keys.truncate(MAX_KEYS);
    for key in &error.pause_keys {
        permissions.require_key(key).unwrap_or_else(&on_ignored);
    }
    Failure {
        error_type: truncate(error.r#type, MAX_NAME_BYTES),
        message: truncate(error.message, MAX_ERROR_MESSAGE_BYTES),
        permanent: error.permanent,
        // A Retry-After date that has just passed makes a negative duration, which counts as zero.
        retry_after: error
            .retry_after
            .map(|length| duration::decode(length).unwrap_or_default()),
        pause_keys: error.pause_keys,
        scope: permissions.keys(),
    }
}
