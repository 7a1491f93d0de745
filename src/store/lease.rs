//! A hold on the slots of concurrency limits, and the errors that every store gives for one.

use std::{sync::Arc, time::Duration};

use compact_str::CompactString;
use sha2::{Digest, Sha256};

use super::Key;
use crate::{
    fault::{Fault, Quoted, Reason},
    limit::MAX_REMEMBERED,
};

/// What an operation does about a key's concurrency limit.
#[derive(Debug, Clone, Default)]
pub enum Holder {
    /// A take that needs a slot fails, unless its limit is a shadow limit.
    #[default]
    None,
    /// The caller can never release a slot, so the concurrency limit does not apply to it.
    SkipsSlots,
    Lease(Arc<Lease>),
}

impl Holder {
    pub fn lease(&self) -> Option<&Arc<Lease>> {
        match self {
            Self::Lease(lease) => Some(lease),
            Self::None | Self::SkipsSlots => None,
        }
    }
}

/// A lease that a call asks for, renews or releases.
#[derive(Debug, Clone)]
pub struct Lease {
    pub id: CompactString,
    pub ttl: Duration,
    pub owner: LeaseOwner,
    /// A digest of the call's claims, by which a repeat is recognized.
    pub claims: u64,
    /// A random number, other than zero, that tells a call from its repeats.
    pub call: u64,
}

/// A lease to renew or release, with the keys that it is on.
pub type LeaseOnKeys = (Arc<Lease>, Vec<Key>);

/// Who may renew, release or repeat a lease. Stores keep it, so the hash must not change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct LeaseOwner(pub u64);

impl LeaseOwner {
    /// A job's attempt. Its lease is not saved, and does not count against `--max-leases`.
    pub const ATTEMPT: Self = Self(0);
    /// Any caller of a server that has no clients.
    pub const ANONYMOUS: Self = Self(1);

    pub fn client(name: &str) -> Self {
        Self(digest([name.as_bytes()]) | 2)
    }
}

/// What a store keeps of a lease on one key, besides its id and its expiry.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct LeaseRecord {
    pub slots: u64,
    pub owner: LeaseOwner,
    pub claims: u64,
    /// The call that took the lease, or zero once a repeat has been answered.
    pub call: u64,
}

impl Lease {
    /// Returns the digest of claims, each given as its key and its tokens, in any order.
    pub fn digest_of_claims<'a>(claims: impl Iterator<Item = (&'a str, u64)>) -> u64 {
        let of_claim = |(key, tokens): (&str, u64)| digest([key.as_bytes(), &tokens.to_le_bytes()]);
        claims.map(of_claim).fold(0, u64::wrapping_add)
    }
}

fn digest<const N: usize>(pieces: [&[u8]; N]) -> u64 {
    let hash = (pieces.into_iter()).fold(Sha256::new(), Digest::chain_update);
    let digest = hash.finalize();
    u64::from_le_bytes(std::array::from_fn(|at| digest[at]))
}

impl Fault {
    pub fn lease_required(key: &str) -> Self {
        let message = format!(
            "{} has a concurrent limit, so the call needs a `lease`: send one, which may be empty, \
             and release it when the work is done",
            Quoted(key)
        );
        Self::new(Reason::LeaseRequired, message)
    }

    pub fn lease_in_use(key: &str) -> Self {
        Self::invalid(format!(
            "lease.id is in use on {}, by another client or for other claims: choose a new id for each hold",
            Quoted(key)
        ))
    }

    pub fn too_many_leases(max: usize) -> Self {
        let message = format!("{max} leases are held already: release some, or raise --max-leases");
        Self::new(Reason::ServerFull, message)
    }

    pub fn too_many_limits(key: &str) -> Self {
        Self::invalid(format!(
            "{} would have to remember the use of more than {MAX_REMEMBERED} limits: \
             send the limits that it has now, or wait until its earlier ones have refilled",
            Quoted(key)
        ))
    }
}
