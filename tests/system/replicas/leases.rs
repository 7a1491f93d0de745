//! Calls with limits in the notation and with leases whose ids the test chooses.

use std::time::Duration;

use paceline::proto::{self, Claim, Lease};
use tonic::Status;

use super::Replica;

/// A lease of this length outlasts any test, so only a release frees its slots.
pub const HOUR: Duration = Duration::from_secs(3600);

pub fn claim(key: &str, limits: &str) -> Claim {
    Claim {
        key: key.into(),
        limit_spec: limits.into(),
        ..Claim::default()
    }
}

/// `claims` name the keys on which the lease can be renewed and released.
pub fn lease(id: &str, ttl: Duration, claims: &[&Claim]) -> Lease {
    Lease {
        id: id.into(),
        ttl: Some(ttl.try_into().unwrap()),
        keys: claims.iter().map(|claim| claim.key.clone()).collect(),
    }
}

impl Replica {
    pub async fn take(&self, claims: &[&Claim], lease: Option<&Lease>) -> Result<bool, Status> {
        Ok(self.decide(claims, lease).await?.allowed())
    }

    pub async fn remaining(&self, claim: &Claim) -> i64 {
        let read = Claim {
            tokens: Some(0),
            ..claim.clone()
        };
        let response = self.decide(&[&read], None).await.unwrap();
        response.buckets[0].remaining().round() as i64
    }

    pub async fn acquire(&self, claims: &[&Claim], lease: Option<&Lease>) {
        let request = proto::AcquireRequest {
            claims: claims.iter().copied().cloned().collect(),
            lease: lease.cloned(),
            ..Default::default()
        };
        self.server.stub().await.acquire(request).await.unwrap();
    }

    /// Returns false if the lease was lost.
    pub async fn renew(&self, lease: &Lease) -> bool {
        let leases = vec![lease.clone()];
        let mut stub = self.server.stub().await;
        let response = stub.renew_leases(proto::RenewLeasesRequest { leases });
        response.await.unwrap().into_inner().lost_ids.is_empty()
    }

    pub async fn release(&self, lease: &Lease) {
        let leases = vec![lease.clone()];
        let mut stub = self.server.stub().await;
        let response = stub.release_leases(proto::ReleaseLeasesRequest { leases });
        response.await.unwrap();
    }

    async fn decide(
        &self,
        claims: &[&Claim],
        lease: Option<&Lease>,
    ) -> Result<proto::TryConsumeResponse, Status> {
        let request = proto::TryConsumeRequest {
            claims: claims.iter().copied().cloned().collect(),
            lease: lease.cloned(),
            ..Default::default()
        };
        let response = self.server.stub().await.try_consume(request).await;
        response.map(tonic::Response::into_inner)
    }
}
