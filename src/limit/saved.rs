//! A key's state as plain values that do not depend on this process's clock, for the state file and
//! for readings from Redis.

use std::{ops::Range, time::Duration};

use super::{
    KeyState, Limits, MAX_REMEMBERED, Moment, Part,
    combined::Combined,
    sliding_window::{Log, MAX_ENTRIES},
    usage::Usage,
};
use crate::bucket::{MAX_DURATION, MAX_TOKENS, Saved, Time};

#[derive(Debug, Clone, PartialEq)]
pub struct SavedState {
    pub limits: Limits,
    /// One for each limit in force, in order.
    pub usages: Vec<SavedUsage>,
    /// The limits that have left the key but are still in use.
    pub remembered: Vec<(Part, SavedUsage)>,
    pub pause_left: Duration,
}

/// Durations count from the time of saving.
#[derive(Debug, Clone, PartialEq)]
pub enum SavedUsage {
    Bucket(Saved),
    Sliding {
        /// The time until each entry expires, and its tokens. The oldest is first.
        entries: Vec<(Duration, u64)>,
        /// For how long further uses join the newest entry.
        open_for: Duration,
    },
    Fixed {
        used: u64,
        ends_in: Duration,
    },
    Calendar {
        used: u64,
        /// The window, in seconds since the Unix epoch.
        span: Range<u64>,
    },
    /// The leases themselves are saved apart.
    Slots {
        in_use: u64,
        next_expiry: Duration,
    },
}

impl KeyState {
    pub fn save(&self) -> SavedState {
        let key = match self {
            Self::Bucket(bucket) => &Combined::from(*bucket),
            Self::Combined(combined) => &**combined,
        };
        let save = |usage| SavedUsage::of(usage, key.now.time);
        let remembered = key.usages[key.limits.len()..].iter();
        SavedState {
            limits: key.limits.clone(),
            usages: key.in_force().iter().map(save).collect(),
            remembered: remembered.map(|it| (it.part(), save(it))).collect(),
            pause_left: key.pause_left(),
        }
    }
}

impl SavedState {
    /// Returns the state at `now`, which is `elapsed` after it was saved. Returns `None` if no key
    /// could have had this state.
    pub fn restore(self, elapsed: Duration, now: Moment) -> Option<KeyState> {
        let in_force = self.limits.parts().into_owned();
        let is_complete = in_force.len() == self.usages.len();
        let all = in_force.into_iter().zip(self.usages).chain(self.remembered);
        let mut key = Combined::unused(self.limits, now.time);
        key.usages.clear();
        for (part, saved) in all {
            if (key.usages.iter()).any(|known| known.part().shares_usage_with(&part)) {
                return None;
            }
            key.usages.push(saved.restore(&part, elapsed, now.time)?);
        }
        if !is_complete || key.usages.len() > MAX_REMEMBERED || self.pause_left > MAX_DURATION {
            return None;
        }
        key.paused_until = now.time + self.pause_left.saturating_sub(elapsed);
        key.advance(now.time, Some(now.wall), Duration::ZERO);
        let mut state = KeyState::Combined(Box::new(key));
        state.simplify();
        Some(state)
    }
}

impl SavedUsage {
    fn of(usage: &Usage, now: Time) -> Self {
        match usage {
            Usage::Bucket(bucket) => Self::Bucket(bucket.save()),
            Usage::Sliding(sliding) => Self::Sliding {
                entries: (sliding.log.entries())
                    .map(|(expires, tokens)| (expires.since(now), tokens))
                    .collect(),
                open_for: sliding.log.open_until().since(now),
            },
            Usage::Fixed(fixed) => Self::Fixed {
                used: fixed.used,
                ends_in: fixed.ends.since(now),
            },
            Usage::Calendar(window) => Self::Calendar {
                used: window.used,
                span: window.span.clone(),
            },
            Usage::Slots(slots) => Self::Slots {
                in_use: slots.in_use,
                next_expiry: slots.next_expiry.since(now),
            },
        }
    }

    fn restore(self, part: &Part, elapsed: Duration, now: Time) -> Option<Usage> {
        let time = |left: Duration| now + left.saturating_sub(elapsed);
        // The use is at most the largest count plus the largest debt.
        let check = |used: u64| (used <= 2 * MAX_TOKENS).then_some(used);
        let mut usage = Usage::unused(part, now);
        match (&mut usage, self) {
            (Usage::Bucket(bucket), Self::Bucket(saved)) => {
                *bucket = saved.restore(bucket.limit, elapsed, now)?;
            }
            (Usage::Sliding(sliding), Self::Sliding { entries, open_for })
                if entries.len() <= MAX_ENTRIES && entries.is_sorted_by_key(|it| it.0) =>
            {
                (entries.iter()).try_fold(0, |sum, &(_, tokens)| check(sum + check(tokens)?))?;
                let entries = entries.into_iter().map(|(left, used)| (time(left), used));
                sliding.log = Log::new(entries, time(open_for));
            }
            (Usage::Fixed(fixed), Self::Fixed { used, ends_in }) => {
                (fixed.used, fixed.ends) = (check(used)?, time(ends_in));
            }
            (Usage::Calendar(window), Self::Calendar { used, span }) => {
                u32::try_from(span.end.checked_sub(span.start)?).ok()?;
                (window.used, window.span) = (check(used)?, span);
            }
            (
                Usage::Slots(slots),
                Self::Slots {
                    in_use,
                    next_expiry,
                },
            ) => {
                slots.in_use = check(in_use)?;
                if in_use > 0 {
                    slots.next_expiry = time(next_expiry);
                }
            }
            _ => return None,
        }
        Some(usage)
    }
}
