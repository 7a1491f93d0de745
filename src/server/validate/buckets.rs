//! Validates keys, limits, claims and adjustments.

use std::time::Duration;

use super::{
    fields::{at_most, duration, name},
    limit_spec,
};
use crate::{
    bucket::{Limit, MAX_TOKENS, Rate},
    fault::Fault,
    limit::{Limits, UpstreamReport},
    limiter::{Adjustment, Claim, Merged},
    proto,
    store::Key,
    wire::sizes::MAX_CLAIMS,
};

#[inline(always)]
pub fn key(text: String) -> Result<Key, Fault> {
    name("key", &text)?;
    Ok(Key::new(text))
}

/// Validates a `limit` field and its `limit_spec`, of which at most one may be set.
#[inline(always)]
pub fn limit(field: &str, raw: Option<proto::Limit>, spec: &str) -> Result<Option<Limits>, Fault> {
    if !spec.is_empty() {
        return match raw {
            None => limit_spec::parse(field, spec).map(Some),
            Some(_) => Err(Fault::invalid(format!(
                "{field} and {field}_spec are both set: keep one, such as {field}_spec \"100/minute burst 20\""
            ))),
        };
    }
    let check = |limit: proto::Limit| {
        let per = duration("per", limit.per)?.unwrap_or(Duration::from_secs(1));
        Limit::new(
            Rate {
                tokens: limit.rate,
                per,
            },
            limit.capacity.unwrap_or(1),
        )
        .map(Limits::Bucket)
        .map_err(|error| Fault::invalid(error.to_string()))
    };
    raw.map(check)
        .transpose()
        .map_err(|fault| fault.within(field))
}

/// Validates the claims of a call, which must have at least one.
pub fn call_claims(raw: Vec<proto::Claim>) -> Result<Merged<Claim>, Fault> {
    if raw.is_empty() {
        return Err(Fault::invalid("claims is empty: add one, with a key"));
    }
    claims(raw)
}

pub(super) fn claims(raw: Vec<proto::Claim>) -> Result<Merged<Claim>, Fault> {
    each("claims", raw, claim)
}

#[inline(always)]
pub fn claim(raw: proto::Claim) -> Result<Claim, Fault> {
    Ok(Claim {
        key: key(raw.key)?,
        tokens: tokens("tokens", raw.tokens.unwrap_or(1))?,
        headroom: tokens("headroom", raw.headroom)?,
        limit: limit("limit", raw.limit, &raw.limit_spec)?,
    })
}

pub fn adjustments(raw: Vec<proto::Adjustment>) -> Result<Merged<Adjustment>, Fault> {
    if raw.is_empty() {
        return Err(Fault::invalid(
            "adjustments is empty: add one, with a key and tokens",
        ));
    }
    each("adjustments", raw, adjustment)
}

pub(super) fn adjustment(raw: proto::Adjustment) -> Result<Adjustment, Fault> {
    tokens("tokens", raw.tokens.unsigned_abs())?;
    let resets_after = duration("resets_after", raw.resets_after)?;
    if resets_after.is_some() && raw.at_most.is_none() {
        return Err(Fault::invalid(
            "resets_after is set without at_most: add what the upstream says is left",
        ));
    }
    Ok(Adjustment {
        // A report on a window that has ended must not end the next one, which would refill it.
        report: raw
            .at_most
            .filter(|_| resets_after != Some(Duration::ZERO))
            .map(|at_most| UpstreamReport {
                // No balance is higher than this.
                at_most: at_most.min(MAX_TOKENS),
                resets_after,
            }),
        key: key(raw.key)?,
        tokens: raw.tokens,
        limit: limit("limit", raw.limit, &raw.limit_spec)?,
    })
}

fn each<Raw, Valid>(
    field: &str,
    raw: Vec<Raw>,
    check: impl Fn(Raw) -> Result<Valid, Fault>,
) -> Result<Merged<Valid>, Fault>
where
    Merged<Valid>: FromIterator<Valid>,
{
    at_most(field, raw.len(), MAX_CLAIMS, "entries")?;
    let check = |(index, entry)| {
        check(entry).map_err(|fault| fault.within(format_args!("{field}[{index}]")))
    };
    raw.into_iter().enumerate().map(check).collect()
}

fn tokens(field: &str, count: u64) -> Result<u64, Fault> {
    if count > MAX_TOKENS {
        return Err(Fault::invalid(format!(
            "{field} is past 10^12: count in larger units"
        )));
    }
    Ok(count)
}
