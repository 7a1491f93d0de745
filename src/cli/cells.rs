//! Formats the values that the tables of `status` and `jobs` have in common.

use std::time::Duration;

use crate::{
    proto::{Progress, WaitReason},
    wire::duration,
};

/// A `+` after the total means that more items are to come.
pub fn done_of_total(progress: &Progress) -> String {
    let done = progress.succeeded + progress.failed;
    let more = if progress.input_complete { "" } else { "+" };
    format!("{done}/{}{more}", progress.received)
}

pub fn wait_reason(reason: WaitReason) -> &'static str {
    match reason {
        WaitReason::Unspecified => "-",
        WaitReason::Worker => "a worker",
        WaitReason::Slot => "a slot",
        WaitReason::Tokens => "tokens",
        WaitReason::Pause => "a pause to end",
        WaitReason::Backoff => "a backoff to end",
        WaitReason::Reader => "its results to be read",
    }
}

/// Rounds a duration up to whole seconds, and formats its two largest units, as in `1h5m`.
pub fn short_duration(encoded: Option<prost_types::Duration>) -> String {
    let exact = encoded.and_then(duration::decode).unwrap_or_default();
    let seconds = Duration::from_secs(exact.as_secs() + u64::from(exact.subsec_nanos() > 0));
    let text = humantime::format_duration(seconds).to_string();
    text.split(' ').take(2).collect()
}

pub fn or_dash(text: &str) -> String {
    if text.is_empty() { "-" } else { text }.into()
}
