//! A sliding window: no span of the window's length holds more than the count.
//!
//! The state is a log of uses. Uses that are within 2% of the window of each other share one entry,
//! which expires with the last of them. So a token is never back early, is at most 2% of the window
//! late, and the log has at most 52 entries however large the count is.

use std::time::Duration;

use super::Window;
use crate::bucket::{MAX_TOKENS, Time};

const ENTRIES_PER_WINDOW: u32 = 50;
pub const MAX_ENTRIES: usize = ENTRIES_PER_WINDOW as usize + 2;

#[derive(Debug, Clone, PartialEq)]
pub struct SlidingWindow {
    pub window: Window,
    pub log: Log,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Log {
    /// The oldest entry is first.
    entries: Vec<Entry>,
    /// The sum of the entries' tokens.
    used: u64,
    /// A use before this time joins the newest entry.
    open_until: Time,
}

/// It is packed into 14 bytes, which keeps a key with a full log under 1 KiB.
#[derive(Debug, Clone, Copy, PartialEq)]
#[repr(Rust, packed)]
struct Entry {
    expires: Time,
    tokens: [u8; 6],
}

impl Entry {
    fn new(expires: Time, tokens: u64) -> Self {
        let [tokens @ .., _, _] = tokens.to_le_bytes();
        Self { expires, tokens }
    }

    fn expires(self) -> Time {
        self.expires
    }

    fn tokens(self) -> u64 {
        let mut bytes = [0; 8];
        bytes[..6].copy_from_slice(&self.tokens);
        u64::from_le_bytes(bytes)
    }
}

impl Log {
    /// `entries` has each entry's expiry and tokens, oldest first.
    pub fn new(entries: impl Iterator<Item = (Time, u64)>, open_until: Time) -> Self {
        let entries: Vec<_> = (entries.map(|(time, tokens)| Entry::new(time, tokens))).collect();
        Self {
            used: entries.iter().map(|entry| entry.tokens()).sum(),
            entries,
            open_until,
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = (Time, u64)> {
        self.entries.iter().map(|it| (it.expires(), it.tokens()))
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn open_until(&self) -> Time {
        self.open_until
    }

    /// Copies another log, and reuses this one's allocation without growing it beyond need.
    pub fn copy_from(&mut self, other: &Self) {
        self.entries.clear();
        self.entries.reserve_exact(other.entries.len());
        self.entries.extend_from_slice(&other.entries);
        (self.used, self.open_until) = (other.used, other.open_until);
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        size_of::<Self>() + self.entries.capacity() * size_of::<Entry>()
    }

    /// Removes up to `tokens` from the entries at `start` and after it, oldest first.
    fn cancel(&mut self, start: usize, mut tokens: u64) {
        for entry in &mut self.entries[start..] {
            let cancelled = tokens.min(entry.tokens());
            *entry = Entry::new(entry.expires(), entry.tokens() - cancelled);
            (tokens, self.used) = (tokens - cancelled, self.used - cancelled);
        }
        if self.entries.last().is_some_and(|last| last.tokens() == 0) {
            // Otherwise the next use would join an older entry, and delay that entry's tokens.
            self.open_until = Time::ZERO;
        }
        self.entries.retain(|entry| entry.tokens() > 0);
    }
}

impl SlidingWindow {
    pub fn advance(&mut self, now: Time) {
        let log = &mut self.log;
        let expired = log.entries.iter().take_while(|it| it.expires() <= now);
        let (count, tokens) = expired.fold((0, 0), |(n, sum), it| (n + 1, sum + it.tokens()));
        if count > 0 {
            log.entries.drain(..count);
            log.used -= tokens;
        }
    }

    pub fn take(&mut self, tokens: u64, now: Time) {
        let (log, Window { count, per }) = (&mut self.log, self.window);
        let tokens = tokens.min((count + MAX_TOKENS).saturating_sub(log.used));
        let is_open = now < log.open_until || log.entries.len() >= MAX_ENTRIES;
        log.used += tokens;
        match log.entries.last_mut() {
            _ if tokens == 0 => {}
            Some(last) if is_open || now + per <= last.expires() => {
                *last = Entry::new(last.expires().max(now + per), last.tokens() + tokens);
            }
            _ => {
                log.entries.push(Entry::new(now + per, tokens));
                log.open_until = now + (per / ENTRIES_PER_WINDOW + Duration::from_nanos(1));
            }
        }
    }

    /// Cancels the oldest uses.
    pub fn refund(&mut self, tokens: u64) {
        self.log.cancel(0, tokens);
    }

    /// Cancels a use that was made at `taken_at`, unless it has expired.
    pub fn undo(&mut self, tokens: u64, taken_at: Time, now: Time) {
        let expires = taken_at + self.window.per;
        if expires > now {
            let start = (self.log.entries).partition_point(|it| it.expires() < expires);
            self.log.cancel(start, tokens);
        }
    }

    /// A number above the count stands for several callers who each take their share when they can.
    pub fn wait_for(&self, tokens: u64, now: Time) -> Duration {
        let Window { count, per } = self.window;
        let windows = if tokens > count {
            (tokens - 1) / count
        } else {
            0
        };
        let lacking = (self.log.used + (tokens - windows * count)).saturating_sub(count);
        let mut back = 0;
        let last_needed = match lacking {
            0 => None,
            // Every response asks when the window is full, which takes no search.
            all if all == self.log.used => self.log.entries.last(),
            _ => self.log.entries.iter().find(|entry| {
                back += entry.tokens();
                back >= lacking
            }),
        };
        let wait = last_needed.map_or(Duration::ZERO, |entry| entry.expires().since(now));
        wait.saturating_add(per.saturating_mul(windows.try_into().unwrap_or(u32::MAX)))
    }

    pub fn unused_after(&self, now: Time) -> Duration {
        (self.log.entries.last()).map_or(Duration::ZERO, |last| last.expires().since(now))
    }

    /// Returns the tokens that are certain to come back within `span`, whatever is taken now.
    pub fn tokens_back_in(&self, span: Duration, now: Time) -> u64 {
        let Window { count, per } = self.window;
        if span > per + per / ENTRIES_PER_WINDOW {
            return count;
        }
        let back = self
            .log
            .entries()
            .take_while(|&(time, _)| time <= now + span);
        back.map(|(_, tokens)| tokens).sum()
    }
}
