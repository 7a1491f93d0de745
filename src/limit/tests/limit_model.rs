//! One limit as docs/rules.md describes it, with no regard for speed or size. It shares no code with
//! the limits that it checks. All times are in nanoseconds.

use std::{collections::VecDeque, fmt};

pub const SECOND: i64 = 1_000_000_000;
/// Calendar limits are in this zone, which has no summer time, and this is its offset.
const ZONE: (&str, i64) = ("Asia/Kolkata", 19_800 * SECOND);

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Bucket,
    Sliding,
    Fixed,
    Calendar,
    Concurrent,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Spec {
    pub kind: Kind,
    pub capacity: i64,
    /// It is zero for a concurrency limit.
    pub period: i64,
    /// The tokens that a bucket gains in a period.
    pub rate: i64,
}

impl Spec {
    pub fn has_kind_and_period_of(&self, other: &Self) -> bool {
        (self.kind, self.period) == (other.kind, other.period)
    }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (count, seconds) = (self.capacity, self.period / SECOND);
        match self.kind {
            Kind::Bucket => write!(f, "{}/{seconds}s burst {count}", self.rate),
            Kind::Sliding => write!(f, "{count}/{seconds}s sliding"),
            Kind::Fixed => write!(f, "{count}/{seconds}s fixed"),
            Kind::Calendar => {
                let units = [(1, "second"), (60, "minute"), (3600, "hour")];
                let (_, unit) = units.iter().find(|unit| unit.0 == seconds).unwrap();
                write!(f, "{count}/{unit} calendar {}", ZONE.0)
            }
            Kind::Concurrent => write!(f, "{count} concurrent"),
        }
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Clocks {
    pub now: i64,
    pub wall: i64,
    /// The latest time that the wall clock has shown.
    pub latest_wall: i64,
}

#[derive(Debug, Clone)]
pub struct LimitModel {
    pub spec: Spec,
    clocks: Clocks,
    /// When each token that a window counts was taken, oldest first.
    uses: VecDeque<i64>,
    /// When the open window ends: on the wall clock if it is a calendar window.
    end: Option<i64>,
    /// How far a bucket is below its capacity, in tokens multiplied by the period.
    deficit: i64,
    paused_until: i64,
}

impl LimitModel {
    pub fn unused(spec: Spec, clocks: Clocks) -> Self {
        Self {
            spec,
            clocks,
            uses: VecDeque::new(),
            end: None,
            deficit: 0,
            paused_until: 0,
        }
    }

    pub fn advance(&mut self, clocks: Clocks) {
        let pause_end = self.paused_until.clamp(self.clocks.now, clocks.now);
        for time in [pause_end, clocks.now] {
            self.refill(self.spec.rate * (time - self.clocks.now));
            self.clocks.now = time;
        }
        self.clocks = clocks;
        let time = match self.spec.kind {
            Kind::Calendar => clocks.latest_wall,
            _ => clocks.now,
        };
        if self.end.take_if(|end| *end <= time).is_some() {
            self.uses.clear();
        }
    }

    /// A sliding window may give a token back up to 2% late. This checks that a count of `used` tokens
    /// is within that tolerance, and then continues from it.
    pub fn accept_use(&mut self, used: usize) {
        let (now, period) = (self.clocks.now, self.spec.period);
        assert!(used <= self.uses.len(), "tokens were lost");
        for taken in self.uses.drain(..self.uses.len() - used) {
            assert!(taken + period <= now, "a token came back early");
        }
        let is_late = |taken: &i64| taken + period + period / 50 <= now;
        assert!(!self.uses.iter().any(is_late), "a token is over 2% late");
    }

    pub fn is_unused(&self) -> bool {
        let is_open = self.spec.kind == Kind::Fixed && self.end.is_some();
        self.uses.is_empty() && self.deficit == 0 && !is_open && self.pause_left() == 0
    }

    pub fn remaining(&self) -> f64 {
        let used = self.uses.len() as f64 + self.deficit as f64 / self.spec.period.max(1) as f64;
        self.spec.capacity as f64 - used
    }

    /// Returns the shortest and the longest wait for `tokens` that the rules allow.
    pub fn wait_for(&self, tokens: i64) -> (i64, i64) {
        let (Spec { period, .. }, Clocks { now, wall, .. }) = (self.spec, self.clocks);
        let lacking = self.uses.len() as i64 + tokens - self.spec.capacity;
        let exact = match self.spec.kind {
            Kind::Bucket => {
                let mut later = self.clone();
                later.refill(self.spec.rate * self.pause_left());
                let lacking = (later.deficit + lacking * period).max(0);
                self.pause_left() + (lacking + self.spec.rate - 1) / self.spec.rate
            }
            _ if lacking <= 0 => 0,
            Kind::Sliding => {
                let earliest = self.uses[lacking as usize - 1] + period - now;
                return (earliest.max(1), earliest + period / 50);
            }
            Kind::Fixed => self.end.unwrap() - now,
            Kind::Calendar => self.end.unwrap() - wall,
            Kind::Concurrent => unreachable!("the key's leases decide this"),
        };
        (exact, exact)
    }

    /// Takes tokens, even into debt.
    pub fn take(&mut self, tokens: i64) {
        let (period, Clocks { now, .. }) = (self.spec.period, self.clocks);
        match self.spec.kind {
            _ if tokens <= 0 => return,
            Kind::Concurrent => return,
            Kind::Bucket => return self.deficit += tokens * period,
            Kind::Sliding => {}
            Kind::Fixed => _ = self.end.get_or_insert(now + period),
            Kind::Calendar => {
                let local = self.clocks.latest_wall + ZONE.1;
                self.end = Some((local / period + 1) * period - ZONE.1);
            }
        }
        self.uses.extend((0..tokens).map(|_| now));
    }

    pub fn refund(&mut self, tokens: i64) {
        self.refill(tokens * self.spec.period);
        self.uses.drain(..self.uses.len().min(tokens as usize));
    }

    pub fn lower_to(&mut self, tokens: i64) {
        let wanted = self.spec.capacity - tokens;
        match self.spec.kind {
            Kind::Bucket => self.deficit = self.deficit.max(wanted * self.spec.period),
            _ => self.take(wanted - self.uses.len() as i64),
        }
    }

    pub fn move_end(&mut self, span: i64) {
        self.end = Some(self.clocks.now + span);
    }

    pub fn pause_until(&mut self, time: i64) {
        if self.spec.kind == Kind::Bucket {
            self.paused_until = time;
            self.refill(0);
        }
    }

    /// Changes one bucket to another as rule B6 says.
    pub fn keep_balance(&mut self, spec: Spec) {
        if !self.is_unused() {
            let level = i128::from(self.spec.capacity * self.spec.period - self.deficit);
            let level = (level * i128::from(spec.period)).div_euclid(self.spec.period.into());
            self.deficit = (spec.capacity * spec.period - level as i64).max(0);
        }
        self.spec = spec;
    }

    fn pause_left(&self) -> i64 {
        (self.paused_until - self.clocks.now).max(0)
    }

    /// Adds to a bucket's balance, as far as its capacity and rule B9 allow.
    fn refill(&mut self, amount: i64) {
        let Spec {
            capacity, period, ..
        } = self.spec;
        let (at_one_token, is_quota) = (
            (capacity - 1) * period,
            capacity * period > self.spec.rate * 60 * SECOND,
        );
        let least = match self.pause_left() {
            0 => 0,
            _ if is_quota => self.deficit.min(at_one_token),
            _ => at_one_token,
        };
        self.deficit = (self.deficit - amount).max(least);
    }
}
