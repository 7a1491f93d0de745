//! The arguments of limiter calls: limits, claims and adjustments. The server validates them.

use std::{str::FromStr, time::Duration};

use crate::{
    proto,
    wire::{duration, syntax::Rate},
};

/// A bucket's refill rate and capacity.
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

/// The error for text that cannot be parsed as a rate.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct ParseLimitError(String);

/// Parses a rate such as `10`, `100/minute` or `5/30s`. The capacity is 1.
impl FromStr for Limit {
    type Err = ParseLimitError;

    fn from_str(text: &str) -> Result<Self, ParseLimitError> {
        let rate = Rate::from_str(text).map_err(|error| ParseLimitError(error.to_string()))?;
        Ok(Self::new(rate.tokens, rate.per))
    }
}

/// A request for tokens from one bucket. A plain key converts to a claim of one token.
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Claim(pub(super) proto::Claim);

impl Claim {
    /// Creates a claim of one token from the bucket `key`.
    pub fn new(key: impl Into<String>) -> Self {
        Self(proto::Claim {
            key: key.into(),
            ..Default::default()
        })
    }

    /// Sets the number of tokens. A claim of zero reads the bucket and takes nothing.
    pub fn tokens(mut self, tokens: u64) -> Self {
        self.0.tokens = Some(tokens);
        self
    }

    /// Sets the limit to use if the server's configuration has none for the key, or an overridable one.
    pub fn limit(mut self, limit: Limit) -> Self {
        self.0.limit = Some(limit.encode());
        self
    }

    /// Sets how many tokens must remain after this claim. Bulk work can use it to leave some tokens
    /// for urgent callers.
    pub fn headroom(mut self, headroom: u64) -> Self {
        self.0.headroom = headroom;
        self
    }
}

impl From<&str> for Claim {
    fn from(key: &str) -> Self {
        Self::new(key)
    }
}

impl From<String> for Claim {
    fn from(key: String) -> Self {
        Self::new(key)
    }
}

impl From<&Self> for Claim {
    fn from(claim: &Self) -> Self {
        claim.clone()
    }
}

/// A set of claims that are granted together or not at all. It converts from a key or a [`Claim`],
/// or from an array, vector or option of them.
#[derive(Debug, Clone, PartialEq)]
pub struct Claims(pub(super) Vec<proto::Claim>);

impl<C: Into<Claim>> FromIterator<C> for Claims {
    fn from_iter<I: IntoIterator<Item = C>>(claims: I) -> Self {
        Self(claims.into_iter().map(|claim| claim.into().0).collect())
    }
}

impl<C: Into<Claim>> From<C> for Claims {
    fn from(claim: C) -> Self {
        Self::from_iter([claim])
    }
}

impl<C: Into<Claim>, const N: usize> From<[C; N]> for Claims {
    fn from(claims: [C; N]) -> Self {
        Self::from_iter(claims)
    }
}

impl<C: Into<Claim>> From<Vec<C>> for Claims {
    fn from(claims: Vec<C>) -> Self {
        Self::from_iter(claims)
    }
}

impl<C: Into<Claim>> From<Option<C>> for Claims {
    fn from(claim: Option<C>) -> Self {
        Self::from_iter(claim)
    }
}

/// A correction to a balance, once the real cost of a call is known.
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Adjustment(pub(super) proto::Adjustment);

impl Adjustment {
    /// Creates an adjustment. Pass the estimated cost minus the real cost: positive `tokens` are
    /// refunded, up to the capacity, and negative ones are taken, even into debt.
    pub fn new(key: impl Into<String>, tokens: i64) -> Self {
        Self(proto::Adjustment {
            key: key.into(),
            tokens,
            limit: None,
            ..Default::default()
        })
    }

    /// Sets the limit to use if the server's configuration has none for the key, or an overridable one.
    pub fn limit(mut self, limit: Limit) -> Self {
        self.0.limit = Some(limit.encode());
        self
    }
}
