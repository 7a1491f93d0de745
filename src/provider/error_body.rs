//! Reads the JSON body of a provider's error. It matches codes, because messages are reworded.

use std::time::Duration;

use serde_json::Value;

use crate::wire::syntax::parse_duration;

/// Where an error has its code. OpenAI uses the first two, and Anthropic the last.
const CODE_POINTERS: [&str; 3] = ["/code", "/type", "/details/error_code"];
const SPENT_CODES: [&str; 2] = ["insufficient_quota", "credit_balance_exhausted"];
const SPENT_CODE_ENDINGS: [&str; 2] = ["_spend_limit_exceeded", "_spend_limit_reached"];

#[derive(Default)]
pub struct ErrorBody {
    pub is_spent: bool,
    /// The wait in Google's `RetryInfo`.
    pub retry_delay: Option<Duration>,
}

impl ErrorBody {
    pub fn parse(body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        // Gemini's streaming endpoints put the error in an array.
        let error = &body.get(0).unwrap_or(&body)["error"];
        let mut codes = (CODE_POINTERS.iter()).filter_map(|code| error.pointer(code)?.as_str());
        let mut details = error["details"].as_array().into_iter().flatten();
        Self {
            is_spent: codes.any(means_spent),
            retry_delay: details.find_map(|one| parse_duration(one["retryDelay"].as_str()?).ok()),
        }
    }
}

fn means_spent(code: &str) -> bool {
    SPENT_CODES.contains(&code) || SPENT_CODE_ENDINGS.iter().any(|end| code.ends_with(end))
}
