//! Names a client's leases, and makes sure that a call leaves no slots behind, however it ends.

use std::{
    fmt,
    hash::{BuildHasher, RandomState},
    process,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use super::{guard::Lease, releases::Releases, renewals::Renewals};
use crate::{
    client::{Error, connection::Connection},
    proto,
    wire::duration,
};

/// The leases of one client and its clones. It has no task while there are none.
pub struct Leases {
    /// Each id is this random number and a count.
    id_prefix: u64,
    ids_issued: AtomicU64,
    renewals: Arc<Renewals>,
    releases: Arc<Releases>,
}

impl Leases {
    pub fn new(connection: &Arc<Connection>) -> Self {
        Self {
            // Forked processes inherit their random state. If they chose the same ids, the server
            // would take one's call for a repeat of another's, and grant it without a slot.
            id_prefix: RandomState::new().hash_one((process::id(), SystemTime::now())),
            ids_issued: AtomicU64::new(0),
            renewals: Arc::new(Renewals::new(connection.clone())),
            releases: Arc::new(Releases::new(connection.clone())),
        }
    }

    /// Returns the `lease` of a request. The client chooses the id, so that it can release a lease
    /// whose grant it never received.
    pub fn request(&self, ttl: Option<Duration>) -> proto::Lease {
        let number = self.ids_issued.fetch_add(1, Relaxed);
        proto::Lease {
            id: format!("{:016x}{number:x}", self.id_prefix),
            ttl: ttl.map(duration::encode),
            keys: Vec::new(),
        }
    }

    /// Guards a call with these fields, from just before it is sent until it has an outcome.
    pub fn pending<'a>(
        &'a self,
        lease: &'a Option<proto::Lease>,
        claims: &'a [proto::Claim],
    ) -> PendingLease<'a> {
        PendingLease {
            leases: self,
            requested: lease.as_ref(),
            claims,
        }
    }

    pub async fn wait_for_releases(&self) {
        self.releases.wait_until_sent().await;
    }
}

impl fmt::Debug for Leases {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leases").finish_non_exhaustive()
    }
}

/// The lease of a call that the server may have granted. Dropping this releases it.
pub struct PendingLease<'a> {
    leases: &'a Leases,
    requested: Option<&'a proto::Lease>,
    claims: &'a [proto::Claim],
}

impl PendingLease<'_> {
    /// Pairs the call's response with a guard for the lease that `take_lease` finds in it.
    pub fn settle<T>(
        self,
        outcome: Result<T, Error>,
        take_lease: impl FnOnce(&mut T) -> Option<proto::Lease>,
    ) -> Result<(T, Lease), Error> {
        let Leases {
            renewals, releases, ..
        } = self.leases;
        // After any other error, the call may have taken effect.
        if let Ok(_) | Err(Error::RateLimited { .. } | Error::Rejected { .. }) = outcome {
            self.dismiss();
        }
        let mut response = outcome?;
        let lease = take_lease(&mut response).map(|lease| Lease::new(lease, renewals, releases));
        Ok((response, lease.unwrap_or_default()))
    }

    /// Drops the guard without a release.
    pub fn dismiss(mut self) {
        self.requested = None;
    }
}

impl Drop for PendingLease<'_> {
    fn drop(&mut self) {
        let Some(requested) = self.requested else {
            return;
        };
        let mut keys: Vec<_> = self.claims.iter().map(|claim| claim.key.clone()).collect();
        keys.sort_unstable();
        keys.dedup();
        self.leases.releases.push(proto::Lease {
            id: requested.id.clone(),
            ttl: None,
            keys,
        });
    }
}
