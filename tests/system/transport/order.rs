//! Frames that the server reads together take effect in the order in which they were sent.

use std::time::Duration;

use paceline::proto::{AcquireRequest, Claim, Lease, TryConsumeResponse};
use prost::Message;
use tokio::time::sleep;

use super::raw_client::{CHECK, RawClient, TRY_CONSUME, encoded};
use crate::service::fixture::Fixture;

const ACQUIRE: &str = "/paceline.v1.Paceline/Acquire";

/// Its encoding is also that of a TryConsume for the same claim.
fn take(limit_spec: &str) -> AcquireRequest {
    let claim = Claim {
        key: "k".into(),
        limit_spec: limit_spec.into(),
        ..Claim::default()
    };
    AcquireRequest {
        claims: vec![claim],
        ..AcquireRequest::default()
    }
}

/// The server is frozen while a test sends, so that it reads all of the frames at once.
async fn connect() -> (Fixture, RawClient) {
    let fixture = Fixture::start("inline_limits = true", &["--threads=1"]).await;
    let client = RawClient::connect(&fixture.server.address).await;
    client.start(CHECK, b"").await.finish().await.unwrap();
    (fixture, client)
}

async fn let_client_write() {
    sleep(Duration::from_millis(20)).await;
}

#[tokio::test]
async fn a_call_whose_message_follows_its_headers_later_is_not_overtaken() {
    let (fixture, client) = connect().await;
    let mut first = client.open(TRY_CONSUME, &[]).await;
    client.start(CHECK, b"").await.finish().await.unwrap();
    fixture.server.process.signal("STOP");
    first.send(encoded(take("1/day")));
    first.close();
    let_client_write().await;
    let message = take("1/day").encode_to_vec();
    let second = client.start(TRY_CONSUME, &message).await;
    let_client_write().await;
    fixture.server.process.signal("CONT");

    for (call, is_allowed) in [(first, true), (second, false)] {
        let answer = TryConsumeResponse::decode(&call.finish().await.unwrap()[5..]);
        assert_eq!(answer.unwrap().allowed(), is_allowed);
    }
}

#[tokio::test]
async fn l8_a_call_that_arrives_with_its_cancellation_takes_no_slot() {
    let (fixture, client) = connect().await;
    let hold = AcquireRequest {
        lease: Some(Lease {
            ttl: Duration::from_secs(3600).try_into().ok(),
            ..Lease::default()
        }),
        ..take("1 concurrent")
    };
    fixture.server.process.signal("STOP");
    let cancelled = client.start(ACQUIRE, &hold.encode_to_vec()).await;
    let_client_write().await;
    drop(cancelled);
    let_client_write().await;
    fixture.server.process.signal("CONT");

    let next = client.start(ACQUIRE, &hold.encode_to_vec()).await;
    next.finish().await.unwrap();
}
