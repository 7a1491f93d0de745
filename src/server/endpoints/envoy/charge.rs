//! What one ShouldRateLimit call asks of one bucket, and what the bucket answered.

use std::time::Duration;

use super::descriptor::Hit;
use crate::{
    bucket::MAX_TOKENS,
    limit::Limits,
    limiter::{Activity, Adjustment, Claim, Match, Rule, Verdict},
    store::{Key, Reading},
};

/// The sum of a call's descriptors that have the same key.
pub struct Charge<'a> {
    key: &'a Key,
    whole_key: &'a str,
    found: Match<'a>,
    rule: Rule,
    inline: Option<Limits>,
    cost: u64,
    refund: u64,
    reading: Option<Reading>,
    /// A shadow limit has a reason too, but does not refuse the call for it.
    denial: Option<DenialReason>,
}

/// Why a bucket does not let the request pass.
#[derive(Clone, Copy, PartialEq)]
enum DenialReason {
    Wait(Duration),
    OverCapacity,
    NoRoom,
}

impl<'a> Charge<'a> {
    /// Returns a charge of nothing yet, for the key of `hit`.
    pub fn new(hit: &'a Hit, found: Match<'a>, rule: Rule) -> Self {
        Self {
            key: &hit.claim.key,
            whole_key: hit.whole_key(),
            found,
            rule,
            inline: None,
            cost: 0,
            refund: 0,
            reading: None,
            denial: None,
        }
    }

    /// Adds a descriptor. As with claims, the last inline limit applies.
    pub fn add(&mut self, hit: &Hit, rule: Rule) {
        match hit.is_refund {
            true => self.refund += hit.claim.tokens.min(MAX_TOKENS),
            false => self.cost += hit.claim.tokens,
        }
        if hit.claim.limit.is_some() {
            (self.inline, self.rule) = (hit.claim.limit.clone(), rule);
        }
    }

    pub fn key(&self) -> &'a Key {
        self.key
    }

    pub fn whole_key(&self) -> &'a str {
        self.whole_key
    }

    pub fn reading(&self) -> Option<&Reading> {
        self.reading.as_ref()
    }

    /// Returns true if the cost is charged whether or not the request passes.
    pub fn is_unconditional(&self) -> bool {
        self.found.options().charge_always
    }

    /// Returns true if the request passes only if the store takes the cost from this bucket.
    pub fn needs_tokens(&self) -> bool {
        !self.is_unconditional() && self.cost > 0 && self.rule.is_enforced()
    }

    /// Returns true unless the bucket is known to hold less than its capacity, and so to be stored.
    pub fn may_be_new(&self) -> bool {
        (self.reading()).is_none_or(|reading| reading.state.is_unused())
    }

    pub fn refuses(&self) -> bool {
        self.denial.is_some() && self.rule.is_enforced()
    }

    /// Returns how long until this bucket lets the request pass, or `None` if that is unknown or
    /// will never happen.
    pub fn retry_after(&self) -> Option<Duration> {
        match self.denial.filter(|_| self.refuses()) {
            None => Some(Duration::ZERO),
            Some(DenialReason::Wait(wait)) => Some(wait),
            Some(DenialReason::OverCapacity | DenialReason::NoRoom) => None,
        }
    }

    /// Returns the change that is made whether or not the request passes, if there is one.
    ///
    /// An unconditional cost of zero is an adjustment too. A read would not store a new limit, so
    /// a debt would go on being repaid at the old rate.
    pub fn adjustment(&self) -> Option<Adjustment> {
        let cost = if self.is_unconditional() {
            self.cost
        } else {
            0
        };
        (self.is_unconditional() || self.refund > 0).then(|| Adjustment {
            key: self.key.clone(),
            tokens: self.refund as i64 - cost as i64,
            limit: self.inline.clone(),
            report: None,
        })
    }

    /// Returns a claim on the cost if `takes`, and otherwise one that only reads the bucket.
    pub fn claim(&self, takes: bool) -> Claim {
        Claim {
            key: self.key.clone(),
            tokens: if takes { self.cost } else { 0 },
            headroom: 0,
            limit: self.inline.clone(),
        }
    }

    /// Denies the request if a claim on the cost could never be granted.
    pub fn check_capacity(&mut self) {
        if !self.is_unconditional() && self.exceeds_capacity() {
            self.denial = Some(DenialReason::OverCapacity);
        }
    }

    /// Notes the bucket after its unconditional charge, and denies if it is in debt or paused.
    pub fn after_adjustment(&mut self, reading: Option<Reading>) {
        self.reading = reading;
        self.deny_unless_it_has(0);
    }

    /// Notes the bucket after a claim on the cost. `wait` is the whole call's.
    pub fn after_claim(&mut self, reading: Option<Reading>, wait: Option<Duration>) {
        self.reading = reading;
        if self.reading().is_some_and(|reading| reading.insufficient) {
            self.denial = wait.map(DenialReason::Wait);
        }
    }

    /// Notes the bucket after a read, and denies if a claim on the cost would have been refused.
    pub fn after_read(&mut self, reading: Option<Reading>) {
        self.reading = reading;
        if self.cost > 0 {
            self.deny_unless_it_has(self.cost);
        }
    }

    pub fn lacks_room(&mut self) {
        if self.rule.is_enforced() {
            self.denial = Some(DenialReason::NoRoom);
        }
    }

    /// Counts the verdict. A refused call counts only for the buckets that denied it.
    pub fn record(&self, granted: bool, activity: &Activity) {
        let verdict = match self.denial {
            Some(_) if self.refuses() => Verdict::Refused,
            Some(_) => Verdict::ShadowRefused,
            None if granted => Verdict::Granted,
            None => return,
        };
        activity.record(self.key, self.found.counts(), verdict);
        if self.denial == Some(DenialReason::NoRoom) {
            activity.record_descriptor_without_room();
        }
    }

    fn deny_unless_it_has(&mut self, tokens: u64) {
        let exceeds_capacity = self.exceeds_capacity();
        if let Some(reading) = &mut self.reading {
            reading.require(tokens);
            if reading.insufficient {
                self.denial = Some(match exceeds_capacity {
                    true => DenialReason::OverCapacity,
                    false => DenialReason::Wait(reading.state.wait_for(self.cost)),
                });
            }
        }
    }

    fn exceeds_capacity(&self) -> bool {
        self.rule.check_capacity(self.key, self.cost, 0).is_err()
    }
}
