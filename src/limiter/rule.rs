//! How one key is limited, and the store operations that follow from that.

use crate::{
    fault::{Fault, Reason},
    limit::Limits,
    store::{Change, Holder, Key, Op, PatternId},
};

#[derive(Debug, Clone, PartialEq)]
pub enum Rule {
    Configured(Limits),
    Inline(Limits),
    Shadow(Limits),
    Unlimited,
    /// A job's own `rate_limit`. Its bucket has no key, and is not kept in the store.
    Private(Limits),
}

impl Rule {
    #[inline(always)]
    pub fn limit(&self) -> Option<&Limits> {
        match self {
            Self::Configured(limit)
            | Self::Inline(limit)
            | Self::Shadow(limit)
            | Self::Private(limit) => Some(limit),
            Self::Unlimited => None,
        }
    }

    /// Returns true if the bucket can refuse or delay a caller.
    pub fn is_enforced(&self) -> bool {
        !matches!(self, Self::Shadow(_) | Self::Unlimited)
    }

    /// Returns the rule as it applies to a caller that skips concurrency limits.
    pub fn without_slots(&self) -> Self {
        let with = |rule: fn(Limits) -> Self, limits: &Limits| {
            limits.without_slots().map_or(Self::Unlimited, rule)
        };
        match self {
            Self::Configured(limits) => with(Self::Configured, limits),
            Self::Inline(limits) => with(Self::Inline, limits),
            Self::Shadow(limits) => with(Self::Shadow, limits),
            Self::Private(limits) => with(Self::Private, limits),
            Self::Unlimited => Self::Unlimited,
        }
    }

    /// Fails if the claim could never pass, however long it waited.
    pub fn check_capacity(&self, key: &Key, tokens: u64, headroom: u64) -> Result<(), Fault> {
        match self.limit().map(|limit| limit.capacity()) {
            Some(capacity) if self.is_enforced() && tokens > 0 && tokens + headroom > capacity => {
                let with_headroom = if headroom > 0 {
                    format!(" and {headroom} of headroom")
                } else {
                    String::new()
                };
                let message = format!(
                    "the claim on {key:?} needs {tokens} tokens{with_headroom}, but the capacity is {capacity}: \
                     claim less, or raise the limit's capacity"
                );
                Err(Fault::new(Reason::ExceedsCapacity, message))
            }
            _ => Ok(()),
        }
    }

    /// Returns the store operation for a change, or `None` if the store does not hold the bucket.
    /// A configured limit always replaces the stored one. An inline limit does so only on request.
    #[inline(always)]
    pub fn op<K>(
        self,
        key: K,
        pattern: Option<PatternId>,
        change: Change,
        inline_replaces_limit: bool,
    ) -> Option<Op<K>> {
        let is_inline = matches!(self, Self::Inline(_));
        let (limits, replaces_limit, shadow) = match self {
            Self::Configured(limit) => (limit, true, false),
            Self::Inline(limit) => (limit, inline_replaces_limit, false),
            Self::Shadow(limit) => (limit, true, true),
            Self::Unlimited | Self::Private(_) => return None,
        };
        Some(Op {
            key,
            limits,
            replaces_limit,
            is_inline,
            shadow,
            pattern,
            change,
            holder: Holder::None,
        })
    }
}
