//! Fuzzes the reading of providers' responses.

use std::time::{Duration, UNIX_EPOCH};

use crate::{provider::Signals, wire::duration::MAX_DURATION};

/// The input is a header on each line, then an empty line and the body.
pub fn response(text: &str) {
    let (head, body) = text.split_once("\n\n").unwrap_or((text, ""));
    let now = UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    let read = |status| {
        let headers = head.lines().filter_map(|line| line.split_once(':'));
        Signals::read(status, headers, body.as_bytes(), now)
    };
    let (served, throttled) = (read(200), read(429));
    assert!(served.pause.is_none() && !served.is_spent);
    assert!(throttled.pause.is_some_and(|pause| pause <= MAX_DURATION));
    assert_eq!(served.requests, throttled.requests);
    assert_eq!(served.tokens, throttled.tokens);
    if let Some(reset) = served.requests.and_then(|left| left.resets_after) {
        assert!(!reset.is_zero() && reset <= MAX_DURATION);
    }
}
