//! Reads what another API's response says about its rate limits. The commands and the Python
//! package share this module. It is not part of the crate's public API.
//!
//! `tests/fixtures/provider-responses.json` has an example of every spelling.

mod error_body;
mod headers;
mod remaining;
#[cfg(test)]
mod tests;
mod wait;

use std::time::{Duration, SystemTime};

use error_body::ErrorBody;
use headers::Headers;
pub use remaining::Remaining;

/// The pause after a throttle that names no wait.
const DEFAULT_PAUSE: Duration = Duration::from_secs(1);

/// What one response says about the provider's limits.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Signals {
    /// How many more requests the provider allows.
    pub requests: Option<Remaining>,
    /// How many more LLM tokens the provider allows.
    pub tokens: Option<u64>,
    /// How long every caller should pause. It is set only if the response is a throttle.
    pub pause: Option<Duration>,
    /// Whether the account is out of credit or at its spend limit, so that a retry cannot succeed.
    pub is_spent: bool,
}

impl Signals {
    /// Reads a response. Whatever is malformed is ignored. `body` is the decompressed body, and may
    /// be empty unless the status is 429.
    pub fn read<'a>(
        status: u16,
        headers: impl IntoIterator<Item = (&'a str, &'a str)>,
        body: &[u8],
        now: SystemTime,
    ) -> Self {
        let headers = Headers::new(headers, now);
        let error = match status {
            400.. => ErrorBody::parse(body),
            _ => ErrorBody::default(),
        };
        let requests = remaining::requests(&headers);
        let exhausted = requests.filter(|left| left.count == 0);
        let wait = wait::from_headers(&headers).or(error.retry_delay);
        let is_throttle = match status {
            429 => true,
            // GitHub throttles with 403, which is otherwise a lack of permission.
            403 => wait.is_some() || exhausted.is_some(),
            // An overload is not the caller's limit, so it pauses only if it asks for a wait.
            503 | 529 => wait.is_some(),
            _ => false,
        };
        let pause = wait.or(exhausted.and_then(|left| left.resets_after));
        Self {
            requests,
            tokens: remaining::tokens(&headers),
            pause: is_throttle.then(|| pause.unwrap_or(DEFAULT_PAUSE)),
            is_spent: error.is_spent,
        }
    }
}

/// Returns the wait that `Retry-After-Ms` or `Retry-After` asks for, measured against any `Date`.
pub(crate) fn retry_after<'a>(
    headers: impl IntoIterator<Item = (&'a str, &'a str)>,
    now: SystemTime,
) -> Option<Duration> {
    wait::from_headers(&Headers::new(headers, now))
}
