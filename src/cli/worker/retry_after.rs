//! Finds the wait that a throttled command reports on stderr, in any provider's spelling.

use std::time::{Duration, SystemTime};

use crate::provider;

/// The first is the more precise, so it wins.
const NAMES: [&str; 2] = ["retry-after-ms", "retry-after"];
/// A value inside a longer message ends at one of these.
const PUNCTUATION: [char; 10] = [',', ';', '(', ')', '[', ']', '}', '"', '\'', '|'];

/// Returns `None` if stderr names no wait. An error is the text of one that cannot be read.
pub fn find(stderr: &str, now: SystemTime) -> Option<Result<Duration, &str>> {
    // A time is measured against the response's own clock, if the command printed that too.
    let date = last_value(stderr, "date").unwrap_or_default();
    let read = |name, value: &str| {
        let mut ends = (value.rmatch_indices(PUNCTUATION)).map(|(end, _)| &value[..end]);
        let parse = |text: &str| {
            provider::retry_after([(name, text.trim_end_matches('.')), ("date", date)], now)
        };
        parse(value).or_else(|| ends.find_map(parse))
    };
    let mut unreadable = None;
    for name in NAMES {
        let Some(value) = last_value(stderr, name) else {
            continue;
        };
        match read(name, value) {
            Some(wait) => return Some(Ok(wait)),
            None => unreadable = Some(Err(value)),
        }
    }
    unreadable
}

/// Returns the rest of the line after the last `name:`. A command that follows redirects, or retries
/// by itself, prints several responses. Quotes are allowed, because SDKs print headers as a map.
fn last_value<'a>(stderr: &'a str, name: &str) -> Option<&'a str> {
    const QUOTES: [char; 2] = ['"', '\''];
    let lowercase = stderr.to_ascii_lowercase();
    lowercase.rmatch_indices(name).find_map(|(start, _)| {
        let rest = stderr[start + name.len()..].trim_start_matches(QUOTES);
        let value = rest.strip_prefix(':')?.split(['\r', '\n']).next()?;
        Some(value.trim().trim_start_matches(QUOTES))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wait_is_found_anywhere_and_in_any_spelling() {
        let now = httpdate::parse_http_date("Wed, 21 Oct 2026 07:28:00 GMT").unwrap();
        for (stderr, millis) in [
            ("busy\nretry-after: 2\n", 2000),
            ("Retry-After:0.25\r\n\n", 250),
            ("retry-after: 2\nbusy", 2000),
            (
                "< HTTP/2 429\r\n< RETRY-AFTER: 500ms\r\n< server: x\r\n",
                500,
            ),
            ("é error 429 (retry-after: 0m1.5s), giving up", 1500),
            ("slow down, retry-after: 3 seconds.", 3000),
            ("{'retry-after': '7', 'server': 'x'}", 7000),
            ("retry-after: 9\nretry-after: 1\nvary: retry-after", 1000),
            ("retry-after-ms: 40\nretry-after: 1", 40),
            ("retry-after-ms: soon\nretry-after: 1", 1000),
            ("retry-after: Wed, 21 Oct 2026 07:28:30 GMT", 30_000),
            ("retry-after: Wed, 21 Oct 2026 07:00:00 GMT", 0),
            ("retry-after: 2026-10-21T09:28:05+02:00", 5000),
            ("retry-after: 1792567690", 10_000),
            (
                "Retry-After: Wed, 21 Oct 2026 07:00:04 GMT\nDate: Wed, 21 Oct 2026 07:00:00 GMT",
                4000,
            ),
        ] {
            let wait = Duration::from_millis(millis);
            assert_eq!(find(stderr, now), Some(Ok(wait)), "{stderr}");
        }
        for value in ["-1", "nan", "5 fortnights", ""] {
            let stderr = format!("retry-after: {value}\n3");
            assert_eq!(find(&stderr, now), Some(Err(value)));
        }
        assert_eq!(find("date: Wed, 21 Oct 2026 07:28:30 GMT", now), None);
    }
}
