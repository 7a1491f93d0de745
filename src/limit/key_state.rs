//! The state of one key: its limits, how much of each is used, and its pause.

use std::time::Duration;

use super::{
    Limits, Undo, UpstreamReport, WallClock,
    combined::Combined,
    usage::{Usage, Wait},
};
use crate::bucket::{Bucket, Time};

#[derive(Debug, Clone, PartialEq)]
pub enum KeyState {
    /// The most common case is kept apart, so that it needs no allocation and no loop.
    Bucket(Bucket),
    Combined(Box<Combined>),
}

impl From<Bucket> for KeyState {
    fn from(bucket: Bucket) -> Self {
        Self::Bucket(bucket)
    }
}

impl KeyState {
    /// Calendar windows are right only after [`Self::read_wall_clock`].
    #[inline(always)]
    pub fn unused(limits: &Limits, now: Time) -> Self {
        match limits {
            Limits::Bucket(limit) => Self::Bucket(Bucket::full(*limit, now)),
            list => Self::Combined(Box::new(Combined::unused(list.clone(), now))),
        }
    }

    pub fn limits(&self) -> Limits {
        match self {
            Self::Bucket(bucket) => bucket.limit.into(),
            Self::Combined(combined) => combined.limits.clone(),
        }
    }

    #[inline(always)]
    pub fn has_limits(&self, limits: &Limits) -> bool {
        match self {
            Self::Bucket(bucket) => matches!(limits, Limits::Bucket(it) if *it == bucket.limit),
            Self::Combined(combined) => combined.limits == *limits,
        }
    }

    #[inline(always)]
    pub fn has_several_limits(&self) -> bool {
        matches!(self, Self::Combined(combined) if combined.limits.len() > 1)
    }

    /// Returns true if a concurrency limit is in force.
    #[inline(always)]
    pub fn has_slots(&self) -> bool {
        matches!(self, Self::Combined(combined) if combined.limits.has_slots())
    }

    /// Returns true if a sliding, fixed or calendar window is in force.
    pub fn has_windows(&self) -> bool {
        let is_window = |usage: &Usage| !matches!(usage, Usage::Bucket(_) | Usage::Slots(_));
        matches!(self, Self::Combined(combined) if combined.in_force().iter().any(is_window))
    }

    /// Returns a copy of the state at `now`. A time before its last update changes nothing.
    pub fn at(&self, now: Time) -> Self {
        self.at_with_lateness(now, Duration::ZERO)
    }

    /// Like [`Self::at`], but a token bucket may exceed its capacity by the refill during `lateness`.
    pub fn at_with_lateness(&self, now: Time, lateness: Duration) -> Self {
        let mut state = self.clone();
        state.advance(now, None, lateness);
        state
    }

    /// Moves the state to `now`. The wall clock is read only if a calendar window needs it.
    #[inline(always)]
    pub fn advance(&mut self, now: Time, clock: Option<&WallClock>, lateness: Duration) {
        match self {
            Self::Bucket(bucket) => *bucket = bucket.at_with_lateness(now, lateness),
            Self::Combined(combined) => {
                let clock = clock.filter(|_| combined.needs_wall_clock());
                combined.advance(now, clock.map(|clock| clock.read(now)), lateness);
                self.simplify();
            }
        }
    }

    /// Gives the time of day to calendar windows that are new to the state.
    #[inline(always)]
    pub fn read_wall_clock(&mut self, clock: &WallClock) {
        if let Self::Combined(combined) = self
            && combined.needs_wall_clock()
        {
            combined.now.wall = clock.read(combined.now.time);
        }
    }

    /// Returns false if changing to `limits` would make the key forget a limit that is still in use.
    pub fn can_remember(&self, limits: &Limits) -> bool {
        !matches!(self, Self::Combined(combined) if !combined.can_remember(limits))
    }

    /// Puts other limits in force, as L6 in docs/rules.md describes.
    pub fn set_limits(&mut self, limits: &Limits) {
        match (&mut *self, limits) {
            (Self::Bucket(bucket), Limits::Bucket(limit)) => *bucket = bucket.with_limit(*limit),
            (Self::Bucket(bucket), _) => {
                let mut combined = Combined::from(*bucket);
                combined.set_limits(limits);
                *self = Self::Combined(Box::new(combined));
            }
            (Self::Combined(combined), _) => combined.set_limits(limits),
        }
        self.simplify();
    }

    /// Returns the state as if the key had no concurrency limit, or `None` if it has no other.
    pub fn without_slots(mut self) -> Option<Self> {
        if self.has_slots() {
            let limits = self.limits().without_slots()?;
            if let Self::Combined(combined) = &mut self {
                (combined.usages).retain(|usage| !matches!(usage, Usage::Slots(_)));
                combined.limits = limits;
            }
            self.simplify();
        }
        Some(self)
    }

    #[inline(always)]
    pub fn can_take(&self, tokens: u64) -> bool {
        match self {
            Self::Bucket(bucket) => bucket.can_take(tokens),
            Self::Combined(combined) => {
                !self.is_paused() && combined.in_force().iter().all(|it| it.can_take(tokens))
            }
        }
    }

    /// Returns true if `tokens` can only be taken after a lease ends.
    pub fn lacks_slots(&self, tokens: u64) -> bool {
        matches!(self, Self::Combined(combined) if combined.limits.has_slots()
            && combined.slots().is_some_and(|it| it.in_use.saturating_add(tokens) > it.count))
    }

    /// Returns the time until `tokens` are there, not counting slots, which may be freed at any time.
    /// A number above the capacity stands for several callers who each take their share in turn.
    pub fn wait_for(&self, tokens: u64) -> Duration {
        match self {
            Self::Bucket(bucket) => bucket.wait_for(tokens),
            Self::Combined(combined) => {
                (combined.waits_for(tokens)).fold(Duration::ZERO, |longest, wait| match wait {
                    Wait::For(wait) => longest.max(wait),
                    Wait::OnRelease(_) => longest,
                })
            }
        }
    }

    /// Like [`Self::wait_for`], with a guess for slots.
    pub fn retry_after(&self, tokens: u64) -> Duration {
        match self {
            Self::Bucket(bucket) => bucket.wait_for(tokens),
            Self::Combined(combined) => (combined.waits_for(tokens))
                .map(|(Wait::For(wait) | Wait::OnRelease(wait))| wait)
                .fold(Duration::ZERO, Duration::max),
        }
    }

    /// Takes tokens from every limit. The caller must first check [`Self::can_take`].
    #[inline(always)]
    pub fn take(&mut self, tokens: u64) {
        match self {
            Self::Bucket(bucket) => bucket.take(tokens),
            Self::Combined(combined) => combined.each(|usage, now| usage.take(tokens, now)),
        }
    }

    /// Gives tokens back if `tokens` is positive, and otherwise takes them. Slots are not affected.
    pub fn adjust(&mut self, tokens: i64) {
        match self {
            Self::Bucket(bucket) => bucket.adjust(tokens),
            Self::Combined(combined) => combined.each(|usage, now| usage.adjust(tokens, now)),
        }
    }

    /// Lowers a balance to what the upstream reports, as L11 in docs/rules.md describes.
    pub fn follow(&mut self, report: UpstreamReport) {
        match self {
            Self::Bucket(bucket) => bucket.lower_to(report.at_most),
            Self::Combined(combined) => combined.follow(report),
        }
    }

    /// Returns what undoes the take of `tokens` that left this state, at the store's time `taken_at`.
    pub fn undo_of(&self, tokens: u64, taken_at: Duration) -> Undo {
        let full_after = |usage: &Usage| match usage {
            Usage::Bucket(bucket) => Some(bucket.full_after_undoing(tokens)),
            _ => None,
        };
        let full_after = match self {
            Self::Bucket(bucket) => Some(bucket.full_after_undoing(tokens)),
            // The earliest time refunds the least, so that no bucket gets back too much.
            Self::Combined(combined) => combined.in_force().iter().filter_map(full_after).min(),
        };
        Undo {
            tokens,
            taken_at,
            full_at: taken_at.saturating_add(full_after.unwrap_or_default()),
        }
    }

    /// The times in `undo` must be on the clock that the state is on.
    pub fn undo(&mut self, undo: Undo) {
        match self {
            Self::Bucket(bucket) => undo.apply_to(bucket, bucket.as_of()),
            Self::Combined(combined) => combined.each(|usage, now| usage.undo(undo, now)),
        }
    }

    /// If the key is already paused, the later end applies.
    pub fn pause(&mut self, span: Duration) {
        match self {
            Self::Bucket(bucket) => bucket.pause(span),
            Self::Combined(combined) => combined.pause(span),
        }
    }

    pub fn pause_left(&self) -> Duration {
        match self {
            Self::Bucket(bucket) => bucket.pause_left(),
            Self::Combined(combined) => combined.pause_left(),
        }
    }

    pub fn is_paused(&self) -> bool {
        !self.pause_left().is_zero()
    }

    /// Forgets all use, and ends any pause.
    pub fn reset(&mut self) {
        match self {
            Self::Bucket(bucket) => bucket.reset(),
            Self::Combined(combined) => {
                **combined = Combined {
                    now: combined.now,
                    ..Combined::unused(combined.limits.clone(), combined.now.time)
                };
                self.simplify();
            }
        }
    }

    /// Returns the slots in use and the first expiry of a lease, if the key has or remembers slots.
    #[inline(always)]
    pub fn leases(&self) -> Option<(u64, Time)> {
        match self {
            Self::Bucket(_) => None,
            Self::Combined(combined) => combined.slots().map(|it| (it.in_use, it.next_expiry)),
        }
    }

    /// Sets what [`Self::leases`] returns, from the leases themselves.
    pub fn set_leases(&mut self, in_use: u64, next_expiry: Time) {
        if let Self::Combined(combined) = self
            && let Some(slots) = combined.slots_mut()
        {
            (slots.in_use, slots.next_expiry) = (in_use, next_expiry);
            combined.forget_unused();
            self.simplify();
        }
    }

    /// Returns true if the limits in force are unused and there is no pause.
    #[inline(always)]
    pub fn is_full_and_unpaused(&self) -> bool {
        match self {
            Self::Bucket(bucket) => bucket.is_full_and_unpaused(),
            Self::Combined(combined) => {
                let is_unused = |usage: &Usage| usage.unused_after(combined.now).is_zero();
                !self.is_paused() && combined.in_force().iter().all(is_unused)
            }
        }
    }

    /// Returns true if a store can drop the key with no effect.
    #[inline(always)]
    pub fn is_unused(&self) -> bool {
        let remembers = matches!(self, Self::Combined(it) if it.usages.len() > it.limits.len());
        !remembers && self.is_full_and_unpaused()
    }

    /// Returns the time until the key may be unused or one of its leases may expire.
    pub fn sweep_after(&self) -> Duration {
        match self {
            Self::Bucket(bucket) => bucket.full_after(),
            Self::Combined(combined) => {
                let each = (combined.usages.iter()).map(|it| it.unused_after(combined.now));
                let expiry = self.leases().map_or(Time::NEVER, |(_, expiry)| expiry);
                (each.fold(self.pause_left(), Duration::max)).min(expiry.since(combined.now.time))
            }
        }
    }

    /// Returns the token bucket of a key that a test knows to have nothing else.
    #[cfg(test)]
    pub fn bucket(&self) -> Bucket {
        match self {
            Self::Bucket(bucket) => *bucket,
            Self::Combined(combined) => panic!("{} is not one token bucket", combined.limits),
        }
    }

    pub(super) fn simplify(&mut self) {
        if let Self::Combined(combined) = self
            && let Some(bucket) = combined.lone_bucket()
        {
            *self = Self::Bucket(bucket);
        }
    }
}
