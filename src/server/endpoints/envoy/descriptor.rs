//! Converts Envoy's descriptors into claims on buckets.

use percent_encoding::{CONTROLS, percent_encode};

use super::{
    generated::{RateLimitDescriptor, RateLimitRequest, rate_limit_descriptor::RateLimitOverride},
    units,
};
use crate::{
    bucket::{Limit, MAX_TOKENS, Rate},
    fault::Fault,
    limiter::{Claim, shorten},
    server::validate,
    store::Key,
    wire::sizes::{MAX_BATCH_CLAIMS, MAX_BATCH_REQUESTS},
};

/// One descriptor of a request, as a claim.
pub struct Hit {
    pub claim: Claim,
    /// The whole key, if the claim's key is shortened.
    long_key: Option<String>,
    pub is_refund: bool,
    /// The descriptor's own limit is zero requests, which in Envoy means that none may pass.
    pub has_zero_limit: bool,
}

impl Hit {
    /// Returns the text that patterns and scopes are matched against.
    pub fn whole_key(&self) -> &str {
        (self.long_key.as_deref()).unwrap_or(self.claim.key.as_str())
    }
}

pub fn hits(request: RateLimitRequest) -> Result<Vec<Hit>, Fault> {
    let RateLimitRequest {
        domain,
        descriptors,
        hits_addend,
    } = request;
    validate::name("domain", &domain)?;
    if descriptors.is_empty() {
        return Err(Fault::invalid(
            "descriptors is empty: add one, with entries",
        ));
    }
    validate::at_most(
        "descriptors",
        descriptors.len(),
        MAX_BATCH_REQUESTS,
        "entries",
    )?;
    let entries = descriptors
        .iter()
        .map(|descriptor| descriptor.entries.len())
        .sum();
    validate::at_most("descriptors", entries, MAX_BATCH_CLAIMS, "entries in all")?;
    let check = |(index, descriptor)| {
        hit(&domain, descriptor, hits_addend.max(1).into())
            .map_err(|fault| fault.within(format_args!("descriptors[{index}]")))
    };
    descriptors.into_iter().enumerate().map(check).collect()
}

fn hit(domain: &str, descriptor: RateLimitDescriptor, default_cost: u64) -> Result<Hit, Fault> {
    if descriptor.entries.is_empty() {
        return Err(Fault::invalid(
            "entries is empty: add one, with a key and a value",
        ));
    }
    let mut key = String::with_capacity(64);
    push_escaped(&mut key, domain);
    for (index, entry) in descriptor.entries.iter().enumerate() {
        validate::name("key", &entry.key)
            .map_err(|fault| fault.within(format_args!("entries[{index}]")))?;
        key.push('/');
        push_escaped(&mut key, &entry.key);
        key.push('=');
        for chunk in entry.value.utf8_chunks() {
            push_escaped(&mut key, chunk.valid());
            key.extend(percent_encode(chunk.invalid(), CONTROLS));
        }
    }
    let (key, long_key) = match shorten(&key) {
        Some(short) => (short, Some(key)),
        None => (key, None),
    };
    Ok(Hit {
        long_key,
        claim: Claim {
            key: Key::new(key),
            // A capped cost still exceeds every capacity, and a sum of them cannot overflow.
            tokens: (descriptor.hits_addend.unwrap_or(default_cost)).min(MAX_TOKENS + 1),
            headroom: 0,
            limit: descriptor.limit.map(limit).transpose()?.map(Into::into),
        },
        is_refund: descriptor.is_negative_hits,
        has_zero_limit: (descriptor.limit).is_some_and(|limit| limit.requests_per_unit == 0),
    })
}

/// Escapes the separators, so that no value can produce another descriptor's key.
fn push_escaped(key: &mut String, part: &str) {
    for character in part.chars() {
        match character {
            '%' => key.push_str("%25"),
            '/' => key.push_str("%2F"),
            '=' => key.push_str("%3D"),
            plain => key.push(plain),
        }
    }
}

fn limit(raw: RateLimitOverride) -> Result<Limit, Fault> {
    let per = units::length(raw.unit())
        .ok_or_else(|| Fault::invalid("limit.unit is unknown: use one from SECOND to YEAR"))?;
    let requests = raw.requests_per_unit.max(1);
    let tokens = requests.into();
    Limit::new(Rate { tokens, per }, requests.into())
        .map_err(|error| Fault::invalid(format!("limit.{error}")))
}
