//! Calls that take, renew and release slots.

use paceline::proto::*;
use tokio::task::JoinHandle;
use tonic::Status;

use super::{
    messages::ms,
    server::{TestServer, Waiter},
    time::{deliver_messages, sleep},
};

pub fn lease(id: &str, ttl_millis: u64) -> Lease {
    Lease {
        id: id.into(),
        ttl: ms(ttl_millis),
        keys: Vec::new(),
    }
}

impl TestServer {
    pub async fn try_hold(
        &self,
        claims: &[Claim],
        lease: Lease,
    ) -> Result<TryConsumeResponse, Status> {
        let request = TryConsumeRequest {
            claims: claims.to_vec(),
            lease: Some(lease),
            ..Default::default()
        };
        Ok(self.stub().try_consume(request).await?.into_inner())
    }

    /// Takes slots for an hour, or returns `None` if the call is refused.
    pub async fn hold(&self, claims: &[Claim]) -> Option<Lease> {
        let answer = self.try_hold(claims, lease("", 3_600_000)).await;
        answer.unwrap().lease
    }

    pub async fn wait_to_hold(&self, claims: &[Claim], lease: Lease) -> Waiter {
        self.acquire_with(AcquireRequest {
            claims: claims.to_vec(),
            lease: Some(lease),
            ..Default::default()
        })
        .await
    }

    /// Returns the ids of the leases that are lost.
    pub async fn renew(&self, lease: &Lease) -> Vec<String> {
        let leases = vec![lease.clone()];
        let answer = self
            .stub()
            .renew_leases(RenewLeasesRequest { leases })
            .await;
        answer.unwrap().into_inner().lost_ids
    }

    pub async fn release(&self, lease: &Lease) {
        let leases = vec![lease.clone()];
        (self
            .stub()
            .release_leases(ReleaseLeasesRequest { leases })
            .await)
            .unwrap();
        deliver_messages().await;
    }

    /// Starts a caller that waits for its claims, holds them for a while, and does so again until
    /// `until`, or until the server stops. It returns the times of its grants.
    pub fn keep_busy(&self, claims: &[Claim], hold: u64, until: u64) -> JoinHandle<Vec<u64>> {
        let (mut stub, clock, claims) = (self.stub(), self.clock, claims.to_vec());
        tokio::spawn(async move {
            let mut grants = Vec::new();
            while clock.now() < until {
                let request = AcquireRequest {
                    claims: claims.clone(),
                    lease: Some(lease("", 3_600_000)),
                    ..Default::default()
                };
                let Ok(grant) = stub.acquire(request).await else {
                    break;
                };
                grants.push(clock.now());
                sleep(hold).await;
                let leases = grant.into_inner().lease.into_iter().collect();
                (stub.release_leases(ReleaseLeasesRequest { leases }).await).unwrap();
            }
            grants
        })
    }
}
