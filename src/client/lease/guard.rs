//! The guard that a caller holds for as long as it uses its slots.

use std::{fmt, future::pending, sync::Arc};

use super::{
    releases::Releases,
    renewals::{Renewal, Renewals},
};
use crate::{client::Error, proto};

/// A hold on the slots of keys that have a `concurrent` limit. It is renewed in the background,
/// and released when it is dropped.
///
/// A call that was refused, or whose keys have no such limit, returns a lease that holds nothing.
/// That is also the default value.
///
/// ```
/// # use paceline::client::{Claim, Client};
/// # async fn export() {}
/// # async fn example(client: Client) -> Result<(), Box<dyn std::error::Error>> {
/// let claim = Claim::new("exports").limit_spec("4 concurrent".parse()?);
/// let (_grant, lease) = client.acquire(claim).leased().await?;
/// tokio::select! {
///     () = export() => {}
///     () = lease.lost() => eprintln!("another caller may have the slot now"),
/// }
/// lease.release().await?;
/// # Ok(()) }
/// ```
#[derive(Default)]
#[must_use = "dropping a lease releases its slots"]
pub struct Lease(Option<Box<Held>>);

struct Held {
    lease: proto::Lease,
    renewal: Renewal,
    releases: Arc<Releases>,
}

impl Lease {
    pub(super) fn new(
        lease: proto::Lease,
        renewals: &Arc<Renewals>,
        releases: &Arc<Releases>,
    ) -> Self {
        Self(Some(Box::new(Held {
            renewal: renewals.start(lease.clone()),
            lease,
            releases: releases.clone(),
        })))
    }

    /// Returns true if the call took any slots, even if they have since been lost.
    pub fn has_slots(&self) -> bool {
        self.0.is_some()
    }

    /// Returns true if the lease was revoked, or could not be renewed before it expired. Other
    /// callers may then have its slots. A lease that is lost stays lost.
    pub fn is_lost(&self) -> bool {
        self.0.as_ref().is_some_and(|held| held.renewal.is_lost())
    }

    /// Waits until the lease is lost, which never happens to one that has no slots.
    pub async fn lost(&self) {
        match &self.0 {
            Some(held) => held.renewal.lost().await,
            None => pending().await,
        }
    }

    /// Frees the slots, and waits for the server to confirm that. If this fails or is cancelled,
    /// the release continues in the background, as it does when a lease is dropped.
    pub async fn release(mut self) -> Result<(), Error> {
        if let Some(held) = &self.0 {
            held.renewal.stop();
            held.releases.send(vec![held.lease.clone()]).await?;
            self.0 = None;
        }
        Ok(())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(held) = self.0.take() {
            held.renewal.stop();
            held.releases.push(held.lease);
        }
    }
}

impl fmt::Debug for Lease {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Lease")
            .field("has_slots", &self.has_slots())
            .field("is_lost", &self.is_lost())
            .finish()
    }
}
