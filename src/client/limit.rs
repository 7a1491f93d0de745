//! The limits that a caller sends with its calls: a token bucket, or any limits in the notation.

use std::{fmt, str::FromStr, sync::Arc, time::Duration};

use crate::{
    proto,
    wire::{
        duration,
        notation::{self, Part},
        quoted::Quoted,
        syntax::Rate,
    },
};

/// A token bucket's refill rate and capacity. For other kinds of limit, see [`LimitSpec`].
///
/// ```
/// # use paceline::client::Limit;
/// let limit = Limit::per_minute(100).capacity(20);
/// assert_eq!(limit, "100/minute".parse::<Limit>().unwrap().capacity(20));
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
#[must_use]
pub struct Limit {
    /// The number of tokens added in each `per`. They are added continuously.
    pub rate: f64,
    /// The period of `rate`.
    pub per: Duration,
    /// The maximum number of tokens in the bucket, which is also the largest burst.
    pub capacity: u64,
}

impl Limit {
    /// Creates a limit of `rate` tokens every `per`. Its capacity is 1, which spaces calls evenly.
    pub fn new(rate: impl Into<f64>, per: Duration) -> Self {
        Self {
            rate: rate.into(),
            per,
            capacity: 1,
        }
    }

    /// Creates a limit of `rate` tokens a second, with a capacity of 1.
    pub fn per_second(rate: impl Into<f64>) -> Self {
        Self::new(rate, Duration::from_secs(1))
    }

    /// Creates a limit of `rate` tokens a minute, with a capacity of 1.
    pub fn per_minute(rate: impl Into<f64>) -> Self {
        Self::new(rate, Duration::from_secs(60))
    }

    /// Creates a limit of `rate` tokens an hour, with a capacity of 1.
    pub fn per_hour(rate: impl Into<f64>) -> Self {
        Self::new(rate, Duration::from_secs(3600))
    }

    /// Allows bursts of this many tokens.
    pub fn capacity(self, capacity: u64) -> Self {
        Self { capacity, ..self }
    }

    pub(crate) fn encode(self) -> proto::Limit {
        proto::Limit {
            rate: self.rate,
            per: Some(duration::encode(self.per)),
            capacity: Some(self.capacity),
        }
    }
}

/// The error for text that cannot be parsed as a limit.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct ParseLimitError(String);

/// Parses one token bucket, such as `10`, `5/30s` or `100/minute burst 20`. Without `burst`, the
/// capacity is 1.
impl FromStr for Limit {
    type Err = ParseLimitError;

    fn from_str(text: &str) -> Result<Self, ParseLimitError> {
        text.parse::<LimitSpec>()?.as_bucket().ok_or_else(|| {
            ParseLimitError(format!(
                "{} is not one token bucket, such as 100/minute burst 20: parse it as a LimitSpec",
                Quoted(text)
            ))
        })
    }
}

/// Up to 8 limits of any kind, all of which apply. Clones are cheap.
///
/// | Written | Means |
/// |---|---|
/// | `100/minute burst 20` | A token bucket. Without `burst`, calls are spaced evenly |
/// | `100/minute sliding` | At most 100 in any 60 s |
/// | `5000/hour fixed` | At most 5,000 in a window that opens with its first grant |
/// | `1000/day calendar Europe/Paris` | At most 1,000 between two midnights. The default zone is UTC |
/// | `8 concurrent` | At most 8 held at once, under a [`Lease`](super::Lease) |
///
/// ```
/// # use paceline::client::{Claim, LimitSpec};
/// let limits: LimitSpec = "5/second; 1000/day calendar".parse()?;
/// let claim = Claim::new("search").limit_spec(limits);
/// # Ok::<(), paceline::client::ParseLimitError>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct LimitSpec(Spec);

#[derive(Debug, Clone, PartialEq)]
enum Spec {
    Bucket(Limit),
    Other(Arc<str>),
}

impl LimitSpec {
    /// Returns the token bucket, if that is the only limit.
    pub fn as_bucket(&self) -> Option<Limit> {
        match self.0 {
            Spec::Bucket(limit) => Some(limit),
            Spec::Other(_) => None,
        }
    }

    /// Returns a message's `limit` and `limit_spec`. A lone token bucket is sent as the first,
    /// because an older server ignores the second.
    pub(crate) fn encode(&self) -> (Option<proto::Limit>, String) {
        match &self.0 {
            Spec::Bucket(limit) => (Some(limit.encode()), String::new()),
            Spec::Other(text) => (None, String::from(&**text)),
        }
    }
}

impl From<Limit> for LimitSpec {
    fn from(limit: Limit) -> Self {
        Self(Spec::Bucket(limit))
    }
}

/// Only the server can tell whether a time zone exists, so an unknown one fails the call instead.
impl FromStr for LimitSpec {
    type Err = ParseLimitError;

    fn from_str(text: &str) -> Result<Self, ParseLimitError> {
        let parts = notation::parse(text).map_err(|error| ParseLimitError(error.to_string()))?;
        Ok(match parts[..] {
            [Part::Bucket { rate, burst }] => {
                (Limit::new(rate.tokens, rate.per).capacity(burst.unwrap_or(1))).into()
            }
            _ => Self(Spec::Other(text.trim().into())),
        })
    }
}

/// Prints the limits in the notation.
impl fmt::Display for LimitSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Spec::Bucket(Limit {
                rate,
                per,
                capacity,
            }) => Part::Bucket {
                rate: Rate { tokens: rate, per },
                burst: (capacity != 1).then_some(capacity),
            }
            .fmt(f),
            Spec::Other(ref text) => f.write_str(text),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_lone_token_bucket_is_a_limit_and_is_sent_as_one() {
        let (text, limit) = (
            "30k req/min burst 20",
            Limit::per_minute(30_000).capacity(20),
        );
        assert_eq!(text.parse::<Limit>().unwrap(), limit);
        let spec: LimitSpec = text.parse().unwrap();
        assert_eq!(spec.encode(), (Some(limit.encode()), String::new()));
        assert_eq!(spec.to_string(), "30000/minute burst 20");

        for text in ["5/day fixed", "5/second; 100/minute"] {
            assert_eq!(
                text.parse::<LimitSpec>().unwrap().encode(),
                (None, text.into())
            );
            let error = text.parse::<Limit>().unwrap_err();
            assert!(error.to_string().contains("LimitSpec"));
        }
    }
}
