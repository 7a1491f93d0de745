//! Reads how many requests and tokens a provider says are left.

use std::time::Duration;

use super::{headers::Headers, wait};

/// The requests that a provider still allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Remaining {
    /// How many there are.
    pub count: u64,
    /// The time until the provider's fixed window ends, if it counts in one. It is never zero.
    pub resets_after: Option<Duration>,
}

/// Each header that counts requests, with the headers that may say when its window ends. OpenAI and
/// Anthropic have none: their resets say when a token bucket is full again, which is not a wait.
const REQUEST_HEADERS: [(&str, &[&str]); 5] = [
    ("x-ratelimit-remaining-requests", &[]),
    ("anthropic-ratelimit-requests-remaining", &[]),
    (
        "x-ratelimit-remaining",
        &["x-ratelimit-reset-after", "x-ratelimit-reset"],
    ),
    ("x-rate-limit-remaining", &["x-rate-limit-reset"]),
    ("ratelimit-remaining", &["ratelimit-reset"]),
];

/// Returns the lowest count of requests, because a gateway may add its own limit to the provider's.
pub fn requests(headers: &Headers) -> Option<Remaining> {
    let plain = REQUEST_HEADERS.iter().filter_map(|(name, resets)| {
        let reset = |name| wait::parse(headers.get(name)?, headers);
        Some(Remaining {
            count: count(headers.get(name)?)?,
            resets_after: resets.iter().copied().find_map(reset),
        })
    });
    let structured = (headers.all("ratelimit"))
        .flat_map(|list| split_outside_quotes(list, ','))
        .filter_map(|item| ietf_item(item, headers));
    structured
        .chain(plain)
        .chain(shopify(headers))
        // A count for a window that has ended says nothing about the next one.
        .filter(|left| left.resets_after != Some(Duration::ZERO))
        .min_by_key(|left| left.count)
}

/// Returns the count of all tokens, or else the lower of Anthropic's counts for input and output.
pub fn tokens(headers: &Headers) -> Option<u64> {
    let lowest = |names: [&'static str; 2]| {
        let counts = names.map(|name| count(headers.get(name)?));
        counts.into_iter().flatten().min()
    };
    let total = lowest([
        "x-ratelimit-remaining-tokens",
        "anthropic-ratelimit-tokens-remaining",
    ]);
    total.or_else(|| {
        lowest([
            "anthropic-ratelimit-input-tokens-remaining",
            "anthropic-ratelimit-output-tokens-remaining",
        ])
    })
}

/// Parses one policy's item in the IETF draft's `RateLimit` header, such as `"default";r=50;t=30`.
fn ietf_item(item: &str, headers: &Headers) -> Option<Remaining> {
    let parameter = |prefix| {
        split_outside_quotes(item, ';').find_map(|parameter| parameter.trim().strip_prefix(prefix))
    };
    Some(Remaining {
        count: count(parameter("r=")?)?,
        resets_after: parameter("t=").and_then(|seconds| wait::parse(seconds, headers)),
    })
}

/// Shopify reports what is used of its bucket's size, such as `32/40`.
fn shopify(headers: &Headers) -> Option<Remaining> {
    let (used, size) = (headers.get("x-shopify-shop-api-call-limit")?).split_once('/')?;
    Some(Remaining {
        count: count(size)?.saturating_sub(count(used)?),
        resets_after: None,
    })
}

/// Rounds a count down. A negative one is ignored, because Azure sends -1 if it does not know.
fn count(text: &str) -> Option<u64> {
    wait::number(text).map(|number| number as u64)
}

/// A policy's quoted name may contain the separator.
fn split_outside_quotes(text: &str, separator: char) -> impl Iterator<Item = &str> {
    let (mut is_quoted, mut is_escaped) = (false, false);
    text.split(move |character| {
        is_quoted ^= character == '"' && !is_escaped;
        is_escaped = character == '\\' && !is_escaped;
        character == separator && !is_quoted
    })
}
