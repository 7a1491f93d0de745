//! Tests of servers that share a real Redis.

mod credentials;
mod health;
mod leases;
mod limit_suite;
mod listing;
mod outages;
mod private_jobs;
mod providers;
mod remote_workers;
mod sentinels;
mod sharding;
mod shared_buckets;
mod shared_slots;
mod slow_redis;
mod store_suite;
pub mod topologies;

use std::time::Duration;

use paceline::{
    client::{Claim, Client, Limit},
    proto::{GetStatusRequest, GetStatusResponse, admin_client::AdminClient},
};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::support::{Server, WAIT_TIMEOUT, redis::Redis, until};

/// The length of a bucket's value in Redis when it has no remote reservations.
const BALANCE_BYTES: usize = 56;

/// A server, and a client that is connected to it.
pub struct Replica {
    pub server: Server,
    pub client: Client,
}

impl Replica {
    pub async fn start(store: &str, flags: &[&str]) -> Self {
        let server = Server::start(&[&["--store", store], flags].concat());
        let client = Client::connect(&server.address).await.unwrap();
        Self { server, client }
    }

    pub async fn status(&self) -> GetStatusResponse {
        let mut admin = AdminClient::new(self.server.channel().await);
        let status = admin.get_status(GetStatusRequest {}).await;
        status.unwrap().into_inner()
    }

    pub async fn is_serving(&self, service: &str) -> bool {
        let mut health = HealthClient::new(self.server.channel().await);
        let service = service.into();
        let answer = health.check(HealthCheckRequest { service }).await;
        answer.unwrap().into_inner().status() == ServingStatus::Serving
    }

    pub async fn await_waiters(&self, count: u32) {
        let has_them = async || self.status().await.server.unwrap().waiters == count;
        until("the waiters", has_them).await;
    }

    pub async fn await_decisions(&self) {
        let decides = async || {
            self.client
                .try_consume(slow_claim("probe", 1))
                .await
                .is_ok()
        };
        until("a decision", decides).await;
    }
}

/// Starts `N` servers, and waits until each has discovered all the others.
pub async fn start_group<const N: usize>(store: &str) -> [Replica; N] {
    let mut replicas = Vec::new();
    for _ in 0..N {
        replicas.push(Replica::start(store, &[]).await);
    }
    for replica in &replicas {
        let knows_all_peers =
            async || replica.status().await.server.unwrap().peers as usize == N - 1;
        until("the servers to discover each other", knows_all_peers).await;
    }
    replicas.try_into().ok().unwrap()
}

/// Returns a claim on a bucket that refills too slowly to affect a test.
pub fn slow_claim(key: &str, capacity: u64) -> Claim {
    Claim::new(key).limit(slow_limit(capacity))
}

pub fn slow_limit(capacity: u64) -> Limit {
    Limit::new(1, Duration::from_secs(10_000_000)).capacity(capacity)
}

pub async fn with_timeout<T>(work: impl IntoFuture<Output = T>) -> T {
    let outcome = tokio::time::timeout(WAIT_TIMEOUT, work).await;
    outcome.expect("the operation timed out")
}

pub fn signal(redis: &Redis, name: &str) {
    crate::support::signal(redis.process_id(), name);
}
