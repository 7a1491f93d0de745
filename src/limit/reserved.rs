//! How many tokens each of a key's limits must keep for waiters that are due later.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    KeyState,
    usage::{Usage, Wait},
};

/// One waiter's reservation.
#[derive(Debug, Clone, Copy)]
pub struct Reserve {
    pub tokens: u64,
    pub due_in: Duration,
    /// A window's tokens come back in bursts, so only a reservation made a whole window ahead is
    /// certain to be met. Otherwise it starts as late as it would in a bucket of the same rate.
    pub starts_early: bool,
    pub includes_slots: bool,
}

/// The tokens that a caller must leave, for each limit in force.
#[derive(Debug, Clone)]
pub struct Reserved(SmallVec<[u64; 2]>);

impl Reserved {
    pub fn none(state: &KeyState) -> Self {
        Self(match state {
            KeyState::Bucket(_) => smallvec::smallvec![0],
            KeyState::Combined(key) => smallvec::smallvec![0; key.limits.len()],
        })
    }

    pub fn add(&mut self, state: &KeyState, reserve: Reserve) {
        let Reserve { tokens, due_in, .. } = reserve;
        let key = match state {
            KeyState::Bucket(bucket) => {
                return self.0[0] += tokens.saturating_sub(bucket.limit.tokens_in(due_in));
            }
            KeyState::Combined(key) => key,
        };
        for (reserved, usage) in self.0.iter_mut().zip(key.in_force()) {
            let has_started = match usage.part().refill_time(tokens) {
                Some(refill) => reserve.starts_early || due_in <= refill,
                None => reserve.includes_slots,
            };
            if has_started {
                *reserved += tokens.saturating_sub(usage.tokens_back_in(due_in, key.now));
            }
        }
    }

    /// Adds the headroom that the waiters must leave after taking their own tokens.
    pub fn add_headroom(&mut self, headroom: u64) {
        self.0.iter_mut().for_each(|tokens| *tokens += headroom);
    }

    pub fn exceeds(&self, headroom: u64) -> bool {
        self.0.iter().any(|&tokens| tokens > headroom)
    }

    /// Returns one number that has the same effect at these balances if it is left in every limit,
    /// which is all that a store can do.
    pub fn min_remaining(&self, state: &KeyState) -> u64 {
        let KeyState::Combined(key) = state else {
            return self.0[0];
        };
        let balances = key
            .in_force()
            .iter()
            .map(|it| it.remaining().floor() as i64);
        let spare = (balances.clone().zip(&self.0)).map(|(left, &kept)| left - kept as i64);
        (balances.min().zip(spare.min())).map_or(0, |(left, spare)| left.abs_diff(spare))
    }

    /// Returns the time until `tokens` are there besides those reserved. It is `Duration::MAX` if
    /// that takes a release.
    pub fn wait_for(&self, state: &KeyState, tokens: u64) -> Duration {
        let KeyState::Combined(key) = state else {
            return state.wait_for(tokens + self.0[0]);
        };
        let wait = |(usage, kept): (&Usage, &u64)| match usage.wait_for(tokens + kept, key.now) {
            Wait::For(wait) => wait,
            Wait::OnRelease(_) => Duration::MAX,
        };
        (key.in_force().iter().zip(&self.0).map(wait)).fold(Duration::ZERO, Duration::max)
    }
}
