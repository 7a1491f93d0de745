//! Helpers that start a configured server and make unary calls to it.

use std::{fs, time::Duration};

use paceline::proto::{admin_client::AdminClient, batch_answer::Outcome, *};
use tempfile::NamedTempFile;
use tokio::{
    task::JoinHandle,
    time::{Instant, sleep},
};
use tonic::{Status, transport::Channel};
use tonic_types::StatusExt;

use crate::support::{Server, WAIT_TIMEOUT};

pub const LIMITS: &str = r#"
limits = [
  { key = "user/*", rate = "1/day", capacity = 2 },
  { key = "trial/*", rate = "1/day", capacity = 1, shadow = true },
  { key = "free", unlimited = true },
  { key = "banned", deny = true },
]"#;

pub fn seconds(seconds: i64) -> Option<prost_types::Duration> {
    Some(prost_types::Duration { seconds, nanos: 0 })
}

/// Returns a claim on a bucket of ten that gains one token a day.
pub fn claim(key: &str, tokens: u64) -> Claim {
    Claim {
        key: key.into(),
        tokens: Some(tokens),
        limit: Some(Limit {
            rate: 1.0,
            per: seconds(86_400),
            capacity: Some(10),
        }),
        headroom: 0,
        ..Default::default()
    }
}

fn request(claim: Claim) -> TryConsumeRequest {
    TryConsumeRequest {
        claims: vec![claim],
        priority: 0,
        ..Default::default()
    }
}

pub async fn try_claim(server: &Server, claim: Claim) -> TryConsumeResponse {
    let answer = server.stub().await.try_consume(request(claim)).await;
    answer.unwrap().into_inner()
}

/// Claims tokens under limits of any kind. Its slots are held for an hour.
pub async fn take_with_spec(server: &Server, key: &str, tokens: u64, spec: &str) -> bool {
    let mut request = request(Claim {
        limit: None,
        limit_spec: spec.into(),
        ..claim(key, tokens)
    });
    request.lease = Some(Lease {
        ttl: seconds(3600),
        ..Default::default()
    });
    let answer = server.stub().await.try_consume(request).await;
    answer.unwrap().into_inner().allowed()
}

/// Claims one token from each key in one call, and ignores the outcome.
pub async fn claim_each(server: &Server, keys: &[&str]) {
    let request = TryConsumeRequest {
        claims: keys.iter().map(|key| claim(key, 1)).collect(),
        priority: 0,
        ..Default::default()
    };
    _ = server.stub().await.try_consume(request).await;
}

/// Starts a server with [`LIMITS`] and an HTTP listener. Also returns its configuration file.
pub fn configured_server() -> (Server, NamedTempFile) {
    let config = NamedTempFile::new().unwrap();
    fs::write(&config, LIMITS).unwrap();
    let flag = format!("--config={}", config.path().display());
    (Server::start(&[&flag, "--http-listen=127.0.0.1:0"]), config)
}

/// Claims the tokens, and returns whether they were granted.
pub async fn take(server: &Server, key: &str, tokens: u64) -> bool {
    try_claim(server, claim(key, tokens)).await.allowed()
}

/// Takes one token from each of `count` keys.
pub async fn take_from_many(server: &Server, prefix: &str, count: usize) {
    let mut stub = server.stub().await;
    for numbers in Vec::from_iter(0..count).chunks(1000) {
        let one = |number| request(claim(&format!("{prefix}{number:05}"), 1));
        let requests = numbers.iter().map(one).collect();
        let batch = stub.batch_try_consume(BatchTryConsumeRequest { requests });
        for answer in batch.await.unwrap().into_inner().answers {
            assert!(matches!(answer.outcome, Some(Outcome::Response(one)) if one.allowed()));
        }
    }
}

pub async fn bucket(server: &Server, key: &str) -> BucketState {
    try_claim(server, claim(key, 0)).await.buckets.remove(0)
}

/// Returns a bucket's balance, rounded down.
pub async fn remaining(server: &Server, key: &str) -> i64 {
    bucket(server, key).await.remaining().floor() as i64
}

pub async fn pause(server: &Server, key: &str) {
    let request = PauseRequest {
        key: key.into(),
        duration: seconds(3600),
        limit: claim(key, 0).limit,
        ..Default::default()
    };
    server.stub().await.pause(request).await.unwrap();
}

/// Starts an Acquire for one token in the background, with no `max_wait`.
pub async fn acquire(server: &Server, key: &str) -> JoinHandle<Result<(), Status>> {
    let request = AcquireRequest {
        claims: vec![claim(key, 1)],
        ..Default::default()
    };
    let mut stub = server.stub().await;
    tokio::spawn(async move { stub.acquire(request).await.map(drop) })
}

pub async fn admin(server: &Server) -> AdminClient<Channel> {
    AdminClient::new(server.channel().await)
}

/// Polls the status until `condition` accepts it, and returns it.
pub async fn await_status(
    server: &Server,
    condition: impl Fn(&GetStatusResponse) -> bool,
) -> GetStatusResponse {
    let (mut admin, start) = (admin(server).await, Instant::now());
    loop {
        let status = admin
            .get_status(GetStatusRequest {})
            .await
            .unwrap()
            .into_inner();
        if condition(&status) {
            return status;
        }
        assert!(start.elapsed() < WAIT_TIMEOUT, "still {status:#?}");
        sleep(Duration::from_millis(10)).await;
    }
}

pub fn reason(status: &Status) -> String {
    status.get_details_error_info().unwrap().reason
}
