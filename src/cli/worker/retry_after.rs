//! Finds the wait that a throttled command reports on stderr, in any provider's spelling.

use std::time::{Duration, SystemTime};

use crate::provider;

/// The first is the more precise, so it wins.
const NAMES: [&str; 2] = ["retry-after-ms", "retry-after"];
/// A value inside a longer message ends at one of these, or at a space.
const PUNCTUATION: [char; 10] = [',', ';', '(', ')', '[', ']', '}', '"', '\'', '|'];
const QUOTES: [char; 2] = ['"', '\''];

/// Returns `None` if stderr names no wait. An error is the text of one that cannot be read.
pub fn find(stderr: &str, now: SystemTime) -> Option<Result<Duration, &str>> {
    // A time is measured against the response's own clock, if the command printed that too.
    let date = stderr.lines().rev().find_map(|line| {
        let (name, value) = line.trim_start_matches(['<', ' ']).split_once(':')?;
        name.eq_ignore_ascii_case("date").then_some(value)
    });
    let mut unreadable = None;
    for name in NAMES {
        let Some(rest) = after_last(stderr, name) else {
            continue;
        };
        let parse =
            |value| provider::retry_after([(name, value), ("date", date.unwrap_or(""))], now);
        match possible_values(rest).find_map(parse) {
            Some(wait) => return Some(Ok(wait)),
            None => unreadable = Some(Err(rest)),
        }
    }
    unreadable
}

/// Returns the rest of the line after the last `name:`. A command that follows redirects, or retries
/// by itself, prints several responses. Quotes are allowed, because SDKs print headers as a map.
fn after_last<'a>(stderr: &'a str, name: &str) -> Option<&'a str> {
    let lowercase = stderr.to_ascii_lowercase();
    lowercase.rmatch_indices(name).find_map(|(start, _)| {
        let rest = stderr[start + name.len()..].trim_start_matches(QUOTES);
        let value = rest.trim_start_matches([' ', '\t']).strip_prefix(':')?;
        Some(
            value
                .split(['\r', '\n'])
                .next()?
                .trim()
                .trim_start_matches(QUOTES),
        )
    })
}

/// Returns the starts of `text` that could be a whole value, the longest first.
fn possible_values(text: &str) -> impl Iterator<Item = &str> {
    let separators = text.rmatch_indices(|c| c == ' ' || PUNCTUATION.contains(&c));
    let starts = separators.filter_map(|(end, separator)| {
        let (value, rest) = (&text[..end], &text[end + 1..]);
        // A number may go on as in "1,200", or have an unknown unit as in "5 fortnights".
        let word = rest.split_whitespace().next().unwrap_or_default();
        let is_cut_short = match separator {
            "," => rest.starts_with(|c: char| c.is_ascii_digit()),
            " " => word.starts_with(char::is_alphanumeric) && !word.contains([':', '=']),
            _ => false,
        };
        (!is_cut_short || value.parse::<f64>().is_err()).then_some(value)
    });
    ([text].into_iter().chain(starts)).map(|value| value.trim_end_matches('.'))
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
            ("Retry-After : 2", 2000),
            ("retry-after: 2 server: x", 2000),
            ("retry-after: 500ms please", 500),
            (
                "update: Mon, 01 Jan 2024 00:00:00 GMT\nretry-after: 1792567681",
                1000,
            ),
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
        for value in ["-1", "nan", "5 fortnights", "21 Oct 2026", "1,200", ""] {
            let stderr = format!("retry-after: {value}\n3");
            assert_eq!(find(&stderr, now), Some(Err(value)));
        }
        assert_eq!(find("date: Wed, 21 Oct 2026 07:28:30 GMT", now), None);
    }
}
