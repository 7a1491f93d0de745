//! The state of one limit, of any kind, behind the few operations that all kinds have.

use std::time::Duration;

use super::{
    Moment, Part, Undo,
    calendar_window::CalendarWindow,
    fixed_window::FixedWindow,
    sliding_window::{Log, SlidingWindow},
    slots::Slots,
};
use crate::bucket::{Bucket, Time};

/// Each method's `now` must be the moment that the usage was last advanced to.
#[derive(Debug, Clone, PartialEq)]
pub enum Usage {
    Bucket(Bucket),
    Sliding(SlidingWindow),
    Fixed(FixedWindow),
    Calendar(CalendarWindow),
    Slots(Slots),
}

/// How long tokens take to be there. A claim that would never pass is rejected before it waits.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Wait {
    For(Duration),
    /// The duration is a guess.
    OnRelease(Duration),
}

impl Usage {
    pub fn unused(part: &Part, now: Time) -> Self {
        match *part {
            Part::Bucket(limit) => Self::Bucket(Bucket::full(limit, now)),
            Part::Sliding(window) => Self::Sliding(SlidingWindow {
                window,
                log: Log::default(),
            }),
            Part::Fixed(window) => Self::Fixed(FixedWindow {
                window,
                used: 0,
                ends: Time::ZERO,
            }),
            Part::Calendar(count, ref calendar) => Self::Calendar(CalendarWindow {
                count,
                calendar: calendar.clone(),
                used: 0,
                span: 0..0,
            }),
            Part::Concurrent(count) => Self::Slots(Slots {
                count,
                in_use: 0,
                next_expiry: Time::NEVER,
            }),
        }
    }

    pub fn part(&self) -> Part {
        match self {
            Self::Bucket(bucket) => Part::Bucket(bucket.limit),
            Self::Sliding(sliding) => Part::Sliding(sliding.window),
            Self::Fixed(fixed) => Part::Fixed(fixed.window),
            Self::Calendar(window) => Part::Calendar(window.count, window.calendar.clone()),
            Self::Slots(slots) => Part::Concurrent(slots.count),
        }
    }

    /// Changes the limit to one of the same kind and period, and keeps what was used.
    pub fn set_part(&mut self, part: &Part) {
        match (self, part) {
            (Self::Bucket(bucket), Part::Bucket(limit)) => *bucket = bucket.with_same_use(*limit),
            (Self::Sliding(sliding), Part::Sliding(window)) => sliding.window = *window,
            (Self::Fixed(fixed), Part::Fixed(window)) => fixed.window = *window,
            (Self::Calendar(window), Part::Calendar(count, calendar)) => {
                (window.count, window.calendar) = (*count, calendar.clone());
            }
            (Self::Slots(slots), Part::Concurrent(count)) => slots.count = *count,
            _ => unreachable!("a usage is only passed a part that shares it"),
        }
    }

    /// Returns the tokens that time has brought back. Only a token bucket makes up for `lateness`.
    #[inline]
    pub fn advance(&mut self, now: Moment, lateness: Duration) {
        match self {
            Self::Bucket(bucket) => *bucket = bucket.at_with_lateness(now.time, lateness),
            Self::Sliding(sliding) => sliding.advance(now.time),
            Self::Fixed(fixed) => fixed.advance(now.time),
            Self::Calendar(window) => window.advance(now.wall),
            Self::Slots(_) => {}
        }
    }

    /// Returns the balance, which is negative in debt.
    #[inline]
    pub fn remaining(&self) -> f64 {
        let (count, used) = match self {
            Self::Bucket(bucket) => return bucket.remaining(),
            Self::Sliding(sliding) => (sliding.window.count, sliding.log.used()),
            Self::Fixed(fixed) => (fixed.window.count, fixed.used),
            Self::Calendar(window) => (window.count, window.used),
            Self::Slots(slots) => (slots.count, slots.in_use),
        };
        // Both are below 2^53, so this is exact.
        count as f64 - used as f64
    }

    #[inline]
    pub fn can_take(&self, tokens: u64) -> bool {
        match self {
            Self::Bucket(bucket) => bucket.can_take(tokens),
            _ => self.remaining() >= tokens as f64,
        }
    }

    /// A number above the capacity stands for several callers who each take their share in turn.
    #[inline]
    pub fn wait_for(&self, tokens: u64, now: Moment) -> Wait {
        Wait::For(match self {
            Self::Bucket(bucket) => bucket.wait_for(tokens),
            Self::Sliding(sliding) => sliding.wait_for(tokens, now.time),
            Self::Fixed(fixed) => fixed.wait_for(tokens, now.time),
            Self::Calendar(window) => window.wait_for(tokens, now.wall),
            Self::Slots(_) if self.can_take(tokens) => Duration::ZERO,
            Self::Slots(slots) => return Wait::OnRelease(slots.guess_wait(now.time)),
        })
    }

    /// The caller must first check that the tokens are there.
    #[inline]
    pub fn take(&mut self, tokens: u64, now: Moment) {
        match self {
            Self::Bucket(bucket) => bucket.take(tokens),
            Self::Sliding(sliding) => sliding.take(tokens, now.time),
            Self::Fixed(fixed) => fixed.take(tokens, now.time),
            Self::Calendar(window) => window.take(tokens, now.wall),
            Self::Slots(slots) => slots.in_use = slots.in_use.saturating_add(tokens),
        }
    }

    /// Gives tokens back if `tokens` is positive, and otherwise takes them, even into debt.
    pub fn adjust(&mut self, tokens: i64, now: Moment) {
        let amount = tokens.unsigned_abs();
        match self {
            Self::Bucket(bucket) => bucket.adjust(tokens),
            Self::Slots(_) => {}
            _ if tokens < 0 => self.take(amount, now),
            Self::Sliding(sliding) => sliding.refund(amount),
            Self::Fixed(FixedWindow { used, .. }) | Self::Calendar(CalendarWindow { used, .. }) => {
                *used = used.saturating_sub(amount);
            }
        }
    }

    /// Lowers the balance to `tokens` if it is higher.
    pub fn lower_to(&mut self, tokens: u64, now: Moment) {
        let excess = self.remaining() - tokens as f64;
        match self {
            Self::Bucket(bucket) => bucket.lower_to(tokens),
            _ if excess > 0.0 => self.adjust(-(excess as i64), now),
            _ => {}
        }
    }

    /// Undoes a take. Its slots come back with its lease.
    pub fn undo(&mut self, undo: Undo, now: Moment) {
        let taken_at = Time::ZERO + undo.taken_at;
        match self {
            Self::Bucket(bucket) => undo.apply_to(bucket, now.time),
            Self::Sliding(sliding) => sliding.undo(undo.tokens, taken_at, now.time),
            Self::Fixed(fixed) => fixed.undo(undo.tokens, taken_at),
            Self::Calendar(window) => window.undo(undo.tokens, now.time.since(taken_at), now.wall),
            Self::Slots(_) => {}
        }
    }

    /// Returns the time until this is as if it had never been used, which is zero if it is now. For
    /// slots it is the earliest possible time, unless a lease is released.
    pub fn unused_after(&self, now: Moment) -> Duration {
        match self {
            Self::Bucket(bucket) => bucket.full_after(),
            Self::Sliding(sliding) => sliding.unused_after(now.time),
            Self::Fixed(fixed) => fixed.ends.since(now.time),
            Self::Calendar(CalendarWindow { used: 0, .. })
            | Self::Slots(Slots { in_use: 0, .. }) => Duration::ZERO,
            Self::Calendar(window) => window.time_left(now.wall),
            Self::Slots(slots) => (slots.next_expiry.since(now.time)).max(Duration::from_nanos(1)),
        }
    }

    /// Returns the tokens that are certain to come back within `span`, whatever is taken now.
    pub fn tokens_back_in(&self, span: Duration, now: Moment) -> u64 {
        match self {
            Self::Bucket(bucket) => bucket.limit.tokens_in(span),
            Self::Sliding(sliding) => sliding.tokens_back_in(span, now.time),
            Self::Fixed(fixed) if fixed.time_left(now.time) <= span => fixed.window.count,
            Self::Calendar(window) if window.time_left(now.wall) <= span => window.count,
            Self::Fixed(_) | Self::Calendar(_) | Self::Slots(_) => 0,
        }
    }
}
