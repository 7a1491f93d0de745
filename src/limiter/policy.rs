//! Which limit applies to a key: a configured one if there is one that is not overridden, and
//! otherwise the caller's own.

use std::sync::Arc;

use hashbrown::HashMap;

use super::{
    Claim, Verdict, VerdictCounts, long_keys::is_shortened, patterns::Patterns, rule::Rule,
};
use crate::{
    fault::{Fault, Reason},
    limit::Limits,
    store::{Assignment, Key, PatternId},
};

/// The configured limit for the keys that match a pattern.
#[derive(Debug, Clone, PartialEq)]
pub struct ConfiguredLimit {
    pub pattern: String,
    pub mode: LimitMode,
    pub options: LimitOptions,
}

/// The settings that can be added to a limit that has a rate.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct LimitOptions {
    /// A caller's inline limit wins over this one.
    pub overridable: bool,
    /// The cost of an Envoy descriptor is charged even into debt.
    pub charge_always: bool,
    /// The most buckets that the memory store holds for this pattern.
    pub max_buckets: Option<usize>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum LimitMode {
    Enforce(Limits),
    Shadow(Limits),
    Unlimited,
    Deny,
}

impl LimitMode {
    pub fn limits(&self) -> Option<&Limits> {
        match self {
            Self::Enforce(limits) | Self::Shadow(limits) => Some(limits),
            Self::Unlimited | Self::Deny => None,
        }
    }
}

#[derive(Debug)]
pub struct Policy {
    inline_limits: bool,
    limits: Vec<ConfiguredLimit>,
    patterns: Patterns,
    /// The id of each configured limit's pattern.
    ids: Vec<PatternId>,
    positions: HashMap<PatternId, usize>,
    /// The counts for each configured limit, followed by those for keys that match no pattern.
    counts: Vec<Arc<VerdictCounts>>,
}

/// The result of matching a key against a policy's patterns.
#[derive(Clone, Copy)]
pub struct Match<'a> {
    policy: &'a Policy,
    /// The position of the configured limit, or `None` if no pattern matches.
    position: Option<usize>,
}

impl Default for Policy {
    fn default() -> Self {
        Self::new(true, Vec::new())
    }
}

impl Policy {
    pub fn new(inline_limits: bool, limits: Vec<ConfiguredLimit>) -> Self {
        let patterns = Patterns::new(limits.iter().map(|limit| limit.pattern.as_str()));
        let ids: Vec<_> = (limits.iter().map(|limit| PatternId::of(&limit.pattern))).collect();
        Self {
            positions: ids.iter().copied().zip(0..).collect(),
            ids,
            counts: (0..=limits.len()).map(|_| Arc::default()).collect(),
            inline_limits,
            limits,
            patterns,
        }
    }

    /// Keeps the counts of the patterns that `earlier` also had, so that a reload resets no metric.
    pub fn inherit_counts(&mut self, earlier: &Self) {
        let known: HashMap<_, _> = earlier.names().zip(&earlier.counts).collect();
        let inherit = |name| {
            known
                .get(name)
                .map_or_else(Arc::default, |&old| old.clone())
        };
        self.counts = self.names().map(inherit).collect();
    }

    /// Returns each distinct pattern, its possible verdicts, and its counts. Inline limits are
    /// reported under the empty pattern.
    pub fn counts(&self) -> impl Iterator<Item = (&str, &'static [Verdict], &VerdictCounts)> {
        let mut seen = hashbrown::HashSet::new();
        let all = self.names().zip(&self.counts).enumerate();
        all.filter(move |(_, (name, _))| seen.insert(*name))
            .map(|(position, (name, counts))| {
                let verdicts: &[_] = match self.limits.get(position).map(|limit| &limit.mode) {
                    Some(LimitMode::Enforce(_)) | None => &[Verdict::Granted, Verdict::Refused],
                    Some(LimitMode::Shadow(_)) => &[Verdict::Granted, Verdict::ShadowRefused],
                    Some(LimitMode::Unlimited) => &[Verdict::Granted],
                    Some(LimitMode::Deny) => &[Verdict::Denied],
                };
                (name, verdicts, &**counts)
            })
    }

    /// Returns each pattern that has a rate, with its limits.
    pub fn limits(&self) -> impl Iterator<Item = (&str, &Limits)> {
        (self.limits.iter()).filter_map(|limit| Some((&*limit.pattern, limit.mode.limits()?)))
    }

    /// Returns each pattern that has a `max_buckets`, with that number.
    pub fn pattern_bounds(&self) -> impl Iterator<Item = (&str, usize)> {
        (self.limits.iter()).filter_map(|limit| Some((&*limit.pattern, limit.options.max_buckets?)))
    }

    /// Matches a key, which must be whole and not shortened.
    #[inline(always)]
    pub fn find(&self, key: &str) -> Match<'_> {
        Match {
            policy: self,
            position: self.patterns.best(key),
        }
    }

    pub fn rule(&self, key: &Key, inline: Option<&Limits>) -> Result<Rule, Fault> {
        self.find(key.as_str()).rule(key, inline)
    }

    /// Returns true if a claim has a concurrency limit, and so takes slots if it has a lease.
    pub fn has_slots(&self, claim: &Claim) -> bool {
        let rule = self.rule(&claim.key, claim.limit.as_ref());
        claim.tokens > 0 && rule.is_ok_and(|rule| rule.limit().is_some_and(Limits::has_slots))
    }

    /// Returns what this policy assigns to a bucket that was stored under the policy `earlier`.
    pub fn assign(&self, earlier: &Self, key: &str, stored: Assignment) -> Assignment {
        let found = self.find_stored(key, stored.pattern);
        // The store doesn't record where a limit came from. Any but the configured one is a caller's.
        let is_overridden = found.options().overridable
            && earlier.find_stored(key, stored.pattern).limit() != Some(&stored.limits);
        Assignment {
            limits: (found.limit().filter(|_| !is_overridden).cloned()).unwrap_or(stored.limits),
            pattern: found.pattern_for(key),
        }
    }

    /// Matches a key that may be shortened. Too little of a shortened key is left to match it again,
    /// so it keeps the `pattern` that it last matched, for as long as that is configured.
    pub fn find_stored(&self, key: &str, pattern: Option<PatternId>) -> Match<'_> {
        if !is_shortened(key) {
            return self.find(key);
        }
        Match {
            policy: self,
            position: pattern.and_then(|pattern| self.positions.get(&pattern).copied()),
        }
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        let patterns = self.limits.iter().map(|limit| limit.pattern.as_str());
        patterns.chain([""])
    }
}

impl<'a> Match<'a> {
    #[inline(always)]
    pub fn rule(self, key: &Key, inline: Option<&Limits>) -> Result<Rule, Fault> {
        let no_limit = |fix| {
            Err(Fault::new(
                Reason::NoLimit,
                format!("the key {key:?} has no limit: {fix}"),
            ))
        };
        let overridable = self.options().overridable;
        match (self.configured().map(|limit| &limit.mode), inline) {
            (Some(LimitMode::Enforce(_)), Some(limit)) if overridable => {
                Ok(Rule::Inline(limit.clone()))
            }
            (Some(LimitMode::Shadow(_)), Some(limit)) if overridable => {
                Ok(Rule::Shadow(limit.clone()))
            }
            (Some(LimitMode::Enforce(limit)), _) => Ok(Rule::Configured(limit.clone())),
            (Some(LimitMode::Shadow(limit)), _) => Ok(Rule::Shadow(limit.clone())),
            (Some(LimitMode::Unlimited), _) => Ok(Rule::Unlimited),
            (Some(LimitMode::Deny), _) => {
                let message =
                    format!("the server's configuration denies the key {key:?}: ask its operator");
                Err(Fault::new(Reason::KeyDenied, message))
            }
            (None, _) if !self.policy.inline_limits => {
                no_limit("this server takes no inline limits, so add one to its configuration")
            }
            (None, Some(limit)) => Ok(Rule::Inline(limit.clone())),
            (None, None) => no_limit(
                "send a `limit` or a `limit_spec` with it, or add one to the server's configuration",
            ),
        }
    }

    /// Returns the configured limit, if there is one with a rate.
    pub fn limit(self) -> Option<&'a Limits> {
        self.configured()?.mode.limits()
    }

    /// Returns the configured limit, if a caller's own can replace it.
    pub fn overridable_limit(self) -> Option<&'a Limits> {
        self.limit().filter(|_| self.options().overridable)
    }

    #[inline(always)]
    pub fn options(self) -> LimitOptions {
        (self.configured()).map_or_else(LimitOptions::default, |limit| limit.options)
    }

    #[inline(always)]
    pub fn counts(self) -> &'a Arc<VerdictCounts> {
        &self.policy.counts[self.position.unwrap_or(self.policy.limits.len())]
    }

    /// Returns the pattern, if the store has to remember it for the bucket with this key. Buckets
    /// without one can share their settings with the buckets of other patterns.
    #[inline(always)]
    pub fn pattern_for(self, key: &str) -> Option<PatternId> {
        let position = self.position?;
        let is_needed = self.options().max_buckets.is_some() || is_shortened(key);
        is_needed.then(|| self.policy.ids[position])
    }

    #[inline(always)]
    fn configured(self) -> Option<&'a ConfiguredLimit> {
        Some(&self.policy.limits[self.position?])
    }
}
