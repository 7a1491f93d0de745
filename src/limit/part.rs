//! One of a key's limits, validated.

use std::{fmt, mem::discriminant, time::Duration};

use super::Calendar;
use crate::{bucket::Limit, wire::notation};

#[derive(Debug, Clone, PartialEq)]
pub enum Part {
    Bucket(Limit),
    Sliding(Window),
    Fixed(Window),
    Calendar(u64, Calendar),
    Concurrent(u64),
}

/// At most `count` tokens in a window of length `per`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Window {
    pub count: u64,
    pub per: Duration,
}

/// The notation leaves a bucket's bounds and a zone's name to be checked here.
impl TryFrom<notation::Part> for Part {
    type Error = String;

    fn try_from(written: notation::Part) -> Result<Self, String> {
        Ok(match written {
            notation::Part::Bucket { rate, burst } => {
                let limit = Limit::new(rate, burst.unwrap_or(1));
                Self::Bucket(limit.map_err(|error| format!("\"{written}\" is invalid: {error}"))?)
            }
            notation::Part::Sliding { count, per } => Self::Sliding(Window { count, per }),
            notation::Part::Fixed { count, per } => Self::Fixed(Window { count, per }),
            notation::Part::Calendar { count, unit, zone } => {
                Self::Calendar(count, Calendar::new(unit, zone.as_deref())?)
            }
            notation::Part::Concurrent { count } => Self::Concurrent(count),
        })
    }
}

impl Part {
    pub fn capacity(&self) -> u64 {
        match self {
            Self::Bucket(limit) => limit.capacity(),
            Self::Sliding(window) | Self::Fixed(window) => window.count,
            Self::Calendar(count, _) | Self::Concurrent(count) => *count,
        }
    }

    /// Returns `None` for a concurrency limit.
    pub fn period(&self) -> Option<Duration> {
        match self {
            Self::Bucket(limit) => Some(limit.rate().per),
            Self::Sliding(window) | Self::Fixed(window) => Some(window.per),
            Self::Calendar(_, calendar) => Some(calendar.period()),
            Self::Concurrent(_) => None,
        }
    }

    /// Returns true if the two have the same kind and period, so that one takes over the other's use.
    pub fn shares_usage_with(&self, other: &Self) -> bool {
        discriminant(self) == discriminant(other) && self.period() == other.period()
    }

    /// Returns the time in which `tokens` come back on average, or `None` for a concurrency limit.
    pub fn refill_time(&self, tokens: u64) -> Option<Duration> {
        if let Self::Bucket(limit) = self {
            return Some(limit.refill_time(tokens));
        }
        let share = tokens.min(self.capacity()) as f64 / self.capacity() as f64;
        Some(self.period()?.mul_f64(share))
    }
}

/// Prints the limit in the notation.
impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bucket(limit) => notation::Part::Bucket {
                rate: limit.rate(),
                burst: Some(limit.capacity()).filter(|&capacity| capacity > 1),
            },
            Self::Sliding(Window { count, per }) => notation::Part::Sliding { count, per },
            Self::Fixed(Window { count, per }) => notation::Part::Fixed { count, per },
            Self::Calendar(count, ref calendar) => notation::Part::Calendar {
                count,
                unit: calendar.unit(),
                zone: calendar.zone_name().map(String::from),
            },
            Self::Concurrent(count) => notation::Part::Concurrent { count },
        }
        .fmt(f)
    }
}
