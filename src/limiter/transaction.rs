//! Turns a call into one store transaction, and the store's outcome into a decision.

use std::time::Duration;

use smallvec::SmallVec;

use super::{Activity, Claim, Match, Policy, Rule, Verdict, VerdictCounts};
use crate::{
    fault::{Fault, Reason},
    limit::Limits,
    store::{Change, Holder, Key, Op, Outcome, Reading, RemoteRank},
};

/// The state of each bucket of a call, in the call's order. An unlimited key has `None`.
pub type Readings = SmallVec<[Option<Reading>; 1]>;

#[derive(Debug)]
pub struct Decision {
    /// This is `None` if the tokens were granted.
    pub retry_after: Option<Duration>,
    pub readings: Readings,
}

/// The tokens of one bucket that earlier waiters get before a new caller.
#[derive(Debug, Clone, Copy, Default)]
pub struct Precedence {
    /// The tokens that the waiters ahead in the queue need. If there are any, the caller is refused.
    pub queued: u64,
    /// The tokens that are reserved for waiters in other queues.
    pub reserved: u64,
}

/// A call's store operations, and what is needed to interpret their outcome.
#[derive(Default)]
pub struct Transaction<'a> {
    ops: SmallVec<[Op<&'a Key>; 2]>,
    checks: SmallVec<[KeyCheck<'a>; 2]>,
    whole_keys: &'a [&'a str],
    holder: Holder,
}

/// What is needed to interpret the store's reading of one key.
pub struct KeyCheck<'a> {
    key: &'a Key,
    has_op: bool,
    /// The tokens that the bucket must refill before a refused call can succeed. It is zero if the
    /// bucket never refuses.
    required: u64,
    /// This is `None` if the call takes no tokens from the key.
    counts: Option<&'a VerdictCounts>,
}

impl<'a> KeyCheck<'a> {
    /// Returns the check for one claim, and its store operation unless the key is unlimited.
    #[inline(always)]
    pub fn for_claim(
        found: Match<'a>,
        claim: &'a Claim,
        priority: i32,
        holder: &Holder,
        Precedence { queued, reserved }: Precedence,
        activity: &Activity,
    ) -> Result<(Self, Option<Op<&'a Key>>), Fault> {
        let Claim { key, tokens, .. } = claim;
        let (counts, pattern) = (found.counts(), found.pattern_for(key.as_str()));
        let rule = found.rule(key, claim.limit.as_ref()).inspect_err(|fault| {
            if fault.reason == Reason::KeyDenied {
                activity.record(key, counts, Verdict::Denied);
            }
        })?;
        if *tokens == 0 {
            // The limit in force may be another caller's override, which a read must report.
            let read = rule.op(key, pattern, Change::Read, false).map(|op| Op {
                replaces_limit: op.replaces_limit && !found.options().overridable,
                ..op
            });
            return Ok(Self::uncounted(key, read));
        }
        match holder {
            Holder::SkipsSlots => {
                (rule.without_slots()).check_capacity(key, *tokens, claim.headroom)?
            }
            _ => rule.check_capacity(key, *tokens, claim.headroom)?,
        }
        let min_remaining = claim.headroom.max(reserved);
        let change = Change::Take {
            tokens: *tokens,
            // An impossible minimum forces a refusal, but still reads the bucket.
            min_remaining: if queued > 0 { u64::MAX } else { min_remaining },
            lateness: Duration::ZERO,
            rank: RemoteRank {
                priority,
                headroom: claim.headroom,
                ..RemoteRank::default()
            },
        };
        let is_shadow = matches!(rule, Rule::Shadow(_));
        let mut op = rule.op(key, pattern, change, true);
        // A take always applies its own limits, so these tell whether it needs the holder.
        if let Some(op) = op.as_mut().filter(|op| op.limits.has_slots()) {
            op.holder = holder.clone();
        }
        let check = Self {
            key,
            has_op: op.is_some(),
            required: match is_shadow {
                true => 0,
                false => queued.saturating_add(tokens + min_remaining),
            },
            counts: Some(counts),
        };
        Ok((check, op))
    }

    /// Returns `None` unless this bucket refused the call. It corrects the reading's `required`,
    /// because the store does not know what the waiters ahead need.
    #[inline(always)]
    pub fn retry_after(&self, reading: Option<&mut Reading>) -> Option<Duration> {
        let reading = reading.filter(|reading| reading.insufficient && self.required > 0)?;
        reading.required = self.required.saturating_add(reading.reserved);
        let wait = reading.state.retry_after(reading.required);
        Some(wait.max(Duration::from_nanos(1)))
    }

    /// Counts the verdict on this key. A refusal counts only for the buckets that lacked tokens.
    pub fn record(&self, reading: Option<&Reading>, granted: bool, activity: &Activity) {
        let Some(counts) = self.counts else { return };
        let verdict = match reading.is_some_and(|reading| reading.insufficient) {
            true if self.required == 0 => Verdict::ShadowRefused,
            true => Verdict::Refused,
            false if granted => Verdict::Granted,
            false => return,
        };
        activity.record(self.key, counts, verdict);
    }

    fn uncounted(key: &'a Key, op: Option<Op<&'a Key>>) -> (Self, Option<Op<&'a Key>>) {
        let check = Self {
            key,
            has_op: op.is_some(),
            required: 0,
            counts: None,
        };
        (check, op)
    }
}

impl<'a> Transaction<'a> {
    /// Starts a transaction whose keys may be shortened. Patterns are matched against `whole_keys`,
    /// which has one entry for each claim or change, or is empty if no key is shortened.
    pub fn with_whole_keys(whole_keys: &'a [&'a str]) -> Self {
        Self {
            whole_keys,
            ..Self::default()
        }
    }

    /// Sets who holds the slots that the claims take.
    pub fn held_by(self, holder: Holder) -> Self {
        Self { holder, ..self }
    }

    /// Returns true if the transaction takes slots under a lease, if it is granted.
    pub fn takes_lease(&self) -> bool {
        self.ops.iter().any(|op| op.holder.lease().is_some())
    }

    /// Adds claims, which the store grants all or none of. `precedence` has one entry for each
    /// claim, or is empty if none of the keys has waiters.
    pub fn add_claims(
        &mut self,
        policy: &'a Policy,
        claims: &'a [Claim],
        priority: i32,
        precedence: &[Precedence],
        activity: &Activity,
    ) -> Result<(), Fault> {
        for (index, claim) in claims.iter().enumerate() {
            let precedence = precedence.get(index).copied().unwrap_or_default();
            let found = self.match_next(policy, &claim.key);
            self.push(KeyCheck::for_claim(
                found,
                claim,
                priority,
                &self.holder,
                precedence,
                activity,
            )?);
        }
        Ok(())
    }

    /// Adds adjustments or pauses, each with the caller's inline limit for its key.
    pub fn add_changes(
        &mut self,
        policy: &Policy,
        changes: impl Iterator<Item = (&'a Key, Option<&'a Limits>, Change)>,
    ) -> Result<(), Fault> {
        for (key, inline, change) in changes {
            let found = self.match_next(policy, key);
            let pattern = found.pattern_for(key.as_str());
            let op = found.rule(key, inline)?.op(key, pattern, change, true);
            self.push(KeyCheck::uncounted(key, op));
        }
        Ok(())
    }

    pub fn ops(&self) -> &[Op<&'a Key>] {
        &self.ops
    }

    pub fn decision(&self, outcome: Outcome) -> Decision {
        let mut from_store = outcome.readings.into_iter();
        let mut readings: Readings = (self.checks.iter())
            .map(|check| match (check.has_op, &self.holder) {
                (false, _) => None,
                (true, Holder::SkipsSlots) => from_store.next().and_then(Reading::without_slots),
                (true, _) => from_store.next(),
            })
            .collect();
        let waits = (self.checks.iter().zip(&mut readings))
            .filter_map(|(check, reading)| check.retry_after(reading.as_mut()));
        Decision {
            retry_after: waits.max(),
            readings,
        }
    }

    /// Counts the verdict on each key, for the metrics and the status page.
    pub fn record(&self, decision: &Decision, activity: &Activity) {
        for (check, reading) in self.checks.iter().zip(&decision.readings) {
            check.record(reading.as_ref(), decision.retry_after.is_none(), activity);
        }
    }

    /// Matches the key that is about to be added.
    fn match_next<'p>(&self, policy: &'p Policy, key: &Key) -> Match<'p> {
        let whole = self.whole_keys.get(self.checks.len());
        policy.find(whole.copied().unwrap_or(key.as_str()))
    }

    fn push(&mut self, (check, op): (KeyCheck<'a>, Option<Op<&'a Key>>)) {
        self.checks.push(check);
        if let Some(op) = op {
            self.ops.push(op);
        }
    }
}

/// Returns the error for a caller whose tokens would take longer than it is willing to wait.
pub fn rate_limited(key: &Key, wait: Duration) -> Fault {
    let wait = wait.max(Duration::from_nanos(1));
    let rounded = Duration::from_millis(wait.as_nanos().div_ceil(1_000_000) as u64);
    let message = format!(
        "{key:?} will have enough tokens in about {}: try again then, or allow a longer max_wait or deadline",
        humantime::format_duration(rounded)
    );
    Fault {
        retry_after: Some(wait),
        ..Fault::new(Reason::RateLimited, message)
    }
}
