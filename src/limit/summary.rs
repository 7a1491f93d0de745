//! Describes a key's limits to callers and operators.

use std::time::Duration;

use super::{
    KeyState, Moment,
    usage::{Usage, Wait},
};
use crate::bucket::{Bucket, Rate};

/// One limit, in the terms of a token bucket.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Summary<'a> {
    /// The limit in the notation. It is empty for a key with one token bucket.
    pub text: &'a str,
    /// A window has its count and its length here, and a concurrency limit has nothing.
    pub rate: Option<Rate>,
    /// A window's usual length, from which that of a calendar's day or month may differ.
    pub window: Option<Duration>,
    pub capacity: u64,
    pub remaining: f64,
    pub full_after: Duration,
}

impl KeyState {
    /// Describes the limit that matters most. After a refusal of `refused` tokens it is the one with
    /// the longest wait, and otherwise the one with the fewest tokens left.
    #[inline(always)]
    pub fn summary(&self, refused: Option<u64>) -> Summary<'_> {
        match self {
            Self::Bucket(bucket) => of_bucket(bucket, ""),
            Self::Combined(_) => self.most_pressing(refused),
        }
    }

    /// Describes each limit of a key that has several, with whether it lacks `refused` tokens.
    #[inline(always)]
    pub fn parts(&self, refused: Option<u64>) -> Option<impl Iterator<Item = (Summary<'_>, bool)>> {
        let has_several = matches!(self, Self::Combined(it) if it.limits.len() > 1);
        let parts = has_several.then(|| self.summaries_with_waits(refused))?;
        Some(parts.map(|(summary, wait)| (summary, !wait.is_zero())))
    }

    fn most_pressing(&self, refused: Option<u64>) -> Summary<'_> {
        let first = (self.summaries_with_waits(refused)).min_by(|(a, a_wait), (b, b_wait)| {
            (b_wait.cmp(a_wait)).then(a.remaining.total_cmp(&b.remaining))
        });
        first.expect("a key has at least one limit").0
    }

    fn summaries_with_waits(
        &self,
        refused: Option<u64>,
    ) -> impl Iterator<Item = (Summary<'_>, Duration)> {
        let combined = match self {
            Self::Bucket(_) => None,
            Self::Combined(combined) => Some(combined),
        };
        combined.into_iter().flat_map(move |key| {
            key.in_force().iter().enumerate().map(move |(at, usage)| {
                let summary = of_usage(usage, key.limits.text_of(at), key.pause_left(), key.now);
                let wait = refused.map(|tokens| duration(usage.wait_for(tokens, key.now)));
                (summary, wait.unwrap_or_default())
            })
        })
    }
}

#[inline(always)]
fn of_bucket<'a>(bucket: &Bucket, text: &'a str) -> Summary<'a> {
    Summary {
        text,
        rate: Some(bucket.limit.rate()),
        window: None,
        capacity: bucket.limit.capacity(),
        remaining: bucket.remaining(),
        full_after: bucket.full_after(),
    }
}

fn of_usage<'a>(usage: &Usage, text: &'a str, pause: Duration, now: Moment) -> Summary<'a> {
    let (capacity, per) = match usage {
        Usage::Bucket(bucket) => return of_bucket(bucket, text),
        Usage::Sliding(sliding) => (sliding.window.count, Some(sliding.window.per)),
        Usage::Fixed(fixed) => (fixed.window.count, Some(fixed.window.per)),
        Usage::Calendar(window) => (window.count, Some(window.length(now.wall))),
        Usage::Slots(slots) => (slots.count, None),
    };
    let tokens = capacity as f64;
    Summary {
        text,
        rate: per.map(|per| Rate { tokens, per }),
        window: match usage {
            Usage::Calendar(window) => Some(window.calendar.period()),
            _ => per,
        },
        capacity,
        remaining: usage.remaining(),
        // As with a token bucket, a window is not full until its pause has ended.
        full_after: duration(usage.wait_for(capacity, now))
            .max(per.map_or(Duration::ZERO, |_| pause)),
    }
}

fn duration((Wait::For(wait) | Wait::OnRelease(wait)): Wait) -> Duration {
    wait
}
