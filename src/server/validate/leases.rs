//! Validates leases, and fills in their defaults.

use std::sync::Arc;

use compact_str::format_compact;

use super::{
    buckets::key,
    fields::{at_most, duration},
};
use crate::{
    fault::Fault,
    limiter::Claim,
    proto,
    store::{Holder, Lease, LeaseOnKeys, LeaseOwner},
    wire::sizes::{
        DEFAULT_LEASE_TTL, MAX_BATCH_CLAIMS, MAX_BATCH_REQUESTS, MAX_CLAIMS, MAX_LEASE_ID_BYTES,
        MAX_LEASE_TTL, MIN_LEASE_TTL,
    },
};

/// Validates the lease of a call with these claims, and picks an id if it has none.
#[inline(always)]
pub fn holder(
    raw: Option<&proto::Lease>,
    claims: &[Claim],
    owner: impl FnOnce() -> LeaseOwner,
) -> Result<Holder, Fault> {
    let Some(raw) = raw else {
        return Ok(Holder::None);
    };
    let mut lease = lease(raw, owner()).map_err(|fault| fault.within("lease"))?;
    if lease.id.is_empty() {
        lease.id = format_compact!("{:016x}{:08x}", fastrand::u64(..), fastrand::u32(..));
    }
    let claims = claims
        .iter()
        .map(|claim| (claim.key.as_str(), claim.tokens));
    lease.claims = Lease::digest_of_claims(claims);
    Ok(Holder::Lease(Arc::new(lease)))
}

/// Validates the leases to renew or release, each with its distinct keys.
pub fn held_leases(raw: Vec<proto::Lease>, owner: LeaseOwner) -> Result<Vec<LeaseOnKeys>, Fault> {
    at_most("leases", raw.len(), MAX_BATCH_REQUESTS, "entries")?;
    let keys = raw.iter().map(|lease| lease.keys.len()).sum();
    at_most("leases", keys, MAX_BATCH_CLAIMS, "keys in all")?;
    let check = |(index, raw)| {
        held_lease(raw, owner).map_err(|fault| fault.within(format_args!("leases[{index}]")))
    };
    raw.into_iter().enumerate().map(check).collect()
}

fn held_lease(mut raw: proto::Lease, owner: LeaseOwner) -> Result<LeaseOnKeys, Fault> {
    if raw.id.is_empty() {
        return Err(Fault::invalid(
            "id is empty: send the lease as it was granted",
        ));
    }
    if raw.keys.is_empty() {
        return Err(Fault::invalid(
            "keys is empty: send the lease as it was granted or, to release one whose grant never came, the keys that its call claimed",
        ));
    }
    let lease = lease(&raw, owner)?;
    raw.keys.sort_unstable();
    raw.keys.dedup();
    let keys: Result<_, _> = raw.keys.into_iter().map(key).collect();
    Ok((Arc::new(lease), keys.map_err(|it| it.within("keys"))?))
}

fn lease(raw: &proto::Lease, owner: LeaseOwner) -> Result<Lease, Fault> {
    at_most("id", raw.id.len(), MAX_LEASE_ID_BYTES, "bytes")?;
    at_most("keys", raw.keys.len(), MAX_CLAIMS, "entries")?;
    let ttl = duration("ttl", raw.ttl)?.unwrap_or(DEFAULT_LEASE_TTL);
    if !(MIN_LEASE_TTL..=MAX_LEASE_TTL).contains(&ttl) {
        return Err(Fault::invalid(
            "ttl is out of range: use 100 ms to 24 hours, or leave it out for 30 s",
        ));
    }
    Ok(Lease {
        id: raw.id.as_str().into(),
        ttl,
        owner,
        claims: 0,
        call: fastrand::u64(1..),
    })
}
