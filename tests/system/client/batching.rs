//! Concurrent `try_consume` calls, which share BatchTryConsume calls.

use futures_util::{
    FutureExt,
    future::{BoxFuture, join_all},
};
use paceline::{
    Reason,
    client::{Claim, Claims, Client, Decision, Error},
};
use tokio::runtime::Handle;
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use super::{
    proxy::{Fault, Proxy},
    remaining, with_timeout,
};
use crate::{replicas::slow_claim, support::until};

const BATCH: &str = "BatchTryConsume";

async fn all_at_once(client: &Client, claims: Vec<Claim>) -> Vec<Result<Decision, Error>> {
    let call = |claim| client.try_consume(claim).into_future();
    with_timeout(join_all(claims.into_iter().map(call))).await
}

/// Polls a call once, which sends it or adds it to a batch.
fn start(
    client: &Client,
    claims: impl Into<Claims>,
) -> BoxFuture<'static, Result<Decision, Error>> {
    let mut call = client.try_consume(claims).into_future();
    assert!((&mut call).now_or_never().is_none());
    call
}

/// Makes later calls join batches, by leaving two requests in flight.
async fn occupy(proxy: &Proxy) {
    proxy.set_fault("TryConsume", Fault::Stall);
    for _ in 0..2 {
        tokio::spawn(
            proxy
                .client
                .try_consume(slow_claim("stalled", 9))
                .into_future(),
        );
    }
    proxy.await_calls("TryConsume", 2).await;
    proxy.set_fault("TryConsume", None);
}

#[tokio::test]
async fn a_lone_call_is_sent_as_it_is_and_starts_no_task() {
    let proxy = Proxy::start().await;
    let tasks = || Handle::current().metrics().num_alive_tasks();
    for _ in 0..3 {
        let before = tasks();
        let call = start(&proxy.client, slow_claim("k", 5));
        assert_eq!(tasks(), before);
        assert!(call.await.unwrap().allowed);
    }
    assert_eq!((proxy.calls("TryConsume"), proxy.calls(BATCH)), (3, 0));
}

#[tokio::test]
async fn concurrent_calls_share_a_request_and_keep_their_own_outcomes() {
    let proxy = Proxy::start().await;
    let mut claims: Vec<_> = (0..20)
        .map(|n| slow_claim(&format!("k{n}"), 50).tokens(n))
        .collect();
    claims.extend([slow_claim("one", 1), slow_claim("one", 1)]);
    let bad = [
        Claim::new(""),
        Claim::new("unknown"),
        slow_claim("k", 1).tokens(2),
    ];
    claims.extend(bad.clone());
    let outcomes = all_at_once(&proxy.client, claims).await;
    assert_eq!((proxy.calls("TryConsume"), proxy.calls(BATCH)), (2, 1));

    let decision = |index: usize| outcomes[index].as_ref().unwrap();
    for n in 0..20 {
        let bucket = &decision(n).buckets[0];
        assert_eq!(
            (&*bucket.key, bucket.remaining as usize),
            (&*format!("k{n}"), 50 - n)
        );
    }
    assert!(decision(20).allowed && !decision(21).allowed);
    for (claim, batched) in bad.into_iter().zip(&outcomes[22..]) {
        let alone = proxy.direct.try_consume(claim).await;
        assert!(alone.is_err());
        assert_eq!(format!("{batched:?}"), format!("{alone:?}"));
    }
}

#[tokio::test]
async fn batches_stay_within_the_size_limits() {
    let (wide, long) = (
        vec![slow_claim("k", 100_000); 32],
        slow_claim(&"k".repeat(1024), 100_000),
    );
    for (claims, count) in [
        (vec![slow_claim("k", 100_000)], 2500),
        (wide, 200),
        (vec![long; 4], 1000),
    ] {
        let proxy = Proxy::start().await;
        // Every call starts before any batch is sent, however busy the machine is.
        let calls: Vec<_> = (0..count)
            .map(|_| start(&proxy.client, claims.clone()))
            .collect();
        for outcome in with_timeout(join_all(calls)).await {
            assert!(outcome.unwrap().allowed);
        }
        // The calls of a batch that was too large would have been sent again alone.
        assert_eq!(proxy.calls("TryConsume"), 2);
    }
}

#[tokio::test]
async fn a_call_that_is_cancelled_or_not_polled_holds_up_no_other() {
    let proxy = Proxy::start().await;
    occupy(&proxy).await;
    let start = |key| start(&proxy.client, slow_claim(key, 5));
    let (cancelled, unpolled, last) = (start("cancelled"), start("unpolled"), start("last"));
    drop(cancelled);
    assert!(with_timeout(last).await.unwrap().allowed);
    assert!(unpolled.await.unwrap().allowed);
    assert_eq!(proxy.calls(BATCH), 1);
    assert_eq!(
        remaining(&proxy.direct, slow_claim("cancelled", 5)).await,
        5
    );
}

#[tokio::test]
async fn calls_are_sent_alone_if_their_batch_is_refused_for_being_one() {
    let details = ErrorDetails::with_error_info(Reason::ServerFull.as_str(), "paceline", []);
    let full = Status::with_error_details(Code::ResourceExhausted, "", details);
    for (refusal, batches) in [(Status::unimplemented(""), 1..=1), (full, 1..=2)] {
        let proxy = Proxy::start().await;
        proxy.set_fault(BATCH, Fault::Reject(refusal));
        for _ in 0..2 {
            let outcomes = all_at_once(&proxy.client, vec![slow_claim("k", 50); 10]).await;
            assert!(outcomes.into_iter().all(|outcome| outcome.unwrap().allowed));
        }
        assert!(batches.contains(&proxy.calls(BATCH)));
        assert_eq!(remaining(&proxy.direct, slow_claim("k", 50)).await, 30);
    }
}

#[tokio::test]
async fn a_batch_that_may_have_taken_effect_fails_each_call_and_is_not_repeated() {
    let proxy = Proxy::start().await;
    occupy(&proxy).await;
    proxy.set_fault(BATCH, Fault::LoseAnswer);
    for outcome in all_at_once(&proxy.client, vec![slow_claim("k", 50); 10]).await {
        assert!(
            matches!(outcome, Err(Error::Unavailable { .. })),
            "{outcome:?}"
        );
    }
    assert_eq!(remaining(&proxy.direct, slow_claim("k", 50)).await, 40);
}

#[tokio::test]
async fn calls_are_sent_alone_once_a_batch_has_stalled() {
    let proxy = Proxy::start().await;
    occupy(&proxy).await;
    proxy.set_fault(BATCH, Fault::Stall);
    let mut calls = Vec::new();
    until("a call that is sent alone", async || {
        calls.push(start(&proxy.client, slow_claim("k", 5000)));
        proxy.calls("TryConsume") > 2
    })
    .await;
    assert!(proxy.calls(BATCH) > 0);
    assert!(with_timeout(calls.pop().unwrap()).await.unwrap().allowed);
}
