//! Describes a key's limits to callers and operators.

use std::time::Duration;

use super::{
    KeyState,
    combined::Combined,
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
            Self::Combined(key) if key.limits.len() == 1 => of_usage(key, 0),
            Self::Combined(key) => most_pressing(key, refused),
        }
    }

    /// Describes each limit of a key that has several, with whether it lacks `refused` tokens.
    #[inline(always)]
    pub fn parts(&self, refused: Option<u64>) -> Option<impl Iterator<Item = (Summary<'_>, bool)>> {
        match self {
            Self::Combined(key) if key.limits.len() > 1 => {
                Some(with_waits(key, refused).map(|(summary, wait)| (summary, !wait.is_zero())))
            }
            _ => None,
        }
    }
}

fn most_pressing(key: &Combined, refused: Option<u64>) -> Summary<'_> {
    let first = with_waits(key, refused).min_by(|(a, a_wait), (b, b_wait)| {
        (b_wait.cmp(a_wait)).then(a.remaining.total_cmp(&b.remaining))
    });
    first.expect("a key has at least one limit").0
}

fn with_waits(
    key: &Combined,
    refused: Option<u64>,
) -> impl Iterator<Item = (Summary<'_>, Duration)> {
    key.in_force()
        .iter()
        .enumerate()
        .map(move |(position, usage)| {
            let wait = refused.map(|tokens| duration(usage.wait_for(tokens, key.now)));
            (of_usage(key, position), wait.unwrap_or_default())
        })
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

#[inline(always)]
fn of_usage(key: &Combined, position: usize) -> Summary<'_> {
    let (usage, text) = (&key.usages[position], key.limits.text_of(position));
    let (pause, now) = (key.pause_left(), key.now);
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
