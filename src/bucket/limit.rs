//! A validated rate and capacity.

use std::time::Duration;

use super::{MAX_DURATION, Rate, fraction, time::nanos};

/// The maximum for a capacity, a claim, a debt, and a rate in tokens a second.
pub const MAX_TOKENS: u64 = 1_000_000_000_000;

/// A bucket that takes longer than this to fill is a quota. `bucket.lua` has the same number.
const QUOTA_FILL_TIME: Duration = Duration::from_secs(60);

/// A bucket's capacity and refill rate.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Limit {
    /// The rate as the user wrote it, which is kept for reporting.
    rate: f64,
    per_nanos: u64,
    capacity: u64,
    /// Balances are counted in parts of a token. The size of a part is chosen so that each
    /// nanosecond adds a whole number of parts, which keeps the arithmetic exact.
    pub(super) parts_per_nano: u64,
    pub(super) parts_per_token: u64,
}

/// Why a limit is invalid. Each message starts with the name of the invalid field.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum LimitError {
    #[error("rate is {0}: use a finite number above zero")]
    NotPositive(f64),
    #[error("rate is under one token in 10 years: raise it, or shorten its period")]
    TooSlow,
    #[error("rate is over 10^12 tokens a second: lower it, or lengthen its period")]
    TooFast,
    #[error("per must be above zero and at most 10 years")]
    Period,
    #[error("capacity is {0}: use 1 to 10^12, or leave it out for 1")]
    Capacity(u64),
}

impl Limit {
    pub const ONE_PER_SECOND: Self = Self {
        rate: 1.0,
        per_nanos: 1_000_000_000,
        capacity: 1,
        parts_per_nano: 1,
        parts_per_token: 1_000_000_000,
    };

    #[inline(always)]
    pub fn new(rate: Rate, capacity: u64) -> Result<Self, LimitError> {
        let Rate { tokens, per } = rate;
        if !(tokens.is_finite() && tokens > 0.0) {
            return Err(LimitError::NotPositive(tokens));
        }
        if per.is_zero() || per > MAX_DURATION {
            return Err(LimitError::Period);
        }
        // The tolerance accepts a rate that is exactly at a bound, however the division rounds.
        const TOLERANCE: f64 = 1.0 + 1e-15;
        let per_second = tokens / per.as_secs_f64();
        if per_second * MAX_DURATION.as_secs_f64() * TOLERANCE < 1.0 {
            return Err(LimitError::TooSlow);
        }
        if per_second > MAX_TOKENS as f64 * TOLERANCE {
            return Err(LimitError::TooFast);
        }
        if !(1..=MAX_TOKENS).contains(&capacity) {
            return Err(LimitError::Capacity(capacity));
        }
        let per_nanos = nanos(per);
        let (parts_per_nano, parts_per_token) = fraction::tokens_per_nanos(tokens, per_nanos);
        Ok(Self {
            rate: tokens,
            per_nanos,
            capacity,
            parts_per_nano,
            parts_per_token,
        })
    }

    pub fn rate(&self) -> Rate {
        Rate {
            tokens: self.rate,
            per: Duration::from_nanos(self.per_nanos),
        }
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Returns the time that it takes to refill `tokens`, rounded up.
    pub fn refill_time(&self, tokens: u64) -> Duration {
        self.time_for(self.parts(tokens))
    }

    /// Returns the number of whole tokens that are refilled in `span`.
    pub fn tokens_in(&self, span: Duration) -> u64 {
        u64::try_from(self.parts_in(span) / i128::from(self.parts_per_token)).unwrap_or(u64::MAX)
    }

    /// Returns true if the bucket fills so slowly that its balance is a budget, and not a burst.
    pub(super) fn is_quota(&self) -> bool {
        self.parts(self.capacity) > self.parts_in(QUOTA_FILL_TIME)
    }

    pub(super) fn parts(&self, tokens: u64) -> i128 {
        bounded_product(tokens, self.parts_per_token)
    }

    pub(super) fn parts_in(&self, span: Duration) -> i128 {
        bounded_product(nanos(span), self.parts_per_nano)
    }

    pub(super) fn time_for(&self, parts: i128) -> Duration {
        if parts <= 0 {
            return Duration::ZERO;
        }
        let nanos = parts.unsigned_abs().div_ceil(self.parts_per_nano.into());
        Duration::from_nanos(u64::try_from(nanos).unwrap_or(u64::MAX))
    }
}

/// Multiplies, saturating at 2^124. That is far above any balance (2^104), and low enough that a
/// few products can be added without overflow.
fn bounded_product(a: u64, b: u64) -> i128 {
    (u128::from(a) * u128::from(b)).min(1 << 124) as i128
}

#[cfg(test)]
impl Limit {
    pub fn per_second(tokens: f64, capacity: u64) -> Self {
        Self::new(
            Rate {
                tokens,
                per: Duration::from_secs(1),
            },
            capacity,
        )
        .unwrap()
    }
}
