//! Validates the kinds of field that many messages have: durations, names, lists and payloads.

use std::time::Duration;

use crate::{
    bucket::MAX_DURATION,
    dispatch::Pairing,
    fault::Fault,
    proto::Payload,
    wire::{
        self,
        bounded::MAX_KEPT_ENTRIES,
        sizes::{MAX_NAME_BYTES, MAX_NAMES, MAX_PAYLOAD_BYTES, MIN_PAIRING_TOKEN_BYTES},
    },
};

pub fn duration(
    field: &str,
    raw: Option<prost_types::Duration>,
) -> Result<Option<Duration>, Fault> {
    match raw.map(wire::duration::decode) {
        Some(None) => Err(Fault::invalid(format!(
            "{field} is negative or malformed: use a duration such as \"1.5s\""
        ))),
        Some(Some(length)) if length > MAX_DURATION => Err(Fault::invalid(format!(
            "{field} is over 10 years: shorten it"
        ))),
        length => Ok(length.flatten()),
    }
}

/// Validates an optional duration that must not be zero.
pub fn timeout(field: &str, raw: Option<prost_types::Duration>) -> Result<Option<Duration>, Fault> {
    match duration(field, raw)? {
        Some(Duration::ZERO) => Err(Fault::invalid(format!(
            "{field} is zero: lengthen it, or leave it unset for none"
        ))),
        length => Ok(length),
    }
}

pub fn at_most(field: &str, count: usize, max: usize, unit: &str) -> Result<(), Fault> {
    if count > max {
        // The decoder truncates very long lists, so the real count may be higher.
        let is_list = unit.starts_with("entries") || unit.starts_with("claims");
        let qualifier = if is_list && count > MAX_KEPT_ENTRIES / 2 {
            "at least "
        } else {
            ""
        };
        return Err(Fault::invalid(format!(
            "{field} has {qualifier}{count} {unit}: send at most {max}"
        )));
    }
    Ok(())
}

/// Validates an optional name, which may be empty.
pub fn label(field: &str, text: &str) -> Result<(), Fault> {
    at_most(field, text.len(), MAX_NAME_BYTES, "bytes")
}

pub fn name(field: &str, text: &str) -> Result<(), Fault> {
    if text.is_empty() {
        return Err(Fault::invalid(format!(
            "{field} is empty: use a name of 1 to {MAX_NAME_BYTES} bytes"
        )));
    }
    label(field, text)
}

pub fn list(
    field: &str,
    texts: &[String],
    check: fn(&str, &str) -> Result<(), Fault>,
) -> Result<(), Fault> {
    at_most(field, texts.len(), MAX_NAMES, "entries")?;
    texts
        .iter()
        .enumerate()
        .try_for_each(|(index, text)| check(&format!("{field}[{index}]"), text))
}

/// Validates a `pairing_token`, which is empty for a public job or worker.
pub fn pairing(token: &[u8]) -> Result<Option<Pairing>, Fault> {
    at_most("pairing_token", token.len(), MAX_NAME_BYTES, "bytes")?;
    match token.len() {
        0 => Ok(None),
        length @ ..MIN_PAIRING_TOKEN_BYTES => Err(Fault::invalid(format!(
            "pairing_token has {length} bytes: send at least {MIN_PAIRING_TOKEN_BYTES} random ones"
        ))),
        _ => Ok(Some(Pairing::of(token))),
    }
}

pub fn payload(field: &str, raw: &Payload) -> Result<(), Fault> {
    at_most(field, raw.len(), MAX_PAYLOAD_BYTES, "bytes")
}

pub fn truncate(mut text: String, max_bytes: usize) -> String {
    if text.len() > max_bytes {
        text.truncate(text.floor_char_boundary(max_bytes));
        text.shrink_to_fit();
    }
    text
}
