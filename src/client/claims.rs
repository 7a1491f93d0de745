//! The arguments of limiter calls: claims and adjustments. The server validates them.

use std::time::Duration;

use super::{Limit, LimitSpec};
use crate::{proto, wire::duration};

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
    pub fn limit(self, limit: Limit) -> Self {
        self.limit_spec(limit.into())
    }

    /// Like [`Claim::limit`], but for limits of any kind.
    pub fn limit_spec(mut self, limits: LimitSpec) -> Self {
        (self.0.limit, self.0.limit_spec) = limits.encode();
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
    pub fn limit(self, limit: Limit) -> Self {
        self.limit_spec(limit.into())
    }

    /// Like [`Adjustment::limit`], but for limits of any kind.
    pub fn limit_spec(mut self, limits: LimitSpec) -> Self {
        (self.0.limit, self.0.limit_spec) = limits.encode();
        self
    }

    /// Passes on what the upstream says is left. After `tokens`, the balance is lowered to this and
    /// never raised, so a repeated or late report does no harm. On a key with several limits, it
    /// applies to the one with the shortest period.
    pub fn at_most(mut self, remaining: u64) -> Self {
        self.0.at_most = Some(remaining);
        self
    }

    /// Passes on when the upstream's window ends. [`Adjustment::at_most`] then applies to the key's
    /// fixed window, if it has one, and that window ends at the same time.
    pub fn resets_after(mut self, time_left: Duration) -> Self {
        self.0.resets_after = Some(duration::encode(time_left));
        self
    }
}
