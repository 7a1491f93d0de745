//! The state of a key that has anything other than one token bucket.

use std::time::Duration;

use smallvec::SmallVec;

use super::{
    Limits, Moment, Part, UpstreamReport, Wall,
    slots::Slots,
    usage::{Usage, Wait},
};
use crate::bucket::{Bucket, Time};

/// A key has the use of at most this many limits, counting those in force. That bounds its size.
pub const MAX_REMEMBERED: usize = 16;

#[derive(Debug, Clone, PartialEq)]
pub struct Combined {
    pub(super) limits: Limits,
    /// One for each limit in force, in order, and then those of limits that have left the key. The
    /// latter are kept until they are unused, so that alternating limits creates no tokens.
    pub(super) usages: SmallVec<[Usage; 1]>,
    pub(super) now: Moment,
    pub(super) paused_until: Time,
}

impl From<Bucket> for Combined {
    fn from(bucket: Bucket) -> Self {
        let time = bucket.as_of();
        Self {
            limits: bucket.limit.into(),
            usages: smallvec::smallvec![Usage::Bucket(bucket)],
            now: Moment {
                time,
                wall: Wall::default(),
            },
            paused_until: time + bucket.pause_left(),
        }
    }
}

impl Combined {
    pub fn unused(limits: Limits, time: Time) -> Self {
        let usage = |part| Usage::unused(part, time);
        Self {
            usages: limits.parts().iter().map(usage).collect(),
            limits,
            now: Moment {
                time,
                wall: Wall::default(),
            },
            paused_until: Time::ZERO,
        }
    }

    pub fn in_force(&self) -> &[Usage] {
        &self.usages[..self.limits.len()]
    }

    pub fn in_force_mut(&mut self) -> &mut [Usage] {
        &mut self.usages[..self.limits.len()]
    }

    /// Returns the token bucket, if the key has nothing else.
    pub fn lone_bucket(&self) -> Option<Bucket> {
        match self.usages[..] {
            [Usage::Bucket(bucket)] => Some(bucket),
            _ => None,
        }
    }

    /// Returns the concurrency limit, even if it has left the key.
    pub fn slots(&self) -> Option<&Slots> {
        self.usages.iter().find_map(|usage| match usage {
            Usage::Slots(slots) => Some(slots),
            _ => None,
        })
    }

    pub fn slots_mut(&mut self) -> Option<&mut Slots> {
        self.usages.iter_mut().find_map(|usage| match usage {
            Usage::Slots(slots) => Some(slots),
            _ => None,
        })
    }

    pub fn needs_wall_clock(&self) -> bool {
        (self.usages.iter()).any(|usage| matches!(usage, Usage::Calendar(_)))
    }

    /// Without a reading of the wall clock, that clock is taken to have kept pace with `time`.
    pub fn advance(&mut self, time: Time, wall: Option<Wall>, lateness: Duration) {
        let elapsed = time.since(self.now.time);
        let now = Moment {
            time: self.now.time + elapsed,
            wall: wall.unwrap_or_else(|| self.now.wall.after(elapsed)),
        };
        self.now = now;
        (self.usages.iter_mut()).for_each(|usage| usage.advance(now, lateness));
        self.forget_unused();
    }

    /// Returns false if changing to `limits` would make the key forget a limit that is still in use.
    pub fn can_remember(&self, limits: &Limits) -> bool {
        let mut changed = self.clone();
        changed.rearrange(limits);
        changed.usages.len() <= MAX_REMEMBERED
    }

    /// Puts other limits in force. If too many are remembered, it forgets those that would be unused
    /// soonest, but never the leases.
    pub fn set_limits(&mut self, limits: &Limits) {
        self.rearrange(limits);
        while self.usages.len() > MAX_REMEMBERED {
            let value = |&at: &usize| match &self.usages[at] {
                Usage::Slots(_) => Duration::MAX,
                usage => usage.unused_after(self.now),
            };
            let least = (limits.len()..self.usages.len()).min_by_key(value);
            self.usages
                .remove(least.expect("fewer limits are in force than are remembered"));
        }
    }

    pub fn pause_left(&self) -> Duration {
        self.paused_until.since(self.now.time)
    }

    /// Only token buckets lose anything to a pause.
    pub fn pause(&mut self, span: Duration) {
        self.paused_until = self.paused_until.max(self.now.time + span);
        let left = self.pause_left();
        for usage in self.in_force_mut() {
            if let Usage::Bucket(bucket) = usage {
                bucket.pause(left);
            }
        }
    }

    pub fn waits_for(&self, tokens: u64) -> impl Iterator<Item = Wait> {
        let waits = (self.in_force().iter()).map(move |usage| usage.wait_for(tokens, self.now));
        waits.chain([Wait::For(self.pause_left())])
    }

    /// Applies a change to every limit in force.
    pub fn each(&mut self, change: impl Fn(&mut Usage, Moment)) {
        let now = self.now;
        (self.in_force_mut().iter_mut()).for_each(|usage| change(usage, now));
    }

    /// Lowers the one limit that the report is about.
    pub fn follow(&mut self, report: UpstreamReport) {
        let now = self.now;
        if let Some(resets_after) = report.resets_after {
            // Of several fixed windows, it is the shortest that could last that long.
            let misfit = |usage: &Usage| match usage.part() {
                Part::Fixed(it) => Some((resets_after.saturating_sub(it.per), it.per)),
                _ => None,
            };
            if let Some(usage) = self.lowest(misfit) {
                usage.lower_to(report.at_most, now);
                if let Usage::Fixed(fixed) = usage {
                    fixed.ends = now.time + resets_after;
                    fixed.advance(now.time);
                }
                return;
            }
        }
        if let Some(usage) = self.lowest(|usage| usage.part().period()) {
            usage.lower_to(report.at_most, now);
        }
    }

    /// Returns the first limit in force that has the lowest key, among those that have one.
    fn lowest<K: Ord + Copy>(&mut self, key: impl Fn(&Usage) -> Option<K>) -> Option<&mut Usage> {
        let keyed = (self.in_force_mut().iter_mut()).filter_map(|it| Some((key(it)?, it)));
        keyed.min_by_key(|(key, _)| *key).map(|(_, usage)| usage)
    }

    fn rearrange(&mut self, limits: &Limits) {
        let mut former = std::mem::take(&mut self.usages);
        let stays_one_bucket = matches!(
            (&self.limits, limits),
            (Limits::Bucket(_), Limits::Bucket(_))
        );
        for part in limits.parts().iter() {
            let same = (former.iter()).position(|usage| usage.part().shares_usage_with(part));
            let usage = match (same, part, former.first()) {
                // One token bucket takes over another's balance, unless it has its own to return to.
                (None | Some(0), Part::Bucket(limit), Some(&Usage::Bucket(bucket)))
                    if stays_one_bucket =>
                {
                    former.remove(0);
                    Usage::Bucket(bucket.with_limit(*limit))
                }
                (Some(position), ..) => {
                    let mut usage = former.remove(position);
                    usage.set_part(part);
                    usage
                }
                (None, ..) => Usage::unused(part, self.now.time),
            };
            self.usages.push(usage);
        }
        self.usages.extend(former);
        self.limits = limits.clone();
        self.forget_unused();
        self.pause(Duration::ZERO);
    }

    pub(super) fn forget_unused(&mut self) {
        for position in (self.limits.len()..self.usages.len()).rev() {
            if self.usages[position].unused_after(self.now).is_zero() {
                self.usages.remove(position);
            }
        }
    }
}
