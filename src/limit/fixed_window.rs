//! A fixed window: it opens with its first use, and the whole count returns when it ends.

use std::time::Duration;

use super::Window;
use crate::bucket::{MAX_TOKENS, Time};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct FixedWindow {
    pub window: Window,
    pub used: u64,
    /// No window is open once this time has come.
    pub ends: Time,
}

impl FixedWindow {
    pub fn advance(&mut self, now: Time) {
        if self.ends <= now {
            self.used = 0;
        }
    }

    pub fn take(&mut self, tokens: u64, now: Time) {
        if tokens > 0 {
            self.ends = now + self.time_left(now);
            self.used = add_use(self.used, tokens, self.window.count);
        }
    }

    /// Cancels a use that was made at `taken_at`, if its window is still open.
    pub fn undo(&mut self, tokens: u64, taken_at: Time) {
        if self.ends <= taken_at + self.window.per {
            self.used = self.used.saturating_sub(tokens);
            if self.used == 0 {
                self.ends = Time::ZERO;
            }
        }
    }

    /// Returns the time until the window ends. One that is not open yet would open now.
    pub fn time_left(&self, now: Time) -> Duration {
        match self.ends > now {
            true => self.ends.since(now),
            false => self.window.per,
        }
    }

    pub fn wait_for(&self, tokens: u64, now: Time) -> Duration {
        wait_for_reset(self.window, self.used, tokens, || self.time_left(now))
    }
}

/// Adds to what a window has used, which may exceed its count by the largest debt.
pub(super) fn add_use(used: u64, tokens: u64, count: u64) -> u64 {
    used.saturating_add(tokens)
        .min(count + MAX_TOKENS)
        .max(used)
}

/// Returns the wait for `tokens` under a limit whose count returns all at once, in `time_left`. A
/// number above the count stands for several callers, who need several windows.
pub(super) fn wait_for_reset(
    Window { count, per }: Window,
    used: u64,
    tokens: u64,
    time_left: impl FnOnce() -> Duration,
) -> Duration {
    if used.saturating_add(tokens) <= count {
        return Duration::ZERO;
    }
    let lacking = tokens - count.saturating_sub(used);
    let windows = u32::try_from(lacking.saturating_sub(1) / count).unwrap_or(u32::MAX);
    time_left().saturating_add(per.saturating_mul(windows))
}
