//! A bucket's balance and the operations on it. The arithmetic is exact, except that a change of
//! limit rounds the balance down by less than one nanosecond's refill.

use std::time::Duration;

use super::{Limit, MAX_TOKENS, Time};

/// The state of a bucket, excluding its limit.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Balance {
    /// The balance, in units of `1 / Limit::parts_per_token` tokens. It is negative in debt.
    pub(super) level: i128,
    pub(super) as_of: Time,
    pub(super) paused_until: Time,
}

/// A token bucket: a limit and its current balance.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Bucket {
    pub limit: Limit,
    pub balance: Balance,
}

impl Bucket {
    pub fn full(limit: Limit, now: Time) -> Self {
        let level = limit.parts(limit.capacity());
        Self {
            limit,
            balance: Balance {
                level,
                as_of: now,
                paused_until: Time::ZERO,
            },
        }
    }

    /// Builds a bucket from whole tokens and a fraction of one, which is how Redis reports a
    /// balance.
    pub fn from_tokens(
        limit: Limit,
        whole: i64,
        part: f64,
        pause_left: Duration,
        now: Time,
    ) -> Self {
        let per_token = limit.parts_per_token;
        let parts = ((part * per_token as f64) as u64).min(per_token - 1);
        let balance = Balance {
            level: limit.parts(whole.unsigned_abs()) * i128::from(whole.signum())
                + i128::from(parts),
            as_of: now,
            paused_until: now + pause_left,
        };
        Self { limit, balance }
    }

    /// Returns the bucket refilled up to `now`. A time before its last update adds nothing.
    pub fn at(self, now: Time) -> Self {
        self.at_with_lateness(now, Duration::ZERO)
    }

    /// Like [`Self::at`], but the balance may exceed the capacity by the refill during `lateness`.
    /// That way a wait queue loses no tokens when a waiter's timer fires late.
    pub fn at_with_lateness(mut self, now: Time, lateness: Duration) -> Self {
        let now = now.max(self.balance.as_of);
        if self.is_paused() {
            let until = now.min(self.balance.paused_until);
            self.add(self.limit.parts_in(until.since(self.balance.as_of)));
            self.balance.as_of = until;
        }
        let Self { limit, balance } = &mut self;
        let gain = limit.parts_in(now.since(balance.as_of));
        let ceiling = limit.parts(limit.capacity()) + limit.parts_in(lateness);
        balance.level = (balance.level + gain).min(ceiling);
        balance.as_of = now;
        self
    }

    /// Returns the bucket with a new limit. It keeps its balance, capped at the new capacity, and a
    /// full bucket stays full.
    pub fn with_limit(self, limit: Limit) -> Self {
        if self.limit == limit {
            return self;
        }
        if self.is_full_and_unpaused() {
            return Self::full(limit, self.balance.as_of);
        }
        self.converted(limit, 0)
    }

    /// Returns the bucket with a new limit, and as far below the new capacity as it was below the old.
    pub fn with_same_use(self, limit: Limit) -> Self {
        let growth = i128::from(limit.capacity()) - i128::from(self.limit.capacity());
        match self.limit == limit {
            true => self,
            false => self.converted(limit, growth),
        }
    }

    /// Returns the bucket with a new limit and `gain` more tokens, up to its ceiling.
    fn converted(self, limit: Limit, gain: i128) -> Self {
        let (old, new) = (self.limit.parts_per_token, limit.parts_per_token);
        let whole = (self.balance.level.div_euclid(old.into()) + gain).max(-i128::from(MAX_TOKENS));
        let fraction = self.balance.level.rem_euclid(old.into()).unsigned_abs();
        let level =
            whole * i128::from(new) + (fraction * u128::from(new) / u128::from(old)) as i128;
        let balance = Balance {
            level,
            ..self.balance
        };
        let mut bucket = Self { limit, balance };
        bucket.balance.level = level.min(bucket.ceiling());
        bucket
    }

    /// Returns whether `tokens` could be taken now.
    pub fn can_take(&self, tokens: u64) -> bool {
        !self.is_paused() && self.balance.level >= self.limit.parts(tokens)
    }

    /// Takes tokens. The caller must first check that they are available, with [`Self::can_take`].
    pub fn take(&mut self, tokens: u64) {
        self.balance.level -= self.limit.parts(tokens);
    }

    /// Returns tokens to the bucket if `tokens` is positive. Otherwise takes them, even into debt.
    pub fn adjust(&mut self, tokens: i64) {
        self.add(self.limit.parts(tokens.unsigned_abs()) * i128::from(tokens.signum()));
        self.balance.level = self.balance.level.max(-self.limit.parts(MAX_TOKENS));
    }

    /// Lowers the balance to `tokens` if it is higher.
    pub fn lower_to(&mut self, tokens: u64) {
        self.balance.level = self.balance.level.min(self.limit.parts(tokens));
    }

    /// Undoes a take of `tokens`. Without the take, the bucket would have been full for `full_for`
    /// and refilled nothing in that time, so that much refill is deducted.
    pub fn refund(&mut self, tokens: u64, full_for: Duration) {
        self.add((self.limit.parts(tokens) - self.limit.parts_in(full_for)).max(0));
    }

    /// Returns how long after a take of `tokens` this bucket would have been full without the take.
    pub fn full_after_undoing(mut self, tokens: u64) -> Duration {
        self.refund(tokens, Duration::ZERO);
        self.full_after()
    }

    /// Fills the bucket and ends any pause.
    pub fn reset(&mut self) {
        *self = Self::full(self.limit, self.balance.as_of);
    }

    /// Pauses the bucket. If it is already paused, the later end applies. A pause of zero changes
    /// nothing.
    pub fn pause(&mut self, span: Duration) {
        let balance = &mut self.balance;
        if !span.is_zero() {
            balance.paused_until = balance.paused_until.max(balance.as_of + span);
            self.balance.level = self.balance.level.min(self.ceiling());
        }
    }

    fn add(&mut self, parts: i128) {
        self.balance.level = (self.balance.level + parts).min(self.ceiling());
    }

    /// Returns the level that the balance may not exceed. A paused bucket holds one token at most,
    /// so that no burst follows the pause. A paused quota also keeps whatever it has beyond that.
    fn ceiling(&self) -> i128 {
        let (one, capacity) = (self.limit.parts(1), self.limit.parts(self.limit.capacity()));
        match self.is_paused() {
            false => capacity,
            true if self.limit.is_quota() => self.balance.level.clamp(one, capacity),
            true => one,
        }
    }

    /// Returns the time until `tokens` are available, rounded up. A number above the capacity
    /// stands for several callers who each take their share as soon as it is available.
    #[inline(always)]
    pub fn wait_for(&self, tokens: u64) -> Duration {
        let pause = self.pause_left();
        let level = if pause.is_zero() {
            self.balance
        } else {
            self.at(self.balance.paused_until).balance
        }
        .level;
        pause + self.limit.time_for(self.limit.parts(tokens) - level)
    }

    pub fn full_after(&self) -> Duration {
        self.wait_for(self.limit.capacity())
    }

    /// Returns whether the bucket is full and not paused, so that a store can drop it with no
    /// effect.
    pub fn is_full_and_unpaused(&self) -> bool {
        self.can_take(self.limit.capacity())
    }

    /// Returns the time that the balance was last brought up to.
    pub fn as_of(&self) -> Time {
        self.balance.as_of
    }

    pub fn is_paused(&self) -> bool {
        self.balance.paused_until > self.balance.as_of
    }

    pub fn pause_left(&self) -> Duration {
        self.balance.paused_until.since(self.balance.as_of)
    }

    /// Returns the balance in tokens. This is only for reporting: decisions never use floating
    /// point.
    pub fn remaining(&self) -> f64 {
        let parts_per_token = i128::from(self.limit.parts_per_token);
        let level = self
            .balance
            .level
            .min(self.limit.parts(self.limit.capacity()));
        let whole = level / parts_per_token;
        // Both numbers fit in 64 bits, which convert to `f64` several times faster than 128.
        let fraction = (level - whole * parts_per_token).unsigned_abs() as u64 as f64;
        let part = fraction / self.limit.parts_per_token as f64;
        whole as i64 as f64 + if level < 0 { -part } else { part }
    }

    /// Returns the balance in tokens, as a numerator and a denominator.
    #[cfg(test)]
    pub fn exact(&self) -> (i128, u64) {
        (self.balance.level, self.limit.parts_per_token)
    }
}
